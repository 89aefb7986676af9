"""The survey's side: estimates the model's parameters."""

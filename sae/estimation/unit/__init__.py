"""Unit-level models: a nested error model fitted to the survey, and predicted over the census."""

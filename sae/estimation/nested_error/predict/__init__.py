"""The census's side: turns sets of parameters into estimates and their errors."""

"""One module for each value of `method`. The registry finds them by name."""

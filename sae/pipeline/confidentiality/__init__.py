"""Keeps households' welfare, and tiny counts, out of the release."""

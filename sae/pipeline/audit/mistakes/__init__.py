"""Measures the signs of the mistakes that offices make in their files."""

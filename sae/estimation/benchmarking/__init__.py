"""Makes any model's estimates add up to figures at a higher level."""

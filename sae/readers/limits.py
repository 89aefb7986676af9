"""Bounds well above real use. Past one, a file is refused at once instead of filling the disk."""

MAX_COLUMNS = 20_000
MAX_FIELD_CHARACTERS = 100_000
MAX_LINE_CHARACTERS = 10_000_000
MAX_CATEGORIES = 500

# Sorted census text shrinks about 50-fold; only archives that pass both bounds are refused.
MAX_EXPANSION = 500
FREE_EXPANSION_BYTES = 100_000_000

"""The warehouse's tables, as the procedure takes them."""

"""A run's DuckDB file, and the SQL that fills and describes it."""

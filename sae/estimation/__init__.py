"""Arrays in, results out. Knows nothing of files, DuckDB or the pipeline file."""

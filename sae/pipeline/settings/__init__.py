"""The pipeline file: one module per group of tables, and `loading` to read it."""

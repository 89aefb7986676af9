"""A warehouse in, the report and its exports out."""

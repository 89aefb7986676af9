"""The reader of each format. One is imported only when a file needs it."""

"""A file of any format in, a faithful table out."""

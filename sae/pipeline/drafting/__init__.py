"""Drafts a pipeline file from the columns of a survey and a census."""

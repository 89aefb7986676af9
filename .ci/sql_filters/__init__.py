"""Gives SQLFluff the filters that the SQL templates use."""

from sae.pipeline.templates import FILTERS

SQLFLUFF_JINJA_FILTERS = FILTERS

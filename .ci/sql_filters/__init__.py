"""Gives SQLFluff the filters that the SQL templates use."""

from jinja2.defaults import DEFAULT_FILTERS

from sae.pipeline.warehouse.templates import FILTERS

SQLFLUFF_JINJA_FILTERS = FILTERS
# Without this, SQLFluff fails to find them in a template that has `set` inside a loop.
DEFAULT_FILTERS.update(FILTERS)

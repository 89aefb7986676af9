"""Describes the warehouse's tables and columns, from the glossaries beside the SQL."""

import tomllib
from collections import defaultdict
from functools import cache

from sae.pipeline.settings.schema import Settings
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import identifier, literal
from sae.resources import shipped

_UNCOMMENTED_COLUMNS = """
    select schema_name, table_name, column_name from duckdb_columns()
    where database_name = current_database() and not internal and comment is null
"""


@cache
def _glossary() -> dict[str, dict[str, str]]:
    """Return descriptions by `schema.table` or `any`, then by column; `_table` is the table's."""
    merged: dict[str, dict[str, str]] = defaultdict(dict)
    for path in sorted(shipped("sql").rglob("glossary.toml")):
        for table, entries in tomllib.loads(path.read_text(encoding="utf-8")).items():
            merged[table] |= entries
    return dict(merged)


def _users_columns(warehouse: Warehouse, settings: Settings) -> dict[str, str]:
    described = dict.fromkeys(settings.numeric_columns, "A number named in the pipeline file.")
    described |= dict.fromkeys(settings.text_columns, "A category named in the pipeline file.")
    described |= {level: f"Code of the {level}." for level in settings.geography.levels}
    if warehouse.has("design", "covariates"):
        described |= dict(warehouse.rows("select name, description from design.covariates"))
    return described


def add_comments(warehouse: Warehouse, settings: Settings) -> None:
    """Comment on every table and column that has no comment yet."""
    glossary = _glossary()
    general = glossary["any"] | _users_columns(warehouse, settings)
    kinds = warehouse.relations()
    statements = {}
    for schema, table, column in warehouse.rows(_UNCOMMENTED_COLUMNS):
        relation = f"{identifier(schema)}.{identifier(table)}"
        entries = glossary.get(f"{schema}.{table}") or glossary.get(f"{schema}.*", {})
        if "_table" in entries:
            statements[f"{kinds[relation]} {relation}"] = entries["_table"]
        usual = general.get(column) or general.get(column.rstrip("0123456789") + "<n>")
        if text := entries.get(column) or entries.get("_other") or usual:
            statements[f"column {relation}.{identifier(column)}"] = text
    script = "".join(f"comment on {what} is {literal(text)};" for what, text in statements.items())
    warehouse.connection.execute(f"begin; {script} commit;")

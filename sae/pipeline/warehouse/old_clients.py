"""Keeps the audit's tables readable by DuckDB 1.0, which fails where no list has an element."""

from contextlib import suppress

import duckdb

from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import identifier

_WITH_LISTS = """
    select table_name, list(column_name)
    from duckdb_columns() join duckdb_tables() as t using (database_name, schema_name, table_name)
    where database_name = current_database() and schema_name = 'audit' and data_type like '%[]'
        and estimated_size between 1 and 50000
    group by table_name
"""


def pad_lists(warehouse: Warehouse) -> None:
    """Store each table again with one more row, whose lists have an element, and delete that row.

    A deleted row stays in the file, though no query sees it. It must be stored together with the
    others, since rows that are appended later may start a block of their own.
    """
    for name, columns in warehouse.rows(_WITH_LISTS):
        table = f"audit.{identifier(name)}"
        n_rows = warehouse.value(f"select count(*) from {table}")
        lists = ", ".join(f"[null] as {identifier(column)}" for column in columns)
        padding = f"select * replace ({lists}) from {table} limit 1"
        copies = f"select rowid from {table} order by rowid limit {n_rows} offset {n_rows}"
        # A user's table may have a key, or a generated column.
        with suppress(duckdb.ConstraintException, duckdb.BinderException):
            warehouse.connection.execute(f"insert into {table} from {table} union all ({padding})")
            warehouse.connection.execute(f"delete from {table} where rowid not in ({copies})")

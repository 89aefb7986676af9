"""Padding for DuckDB 1.0 changes nothing that a query sees. A benchmark tries that version."""

from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.old_clients import pad_lists
from sae.pipeline.warehouse.templates import Templates

TABLES = """
    create table audit.found as
    select 9 - i as n, []::varchar[] as places, null::bigint[] as "the rows" from range(3) as t(i);
    comment on column audit.found.places is 'Where.';
    create table audit.keyed (n int primary key, places varchar[]);
    insert into audit.keyed values (1, []);
    create table audit.nothing as from audit.found limit 0
"""
STORED = """
    select sum(count) from pragma_storage_info('audit.found')
    where column_name = 'places' and segment_type = 'VARCHAR'
"""


def test_empty_lists_get_a_stored_element_and_the_tables_stay_as_they_are(tmp_path):
    warehouse = Warehouse(tmp_path / "warehouse.duckdb", Templates())
    warehouse.connection.execute(TABLES)
    queries = [f"from audit.{name}" for name in ("found", "keyed", "nothing")]
    queries.append("select data_type, comment from duckdb_columns() where schema_name = 'audit'")
    before = list(map(warehouse.rows, queries))
    for _ in range(2):  # as in a run, and in one that reuses it
        warehouse.connection.execute("checkpoint")
        pad_lists(warehouse)
        warehouse.connection.execute("checkpoint")
        assert list(map(warehouse.rows, queries)) == before
        assert warehouse.value(STORED) == 1
    warehouse.close()

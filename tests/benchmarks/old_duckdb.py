"""Reads every table and view of a warehouse with whichever DuckDB is installed.

uv run --no-project --with duckdb==1.0.0 python tests/benchmarks/old_duckdb.py WAREHOUSE
"""

import sys

import duckdb

with duckdb.connect(sys.argv[1], read_only=True) as connection:
    names = connection.sql("select table_schema, table_name from information_schema.tables")
    tables, faults = [f'"{schema}"."{name}"' for schema, name in names.fetchall()], []
    for table in tables:
        try:
            connection.sql(f"select sum(hash(t)) from {table} as t").fetchall()
        except duckdb.Error as error:
            faults.append(f"{table}: {error}")
print(f"DuckDB {duckdb.__version__} reads {len(tables) - len(faults)} of {len(tables)} tables.")
sys.exit("\n".join(faults) or None)

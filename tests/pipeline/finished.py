"""What the tests of run folders share."""

import tomllib

import pandas as pd
import tomli_w

from tests.pipeline.tiny import merged

# What differs between two runs of the same pipeline by design.
_OF_THE_RUN = ("run", "stages")


def edit(file, **changes):
    """Change a pipeline file's settings, and leave its data alone."""
    file.write_text(tomli_w.dumps(merged(tomllib.loads(file.read_text()), changes)))


def stages_that(status, run):
    return [stage["name"] for stage in run.manifest["stages"] if stage["status"] == status]


def assert_same_tables(run, other):
    """Compare every table and view: names, columns, types, comments and rows."""
    catalogue = """
        select schema_name, table_name, column_name, data_type, comment from duckdb_columns()
        where not internal order by schema_name, table_name, column_index
    """
    with run.connect() as one, other.connect() as two:
        columns = one.execute(catalogue).fetchall()
        assert columns == two.execute(catalogue).fetchall()
        tables = dict.fromkeys((schema, table) for schema, table, *_ in columns)
        assert ("results", "estimates") in tables
        for schema, table in tables:
            if schema != "meta" or table not in (*_OF_THE_RUN, "contents"):
                query = f'from {schema}."{table}" order by all'
                frames = (connection.execute(query).df() for connection in (one, two))
                pd.testing.assert_frame_equal(*frames, rtol=1e-10, atol=1e-12, obj=table)

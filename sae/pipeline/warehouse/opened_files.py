"""Asks DuckDB which files it opened, however the SQL came to name them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sae.pipeline.warehouse.connection import Warehouse

_OPENED = """
    select distinct message ->> 'path' from duckdb_logs
    where type = 'FileSystem' and contains(message, '"op":"OPEN"') order by all
"""


@contextmanager
def files_opened(warehouse: Warehouse) -> Iterator[list[Path]]:
    """Yield a list, which holds the files once the block has ended well."""
    opened: list[Path] = []
    warehouse.connection.execute("call enable_logging('FileSystem', storage = 'memory')")
    yield opened
    opened += [Path(path).expanduser().absolute() for (path,) in warehouse.rows(_OPENED)]
    warehouse.connection.execute("call truncate_duckdb_logs(); call disable_logging()")

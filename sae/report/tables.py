"""A warehouse opened for reporting. A run that stopped early lacks most tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import duckdb
import pandas as pd

Record = dict[str, Any]


def quoted(names: Iterable[str]) -> str:
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


class Tables:
    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection
        found = connection.execute(
            "select table_schema || '.' || table_name from information_schema.tables "
            "where table_catalog = current_database()"
        )
        self._names = {name for (name,) in found.fetchall()}

    def __contains__(self, table: str) -> bool:
        return table in self._names

    def records(self, table: str, rest: str = "", parameters: Sequence[Any] = ()) -> list[Record]:
        """Return the rows of `from table rest`, or none if there is no such table."""
        if table not in self:
            return []
        found = self.connection.execute(f"from {table} {rest}", parameters)
        names = [column[0] for column in found.description]
        return [dict(zip(names, row, strict=True)) for row in found.fetchall()]

    def frame(self, query: str, parameters: Sequence[Any] = ()) -> pd.DataFrame:
        return self.connection.execute(query, parameters).df()

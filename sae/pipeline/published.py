"""A finished run, opened for reading."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb

from sae.errors import SettingsError
from sae.pipeline import warehouse
from sae.pipeline.templates import identifier

if TYPE_CHECKING:
    import pandas as pd

MANIFEST = "manifest.json"


@dataclass(frozen=True)
class Run:
    """A run's folder: its manifest, and its tables as data frames."""

    path: Path

    @cached_property
    def manifest(self) -> dict[str, Any]:
        content: dict[str, Any] = json.loads((self.path / MANIFEST).read_text(encoding="utf-8"))
        return content

    @property
    def id(self) -> str:
        return str(self.manifest["run_id"])

    @property
    def status(self) -> str:
        return str(self.manifest["status"])

    @property
    def estimates(self) -> "pd.DataFrame":
        """The table `results.estimates`."""
        return self.table("results.estimates")

    def table(self, name: str) -> "pd.DataFrame":
        """Return a table of the warehouse, named as `schema.table`."""
        return self.sql("from " + ".".join(map(identifier, name.split(".", 1))))

    def sql(self, query: str, parameters: Sequence[Any] = ()) -> "pd.DataFrame":
        """Return the result of a query. The warehouse cannot be changed through it."""
        with self.connect() as connection:
            try:
                return connection.execute(query, parameters).df()
            except duckdb.Error as error:
                raise SettingsError(f"The query failed. {error}") from None

    def connect(self) -> duckdb.DuckDBPyConnection:
        """Open the warehouse, read-only."""
        return warehouse.connect(self.path / warehouse.FILE_NAME, read_only=True)

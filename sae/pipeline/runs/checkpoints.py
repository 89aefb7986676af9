"""Notes what the warehouse holds after each stage, and takes it back to that state."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sae.pipeline.runs.files import digest_of
from sae.pipeline.warehouse.connection import START, Warehouse
from sae.pipeline.warehouse.templates import identifier, literal

_CATALOGUE = """
    select schema_name, table_name, 'table', table_oid, estimated_size, sql from duckdb_tables()
    where database_name = current_database() and (schema_name, table_name) != ('meta', 'contents')
    union all
    select schema_name, view_name, 'view', 0, 0, sql from duckdb_views()
    where database_name = current_database() and not internal
"""
_CHANGES_A_VIEW = re.compile(r"\b(?:replace|drop|alter)\s+view\s+(?:if\s+exists\s+)?(\S+)", re.I)
_CREATES_ANOTHER_KIND = re.compile(
    r"\bcreate\s+(or\s+replace\s+)?(temp\w*\s+|unique\s+)?(macro|function|sequence|type|index)\s",
    re.I,
)


class Contents(NamedTuple):
    """A table or view as a stage left it."""

    kind: str
    n_columns: int
    n_rows: int
    digest: str | None


class _Entry(NamedTuple):
    """What the catalogue says of a table or view, which changes when rows are added."""

    kind: str
    oid: int
    size: int
    definition: str


class Checkpoints:
    def __init__(self, warehouse: Warehouse) -> None:
        self._warehouse = warehouse
        self._entries: dict[str, _Entry] = {}
        self._contents: dict[str, Contents] = {}

    def save(self, position: int, stage: str) -> None:
        """Record the tables that are new or have grown since the last stage."""
        changed = self._look()
        rows = [
            f"({', '.join(map(literal, (position, stage, name, *contents)))})"
            for name, contents in changed.items()
        ]
        if rows:
            self._warehouse.connection.execute(f"insert into meta.contents values {','.join(rows)}")

    def restore(self, stages: list[str], *, is_whole: bool = False) -> bool:
        """Undo all but these stages. Return whether the tables are now just as they left them.

        `is_whole` says that the file is a finished run's, unchanged, with no stage to undo that
        could have touched the census. That spares hashing every table again.
        """
        warehouse = self._warehouse
        saved = warehouse.rows(
            "select relation, kind, n_columns, n_rows, digest from meta.contents "
            "where position <= ? order by position",
            [len(stages)],
        )
        wanted = {name: Contents(*contents) for name, *contents in saved}
        later = warehouse.rows(
            "select file, sql from meta.sql where stage not in ?", [[START, *stages]]
        )
        if not all(_can_be_undone(sql, wanted) for _, sql in later):
            return False
        warehouse.connection.execute("begin")
        warehouse.connection.execute("delete from meta.contents where position > ?", [len(stages)])
        for name, entry in self._catalogue().items():
            if name not in wanted:
                warehouse.connection.execute(f"drop {entry.kind} {name}")
            elif entry.kind == "table":
                self._drop_columns(name, wanted[name].n_columns)
        warehouse.connection.execute("commit")
        for name, entry in self._catalogue().items():
            if entry.size > wanted[name].n_rows:
                added = f"select rowid from {name} order by rowid offset {wanted[name].n_rows}"
                warehouse.connection.execute(f"delete from {name} where rowid in ({added})")
        if is_whole and all(file.startswith("meta/") for file, _ in later):
            self._entries, self._contents = self._catalogue(), wanted
            return True
        self._look()
        return self._contents == wanted

    def _drop_columns(self, table: str, n_kept: int) -> None:
        for column in self._warehouse.columns(table)[n_kept:]:
            self._warehouse.connection.execute(f"alter table {table} drop {identifier(column)}")

    def _catalogue(self) -> dict[str, _Entry]:
        return {
            f"{identifier(schema)}.{identifier(name)}": _Entry(*entry)
            for schema, name, *entry in self._warehouse.rows(_CATALOGUE)
        }

    def _look(self) -> dict[str, Contents]:
        entries = self._catalogue()
        changed = {
            name: self._measure(name, entry)
            for name, entry in entries.items()
            if entry != self._entries.get(name)
        }
        self._entries = entries
        self._contents |= changed
        return changed

    def _measure(self, name: str, entry: _Entry) -> Contents:
        if entry.kind == "view":  # its text is no guide: DuckDB respells it on reading the file
            return Contents("view", 0, 0, None)
        query = f"select count(*), sum(hash(*columns(*))) from {name}"
        ((n_rows, total),) = self._warehouse.rows(query)
        columns = self._warehouse.columns(name)
        return Contents("table", len(columns), n_rows, digest_of([*columns, str(total)]))


def _can_be_undone(sql: str, kept: Iterable[str]) -> bool:
    """Dropping tables and rows does not take back a macro, say, or a change to a kept view."""

    def bare(name: str) -> str:
        return name.rpartition(".")[2].strip('";').lower()

    sql = re.sub("--.*", "", sql)
    views = set(map(bare, _CHANGES_A_VIEW.findall(sql)))
    return not _CREATES_ANOTHER_KIND.search(sql) and views.isdisjoint(map(bare, kept))

"""Finds the earlier run that shares most stages with this one, and undoes its other stages."""

import re
import shutil
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from sae.pipeline.runs.manifest import Content, Manifest, StageRecord, content_of, digest_of
from sae.pipeline.runs.output import Output
from sae.pipeline.warehouse.connection import FILE_NAME, FILES, SCHEMAS, START, Warehouse
from sae.pipeline.warehouse.templates import identifier, literal
from sae.platforms import remove

_MOST_RUNS_TRIED = 50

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


@dataclass(frozen=True)
class Reusable:
    """The first stages of an earlier run."""

    folder: Path
    stages: list[StageRecord]
    warehouse: Content | None  # an interrupted run has no hash of the file, only of its tables

    def copy_to(self, folder: Path) -> bool:
        """Copy the warehouse and the stages' files. Return whether the warehouse is unchanged."""
        with ThreadPoolExecutor(1) as pool:
            found = pool.submit(content_of, self.folder / FILE_NAME) if self.warehouse else None
            self._copy(folder)
            return found is None or found.result() == self.warehouse

    def _copy(self, folder: Path) -> None:
        # Beside a finished run, a journal can only hold what an analyst has changed since.
        wanted = [FILE_NAME] if self.warehouse else FILES
        journalled = [name for name in wanted if (self.folder / name).exists()]
        for name in (*journalled, *self._files()):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.folder / name, folder / name)

    def remove_from(self, folder: Path) -> None:
        for name in (*FILES, *self._files()):
            remove(folder / name)

    def _files(self) -> list[str]:
        return [name for stage in self.stages for name in stage.files]


def find_reusable(output: Output, keys: Sequence[str]) -> Reusable | None:
    """Return the newest of the runs that share the most of these stages' keys."""
    best: Reusable | None = None
    for manifest in islice(output.manifests(), _MOST_RUNS_TRIED):
        folder = output.folder(manifest.run_id)
        n_to_beat = len(best.stages) if best else 0
        with suppress(OSError):  # another user's run may be closed to us
            shared = _same_keys(manifest, keys)
            if len(shared) > n_to_beat:
                shared = _with_intact_files(folder, shared)
            if len(shared) > n_to_beat and (folder / FILE_NAME).is_file():
                best = Reusable(folder, shared, manifest.outputs.get(FILE_NAME))
    return best


def _same_keys(manifest: Manifest, keys: Sequence[str]) -> list[StageRecord]:
    pairs = zip(manifest.stages, keys, strict=False)
    return [record for record, _ in takewhile(lambda pair: pair[0].key == pair[1], pairs)]


def _with_intact_files(folder: Path, stages: list[StageRecord]) -> list[StageRecord]:
    for position, stage in enumerate(stages):
        for name, content in stage.files.items():
            path = folder / name
            if ".." in Path(name).parts or not path.is_file() or content_of(path) != content:
                return stages[:position]
    return stages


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
        if self._has_stray_schema(wanted):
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

    def _has_stray_schema(self, kept: Iterable[str]) -> bool:
        """A user's later step may have created it, and would fail on finding it there."""
        query = "select schema_name from duckdb_schemas() where database_name = current_database()"
        own = {name for (name,) in self._warehouse.rows(query)} - {*SCHEMAS, "main", "report"}
        return not all(any(k.startswith(f"{identifier(name)}.") for k in kept) for name in own)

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

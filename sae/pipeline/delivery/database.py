"""Loads a published release into PostgreSQL or SQLite: whole or not at all, and once per run."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sae.environment import masked
from sae.errors import OutputError, SettingsError
from sae.pipeline.job import log
from sae.pipeline.runs.opening import Run, is_released, require_intact
from sae.pipeline.settings.publishing import DeliverySettings
from sae.pipeline.warehouse.templates import identifier, identifiers, literal
from sae.toml_files import Secret

_WAIT_SECONDS = 30


@dataclass(frozen=True)
class Load:
    """A run's rows for one table, and the statements that put them there."""

    run: Run
    release: pa.Table
    name: str

    @property
    def table(self) -> str:
        return ".".join(map(identifier, self.name.split(".")))

    @property
    def columns(self) -> str:
        return identifiers(["run_id", *self.release.column_names])

    def rows(self) -> Iterator[tuple[Any, ...]]:
        for batch in self.release.to_batches(max_chunksize=50_000):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                yield (self.run.id, *row)

    def creation(self) -> str:
        return f"create table if not exists {self.table} (run_id text not null)"

    def preparation(self, present: list[str]) -> list[str]:
        """Add the columns that the table lacks, drop an earlier load of the run, and log this."""
        runs = ".".join(map(identifier, f"{self.name}_runs".split(".")))
        run_id, pipeline = literal(self.run.id), literal(self.run.manifest["settings"]["name"])
        return [
            *(
                f"alter table {self.table} add column {identifier(field.name)} {_type(field.type)}"
                for field in self.release.schema
                if field.name not in present
            ),
            f"create table if not exists {runs} "
            "(run_id text primary key, pipeline text, n_rows bigint, loaded_at timestamptz)",
            f"delete from {self.table} where run_id = {run_id}",
            f"delete from {runs} where run_id = {run_id}",
            f"insert into {runs} values "
            f"({run_id}, {pipeline}, {self.release.num_rows}, current_timestamp)",
        ]


def deliver(run: Run, settings: DeliverySettings) -> None:
    if run.status != "published":
        raise SettingsError(f"Run {run.id} has the status {run.status!r}, so it has no release.")
    require_intact(run, is_released, "Nothing was loaded. Restore the run, or run again.")
    load = Load(run, pq.read_table(run.path / "release" / "estimates.parquet"), settings.table)
    if settings.sqlite is not None:
        _load_sqlite(load, settings.sqlite)
        log.info("Loaded %s rows into %s.", f"{load.release.num_rows:,}", settings.sqlite)
    if settings.postgres is not None:
        _load_postgres(load, settings.postgres)
        log.info("Loaded %s rows into %s.", f"{load.release.num_rows:,}", settings.postgres)


def _load_sqlite(load: Load, path: Path) -> None:
    marks = ", ".join("?" * (1 + load.release.num_columns))
    try:
        with closing(sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None)) as connection:
            connection.execute("begin immediate")
            _prepare(connection, load)
            insert = f"insert into {load.table} ({load.columns}) values ({marks})"
            connection.executemany(insert, load.rows())
            connection.execute("commit")
    except sqlite3.Error as error:
        raise _failure(load, path, str(error)) from None


def _load_postgres(load: Load, address: Secret) -> None:
    try:
        import psycopg
    except ImportError:
        cause = 'the driver is missing (in the checkout, run: pip install ".[postgres]")'
        raise _failure(load, address, cause) from None
    try:
        with psycopg.connect(address.reveal(), connect_timeout=_WAIT_SECONDS) as connection:
            connection.execute(f"set local lock_timeout = '{_WAIT_SECONDS}s'")
            # Two loads of one run must not both find it absent.
            connection.execute("select pg_advisory_xact_lock(hashtext(%s))", [load.name])
            _prepare(connection, load)
            with connection.cursor().copy(f"copy {load.table} ({load.columns}) from stdin") as copy:
                for row in load.rows():
                    copy.write_row(row)
    except psycopg.ProgrammingError as error:
        # The driver quotes the part of an address that it cannot parse, which may be a password.
        cause = str(error) if error.sqlstate else "this is not a PostgreSQL address"
        raise _failure(load, address, cause) from None
    except psycopg.Error as error:
        raise _failure(load, address, str(error)) from None


def _prepare(connection: Any, load: Load) -> None:
    connection.execute(load.creation())
    described = connection.execute(f"select * from {load.table} limit 0").description
    for statement in load.preparation([column[0] for column in described]):
        connection.execute(statement)


def _type(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind):
        return "bigint"
    return "double precision" if pa.types.is_floating(kind) else "text"


def _failure(load: Load, destination: Path | Secret, cause: str) -> OutputError:
    return OutputError(
        f"Run {load.run.id} is published, but nothing of it was loaded into {destination}: "
        f"{masked(' '.join(cause.split()))}. Mend that, then run `sae deliver`."
    )

"""Reads a table or view of a DuckDB or SQLite file, without changing the file."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow as pa

from sae.platforms import sqlite_uri
from sae.readers.layout import SAMPLE_ROWS
from sae.readers.names import identifier, literal
from sae.readers.part import Part, rows_per_chunk, text_array, text_schema


def open_sqlite(path: Path) -> closing[sqlite3.Connection]:
    uri = f"{sqlite_uri(path.resolve())}?mode=ro"
    # In write-ahead mode SQLite leaves files beside a database, and fails where it cannot.
    with path.open("rb") as stream:
        if stream.read(19)[18:] == b"\2" and not Path(f"{path.resolve()}-wal").exists():
            uri += "&immutable=1"
    # DuckDB asks for the next chunk from whichever of its threads is free.
    return closing(sqlite3.connect(uri, uri=True, check_same_thread=False))


class DuckDbPart(Part):
    def open(self) -> pa.Schema:
        with self._connect() as database:
            found = database.execute(
                "select table_schema, table_name from information_schema.tables "
                "where table_catalog = 'source' order by all"
            ).fetchall()
            tables = {
                name if schema == "main" else f"{schema}.{name}": (schema, name)
                for schema, name in found
            }
            schema, name = tables[self.choose("table", self.options.table, list(tables))]
            self.table = f"source.{identifier(schema)}.{identifier(name)}"
            return database.sql(f"from {self.table} limit 0").to_arrow_table().schema

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        columns = ", ".join(f"#{position + 1}" for position in positions)
        with self._connect() as database:
            rows = database.sql(f"select {columns} from {self.table}")
            for batch in rows.to_arrow_reader(rows_per_chunk(len(positions))):
                yield batch.columns

    def _connect(self) -> duckdb.DuckDBPyConnection:
        database = duckdb.connect(
            config={"autoinstall_known_extensions": False, "memory_limit": "500MB"}
        )
        database.execute("set temp_directory = ''; set enable_progress_bar = false")
        database.execute(f"attach {literal(str(self.file.path))} as source (read_only)")
        database.execute("use source; set enable_external_access = false")
        return database


class SqlitePart(Part):
    """SQLite lets each value have its own type, so all are read as text, with every digit."""

    def open(self) -> pa.Schema:
        with open_sqlite(self.file.path) as database:
            tables = database.execute(
                "select name from sqlite_master "
                "where type in ('table', 'view') and name not glob 'sqlite_*' order by name"
            )
            chosen = self.choose("table", self.options.table, [name for (name,) in tables])
            self.table = identifier(chosen)
            database.text_factory = lambda text: text.decode(errors="replace")
            sample = database.execute(f"select * from {self.table} limit {10 * SAMPLE_ROWS}")
            names, rows = [column[0] for column in sample.description], sample.fetchall()
        self.sample_numbers(names, rows, always=True)
        # A blob is a shape or a picture.
        self.blobs = {at for row in rows for at, cell in enumerate(row) if isinstance(cell, bytes)}
        return text_schema(names)

    def unreadable(self) -> list[int]:
        return sorted(self.blobs)

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        names = {at: identifier(self.schema.names[at]) for at in positions}
        as_hex = "case typeof({0}) when 'blob' then hex({0}) else {0} end"
        columns = ", ".join(as_hex.format(names[at]) for at in positions)
        with open_sqlite(self.file.path) as database:
            database.text_factory = bytes  # SQLite does not check that its text is UTF-8.
            cursor = database.execute(f"select {columns} from {self.table}")
            while rows := cursor.fetchmany(rows_per_chunk(len(positions)) // 4):
                texts = list({cell: None for row in rows for cell in row if type(cell) is bytes})
                meant = dict(zip(texts, self.decoder.decode(texts), strict=True))
                yield [
                    text_array((meant.get(cell, cell) for cell in column), self.options.decimal)
                    for column in zip(*rows, strict=True)
                ]

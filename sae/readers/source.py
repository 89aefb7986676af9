"""A source: one or more files that together make one table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae.errors import suggestion
from sae.readers.casts import Casts
from sae.readers.files import explained_failure, matching_files, open_part, tables_in
from sae.readers.limits import MAX_COLUMNS, MAX_FIELD_CHARACTERS
from sae.readers.missing import (
    without_missing,
)
from sae.readers.missing_keys import idle_entries, missing_codes, null_doubtful
from sae.readers.names import find, folded, tidy_header
from sae.readers.options import ReadOptions
from sae.readers.part import Part, cell_text, text_array
from sae.readers.reading import ROW, Reading


class Source:
    """The files of one table. Columns are matched by name, whatever their order and case."""

    def __init__(self, files: list[Path], parts: list[Part], options: ReadOptions) -> None:
        self.files = files
        self._parts = parts
        self._options = options
        names: dict[str, str] = {}
        for part in parts:
            if len(part.schema) > MAX_COLUMNS:
                raise part.fault(
                    f"has {len(part.schema):,} columns, past the limit of {MAX_COLUMNS:,}."
                )
            for name in tidy_header(part.schema.names):
                names.setdefault(folded(name), name)
        names.pop(ROW, None)
        self.columns = list(names.values())
        for name in options.missing:
            if find(name, self.columns) is None:
                raise parts[0].fault(
                    f"has no column {name!r}, which `missing` names. "
                    + suggestion(name, self.columns)
                )

    def plain_columns(self) -> list[str]:
        """Return the columns that every file has once, with one value in each row."""
        counts = [Counter(map(folded, tidy_header(part.schema.names))) for part in self._parts]
        names = ((tidy_header(part.schema.names), part.unreadable()) for part in self._parts)
        others = {folded(header[at]) for header, positions in names for at in positions}
        plain = (name for name in self.columns if folded(name) not in others)
        return [name for name in plain if all(count[folded(name)] == 1 for count in counts)]

    def load(
        self,
        connection: duckdb.DuckDBPyConnection,
        table: str,
        columns: Sequence[str],
        *,
        max_rows: int | None = None,
    ) -> Reading:
        """Create `table`, an already quoted name, with `_row` and these columns.

        With `max_rows`, reading stops at the end of the chunk that reaches it.
        """
        columns = list(columns) or self.columns[:1]
        positions = {part: _positions(part, columns) for part in self._parts}
        types = [
            _common_type([part.schema.types[at[index]] for part, at in positions.items()])
            for index in range(len(columns))
        ]
        schema = pa.schema([(ROW, pa.int64()), *zip(columns, types, strict=True)])
        rows = dict.fromkeys((part.file.name for part in self._parts), 0)
        _create(connection, table, schema, self._batches(schema, positions, rows, max_rows))
        if not any(rows.values()):
            raise self._parts[0].fault("has a header and no rows.")
        casts = Casts(connection, table, _reading(columns, positions, rows), self._options)
        for index, column in enumerate(columns):
            if types[index] == pa.string():
                null_doubtful(
                    connection, casts, column, {p: at[index] for p, at in positions.items()}
                )
        reading = _reading(columns, positions, rows)
        for column in columns:
            reading.notes.extend(idle_entries(reading, column, self._options))
        return reading

    def _batches(
        self,
        schema: pa.Schema,
        positions: dict[Part, list[int]],
        rows: dict[str, int],
        max_rows: int | None,
    ) -> Iterator[pa.RecordBatch]:
        n_read = 0
        for part, wanted in positions.items():
            part.missing.clear()
            part.n_null.clear()
            with explained_failure(part.file):
                for chunk in part.chunks(wanted):
                    size = len(chunk[0])
                    arrays = [
                        self._cleaned(values, column, part, position, rows[part.file.name])
                        for values, column, position in zip(
                            chunk, list(schema)[1:], wanted, strict=True
                        )
                    ]
                    numbers = pa.array(np.arange(n_read + 1, n_read + size + 1))
                    yield pa.record_batch([numbers, *arrays], schema=schema)
                    n_read += size
                    rows[part.file.name] += size
                    if max_rows is not None and n_read >= max_rows:
                        return

    def _cleaned(
        self, values: pa.Array, column: pa.Field, part: Part, position: int, n_before: int
    ) -> pa.Array:
        values = values.cast(_plain(values.type))
        if pa.types.is_string(values.type):
            _check_lengths(values, column.name, part, n_before)
        codes = missing_codes(column.name, part, position)
        values = without_missing(values, codes, part.missing[position])
        part.n_null[position] += values.null_count
        if pa.types.is_floating(values.type) and pa.types.is_string(column.type):
            return text_array(values.to_pylist(), self._options.decimal)
        return values.cast(column.type)


def open_source(pattern: Path, options: ReadOptions, *, scratch: Path) -> Source:
    """Open the files that `pattern` matches. Archives are unpacked under `scratch`."""
    files = matching_files(pattern)
    parts = [
        open_part(file, options)
        for path in files
        for file in tables_in(path, scratch, options.member)
    ]
    return Source(files, parts, options)


def _positions(part: Part, columns: Sequence[str]) -> list[int]:
    names = tidy_header(part.schema.names)
    by_name: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        by_name.setdefault(folded(name), []).append(position)
    for column in columns:
        found = by_name.get(folded(column), [])
        if not found:
            raise part.fault(f"has no column {column!r}. {suggestion(column, names)}")
        if len(found) > 1:
            raise part.fault(f"has {len(found)} columns named {column!r}. Rename all but one.")
    return [by_name[folded(column)][0] for column in columns]


def _plain(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if kind in (pa.large_string(), pa.string_view(), pa.null()):
        return pa.string()
    return pa.float32() if kind == pa.float16() else kind


def _common_type(types: list[pa.DataType]) -> pa.DataType:
    """Return a type that holds a column's values from every file without rounding any."""
    kinds = {_plain(kind) for kind in types if kind != pa.null()}
    if len(kinds) == 1:
        return kinds.pop()
    if kinds and all(pa.types.is_signed_integer(kind) for kind in kinds):
        return pa.int64()
    exact_as_double = {pa.int8(), pa.int16(), pa.int32(), pa.float32(), pa.float64()}
    return pa.float64() if kinds and kinds <= exact_as_double else pa.string()


def _check_lengths(values: pa.Array, column: str, part: Part, n_before: int) -> None:
    if (pc.max(pc.binary_length(values)).as_py() or 0) <= MAX_FIELD_CHARACTERS:
        return
    index = pc.index(pc.greater(pc.utf8_length(values), MAX_FIELD_CHARACTERS), True).as_py()
    if index >= 0:
        raise part.fault(
            f"column {column!r}, row {n_before + index + 1:,} is past the limit of "
            f"{MAX_FIELD_CHARACTERS:,} characters in a value."
        )


def _create(
    connection: duckdb.DuckDBPyConnection,
    table: str,
    schema: pa.Schema,
    batches: Iterator[pa.RecordBatch],
) -> None:
    # DuckDB would wrap our errors in its own, so they are carried around it.
    faults: list[BaseException] = []

    def guarded() -> Iterator[pa.RecordBatch]:
        try:
            yield from batches
        except BaseException as fault:
            faults.append(fault)

    # As a bare stream, DuckDB pulls one batch at a time; given the reader, it reads far ahead.
    stream = pa.RecordBatchReader.from_batches(schema, guarded()).__arrow_c_stream__()
    connection.register("_incoming", stream)
    try:
        connection.execute(f"create or replace table {table} as from _incoming")
    finally:
        connection.unregister("_incoming")
    if faults:
        connection.execute(f"drop table {table}")
        raise faults[0]


def _reading(columns: list[str], positions: dict[Part, list[int]], rows: dict[str, int]) -> Reading:
    for part in positions:
        if part.decoder.encoding:
            part.detected["encoding"] = part.decoder.encoding
    files = [
        {"file": part.file.name, "n_rows": rows[part.file.name], **part.detected}
        for part in positions
    ]
    reading = Reading(rows, {"files": files})
    for part, wanted in positions.items():
        reading.notes.extend(part.notes)
        for column, position in zip(columns, wanted, strict=True):
            if label := part.variable_labels.get(position):
                reading.variable_labels.setdefault(column, label)
            if counts := part.missing_counts(position):
                reading.missing[column] = dict(Counter(reading.missing.get(column)) + counts)
            for code, label in part.value_labels.get(position, {}).items():
                first = reading.value_labels.setdefault(column, {}).setdefault(code, label)
                if folded(first) != folded(label):
                    reading.notes.append(
                        f"In {part.file.name}, code {cell_text(code)} of {column!r} is labelled "
                        f"{label!r}, and in an earlier file {first!r}."
                    )
    return reading

"""Applies the keys `missing` and `missing_text` to the files of a source."""

from collections import Counter
from collections.abc import Iterator, Mapping

import duckdb

from sae.errors import InputError, suggestion
from sae.readers.casts import Casts
from sae.readers.missing import USUAL_SPELLINGS, Code, doubtful, is_among, labelled_codes
from sae.readers.names import find, identifier
from sae.readers.options import ReadOptions
from sae.readers.part import Part
from sae.readers.reading import ROW, Reading


def missing_codes(column: str, part: Part, position: int) -> list[Code]:
    """Return what means missing in a column of one file, with labels turned into its codes."""
    entries, labels = _entries(column, part.options), part.value_labels.get(position, {})
    codes = [*entries, *(code for entry in entries for code in labelled_codes(entry, labels))]
    if part.options.missing_text is not None:
        return [*codes, *part.options.missing_text]
    return [*codes, *USUAL_SPELLINGS] if part.is_typed_by_hand else codes


def null_doubtful(
    connection: duckdb.DuckDBPyConnection, casts: Casts, column: str, positions: Mapping[Part, int]
) -> None:
    """Whether `9.999` is the code 9999 is known only once all of the column has been read."""
    name, marks = identifier(column), None
    for (part, position), (first, last) in zip(
        positions.items(), casts.reading.spans(), strict=True
    ):
        texts = doubtful(missing_codes(column, part, position))
        where = f"where {ROW} between {first} and {last} and {name} in ?"
        count = f"select {name}, count(*) from {casts.table} {where}"
        either = texts["."] + texts[","]
        if not either or not connection.execute(f"{count} group by all", [either]).fetchall():
            continue
        try:
            marks = marks or casts.decimal_marks(column)
        except InputError:
            return  # Whoever takes the column as numbers asks for `decimal`.
        for rows, mark in marks.items():
            found = connection.execute(f"{count} and {rows} group by all", [texts[mark]])
            counts = Counter(dict(found.fetchall()))
            update = f"update {casts.table} set {name} = null {where} and {rows}"
            connection.execute(update, [texts[mark]])
            part.missing[position].update(counts)
            part.n_null[position] += counts.total()


def idle_entries(reading: Reading, column: str, options: ReadOptions) -> Iterator[str]:
    """Report the entries of `missing` that are neither a value of a column nor a label."""
    labels, found = reading.value_labels.get(column, {}), reading.missing.get(column, {})
    for entry in _entries(column, options):
        if not (labelled_codes(entry, labels) or is_among(entry, found)):
            is_label = isinstance(entry, str) and labels
            yield (
                f"{next(iter(reading.rows_by_file))}: `missing` lists {entry!r} for {column!r}, "
                "which matches no value or label. "
                + (suggestion(str(entry), labels.values()) if is_label else "Check the code.")
            )


def _entries(column: str, options: ReadOptions) -> list[Code]:
    declared = find(column, options.missing)
    return options.missing[declared] if declared else []

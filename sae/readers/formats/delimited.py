"""Reads CSV and its relatives as text.

Arrow parses each block of lines. A block that is not plainly one row a line goes to Python's
strict parser instead, which allows what is harmless and names the line of what is not.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from io import StringIO
from itertools import groupby, islice
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sae.errors import InputError
from sae.readers.formats.described import dictionary_beside, read_dictionary, take_labels
from sae.readers.formats.dictionaries import Item
from sae.readers.layout import (
    NOTE_ROWS,
    SAMPLE_ROWS,
    first_note,
    header_index,
    is_data,
    is_fixed_width,
)
from sae.readers.limits import MAX_FIELD_CHARACTERS
from sae.readers.missing import without_missing
from sae.readers.names import folded
from sae.readers.part import OpenChoiceError, text_schema
from sae.readers.text import TextPart

# In a tie the comma loses, as it also stands in numbers and names.
_DELIMITERS = "\t;|,"
_TAIL_CHARACTERS = 1 << 16
_QUOTED = re.compile(rf'(^|[{_DELIMITERS}]) *"(?:[^"]|"")*+"(?=[{_DELIMITERS}]|$)', re.MULTILINE)


class DelimitedPart(TextPart):
    def open(self) -> pa.Schema:
        by_name: dict[str, Item] = {}
        if self.options.dictionary is not None:
            dictionary = read_dictionary(self.options.dictionary)
            by_name = {folded(i.name): i for _, items in dictionary.records.values() for i in items}
            self.declared = dictionary.encoding
        with self.lines() as stream:
            sample = list(islice(StringIO(self.block(stream, 1 << 20)), SAMPLE_ROWS))
        if not "".join(sample).strip():
            raise self.fault("is empty.")
        declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0])
        if declared:
            sample[0] = "\n"
        try:
            self.delimiter = self.options.delimiter or (
                declared[1] if declared else _delimiter(sample)
            )
            names = self._header(sample)
        except csv.Error as error:
            raise self.fault(f"{_explained(error)} near its start.") from None
        self.has_padded_quotes = any(f'{self.delimiter} "' in line for line in sample)
        self.detected["delimiter"] = self.delimiter
        self.items = [by_name.get(folded(name)) for name in names]
        take_labels(self, self.items)
        return text_schema(names)

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        with self.lines() as stream:
            self.n_lines_read = sum(1 for _ in islice(stream, self.n_header_lines))
            blocks = self._blocks(stream)
            for block in blocks:
                columns = self._parse_fast(block, positions)
                columns = columns or self._parse_strictly(block, blocks, positions)
                yield list(map(self._without_special_values, columns, positions))

    def _without_special_values(self, values: pa.Array, position: int) -> pa.Array:
        item = self.items[position]
        return (
            without_missing(values, item.missing_codes(), self.missing[position])
            if item
            else values
        )

    def _blocks(self, stream: TextIO) -> Iterator[str]:
        """Yield the rest of the file in whole lines, without the notes at its end."""
        block = self.block(stream)
        while following := self.block(stream):
            if len(following) < min(len(block), _TAIL_CHARACTERS):
                block += following
            else:
                yield block
                block = following
        if block := self._without_notes(block):
            yield block if block.endswith("\n") else block + "\n"

    def _without_notes(self, block: str) -> str:
        lines = list(StringIO(block[-_TAIL_CHARACTERS:]))[len(block) > _TAIL_CHARACTERS :]
        lines = lines[-NOTE_ROWS:]
        # The first of these lines may be the end of a quoted value.
        while lines and "".join(lines).count('"') % 2:
            del lines[0]
        try:
            rows, starts = self._parsed(lines)
        except csv.Error:
            return block
        first = first_note(rows, self.first_rows, self.n_named)
        if first == len(rows):
            return block
        self.detected["note_rows"] = len(rows) - first
        return block.removesuffix("".join(lines[starts[first] :]))

    def _parsed(self, lines: Sequence[str]) -> tuple[list[list[str]], list[int]]:
        """Return the rows of some lines, and the number of lines before each and after all."""
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        rows, starts = [], [0]
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
        return rows, starts

    def _header(self, sample: list[str]) -> list[str]:
        skipped = (self.options.header_row or 1) - 1
        if skipped >= len(sample):
            with self.lines() as stream:
                sample = list(islice(stream, skipped + 1))
        rows, starts = self._parsed(sample[skipped:])
        index = 0 if self.options.header_row else header_index(rows)
        self.detected["header_row"] = line = skipped + starts[index] + 1
        if not rows or is_data(rows[index]) or is_fixed_width(rows[index:]):
            raise self._no_header(line)
        self.n_header_lines = skipped + starts[index + 1]
        names, self.first_rows = rows[index], rows[index + 1 :]
        # The header, the rows or both may end in a separator.
        self.n_named = max(n for n, name in enumerate(names, start=1) if name.strip())
        lengths = Counter(len(row) for row in self.first_rows if "".join(row).strip())
        self.n_fields = max([self.n_named, *(n for n, _ in lengths.most_common(1))])
        self.sample_numbers(names, self.first_rows)
        return names

    def _no_header(self, line: int) -> InputError:
        problem = (
            f"{self.file.name}: line {line} does not name the columns. Add a header or set "
            "`header_row`; for a fixed-width file, set `layout` or `dictionary`."
        )
        original = Path(self.file.name)
        beside = dictionary_beside(original) if original.is_file() else None
        if beside is None or self.options.dictionary is not None:
            return InputError(problem)
        return OpenChoiceError(
            f"{problem} {beside.name} lies beside it.", "dictionary", [str(beside)]
        )

    def _parse_fast(self, block: str, positions: Sequence[int]) -> list[pa.Array] | None:
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        if self.has_padded_quotes or last_line.count('"') % 2 or max(positions) >= self.n_fields:
            return None
        spare = range(len(self.schema), self.n_fields)
        wanted = [str(position) for position in (*positions, *spare)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(
                    column_names=[str(position) for position in range(self.n_fields)],
                    use_threads=False,
                    block_size=1 << 30,
                ),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        columns, spares = columns[: len(positions)], columns[len(positions) :]
        is_ragged = any(pc.any(pc.not_equal(column, "")).as_py() for column in spares)
        if is_ragged or table.num_rows != block.count("\n") or _has_blank_row(columns):
            return None
        self.n_lines_read += table.num_rows
        return columns

    def _parse_strictly(
        self, block: str, blocks: Iterator[str], positions: Sequence[int]
    ) -> list[pa.Array]:
        columns: list[list[str]] = [[] for _ in positions]
        for row in self._rows(deque(StringIO(block)), blocks):
            for column, position in zip(columns, positions, strict=True):
                column.append(row[position])
        return [pa.array(column, pa.string()) for column in columns]

    def _rows(self, lines: deque[str], blocks: Iterator[str]) -> Iterator[list[str]]:
        def next_line() -> str | None:
            if not lines:  # A quoted value runs on past the block.
                lines.extend(StringIO(next(blocks, "")))
            return lines.popleft() if lines else None

        reader = csv.reader(
            iter(next_line, None), delimiter=self.delimiter, strict=True, skipinitialspace=True
        )
        width = self.n_named
        while lines:
            line = self.n_lines_read + reader.line_num + 1
            try:
                row = next(reader)
            except csv.Error as error:
                raise self.fault(f"{_explained(error)} on line {line:,}.") from None
            if len(row) == width < self.n_fields and not row[-1]:
                row.pop()  # It ends in a separator like the others, so it has one value too few.
            if not "".join(row).strip():
                self.count_blank_row()
            elif len(row) < width or "".join(row[len(self.schema) :]).strip():
                raise self.fault(
                    f"line {line:,} has {len(row)} of the header's {width} fields. If the file "
                    f"is cut short, copy it again; if a value holds {self.delimiter!r}, put it in "
                    "quotes; otherwise set `delimiter` or `header_row`."
                )
            else:
                yield row + [""] * (len(self.schema) - len(row))
        self.n_lines_read += reader.line_num


def _delimiter(sample: list[str]) -> str:
    """Return the delimiter that splits the longest run of lines into equally many fields.

    A mark that only stands in values, as a decimal comma does, misses the header's line.
    """
    lines = _QUOTED.sub(r"\1x", "".join(sample)).split("\n")
    filled = [line for line in lines if line.strip(f" {_DELIMITERS}")]

    def longest_run(delimiter: str) -> int:
        runs = groupby(line.count(delimiter) for line in filled)
        return max((len(list(run)) for n_marks, run in runs if n_marks), default=0)

    def n_lines(delimiter: str) -> int:
        return sum(delimiter in line for line in filled)

    # Counting lines first keeps a ragged row from handing the file to a rarer mark.
    most = max(map(n_lines, _DELIMITERS))
    common = [delimiter for delimiter in _DELIMITERS if n_lines(delimiter) > 0.7 * most]
    return max(common, key=longest_run, default=",")


def _has_blank_row(columns: list[pa.Array]) -> bool:
    is_blank = pa.scalar(True)
    for column in columns:
        is_blank = pc.and_(is_blank, pc.equal(pc.ascii_trim_whitespace(column), ""))
        if not is_blank.true_count:
            return False
    return True


def _explained(error: csv.Error) -> str:
    if "field limit" in str(error):
        return (
            "has a quote that is never closed, or a value past the limit of "
            f"{MAX_FIELD_CHARACTERS:,} characters,"
        )
    return 'has a quote that is not closed where its value ends (write a quote in a value as "")'

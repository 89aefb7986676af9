"""Reads CSV and its relatives as text.

Arrow parses each block of lines. A block that is not plainly one row a line goes to Python's
strict parser instead, which allows what is harmless and names the line of what is not.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from itertools import chain, groupby, islice
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sae.readers.limits import MAX_FIELD_CHARACTERS
from sae.readers.part import text_schema
from sae.readers.text import SAMPLE_ROWS, TextPart, header_index, is_data

# In a tie the comma loses, as it also stands in numbers and names.
_DELIMITERS = "\t;|,"
_QUOTED = re.compile(rf'(^|[{_DELIMITERS}]) *"(?:[^"]|"")*+"(?=[{_DELIMITERS}]|$)', re.MULTILINE)


class DelimitedPart(TextPart):
    def open(self) -> pa.Schema:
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
        return text_schema(names)

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        with self.lines() as stream:
            self.n_lines_read = sum(1 for _ in islice(stream, self.n_header_lines))
            while block := self.block(stream):
                block = block if block.endswith("\n") else block + "\n"
                yield self._parse_fast(block, positions) or self._parse_strictly(
                    block, stream, positions
                )

    def _header(self, sample: list[str]) -> list[str]:
        skipped = (self.options.header_row or 1) - 1
        if skipped >= len(sample):
            with self.lines() as stream:
                sample = list(islice(stream, skipped + 1))
        reader = csv.reader(sample[skipped:], delimiter=self.delimiter, skipinitialspace=True)
        rows, last_lines = [], [skipped]
        for row in reader:
            rows.append(row)
            last_lines.append(skipped + reader.line_num)
        index = 0 if self.options.header_row else header_index(rows)
        self.detected["header_row"] = last_lines[index] + 1
        if not rows or is_data(rows[index]):
            raise self.fault(
                f"line {last_lines[index] + 1} does not name the columns. Add a header or set "
                "`header_row`; for a fixed-width file, set `layout` or `dictionary`."
            )
        self.n_header_lines = last_lines[index + 1]
        return rows[index]

    def _parse_fast(self, block: str, positions: Sequence[int]) -> list[pa.Array] | None:
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        if self.has_padded_quotes or last_line.count('"') % 2:
            return None
        wanted = [str(position) for position in positions]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(
                    column_names=[str(position) for position in range(len(self.schema))],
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
        if table.num_rows != block.count("\n") or _has_blank_row(columns):
            return None
        self.n_lines_read += table.num_rows
        return columns

    def _parse_strictly(
        self, block: str, stream: TextIO, positions: Sequence[int]
    ) -> list[pa.Array]:
        columns: list[list[str]] = [[] for _ in positions]
        # A quoted value may run on past the block, so the rest of the file follows it.
        for row in self._rows(chain(StringIO(block), stream), block.count("\n")):
            for column, position in zip(columns, positions, strict=True):
                column.append(row[position])
        return [pa.array(column, pa.string()) for column in columns]

    def _rows(self, lines: Iterable[str], n_lines: int) -> Iterator[list[str]]:
        reader = csv.reader(lines, delimiter=self.delimiter, strict=True, skipinitialspace=True)
        width = len(self.schema)
        while reader.line_num < n_lines:
            line = self.n_lines_read + reader.line_num + 1
            try:
                row = next(reader)
            except csv.Error as error:
                raise self.fault(f"{_explained(error)} on line {line:,}.") from None
            if not "".join(row).strip():
                self.count_blank_row()
            elif len(row) < width or "".join(row[width:]).strip():
                raise self.fault(
                    f"line {line:,} has {len(row)} of the header's {width} fields. If the file "
                    f"is cut short, copy it again; if a value holds {self.delimiter!r}, put it in "
                    "quotes; otherwise set `delimiter` or `header_row`."
                )
            else:
                yield row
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

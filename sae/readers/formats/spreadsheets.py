"""Reads a sheet of an Excel or OpenDocument workbook. Each cell has its own type, so as text."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sae.readers.formats.workbooks import Rows, sheets_of, uncalculated
from sae.readers.layout import NOTE_ROWS, SAMPLE_ROWS, first_note, header_index, is_data
from sae.readers.numbers import forms_of, proved_marks
from sae.readers.part import Part, cell_text, text_array, text_schema

_ROWS_OF_A_FULL_SHEET = (65_536, 1_048_576)


class SpreadsheetPart(Part):
    is_typed_by_hand = True

    def open(self) -> pa.Schema:
        rows = self._sheet()
        sample = _texts(rows[: self.options.header_row or SAMPLE_ROWS])
        self.header_row = self.options.header_row or header_index(sample) + 1
        if self.header_row > len(sample) or is_data(sample[self.header_row - 1]):
            raise self.fault(
                f"row {self.header_row} does not name the columns. Add a header or set "
                "`header_row`."
            )
        if len(rows) in _ROWS_OF_A_FULL_SHEET:
            self.notes.append(
                f"{self.file.name} fills a sheet to its last row, so rows were probably lost "
                "when it was saved. Use the file that it was made from."
            )
        self.detected["header_row"] = self.header_row
        names, self.rows = sample[self.header_row - 1], rows[self.header_row :]
        tail = _texts(self.rows[-NOTE_ROWS:])
        first = first_note(tail, _texts(self.rows[:SAMPLE_ROWS]), len(names))
        if first < len(tail):
            self.detected["note_rows"] = len(tail) - first
            del self.rows[first - len(tail) :]
        self.sample_numbers(names, self.rows[: 10 * SAMPLE_ROWS], always=True)
        return text_schema(names)

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        self._check_formulas(positions)
        rows = [row for row in self.rows if any(str(cell).strip() for cell in row)]
        if len(rows) < len(self.rows):
            self.detected["blank_rows"] = len(self.rows) - len(rows)
        yield [self._column([row[position] for row in rows]) for position in positions]

    def _column(self, cells: list[Any]) -> pa.Array:
        """Number cells are given the decimal mark of the column's text cells."""
        has_comma = proved_marks(forms_of(self.present(cells))) == [","]
        return text_array(cells, self.options.decimal or ("," if has_comma else "."))

    def _sheet(self) -> Rows:
        sheets, wanted = sheets_of(self.file), self.options.sheet
        names = list(sheets)
        if isinstance(wanted, int):
            wanted = names[wanted - 1] if wanted <= len(names) else str(wanted)
        if wanted is not None:
            return sheets[self.choose("sheet", wanted, names)].rows()
        rows = {name: sheet.rows() for name, sheet in sheets.items()}
        widths = {
            name: sorted(sum(cell != "" for cell in row) for row in rows[name][:SAMPLE_ROWS])
            for name in names
        }
        filled = [name for name in names if sum(map(bool, widths[name])) > 1]
        # A sheet of one column holds notes, and a hidden one lists or workings.
        tables = [name for name in filled if widths[name][-1] > 1] or filled
        visible = [name for name in tables if sheets[name].is_visible] or tables
        return rows[self.choose("sheet", None, visible)]

    def _check_formulas(self, positions: Sequence[int]) -> None:
        found = uncalculated(self.file.path, self.detected["sheet"])
        last = self.header_row + len(self.rows)
        for position in positions:
            rows = [row for row in found.get(position, []) if self.header_row < row <= last]
            if rows:
                raise self.fault(
                    f"column {self.schema.names[position]!r} has formulas that were never "
                    f"calculated, the first in row {rows[0]:,} of the sheet. Open the workbook in "
                    "a spreadsheet program, recalculate it and save it."
                )


def _texts(rows: Rows) -> list[list[str]]:
    return [[cell_text(cell) or "" for cell in row] for row in rows]

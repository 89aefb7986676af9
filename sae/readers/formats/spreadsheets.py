"""Reads a sheet of an Excel or OpenDocument workbook. Each cell has its own type, so as text."""

import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook

from sae.readers.limits import check_expansion
from sae.readers.part import Part, cell_text, rows_per_chunk, text_array, text_schema
from sae.readers.text import SAMPLE_ROWS, header_index, is_data

_ROWS_OF_A_FULL_SHEET = (65_536, 1_048_576)


class SpreadsheetPart(Part):
    is_typed_by_hand = True

    def open(self) -> pa.Schema:
        if zipfile.is_zipfile(self.file.path):
            with zipfile.ZipFile(self.file.path) as archive:
                check_expansion(self.file.path, sum(e.file_size for e in archive.infolist()))
        self.sheet = self._sheet()
        n_sampled = self.options.header_row or SAMPLE_ROWS
        sample = self.sheet.to_python(skip_empty_area=False, nrows=n_sampled)
        rows = [[cell_text(cell) or "" for cell in row] for row in sample]
        self.header_row = self.options.header_row or header_index(rows) + 1
        if self.header_row > len(rows) or is_data(rows[self.header_row - 1]):
            raise self.fault(
                f"row {self.header_row} does not name the columns. Add a header or set "
                "`header_row`."
            )
        if self.sheet.end is not None and self.sheet.end[0] + 1 in _ROWS_OF_A_FULL_SHEET:
            self.notes.append(
                f"{self.file.name} fills a sheet to its last row, so rows were probably lost "
                "when it was saved. Use the file that it was made from."
            )
        self.detected["header_row"] = self.header_row
        return text_schema(rows[self.header_row - 1])

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        rows = self._filled_rows()
        while chunk := list(islice(rows, rows_per_chunk(len(self.schema)))):
            yield [text_array((row[at] for row in chunk), self.options.decimal) for at in positions]

    def _sheet(self) -> CalamineSheet:
        with self.file.path.open("rb") as stream:
            workbook = CalamineWorkbook.from_filelike(stream)
        names, wanted = workbook.sheet_names, self.options.sheet
        if isinstance(wanted, int):
            wanted = names[wanted - 1] if wanted <= len(names) else str(wanted)
        if wanted is not None:
            return workbook.get_sheet_by_name(self.choose("sheet", wanted, names))
        sheets = {name: workbook.get_sheet_by_name(name) for name in names}
        filled = [name for name in names if sheets[name].height > 1]
        # A sheet of one column holds notes.
        tables = [name for name in filled if sheets[name].width > 1] or filled
        return sheets[self.choose("sheet", None, tables)]

    def _filled_rows(self) -> Iterator[list[Any]]:
        for row in self.sheet.to_python(skip_empty_area=False)[self.header_row :]:
            if any(str(cell).strip() for cell in row):
                yield row
            else:
                self.count_blank_row()

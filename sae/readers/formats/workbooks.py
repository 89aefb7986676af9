"""Opens the sheets of a workbook: with calamine, or with a slower reader where that refuses."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetVisibleEnum

from sae.errors import InputError
from sae.readers.kinds import refuse_unreadable_member
from sae.readers.limits import check_expansion
from sae.readers.part import File

Rows = list[list[Any]]
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:%s:1.0}"
_TABLE, _OFFICE, _TEXT = (_ODS % name for name in ("table", "office", "text"))
_FORMULA = re.compile(
    rb'<(?:\w+:)?c\s([^>]*\br="([A-Z]+)(\d+)"[^>]*)(?<!/)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)'
    rb"\s*(?:<(?:\w+:)?(?:v|is)\b[^>/]*>(?:<(?:\w+:)?t\b[^>]*>)?([^<]*))?"
)


class Sheet(NamedTuple):
    rows: Callable[[], Rows]
    is_visible: bool = True


def sheets_of(file: File) -> dict[str, Sheet]:
    """Return the sheets by name. Their rows begin at A1, and a blank cell is ""."""
    members = []
    if zipfile.is_zipfile(file.path):
        with zipfile.ZipFile(file.path) as archive:
            check_expansion(file.path, sum(entry.file_size for entry in archive.infolist()))
            for entry in archive.infolist():
                refuse_unreadable_member(file.path, entry)
            members = archive.namelist()
        if not any(re.search(r"workbook.*\.(xml|bin)$|^content\.xml$", m, re.I) for m in members):
            raise InputError(
                f"{file.name}: is a zip file with no workbook in it. If it is an archive of data "
                "files, give it a name that ends in .zip."
            )
    try:
        with file.path.open("rb") as stream:
            workbook = CalamineWorkbook.from_filelike(stream)
    except CalamineError:
        if _has_password(file.path):
            raise InputError(
                f"{file.name}: is password protected. Save a copy without the password."
            ) from None
        if not members:
            raise
        return _ods_sheets(file.path) if "content.xml" in members else _xlsx_sheets(file.path)

    def rows(name: str) -> Rows:
        try:
            return workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        except CalamineError:
            if "[Content_Types].xml" not in members:
                raise
            return _xlsx_sheets(file.path)[name].rows()

    return {
        sheet.name: Sheet(partial(rows, sheet.name), sheet.visible == SheetVisibleEnum.Visible)
        for sheet in workbook.sheets_metadata
    }


def uncalculated(path: Path, sheet: str) -> dict[int, list[int]]:
    """Return the rows, from 1, of the formulas that have no result, by column from 0.

    A program that writes formulas without calculating them leaves no result, or 0 for all.
    """
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            return _uncalculated_in_ods(archive.read("content.xml"), sheet)
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return {}
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(s for s in workbook.iterfind(".//{*}sheet") if s.get("name") == sheet)
        target = next(k.attrib["Target"] for k in links if k.get("Id") in entry.attrib.values())
        member = target[1:] if target.startswith("/") else f"xl/{target}"
        content = archive.read(member) if member in archive.namelist() else b""
    cells = _FORMULA.findall(content) if re.search(rb"[<:]f[ >]", content) else []
    is_zeroed = workbook.find("{*}calcPr[@fullCalcOnLoad]") is not None and all(
        result in (b"", b"0") for *_, result in cells
    )
    found: dict[int, list[int]] = {}
    for attributes, letters, row, result in cells:
        if (is_zeroed and result) or not (result or b't="str"' in attributes):
            column = sum((letter - 64) * 26**n for n, letter in enumerate(reversed(letters)))
            found.setdefault(column - 1, []).append(int(row))
    return found


def _has_password(path: Path) -> bool:
    """calamine gives its reason only when a file's suffix tells it the format."""
    try:
        CalamineWorkbook.from_path(path).close()
    except CalamineError as error:
        return isinstance(error, PasswordError)
    return False


def _xlsx_sheets(path: Path) -> dict[str, Sheet]:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(stream, data_only=True)

    def rows(sheet: Any) -> Rows:
        return [
            ["" if cell.value is None or cell.data_type == "e" else cell.value for cell in row]
            for row in sheet.iter_rows()
        ]

    return {
        s.title: Sheet(partial(rows, s), s.sheet_state == "visible") for s in workbook.worksheets
    }


def _ods_sheets(path: Path) -> dict[str, Sheet]:
    def rows(table: ElementTree.Element) -> Rows:
        cells = {at: value for at, cell in _ods_cells(table) if (value := _ods_value(cell)) != ""}
        height, width = (max((at[axis] + 1 for at in cells), default=0) for axis in (0, 1))
        return [[cells.get((row, column), "") for column in range(width)] for row in range(height)]

    with zipfile.ZipFile(path) as archive:
        tables = _ods_tables(archive.read("content.xml"))
    return {name: Sheet(partial(rows, table)) for name, table in tables.items()}


def _uncalculated_in_ods(content: bytes, sheet: str) -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    if b":formula=" in content:
        for (row, column), cell in _ods_cells(_ods_tables(content)[sheet]):
            if not len(cell) and f"{_OFFICE}value-type" not in cell.attrib:
                found.setdefault(column, []).append(row + 1)
    return found


def _ods_tables(content: bytes) -> dict[str, ElementTree.Element]:
    tables = ElementTree.fromstring(content).iterfind(f".//{_OFFICE}spreadsheet/{_TABLE}table")
    return {table.attrib[f"{_TABLE}name"]: table for table in tables}


def _ods_cells(table: ElementTree.Element) -> Iterator[tuple[tuple[int, int], ElementTree.Element]]:
    """Yield the cells that hold something, with their row and column from 0."""
    top = 0
    for row in table.iter(f"{_TABLE}table-row"):
        rows, left = range(top, top + int(row.get(f"{_TABLE}number-rows-repeated", 1))), 0
        for cell in row:
            columns = range(left, left + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
            if len(cell) or cell.attrib.keys() & {f"{_OFFICE}value-type", f"{_TABLE}formula"}:
                yield from (((r, c), cell) for r in rows for c in columns)
            left = columns.stop
        top = rows.stop


def _ods_value(cell: ElementTree.Element) -> Any:
    kind = cell.get(f"{_OFFICE}value-type")
    if kind in ("float", "percentage", "currency") and cell.get(f"{_OFFICE}value"):
        return float(cell.attrib[f"{_OFFICE}value"])
    for space in cell.iter(f"{_TEXT}s"):
        space.text = " " * int(space.get(f"{_TEXT}c", 1))
    shown = "\n".join("".join(line.itertext()) for line in cell.iterfind(f"{_TEXT}p"))
    return cell.get(f"{_OFFICE}{kind}-value", shown)

"""Finds a table among the titles above it and the notes below it."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from sae.readers.missing import USUAL_SPELLINGS

SAMPLE_ROWS = 200
NOTE_ROWS = 50
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")
_NOTE = re.compile(
    r"(sources?|fuentes?|fontes?|quellen?|(foot)?not[ae]s?|n\.?b\.?|sumber|kaynak|источник|المصدر)\s*:"
    r"|©|```|\*+\s*[^\W\d]+\s",
    re.IGNORECASE,
)


def header_index(rows: Sequence[Sequence[str]]) -> int:
    """Return the index of the first row that names most of the columns.

    >>> header_index([["Census 2020", "", ""], [], ["id", "state", "size"], ["1", "7", "4"]])
    2
    """
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    widths = sorted(len(row) for row in cells if row)
    # Not the widest row: that may be a ragged one, which is for the reader to report.
    width = widths[len(widths) * 3 // 4] if widths else 0
    filled = [index for index, row in enumerate(cells) if len(row) > width / 2]
    for index, following in pairwise(filled):
        is_title = len(cells[index]) < len(cells[following]) and not any(
            _NUMBER.fullmatch(cell) for cell in cells[following]
        )
        if not is_title:
            return index
    return filled[-1] if filled else 0


def is_data(row: Sequence[str]) -> bool:
    """Return whether a row holds numbers only, and so cannot be a header."""
    return all(_NUMBER.fullmatch(cell.strip()) for cell in row if cell.strip())


def is_fixed_width(rows: Sequence[Sequence[str]]) -> bool:
    """Return whether the first row is a record of codes side by side, and so no header.

    >>> is_fixed_width([["H0101MARIA  0342"], ["P0101"]]), is_fixed_width([["income_2020"], ["7"]])
    (True, False)
    """
    is_one_column = sum(len(row) == 1 for row in rows) > len(rows) / 2
    return is_one_column and len(rows[0]) == 1 and len(re.findall(r"\d", rows[0][0])) > 4


def first_note(tail: Sequence[Sequence[str]], head: Sequence[Sequence[str]], width: int) -> int:
    """Return where the notes begin among a table's last rows, given its first rows.

    Neither a row of data nor one that was cut short may pass for a note. So notes follow a blank
    row, or begin like `Source:`, or are a phrase that could not be one more code or name.

    >>> first_note([["1", "7"], [], ["Not final"], ["Source: Census", " 2020"]], [["1", "7"]], 3)
    2
    """
    full = [row for row in head if _n_filled(row) > 1]
    plain = [row for row in full if not _NOTE.match(row[0].strip())]
    starts = [row[0].strip() for row in plain]
    n_gaps = sum(not _n_filled(row) and _n_filled(below) > 1 for row, below in pairwise(head))
    is_spaced_out = n_gaps > max(1, len(full) / 3)
    first = len(tail)
    for index in reversed(range(len(tail) if width > 1 and full else 0)):
        row = tail[index]
        cells = [cell.strip() for cell in row if cell.strip()]
        if not cells:
            continue
        is_marked, is_short = _NOTE.match(cells[0]), len(row) < width
        has_numbers = any(map(_NUMBER.fullmatch, cells))
        is_words = not has_numbers and (is_short or len(cells) == 1)
        is_footnote = is_short and len(cells[-1].split()) > 2
        if not (is_marked or is_words or is_footnote):
            break
        is_apart = index > 0 and not _n_filled(tail[index - 1]) and not is_spaced_out
        if is_marked:
            is_note = is_apart or not _fits(row, plain, width)
        else:
            is_phrase = len(cells) == 1 and _is_out_of_place(row[0], starts)
            is_note = is_words and " " in cells[0] and (is_apart or is_phrase)
        if is_note:
            first = index
    return first


def _fits(row: Sequence[str], others: Sequence[Sequence[str]], width: int) -> bool:
    """Return whether a row has the table's fields, and no words where the others have numbers."""
    if len(row) < width or _n_filled(row) < 2 or _n_filled(row[width:]):
        return False
    columns = zip_longest(*others, fillvalue="")
    return not any(
        _kinds([cell]) == {False} and _kinds(column) == {True}
        for cell, column in zip(row, columns, strict=False)
    )


def _kinds(cells: Sequence[str]) -> set[bool]:
    """Return, of the cells that are not missing, whether they are numbers."""
    texts = {cell.strip() for cell in cells}.difference(USUAL_SPELLINGS, [""])
    return {bool(_NUMBER.fullmatch(text)) for text in texts}


def _is_out_of_place(text: str, column: Sequence[str]) -> bool:
    """A phrase is no code. Among names it needs a sign of prose, as names can be long."""
    if not text.strip() or any(" " in cell for cell in column):
        return False
    is_prose = len(text.split()) > 2 and re.search(r"[\d:]|\.\s*$", text)
    return bool(is_prose) or all(re.search(r"\d", cell) for cell in column)


def _n_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)

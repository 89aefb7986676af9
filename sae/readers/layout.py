"""Finds a table among the titles above it and the notes below it."""

import re
from collections.abc import Sequence
from itertools import pairwise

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

    A row that was cut short must not pass for a note. So notes follow a blank row, or begin like
    `Source:`, or are a phrase in a column of single words.

    >>> first_note([["1", "7"], [], ["Not final"], ["Source: Census", " 2020"]], [["1", "7"]], 3)
    2
    """
    full = [row for row in head if _n_filled(row) > 1]
    starts = [row[0].strip() for row in full if not _NOTE.match(row[0].strip())]
    # In a column of names, two or three words may well be one more name.
    fewest_words = 2 if all(map(_NUMBER.fullmatch, starts)) else 4
    has_phrases = any(" " in start for start in starts)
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
        is_phrase = len(cells) == 1 and len(row[0].split()) >= (2 if is_short else fewest_words)
        is_apart = index > 0 and not _n_filled(tail[index - 1]) and " " in cells[0]
        if is_marked or (is_words and (is_apart or (is_phrase and not has_phrases))):
            first = index
    return first


def _n_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)

"""Finds the header among the first rows of a table that may start with titles."""

import re
from collections.abc import Sequence
from itertools import pairwise

SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")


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

"""What reading a source found."""

from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

ROW = "_row"


@dataclass(frozen=True)
class Reading:
    """What reading a source found. Labels and counts are keyed by column.

    `missing` counts each spelling or code that became null; "" stands for blank or system missing.
    """

    rows_by_file: dict[str, int]
    detected: dict[str, Any] = field(default_factory=dict)
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing: dict[str, dict[str, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def n_rows(self) -> int:
        return sum(self.rows_by_file.values())

    def place(self, row: int) -> str:
        """Name the file that holds a `_row`, and the row within it, not counting the header."""
        ends = [0, *accumulate(self.rows_by_file.values())]
        index = bisect_left(ends, row) - 1
        return f"{list(self.rows_by_file)[index]}, row {row - ends[index]:,}"

    def spans(self) -> list[tuple[int, int]]:
        """Return the first and last `_row` of each file."""
        ends = [0, *accumulate(self.rows_by_file.values())]
        return [(before + 1, last) for before, last in pairwise(ends)]

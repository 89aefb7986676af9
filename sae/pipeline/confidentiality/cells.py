"""Every domain as a numbered cell, and the sums that tie the cells together."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.data.grouping import number_combinations
from sae.estimation.targets import NATIONAL, Geography


class Cells:
    """The domains that some rows fall in. A missing code makes a cell too, though it has no name.

    Attributes
    ----------
    of_rows
        (groupings, rows): each row's cell. The last grouping is the finest.
    parents
        (dimensions, cells): the cell that each adds up to, or -1. Geography is the first dimension.
    labels
        The level and keys of the cells that have a name, indexed by their numbers.
    """

    def __init__(
        self, rows: pd.DataFrame, geography: Geography, levels: Sequence[str], by: Sequence[str]
    ) -> None:
        self.levels = (NATIONAL, *levels)
        codes = {key: pd.factorize(rows[key])[0] for key in rows}
        cuts = [cut for n in range(len(by) + 1) for cut in combinations(by, n)]
        groupings = [(depth, cut) for depth in range(len(self.levels)) for cut in cuts]
        members: dict[tuple[int, tuple[str, ...]], Ints] = {}
        parents, labels, depths, n_cells = [], [], [], 0
        for depth, cut in groupings:
            columns = [*geography.path(self.levels[depth]), *cut]
            numbers, example = number_combinations(
                [np.zeros(len(rows), np.int64), *(codes[key] for key in columns)]
            )
            members[depth, cut] = n_cells + numbers
            above = [(depth - 1, cut) if depth else None]
            above += [(depth, tuple(k for k in cut if k != b)) if b in cut else None for b in by]
            none = np.full(len(example), -1)
            parents.append([members[up][example] if up else none for up in above])
            named = rows[columns].iloc[example].set_axis(n_cells + np.arange(len(example)))
            labels.append(named.dropna().assign(level=self.levels[depth]))
            depths.append(np.full(len(example), depth))
            n_cells += len(example)
        self.of_rows = np.array(list(members.values()))
        self.parents = np.concatenate(parents, axis=1)
        self.depth = np.concatenate(depths)
        self.labels = pd.concat(labels).reindex(columns=["level", *geography.levels, *by])
        self.labels = self.labels.astype("str")
        self.is_named = self.among(self.labels.index.to_numpy())
        self.is_finest = self.among(self.of_rows[-1])

    def __len__(self) -> int:
        return len(self.depth)

    def among(self, numbers: Ints) -> Bools:
        return np.bincount(numbers, minlength=len(self)) > 0

    def total(self, rows: slice, values: Floats) -> Floats:
        cells = self.of_rows[:, rows]
        return np.bincount(cells.ravel(), np.tile(values, len(cells)), len(self)).astype(float)

    def largest(self, rows: slice, values: Floats) -> Floats:
        found, cells = np.zeros(len(self)), self.of_rows[:, rows]
        np.maximum.at(found, cells.ravel(), np.tile(values, len(cells)))
        return found

    def overlapping(self, chosen: Bools) -> Bools:
        """Return the cells that share a row with a chosen one."""
        return self.among(self.of_rows[:, chosen[self.of_rows].any(axis=0)].ravel())

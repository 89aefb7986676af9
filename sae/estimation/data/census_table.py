"""A census that is held as arrays, for data frames and studies. The pipeline's never is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sae.estimation.data.arrays import Batch, Floats, Ints
from sae.estimation.data.census_parts import observed_column
from sae.estimation.data.domains import Places
from sae.estimation.data.inputs import COUNT, OBSERVED, PLACE, SURVEY_ROW, Census
from sae.estimation.data.terms import Term
from sae.estimation.targets import Geography

_BATCH_ROWS = 2**16
_PART_ROWS = 2**17


@dataclass(frozen=True)
class CensusTable:
    """The census's rows in order of place, with the columns of a `Batch`."""

    geography: Geography
    places: pd.DataFrame
    categories: Mapping[str, Sequence[str]]
    columns: Mapping[str, NDArray[Any]]
    by_place: dict[str, Floats] = field(default_factory=dict)  # columns with a value per place
    persons: pd.DataFrame | None = None  # as `Census.groups`, whose shares are in `columns`

    def __len__(self) -> int:
        return len(self.place)

    @property
    def place(self) -> Ints:
        return self.columns[PLACE]

    @cached_property
    def hierarchy(self) -> Places:
        return Places(self.places, self.geography.levels, self.geography.area)

    def first_places(self, level: str) -> Ints:
        return np.unique(self.hierarchy.heads[level])

    def labels(self, level: str) -> pd.DataFrame:
        path = list(self.geography.path(level))
        return self.places[path].iloc[self.first_places(level)].reset_index(drop=True)

    def groups(self, name: str) -> Ints:
        """Return each row's place at a level, or its position among a column's categories."""
        is_level = name in self.geography.levels
        return self.hierarchy.numbers[name][self.place] if is_level else self.columns[name]

    @cached_property
    def area_bounds(self) -> Ints:
        """The row at which each area starts, and then the number of rows."""
        starts = self.place.searchsorted(self.first_places(self.geography.area))
        return np.append(starts, len(self))

    def mean(self, term: Term, level: str) -> Floats:
        """Return, for each finest place, the mean over the units of its place at a level."""
        groups, count = self.groups(level), self.columns[COUNT]
        total = np.bincount(groups, count * term.values(self.columns, self.categories))
        units = np.bincount(groups, count)
        return (total / np.where(units > 0, units, 1))[self.hierarchy.numbers[level]]

    def values(self, name: str, rows: slice | Ints = slice(None)) -> NDArray[Any]:
        if name in self.columns:
            return self.columns[name][rows]
        return self.by_place[name][self.place[rows]]

    def units(self, rows: Ints) -> pd.DataFrame:
        """Return the user's columns of some rows as a survey holds them, with codes as text."""
        numbers = {n: values[rows] for n, values in self.columns.items() if not n.startswith("_")}
        categories = {
            name: pd.array(labels, dtype="str").take(self.columns[name][rows])
            for name, labels in self.categories.items()
        }
        levels = {name: self.places[name].array.take(self.place[rows]) for name in self.places}
        return pd.DataFrame(numbers | categories | levels)

    def streamed(
        self,
        sampled: Ints | None = None,
        welfare: Floats | None = None,
        imputed: Sequence[Floats] = (),
    ) -> Census:
        """Return it as methods read it. `sampled` is each survey unit's row here, or -1."""
        known = {} if welfare is None else {OBSERVED: welfare}
        known |= {observed_column(at): values for at, values in enumerate(imputed)}
        starts = self.area_bounds[:-1]
        cuts = [*starts[np.diff(starts // _PART_ROWS, prepend=-1) > 0], len(self)]
        parts = [_Stretch(self, start, stop, sampled, known) for start, stop in pairwise(cuts)]
        return Census(
            self.places, self.categories, parts, len(self), sampled is not None, self.persons
        )


@dataclass(frozen=True)
class _Stretch:
    table: CensusTable
    start: int
    stop: int
    sampled: Ints | None
    known: Mapping[str, Floats]  # the survey's welfare, by the column that holds it

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for start in range(self.start, self.stop, _BATCH_ROWS):
            rows = slice(start, min(start + _BATCH_ROWS, self.stop))
            yield {name: self._column(name, rows) for name in columns}

    def _column(self, name: str, rows: slice) -> NDArray[Any]:
        if name not in (SURVEY_ROW, *self.known) or self.sampled is None:
            return self.table.values(name, rows)
        within = np.flatnonzero((rows.start <= self.sampled) & (self.sampled < rows.stop))
        link = np.full(rows.stop - rows.start, -1)
        link[self.sampled[within] - rows.start] = within
        return link if name == SURVEY_ROW else np.where(link < 0, np.nan, self.known[name][link])

"""Numbers the census's places and the reported domains.

A place at any level goes by its *head*: the position in `Census.places` of its first row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Batch, Bools, Floats, Ints
from sae.estimation.data.codes import stream_names
from sae.estimation.data.grouping import Key, label_rows
from sae.estimation.data.inputs import Census, Survey
from sae.estimation.execution import stream
from sae.estimation.results import summarise
from sae.estimation.targets import NATIONAL, Targets


class Places:
    def __init__(self, places: pd.DataFrame, levels: Sequence[str], area: str) -> None:
        self.area = area
        self.levels = (NATIONAL, *levels)
        self.heads: dict[str, Ints] = {}  # by level, for each place
        self.numbers: dict[str, Ints] = {}  # likewise: the position among the level's places
        self._codes = {level: places[level].to_numpy(dtype=object) for level in levels}
        self._streams: dict[str, list[str]] = {}  # by level, once they are asked for
        is_first = np.arange(len(places)) == 0
        for level in self.levels:
            if level != NATIONAL:
                is_first[1:] |= self._codes[level][1:] != self._codes[level][:-1]
            self.numbers[level] = np.cumsum(is_first) - 1
            self.heads[level] = np.flatnonzero(is_first)[self.numbers[level]]

    def __len__(self) -> int:
        return len(self.heads[NATIONAL])

    def depth(self, level: str) -> int:
        return self.levels.index(level)

    def path(self, level: str) -> tuple[str, ...]:
        return self.levels[1 : self.depth(level) + 1]

    def finest(self, *levels: str) -> str:
        return max(levels, key=self.depth)

    def codes(self, level: str, heads: Ints) -> list[str]:
        return self._codes[level][heads].tolist()

    def key(self, level: str, head: int) -> Key:
        """Return what keys a place's random streams, however the census spells its codes."""
        return tuple(self._streams_of(name)[self.numbers[name][head]] for name in self.path(level))

    def _streams_of(self, level: str) -> list[str]:
        if level not in self._streams:
            heads = np.unique(self.heads[level])
            parents = self.heads[self.levels[self.depth(level) - 1]][heads]
            self._streams[level] = stream_names(self.codes(level, heads), parents.tolist())
        return self._streams[level]

    def find(self, level: str, keys: Sequence[Key]) -> Ints:
        """Return the heads of some places, or -1 for those that the census lacks."""
        if level == NATIONAL:
            return np.zeros(len(keys), dtype=np.int64)
        heads = np.unique(self.heads[level])
        known = zip(*(self.codes(name, heads) for name in self.path(level)), strict=True)
        head_of = dict(zip(known, heads.tolist(), strict=True))
        return np.array([head_of.get(key, -1) for key in keys], dtype=np.int64)

    def of_rows(self, units: pd.DataFrame, level: str) -> Ints:
        """Return the head of each survey row's place, or -1."""
        group, keys = label_rows(units, self.path(level))
        return self.find(level, keys)[group]

    def count_within(self, level: str, head: int, finer: str) -> int:
        """Return how many places of a finer level one place holds."""
        last = self.heads[level].searchsorted(head, side="right") - 1
        return int(self.numbers[finer][last] - self.numbers[finer][head]) + 1

    def normals(self, level: str, heads: Ints, n: int, seed: int, *keys: str | int) -> Floats:
        """Return (n, heads) normals, the same for a place wherever they are asked for.

        A place below the area shares its area's stream. `heads` must be sorted.
        """
        owner = min(level, self.area, key=self.depth)
        owners = self.heads[owner][heads]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        normals = np.empty((len(heads), n))
        for start, stop in zip(starts, [*starts[1:], len(heads)], strict=True):
            head = owners[start]
            offsets = self.numbers[level][heads[start:stop]] - self.numbers[level][head]
            generator = stream(seed, *keys, level, *self.key(owner, head))
            normals[start:stop] = generator.standard_normal((offsets[-1] + 1, n))[offsets]
        return normals.T


@dataclass(frozen=True)
class _By:
    column: str
    values: Sequence[str]
    unit: int  # of its digit in a class; the digit is 0 for all values together


class Domains:
    """A domain's id packs its grouping, its place's head and its *class* of `by` values."""

    def __init__(self, census: Census, targets: Targets) -> None:
        geography, self._targets = targets.geography, targets
        self.places = Places(census.places, geography.levels, geography.area)
        self.groupings = list(dict.fromkeys(targets.groupings()))
        self.finest = self.places.finest(geography.area, *targets.report)
        self._by, self._classes = [], 1
        for column in reversed(targets.by):
            self._by.append(_By(column, census.categories[column], self._classes))
            self._classes *= len(census.categories[column]) + 1

    @property
    def by(self) -> list[str]:
        return [by.column for by in self._by]

    def classes(self, codes: Batch, n: int) -> Ints:
        """Return the classes of units whose `by` columns are given as category positions."""
        classes = np.zeros(n, dtype=np.int64)
        for by in self._by:
            classes += (codes[by.column].astype(np.int64) + 1) * by.unit
        return classes

    def ids(self, place: Ints, classes: Ints, groupings: Sequence[int] | None = None) -> Ints:
        """Return the (groupings, items) domains of some items."""
        found = []
        for index in range(len(self.groupings)) if groupings is None else groupings:
            grouping = self.groupings[index]
            head = self.places.heads[grouping.level][place]
            ids = (index * len(self.places) + head) * self._classes
            for by in self._by:
                if by.column in grouping.columns:
                    ids += classes // by.unit % (len(by.values) + 1) * by.unit
            found.append(ids)
        return np.array(found, dtype=np.int64).reshape(len(found), len(place))

    def groupings_where(self, levels: Sequence[str]) -> list[int]:
        return [index for index, g in enumerate(self.groupings) if g.level in levels]

    def is_within_area(self, ids: Ints) -> Bools:
        fine = self.places.levels[self.places.depth(self.places.area) :]
        return np.isin(ids // (self._classes * len(self.places)), self.groupings_where(fine))

    def of_survey(self, units: pd.DataFrame) -> Ints:
        """Return the (groupings, rows) domains of the survey's rows: -1 outside the census."""
        codes = {by.column: pd.Index(by.values).get_indexer(units[by.column]) for by in self._by}
        classes = self.classes(codes, len(units))
        ids = np.empty((len(self.groupings), len(units)), dtype=np.int64)
        for level in dict.fromkeys(grouping.level for grouping in self.groupings):
            heads, groupings = self.places.of_rows(units, level), self.groupings_where([level])
            ids[groupings] = np.where(heads < 0, -1, self.ids(heads, classes, groupings))
        for column, positions in codes.items():
            crossed = [column in grouping.columns for grouping in self.groupings]
            ids[np.ix_(crossed, positions < 0)] = -1
        return ids

    def labels(self, ids: Ints) -> Mapping[str, pd.api.extensions.ExtensionArray]:
        """Return the columns that name some domains."""
        grouping, head = np.divmod(ids // self._classes, len(self.places))
        depth = np.array([self.places.depth(g.level) for g in self.groupings])[grouping]
        labels = {"level": np.array(self.places.levels, dtype=object)[depth]}
        for level in self.places.levels[1:]:
            codes = np.array(self.places.codes(level, head), dtype=object)
            codes[depth < self.places.depth(level)] = None
            labels[level] = codes
        for by in self._by:
            digits = ids % self._classes // by.unit % (len(by.values) + 1)
            labels[by.column] = np.array([None, *by.values], dtype=object)[digits]
        return {name: pd.array(values, dtype="str") for name, values in labels.items()}

    def estimates(
        self, ids: Ints, values: Floats, population: Floats, survey: Survey
    ) -> pd.DataFrame:
        """Return the table of a `Result`.

        `values` is (domains, indicators, 4): the estimate, MSE, lower and upper bound. Bounds
        that are NaN become those of a normal interval.
        """
        indicators, parts = self._targets.indicators, survey.parts(self.by)[0]
        sampled = np.sort(self.of_survey(parts.units), None)
        n_sample = sampled.searchsorted(ids, side="right") - sampled.searchsorted(ids)
        domain, indicator = np.divmod(np.arange(len(ids) * len(indicators)), len(indicators))
        figures = zip(("estimate", "mse", "lower", "upper"), values.reshape(-1, 4).T, strict=True)
        table = {
            **{column: labels.take(domain) for column, labels in self.labels(ids).items()},
            "indicator": pd.array([i.name for i in indicators], dtype="str").take(indicator),
            "line": pd.array([i.line_name for i in indicators], dtype="str").take(indicator),
            **dict(figures),
            "n_sample": n_sample[domain],
            "population": population[domain],
        }
        is_signed = bool(survey.welfare.min() < 0)
        return summarise(pd.DataFrame(table), self._targets, has_negative_welfare=is_signed)

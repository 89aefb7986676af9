"""The sampling frame: a census kept as one file per column, which every worker maps."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sae.errors import InputError
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.frames import census_from_frame
from sae.estimation.data.grouping import combine_codes
from sae.estimation.data.inputs import OBSERVED, PLACE, SURVEY_ROW, Batch, Census
from sae.estimation.data.terms import Term, term_values
from sae.estimation.targets import Geography

WELFARE = "_welfare"
_INDEX = "frame.json"
_BATCH_ROWS = 2**16
_PART_ROWS = 2**18


def write_frame(
    folder: Path,
    table: pd.DataFrame,
    geography: Geography,
    *,
    numeric: Sequence[str],
    positive: Sequence[str] = (),
    categorical: Sequence[str] = (),
    size: str | None = None,
) -> None:
    census = census_from_frame(
        table,
        geography,
        numeric=numeric,
        positive=positive,
        categorical=categorical,
        size=size,
        part_rows=len(table),
    )
    columns = census.parts[0].columns  # type: ignore[attr-defined]
    folder.mkdir(parents=True)
    for position, values in enumerate(columns.values()):
        np.save(folder / f"{position}.npy", values)
    index = {
        "area": geography.area,
        "columns": list(columns),
        "categories": census.categories,
        "places": census.places.to_dict("list"),
    }
    (folder / _INDEX).write_text(json.dumps(index), encoding="ascii")


@dataclass(frozen=True)
class CensusMean:
    """A context covariate: the mean of a term over the units of each place at a level."""

    level: str
    term: Term

    @property
    def name(self) -> str:
        if self.term.category is None:
            return f"{self.level}_mean_{self.term.column}"
        return f"{self.level}_share_{self.term.column}_{self.term.category}"


class Frame:
    """The census's units in order of place. Columns and census means are found by name."""

    def __init__(self, folder: Path) -> None:
        try:
            index = json.loads((folder / _INDEX).read_text(encoding="ascii"))
        except OSError as error:
            raise InputError(
                f"Cannot read the study's census in {folder}: {error.strerror}. Every worker "
                "must find the output folder at the same path, so put it on shared storage."
            ) from None
        self.places = pd.DataFrame(index["places"], dtype="str")
        self.geography = Geography(tuple(self.places.columns), index["area"])
        self.categories: dict[str, list[str]] = index["categories"]
        self.columns: dict[str, NDArray[Any]] = {
            name: np.asarray(np.load(folder / f"{position}.npy", mmap_mode="r"))
            for position, name in enumerate(index["columns"])
        }
        self.place: Ints = self.columns[PLACE]
        self._means: dict[str, Floats] = {}

    def __len__(self) -> int:
        return len(self.place)

    @cached_property
    def parents(self) -> Mapping[str, Ints]:
        """For each level, the position there of each finest place."""
        codes = [pd.factorize(self.places[level])[0] for level in self.geography.levels]
        return {
            level: pd.factorize(combine_codes(codes[: depth + 1]))[0]
            for depth, level in enumerate(self.geography.levels)
        }

    def first_places(self, level: str) -> Ints:
        return np.flatnonzero(np.diff(self.parents[level], prepend=-1))

    def labels(self, level: str) -> pd.DataFrame:
        path = list(self.geography.path(level))
        return self.places[path].iloc[self.first_places(level)].reset_index(drop=True)

    def groups(self, name: str) -> Ints:
        """Return each unit's place at a level, or its position among a column's categories."""
        return self.parents[name][self.place] if name in self.parents else self.columns[name]

    def group_names(self, name: str) -> list[str]:
        if name in self.parents:
            return place_keys(self.labels(name), "/").tolist()
        return self.categories[name]

    @cached_property
    def area_bounds(self) -> Ints:
        """The row at which each area starts, and then the number of rows."""
        starts = self.place.searchsorted(self.first_places(self.geography.area))
        return np.append(starts, len(self))

    def add_mean(self, mean: CensusMean) -> Floats:
        """Make a census mean available by its name, and return it for each finest place."""
        if mean.name not in self._means:
            values = term_values(self.columns, mean.term, self.categories)
            groups = self.groups(mean.level)
            means = np.bincount(groups, values) / np.bincount(groups)
            self._means[mean.name] = means[self.parents[mean.level]]
        return self._means[mean.name]

    def values(self, name: str, rows: slice | Ints = slice(None)) -> NDArray[Any]:
        if name in self.columns:
            return self.columns[name][rows]
        return self._means[name][self.place[rows]]

    def units(self, rows: Ints) -> pd.DataFrame:
        """Return some units as a survey holds them: codes as text, and never their welfare."""
        numbers = [name for name in (*self.columns, *self._means) if not name.startswith("_")]
        categories = {
            name: pd.array(labels, dtype="str").take(self.columns[name][rows])
            for name, labels in self.categories.items()
        }
        levels = {name: self.places[name].array.take(self.place[rows]) for name in self.places}
        return pd.DataFrame({n: self.values(n, rows) for n in numbers} | categories | levels)

    def census(self, sampled: Ints, observed: Floats, *, is_linked: bool) -> Census:
        """Return the census as estimators read it. `sampled` are the survey's rows, ascending."""
        starts = self.area_bounds[:-1]
        cuts = [*starts[np.diff(starts // _PART_ROWS, prepend=-1) > 0], len(self)]
        parts = [_Rows(self, start, stop, sampled, observed) for start, stop in pairwise(cuts)]
        return Census(self.places, self.categories, parts, len(self), is_linked)


def place_keys(labels: pd.DataFrame, separator: str = "\x1f") -> pd.Index:
    """Join each row's codes into one text."""
    first, *others = (labels[level] for level in labels)
    for codes in others:
        first = first + separator + codes
    return pd.Index(first)


@dataclass(frozen=True)
class _Rows:
    frame: Frame
    start: int
    stop: int
    sampled: Ints
    observed: Floats

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for start in range(self.start, self.stop, _BATCH_ROWS):
            rows = slice(start, min(start + _BATCH_ROWS, self.stop))
            yield {name: self._column(name, rows) for name in columns}

    def _column(self, name: str, rows: slice) -> NDArray[Any]:
        if name not in (SURVEY_ROW, OBSERVED):
            return self.frame.values(name, rows)
        within = np.arange(*self.sampled.searchsorted([rows.start, rows.stop]))
        link = np.full(rows.stop - rows.start, -1)
        link[self.sampled[within] - rows.start] = within
        return link if name == SURVEY_ROW else np.where(link < 0, np.nan, self.observed[link])

"""Numbers the groups that some keys define, and adds up over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csc_array

from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.data.codes import rank_codes

Key = tuple[str, ...]  # a place's codes, coarse to fine

_LARGEST_KEY = 2**62


def combine_codes(columns: Sequence[Ints]) -> Ints:
    """Number the distinct combinations of some codes, in sorted order."""
    combined = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        combined = pd.factorize(combined * (codes.max() + 1) + codes, sort=True)[0]
    return combined


def rank_rows(table: pd.DataFrame, columns: Sequence[str]) -> Ints:
    """Number the distinct combinations of some columns in order, missing values first."""
    ranks = [rank_codes(table[column])[0] + 1 for column in columns]
    return combine_codes(ranks) if ranks and len(table) else np.zeros(len(table), dtype=np.int64)


@dataclass(frozen=True)
class Nesting:
    """Consecutive items in groups."""

    group: Ints  # of each item

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.starts, append=len(self.group))

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, values: Floats) -> Floats:
        """Add up the last axis by group."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def means(self, values: Floats, weights: Floats) -> Floats:
        return self.sums(values * weights) / self.sums(weights)

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give each item its group's value, on the last axis."""
        return np.repeat(values, self.counts, axis=-1)


def label_rows(units: pd.DataFrame, columns: Sequence[str]) -> tuple[Ints, list[Key]]:
    """Return each row's position among the sorted combinations of some columns, and those."""
    if not columns:
        return np.zeros(len(units), dtype=np.int64), [()]
    factors = [rank_codes(units[column]) for column in columns]
    group = combine_codes([codes for codes, _ in factors])
    example = np.empty(group.max() + 1, dtype=np.int64)
    example[group] = np.arange(len(group))
    labels = (np.array(text, dtype=object)[codes[example]] for codes, text in factors)
    return group, list(zip(*labels, strict=True))


def place_names(labels: pd.DataFrame, rows: Bools | Ints | slice = slice(None)) -> list[str]:
    """Name rows by their codes, for a message."""
    codes = labels.iloc[rows].to_numpy()
    return ["/".join(code for code in row if isinstance(code, str)) for row in codes]


def _ranks(keys: Ints, span: int) -> tuple[Ints, int]:
    if span > 4 * len(keys) + 4096:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    is_used = np.zeros(span, dtype=bool)
    is_used[keys] = True
    rank = np.cumsum(is_used) - 1
    return rank[keys], int(rank[-1]) + 1


def number_combinations(columns: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Return each row's rank among the distinct combinations, and one row of each.

    >>> number_combinations([np.array([7, -2, 7]), np.array([1, 5, 1])])[0].tolist()
    [1, 0, 1]
    """
    combined, span = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        least = int(column.min())
        width = int(column.max()) - least + 1
        if width == 1:
            continue
        column = column - least
        if span * width > _LARGEST_KEY:
            (combined, span), (column, width) = _ranks(combined, span), _ranks(column, width)
        combined, span = combined * width + column, span * width
    ranks, count = _ranks(combined, span)
    example = np.empty(count, dtype=np.int64)
    example[ranks] = np.arange(len(ranks))
    return ranks, example


class Adder:
    """Adds items up into domains. `ids` is (groupings, items); an item is in one domain of each."""

    def __init__(self, ids: Ints) -> None:
        self.ids, position = np.unique(ids.T.ravel(), return_inverse=True)
        starts = np.arange(0, ids.size + 1, len(ids))
        shape = (len(self.ids), ids.shape[1])
        self._matrix = csc_array((np.ones(ids.size), position, starts), shape=shape)

    def __call__(self, values: Floats) -> Floats:
        """Add up the first axis."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return (self._matrix @ flat).reshape(len(self.ids), *values.shape[1:])

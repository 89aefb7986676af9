"""Sums by integer keys, without sorting where the keys are dense."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from sae.estimation.arrays import Floats, Ints

_LARGEST_KEY = 2**62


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

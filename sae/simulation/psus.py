"""Builds primary sampling units of a target size (Corral et al. 2021, section 4.1)."""

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Ints
from sae.estimation.data.grouping import combine_codes


def build_psus(place: Ints, pieces: Ints | None, target: int) -> Ints:
    """Return each unit's PSU, numbered from 1 within its place.

    `pieces` ranks the smaller units, such as enumeration areas, that are joined in order and
    never split. Without them, each place's rows are cut into even runs.

    >>> build_psus(np.zeros(7, int), None, 3).tolist()
    [1, 1, 1, 1, 2, 2, 2]
    """
    if pieces is None:
        position = pd.Series(place).groupby(place).cumcount().to_numpy()
        n_units = np.bincount(place)[place]
        return 1 + position * np.maximum(np.rint(n_units / target), 1).astype(np.int64) // n_units
    piece = combine_codes([place, pieces])
    sizes = np.bincount(piece)
    place_of = np.empty(len(sizes), dtype=np.int64)
    place_of[piece] = place
    by_place = np.split(sizes, np.flatnonzero(np.diff(place_of)) + 1)
    return np.concatenate([_joined(each.tolist(), target) for each in by_place])[piece]


def _joined(sizes: list[int], target: int) -> Ints:
    """Add pieces to a PSU while that brings it nearer the target; a large one stands alone.

    >>> _joined([100, 150, 60, 400, 200, 90, 30], 300).tolist()
    [2, 2, 2, 1, 3, 3, 3]
    """
    psus = np.zeros(len(sizes), dtype=np.int64)
    is_large = np.array(sizes) > target
    psus[is_large] = 1 + np.arange(is_large.sum())
    first = current = is_large.sum() + 1
    total = 0
    for index in np.flatnonzero(~is_large):
        if total + sizes[index] / 2 > target:
            current, total = current + 1, 0
        psus[index], total = current, total + sizes[index]
    if total < target / 2 and current > first:
        psus[psus == current] -= 1
    return psus

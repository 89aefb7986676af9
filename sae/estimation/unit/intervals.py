"""Intervals from posterior draws."""

import numpy as np

from sae.estimation.arrays import Floats
from sae.estimation.unit.jobs import Interval

_LEVEL = 0.95


def interval(draws: Floats, kind: Interval) -> tuple[Floats, Floats]:
    """Return the 95% interval of the last axis; NaN for a normal one, which needs no draws."""
    if kind == "normal":
        unknown = np.full(draws.shape[:-1], np.nan)
        return unknown, unknown
    draws, n = np.sort(draws, axis=-1), draws.shape[-1]
    # Between order statistics this many apart lies 95% of the posterior, on average.
    reach = min(int(np.ceil(_LEVEL * (n + 1))), n - 1)
    first = np.full((*draws.shape[:-1], 1), (n - 1 - reach) // 2)
    if kind == "hpd":
        widths = draws[..., reach:] - draws[..., : n - reach]
        first = widths.argmin(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(draws, at, axis=-1)[..., 0] for at in (first, first + reach))
    return lower, upper

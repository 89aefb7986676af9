"""Shares a gap among the members of each group, and finds what that does to their errors."""

from dataclasses import dataclass

import numpy as np

from sae.estimation.arrays import Floats, Ints


@dataclass(frozen=True)
class Groups:
    """Members, each in one group with a share of its population."""

    codes: Ints
    shares: Floats

    @classmethod
    def of(cls, codes: Ints, population: Floats) -> "Groups":
        totals = np.bincount(codes, population)
        return cls(codes, population / np.where(totals > 0, totals, 1.0)[codes])

    def mean(self, values: Floats) -> Floats:
        """Return, for each member, its group's population-weighted mean."""
        return np.bincount(self.codes, self.shares * values).astype(np.float64)[self.codes]


def share_gap(
    values: Floats, gap: Floats, pull: Floats, groups: Groups, bounds: tuple[float, float]
) -> Floats:
    """Move each group's mean by its gap, and its members in proportion to their `pull`.

    A member stops at a bound and the others take the rest, evenly if none has any pull.

    >>> halves = Groups(np.array([0, 0]), np.array([0.5, 0.5]))
    >>> rates = np.array([0.25, 0.75])
    >>> share_gap(rates, np.full(2, 0.25), rates, halves, (0, 1)).tolist()
    [0.5, 1.0]
    """
    while True:
        is_free = np.where(gap > 0, values < bounds[1], values > bounds[0])
        active = np.where(groups.mean(pull * is_free) > 0, pull, 1.0) * is_free
        total = groups.mean(active)
        wanted = values + gap * active / np.where(total > 0, total, 1.0)
        values = np.clip(wanted, *bounds)
        gap = groups.mean(wanted - values)
        if not gap.any():  # every other round has pinned one more member to a bound
            return values


def covariance_with_mean(mse: Floats, mse_of_mean: Floats, groups: Groups) -> Floats:
    """Return the covariance of each member's error with that of its group's mean.

    The members' errors are given the one correlation that explains the MSE of the mean.
    """
    error, own = np.sqrt(mse), groups.shares * mse
    shared = error * groups.mean(error) - own
    most = groups.mean(shared)
    correlation = (mse_of_mean - groups.mean(own)) / np.where(most > 0, most, np.inf)
    return own + np.clip(correlation, 0, 1) * shared

"""A transformation that is fitted together with the model, so that both tails of welfare fit."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.special import ndtr, ndtri

from sae.estimation.data.arrays import Bools, Floats
from sae.estimation.nested_error.model.transformations import Transformation

# As shares of the persons above the floor. A large survey can afford to bend the spline more often.
_FEW_KNOTS = (0.04, 0.15, 0.4, 0.8)
_MANY_KNOTS = (0.015, 0.04, 0.08, 0.15, 0.27, 0.4, 0.6, 0.8, 0.95)
_LARGE_SURVEY = 10_000
_TOP = 12.0  # the last knot, unless the ceiling comes first
_CEILING = 2.0  # times the welfare of the survey's richest unit
_GRID = np.linspace(-6, 6, 25)
_LARGEST_LOG = 600.0


def at_floor(welfare: Floats) -> Bools:
    """Tell the units of which only a low value is known: those with no income, or the least."""
    return welfare <= (0 if (welfare == 0).any() else welfare.min())


@dataclass(frozen=True, eq=False)
class Calibrated(Transformation):
    """`asinh(welfare / scale)` is a linear spline in the transform, from the first knot upward.

    Below that knot welfare is `floor`, which gives it a mass at zero. Above the last it is constant
    too, so that a census unit with extreme covariates cannot be made absurdly rich.
    """

    knots: Floats
    heights: Floats
    scale: float
    floor: float
    is_smooth = False

    @classmethod
    def of(
        cls, welfare: Floats, persons: Floats, mean: Floats | None = None, sd: Floats | None = None
    ) -> "Calibrated":
        """Return the spline under which the units' normals give the survey's own distribution.

        Without a model, all units are standard normal: the transform is a smooth normal score.
        """
        shares, probits = persons / persons.sum(), _GRID
        if mean is not None and sd is not None:
            probits = ndtri(np.clip(ndtr((_GRID[:, None] - mean) / sd) @ shares, 1e-15, 1 - 1e-15))

        def quantile(probability: Floats) -> Floats:
            return np.interp(ndtri(probability), probits, _GRID)

        order = np.lexsort([shares, welfare])
        welfare, shares = welfare[order], shares[order]
        is_low = at_floor(welfare)
        mass, scale = shares[is_low].sum(), float(np.median(np.abs(welfare[welfare != 0])) / 10)
        places = _MANY_KNOTS if np.count_nonzero(~is_low) >= _LARGE_SURVEY else _FEW_KNOTS
        knots = np.append(quantile(mass + (1 - mass) * np.append(0, places)), _TOP)
        scores = quantile(np.cumsum(shares) - shares / 2)[~is_low]
        root = np.sqrt(shares[~is_low])
        hats = np.array([np.interp(scores, knots, one) for one in np.eye(len(knots))])
        heights = np.linalg.lstsq((hats * root).T, np.arcsinh(welfare[~is_low] / scale) * root)[0]
        low = np.arcsinh(welfare[is_low].max() / scale)
        heights = np.maximum.accumulate(np.maximum(heights, low)) + 1e-9 * (knots - knots[0])
        ceiling = np.arcsinh((welfare[-1] + (_CEILING - 1) * abs(welfare[-1])) / scale)
        if heights[-2] < ceiling < heights[-1]:
            knots[-1], heights[-1] = np.interp(ceiling, heights, knots), ceiling
        return cls(knots, heights, scale, float(shares[is_low] @ welfare[is_low] / mass))

    @property
    def threshold(self) -> float:
        return float(self.knots[0])

    @property
    def parameters(self) -> dict[str, float]:
        return {"transform_floor": self.floor}

    def forward(self, welfare: Floats) -> Floats:
        values = np.interp(np.arcsinh(welfare / self.scale), self.heights, self.knots)
        return np.where(welfare <= self.floor, -np.inf, values)

    def inverse(self, values: Floats) -> Floats:
        welfare = self.scale * np.sinh(np.interp(values, self.knots, self.heights))
        return np.where(values < self.threshold, self.floor, welfare)

    def partial_moments(
        self, mean: Floats, sd: Floats, limit: Floats | float, highest: int
    ) -> list[Floats]:
        # A power of sinh is a sum of exponentials, each with a closed form between two knots.
        edges = [(np.minimum(k, limit) - mean) / sd for k in (*self.knots, np.inf)]
        slopes = np.diff(self.heights) / np.diff(self.knots)
        low, top = ndtr(edges[0]), _between(edges[-2], edges[-1])
        ceiling = self.scale * np.sinh(self.heights[-1])
        sums = {m: np.zeros(low.shape) for m in range(-highest, highest + 1)}
        sums[0] = _between(edges[0], edges[-2])
        for at in np.flatnonzero(self.knots[:-1] < np.max(limit)):
            centre = self.heights[at] + slopes[at] * (mean - self.knots[at])
            for m in sums.keys() - {0}:
                reach = m * slopes[at] * sd
                growth = np.exp(np.minimum(m * centre + reach**2 / 2, _LARGEST_LOG))
                sums[m] += growth * _between(edges[at] - reach, edges[at + 1] - reach)
        return [
            self.floor**j * low
            + ceiling**j * top
            + (self.scale / 2) ** j
            * sum((-1) ** i * comb(j, i) * sums[j - 2 * i] for i in range(j + 1))
            for j in range(highest + 1)
        ]


def _between(low: Floats, high: Floats) -> Floats:
    """Return a normal probability, from the nearer tail so that no digits are lost."""
    side = np.where(low > 0, -1.0, 1.0)
    return side * (ndtr(side * high) - ndtr(side * low))

"""Random effects at nested levels, given the sample. A unit has the sum of its groups' effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.nested_error.model.errors import NORMAL, ErrorDistribution

# Some census groups: for each level, coarse first, their columns there, or -1 if not sampled.
Groups = Sequence[Ints]


@dataclass(frozen=True)
class LevelEffects:
    """One level, as (sets of parameters, sampled groups + 1). The last is any unsampled group.

    A group's total effect is `mean + carry * (its parent's total effect)`, plus an independent
    deviation of this `variance`.
    """

    mean: Floats
    variance: Floats
    carry: Floats

    @classmethod
    def given(
        cls, mean: Floats, variance: Floats | float, prior: Floats, carry: Floats | float = 1.0
    ) -> "LevelEffects":
        """Add the unsampled group, whose effect has mean zero and the `prior` variance."""

        def with_last(values: Floats | float, last: Floats | float) -> Floats:
            whole = np.empty((len(mean), mean.shape[1] + 1))
            whole[:, :-1], whole[:, -1] = values, last
            return whole

        return cls(with_last(mean, 0.0), with_last(variance, prior), with_last(carry, 1.0))

    @property
    def prior(self) -> Floats:
        return self.variance[:, -1]


@dataclass(frozen=True)
class NestedEffects:
    """Any number of levels, coarse first. Prediction needs only their moments and their draws."""

    levels: tuple[LevelEffects, ...]
    deviations: ErrorDistribution = NORMAL

    def moments(self, groups: Groups) -> tuple[Floats, Floats]:
        """Return the (sets, groups) mean and variance of the total effects."""
        mean, variance = self.levels[0].mean[:, groups[0]], self.levels[0].variance[:, groups[0]]
        for level, at in zip(self.levels[1:], groups[1:], strict=True):
            mean = level.mean[:, at] + level.carry[:, at] * mean
            variance = level.variance[:, at] + level.carry[:, at] ** 2 * variance
        return mean, variance

    def draw(self, groups: Groups, normals: Sequence[Floats]) -> Floats:
        """Turn each level's normals into total effects.

        They have the same number of consecutive rows for each set of parameters.
        """
        repeats = len(normals[0]) // len(self.levels[0].mean)
        total = np.zeros(1)
        for level, at, scores in zip(self.levels, groups, normals, strict=True):
            mean, variance, carry = (
                np.repeat(values[:, at], repeats, axis=0)
                for values in (level.mean, level.variance, level.carry)
            )
            total = mean + np.sqrt(variance) * self.deviations.from_normal(scores) + carry * total
        return total

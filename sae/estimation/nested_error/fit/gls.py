"""Coefficients and the distribution of the effects given the sample, for known variances.

The coefficients solve `sum a x (y - x'b - effect) = 0` with `a = weight / unit variance`.
Without weights that is GLS; with them, the estimator of You and Rao (2002) and Van der Weide
(2014), carried over to any number of levels. No n-by-n matrix is formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae.estimation.data.arrays import Floats
from sae.estimation.nested_error.fit.likelihood import Optimum
from sae.estimation.nested_error.fit.sample import Sample
from sae.estimation.nested_error.model.effects import LevelEffects, NestedEffects


@dataclass(frozen=True)
class Components:
    """Variances of the effects and the unit errors, for each response."""

    effects: Floats  # (levels, responses), coarse first
    unit: Floats

    @classmethod
    def of(cls, optimum: Optimum) -> "Components":
        return cls(optimum.ratios.T[::-1] * optimum.profile.var_unit, optimum.profile.var_unit)

    @property
    def ratios(self) -> Floats:
        """As `Likelihood` takes them."""
        return (self.effects[::-1] / self.unit).T


class Gls:
    """`relative` holds the rows' variances over `components.unit`: (r, n), or (1, n) for all.

    `priors` are the variances of ridge priors on the coefficients, infinite where there is none.
    """

    def __init__(
        self,
        sample: Sample,
        components: Components,
        relative: Floats | None = None,
        priors: Floats | None = None,
    ) -> None:
        self._sample, self._components, self._priors = sample, components, priors
        self._relative = 1 / sample.precision[None] if relative is None else relative
        groups, w = sample.inner, sample.weights
        self.row_weights = w / self._relative
        self._totals = groups.sums(self.row_weights)
        # The variance that the unit errors give a group's weighted mean.
        self._noise = components.unit[:, None] * groups.sums(w**2) / groups.sums(w) / self._totals
        # By level, coarse first: the weight of each group's own mean in its effect. And for each
        # level with a parent, the weight of each group's mean in the parent's.
        self._shrinkage: list[Floats] = []
        self._shares: list[Floats] = []
        noise = self._noise
        for level in reversed(range(len(sample.nestings))):
            prior = components.effects[level, :, None]
            information = 1 / (prior + noise)
            self._shrinkage.insert(0, prior * information)
            if level:
                noise = 1 / sample.nestings[level - 1].sums(information)
                self._shares.insert(0, information * sample.nestings[level - 1].spread(noise))

    @cached_property
    def _equations(self) -> tuple[Floats, Floats]:
        """The equations' matrix, and the (r, p, groups) part of them that each mean carries."""
        sample = self._sample
        weighted = sample.x.T * self.row_weights[:, None]
        sx = sample.inner.sums(weighted)
        carried = self._carried(sx, len(self._shares))
        matrix = weighted @ sample.x - carried @ (sx / self._totals[:, None]).mT
        if self._priors is not None:
            matrix += self._components.unit[:, None, None] * np.diag(1 / self._priors)
        return matrix, carried

    def _carried(self, sums: Floats, level: int) -> Floats:
        carried = self._shrinkage[level][:, None] * sums
        if level:
            parents = self._sample.nestings[level - 1]
            above = self._carried(parents.sums(sums - carried), level - 1)
            carried = carried + self._shares[level - 1][:, None] * parents.spread(above)
        return carried

    def _means(self, values: Floats) -> Floats:
        return self._sample.inner.sums(values * self.row_weights) / self._totals

    def coefficients(self, y: Floats) -> Floats:
        """Return (r, p) coefficients of the sample's basis."""
        matrix, carried = self._equations
        centre = y.mean(axis=1, keepdims=True)
        y = y - centre
        right = (y * self.row_weights) @ self._sample.x - np.matvec(carried, self._means(y))
        coefficients = np.linalg.solve(matrix, right[:, :, None])[:, :, 0]
        coefficients[:, :1] += centre
        return coefficients

    def effects(self, residuals: Floats) -> NestedEffects:
        """Return the effects' distribution, given the residuals from x'b."""
        return self.effects_of_means(self._means(residuals))

    def effects_of_means(self, means: Floats) -> NestedEffects:
        priors, shrinkage = self._components.effects, self._shrinkage
        variances = [p[:, None] * (1 - s) for p, s in zip(priors, shrinkage, strict=True)]
        true_noise = self._sample.inner.sums(self.row_weights**2 * self._relative) / self._totals**2
        # This is zero unless weights and variances both vary within the group.
        excess = self._noise - self._components.unit[:, None] * true_noise
        variances[-1] = np.maximum(variances[-1] + shrinkage[-1] ** 2 * excess, 0)
        levels = zip(self._shrunk(means), variances, priors, shrinkage, strict=True)
        return NestedEffects(tuple(LevelEffects.given(m, v, p, 1 - s) for m, v, p, s in levels))

    def _shrunk(self, means: Floats) -> list[Floats]:
        """Return what each level's groups take from their own mean, given the finest ones'."""
        by_level = [means]
        for level in reversed(range(len(self._shares))):
            by_level.insert(0, self._sample.nestings[level].sums(self._shares[level] * by_level[0]))
        return [s * m for s, m in zip(self._shrinkage, by_level, strict=True)]

    def unit_residuals(self, residuals: Floats) -> Floats:
        """Take the predicted effects off the residuals from x'b."""
        total, *finer = self._shrunk(self._means(residuals))
        for parents, own, s in zip(self._sample.nestings, finer, self._shrinkage[1:], strict=False):
            total = own + (1 - s) * parents.spread(total)
        return residuals - self._sample.inner.spread(total)

    @cached_property
    def influence(self) -> Floats:
        """The (p, n) matrix that maps the first response to its coefficients."""
        carried = self._sample.inner.spread(self._equations[1][0] / self._totals[0])
        return self.solve((self._sample.x.T - carried) * self.row_weights[0])

    def solve(self, right: Floats) -> Floats:
        """Solve the first response's equations for other right-hand sides."""
        return np.linalg.inv(self._equations[0][0]) @ right

    def own_share(self) -> Floats:
        """Return each row's share in its own predicted effect, for the first response."""
        own = self._shrinkage[0][0]
        steps = zip(self._sample.nestings, self._shrinkage[1:], self._shares, strict=False)
        for parents, shrinkage, share in steps:
            own = shrinkage[0] + (1 - shrinkage[0]) * parents.spread(own) * share[0]
        return self.row_weights[0] * self._sample.inner.spread(own / self._totals[0])

    def covariance(self) -> Floats:
        """Return the covariance of the first response's coefficients under the model."""
        components, sums = self._components, self.influence
        if self._priors is not None:  # given the sample, so that it counts the bias of shrinking
            return components.unit[0] * np.linalg.inv(self._equations[0][0])
        covariance = components.unit[0] * (sums * self._relative[0]) @ sums.T
        for groups, variance in zip(
            self._sample.nestings[::-1], components.effects[::-1, 0], strict=True
        ):
            sums = groups.sums(sums)
            covariance += variance * sums @ sums.T
        return covariance

"""Coefficients and the law of the effects given the sample, for known variances.

The coefficients solve `sum a x (y - x'b - effect) = 0` with `a = weight / unit variance`.
Without weights that is GLS; with them, the estimator of You and Rao (2002) and Van der Weide
(2014), carried over to two levels. No n-by-n matrix is formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae.estimation.data.arrays import Floats
from sae.estimation.data.grouping import Nesting
from sae.estimation.nested_error.fit.likelihood import Optimum
from sae.estimation.nested_error.fit.sample import Sample
from sae.estimation.nested_error.model.parameters import Effect


@dataclass(frozen=True)
class Components:
    """Variances of the effects and the unit errors, one of each per response."""

    inner: Floats
    unit: Floats
    outer: Floats | None = None

    @classmethod
    def of(cls, optimum: Optimum) -> "Components":
        inner, *outer = optimum.ratios.T * optimum.profile.var_unit
        return cls(inner, optimum.profile.var_unit, *outer)


class Gls:
    """`relative` holds the rows' variances over `components.unit`: (r, n), or (1, n) for all."""

    def __init__(self, sample: Sample, components: Components, relative: Floats) -> None:
        self._sample, self._components, self._relative = sample, components, relative
        groups, w = sample.inner, sample.weights
        self.row_weights = w / relative
        self._totals = groups.sums(self.row_weights)
        # The variance that the unit errors give a group's weighted mean.
        self._noise = components.unit[:, None] * groups.sums(w**2) / groups.sums(w) / self._totals
        self._information = 1 / (components.inner[:, None] + self._noise)
        self.shrinkage = components.inner[:, None] * self._information
        self.outer_variance = np.zeros((len(components.unit), 0))
        if sample.outer and components.outer is not None:
            prior = components.outer[:, None]
            self.outer_variance = prior / (1 + prior * sample.outer.sums(self._information))

    @cached_property
    def _equations(self) -> tuple[Floats, Floats]:
        """The equations' matrix, and the (r, p, groups) part of them that each mean carries."""
        sample = self._sample
        weighted = sample.x.T * self.row_weights[:, None]
        sx = sample.inner.sums(weighted)
        carried = self.shrinkage[:, None] * sx
        if outer := sample.outer:
            passed_up = self.outer_variance[:, None] * outer.sums(sx - carried)
            carried = carried + self._information[:, None] * outer.spread(passed_up)
        return weighted @ sample.x - carried @ (sx / self._totals[:, None]).mT, carried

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

    def effects(self, residuals: Floats) -> tuple[Effect, Effect | None]:
        """Return the inner and the outer effects' law, given the residuals from x'b."""
        return self.effects_of_means(self._means(residuals))

    def effects_of_means(self, means: Floats) -> tuple[Effect, Effect | None]:
        components, outer, shrinkage = self._components, self._sample.outer, self.shrinkage
        true_noise = self._sample.inner.sums(self.row_weights**2 * self._relative) / self._totals**2
        # The second term is zero unless weights and variances both vary within the group.
        variance = components.inner[:, None] * (1 - shrinkage) + shrinkage**2 * (
            self._noise - components.unit[:, None] * true_noise
        )
        carry = 1 - shrinkage if outer else None
        inner = Effect.given(shrinkage * means, np.maximum(variance, 0), components.inner, carry)
        if not outer or components.outer is None:
            return inner, None
        mean = self._outer_means(outer, means)
        return inner, Effect.given(mean, self.outer_variance, components.outer)

    def _outer_means(self, outer: Nesting, means: Floats) -> Floats:
        return self.outer_variance * outer.sums(self._information * means)

    def unit_residuals(self, residuals: Floats) -> Floats:
        """Take the predicted effects off the residuals from x'b."""
        means = self._means(residuals)
        total = self.shrinkage * means
        if outer := self._sample.outer:
            total += (1 - self.shrinkage) * outer.spread(self._outer_means(outer, means))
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
        own = self.shrinkage[0]
        if outer := self._sample.outer:
            own = own + (1 - own) * outer.spread(self.outer_variance[0]) * self._information[0]
        return self.row_weights[0] * self._sample.inner.spread(own / self._totals[0])

    def covariance(self) -> Floats:
        """Return the covariance of the first response's coefficients under the model."""
        components, sample = self._components, self._sample
        by_group = sample.inner.sums(self.influence)
        covariance = components.unit[0] * (self.influence * self._relative[0]) @ self.influence.T
        covariance += components.inner[0] * by_group @ by_group.T
        if sample.outer and components.outer is not None:
            by_outer = sample.outer.sums(by_group)
            covariance += components.outer[0] * by_outer @ by_outer.T
        return covariance

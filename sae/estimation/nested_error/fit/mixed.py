"""REML for one response with many variances: nested effects, and ridge priors on blocks of terms.

`Likelihood` fits many responses with few variances by Newton's method. Here a step of Newton's
would cost a solution for each variance, so the steps are those of Fellner and Schall (Wood and
Fasiolo, 2017), which cost one. Both work on sums over groups, and form no n-by-n matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.grouping import Nesting
from sae.estimation.nested_error.model.effects import LevelEffects, NestedEffects

UNPENALISED = -1
_MOST_STEPS = 200
_FASTEST_GROWTH = 5.0
_RANGE = (1e-7, 1.0)  # of a variance, as a share of the response's


@dataclass(frozen=True)
class Variances:
    effects: Floats  # by level, coarse first
    ridge: Floats  # of a coefficient, by block
    unit: float


@dataclass(frozen=True)
class _Eliminated:
    """One level's groups, once the effects of the finer levels are integrated out."""

    sums: Floats  # (groups, p + 1): of x and the response, over their variances
    precision: Floats  # of each group's mean
    variance: Floats  # of its effect, given the coefficients and its parent's effect


class MixedModel:
    """`y = x'b + nested effects + an error of variance unit / (precision * weights)`.

    Parameters
    ----------
    blocks
        Each column's ridge block, from 0, or `UNPENALISED`.
    weights
        Each row counts as this many observations.
    adjust
        By level, the power of its variance by which the likelihood is multiplied. A positive power
        keeps the variance from zero (Li and Lahiri, 2010).
    tolerance
        The search ends when no variance changes by this share.
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        blocks: Ints,
        nestings: Sequence[Nesting],
        *,
        precision: Floats,
        weights: Floats,
        adjust: Floats,
        tolerance: float,
        start: Variances | None = None,
    ) -> None:
        self._blocks, self._nestings, self._centre = blocks, nestings, float(y.mean())
        data, rows = np.column_stack([x, y - self._centre]), nestings[-1]
        weighted = data.T * (precision * weights)
        self._products, self._sums = weighted @ data, rows.sums(weighted).T
        scale, n_blocks = float(y.var()), blocks.max() + 1
        now = start or Variances(
            np.full(len(nestings), 0.03 * scale), np.full(n_blocks, 0.002 * scale), 0.6 * scale
        )
        self.converged = False
        for _ in range(_MOST_STEPS):
            self.variances = now
            self._levels, self._mean, self._root = self._solve(now.effects)
            squares, freedom = self._descend()
            self.fitted = x @ self.coefficients + rows.spread(self.totals[-1])
            learnt = 1 - (self._root**2).sum(axis=0) / self.priors
            squares = np.append(squares, np.bincount(blocks + 1, self._mean**2)[1:])
            left = weights.sum() - freedom.sum() - learnt.sum()
            freedom = np.append(freedom, np.bincount(blocks + 1, learnt)[1:])
            old = np.append(now.effects, now.ridge)
            new = (squares + 2 * np.append(adjust, np.zeros(n_blocks)) * old) / np.maximum(
                freedom, 1e-9
            )
            new = np.clip(
                new, _RANGE[0] * scale, np.minimum(_FASTEST_GROWTH * old, _RANGE[1] * scale)
            )
            unit = (precision * weights) @ (y - self.fitted) ** 2 / max(left, 1.0)
            change = np.log(np.append(new / old, unit / now.unit))
            # A variance that vanishes does so slowly, but by then it no longer matters.
            matters = np.clip(np.append(freedom, 1), 0, 1)
            if np.maximum(change, -change * matters).max() < tolerance:
                self.converged = True
                break
            now = Variances(new[: len(nestings)], new[len(nestings) :], float(unit))

    @property
    def priors(self) -> Floats:
        """The variance of each coefficient before the sample is seen."""
        return np.append(self.variances.ridge, np.inf)[self._blocks]

    @property
    def coefficients(self) -> Floats:
        return self._uncentred(self._mean[None])[0]

    def _uncentred(self, coefficients: Floats) -> Floats:
        return coefficients + self._centre * (np.arange(coefficients.shape[1]) == 0)

    def _solve(self, effects: Floats) -> tuple[list[_Eliminated], Floats, Floats]:
        """Return the levels, coarse first, the coefficients, and R with R'R their covariance."""
        matrix, sums = self._products / self.variances.unit, self._sums / self.variances.unit
        levels: list[_Eliminated] = []
        for level in reversed(range(len(effects))):
            kept = 1 / (1 + effects[level] * sums[:, 0])
            levels.insert(0, _Eliminated(sums, sums[:, 0], effects[level] * kept))
            rooted = sums * np.sqrt(levels[0].variance)[:, None]
            matrix = matrix - rooted.T @ rooted
            if level:
                sums = self._nestings[level - 1].sums(sums.T * kept).T
        lower = np.linalg.cholesky(matrix[:-1, :-1] + np.diag(1 / self.priors))
        root = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
        return levels, root.T @ (root @ matrix[:-1, -1]), root

    def _descend(self) -> tuple[Floats, Floats]:
        """Return each level's sum of squared effects, and their degrees of freedom."""
        self.totals: list[Floats] = []  # each group's effect with those of its parents
        self.doubts: list[Floats] = []  # the variance of that total, given the coefficients
        squares, freedom, self._information = np.zeros((3, len(self._levels)))
        contrast, total, doubt = np.append(-self._mean, 1), np.zeros(1), np.zeros(1)
        for at, level in enumerate(self._levels):
            if at:
                spread = self._nestings[at - 1].spread
                total, doubt = spread(total.T).T, spread(doubt)
            shrinkage = level.variance * level.precision
            own = level.variance[:, None] * level.sums - shrinkage[:, None] * total
            through_b = ((own[:, :-1] @ self._root.T) ** 2).sum(axis=1)
            learnt = (
                1 - (level.variance + shrinkage**2 * doubt + through_b) / self.variances.effects[at]
            )
            squares[at], freedom[at] = ((own @ contrast) ** 2).sum(), learnt.sum()
            self._information[at] = learnt @ learnt / 2
            total, doubt = total + own, level.variance + (1 - shrinkage) ** 2 * doubt
            self.totals.append(total @ contrast)
            self.doubts.append(doubt)
        return squares, freedom

    def log_variance_errors(self, adjust: Floats) -> Floats:
        """Return the standard error of the logarithm of each level's variance, at most 1."""
        return 1 / np.sqrt(np.maximum(self._information + adjust, 1))

    def given(self, normals: Floats, effects: Floats | None = None) -> tuple[Floats, NestedEffects]:
        """Turn (sets, p) normals into coefficients, with the effects' distribution given each set.

        `effects` replaces the fitted variances of the effects.
        """
        levels, mean, root = self._levels, self._mean, self._root
        if effects is None:
            effects = self.variances.effects
        else:
            levels, mean, root = self._solve(effects)
        drawn = mean + normals @ root
        contrast = np.column_stack([-drawn, np.ones(len(drawn))])
        found = (
            LevelEffects.given(
                level.variance * (contrast @ level.sums.T),
                level.variance,
                prior,
                1 - level.variance * level.precision,
            )
            for level, prior in zip(levels, effects, strict=True)
        )
        return self._uncentred(drawn), NestedEffects(tuple(found))

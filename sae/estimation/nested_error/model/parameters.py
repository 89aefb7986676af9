"""The law of transformed welfare: x'b, plus the group's effect, plus a unit error.

All estimators speak through these classes. A first axis runs over sets of parameters: one for a
point estimate, or one per bootstrap replicate, posterior draw or ELL simulation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit, ndtr

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.nested_error.model.transformations import Transformation

Stacked = TypeVar("Stacked", "UnitVariance", "Effect")

_POOL_NODES = 256


@dataclass(frozen=True, eq=False)
class Shape:
    """The law of an error of mean 0 and variance 1: normal, or that of a pool of residuals."""

    pool: Floats | None = None  # sorted
    fitted: Floats | None = None  # with `ratio`, how the variance moves with x'b
    ratio: Floats | None = None

    @classmethod
    def of(cls, residuals: Floats) -> "Shape":
        return cls(np.sort(residuals - residuals.mean()) / (residuals.std() or 1.0))

    def share_below(self, limits: Floats) -> Floats:
        return (
            ndtr(limits) if self.pool is None else self.pool.searchsorted(limits) / len(self.pool)
        )

    def from_normal(self, normals: Floats) -> Floats:
        if self.pool is None:
            return normals
        return self.pool.take((ndtr(normals) * len(self.pool)).astype(np.int64), mode="clip")

    def draw(self, generator: np.random.Generator, shape: tuple[int, int]) -> Floats:
        if self.pool is None:
            return generator.standard_normal(shape)
        return self.pool[(generator.random(shape) * len(self.pool)).astype(np.int64)]

    @cached_property
    def nodes(self) -> tuple[Floats, Floats]:
        """A few values and probabilities that stand for the pool, finest in its tails."""
        assert self.pool is not None
        n = len(self.pool)
        cuts = ndtr(np.linspace(-5, 5, _POOL_NODES)) * n if n > _POOL_NODES else np.arange(n)
        starts = np.unique(cuts.astype(np.int64))
        counts = np.diff(starts, append=n)
        return np.add.reduceat(self.pool, starts) / counts, counts / n


@dataclass(frozen=True)
class UnitVariance:
    """The unit errors' variance: `level`, times the alpha model's curve if there is one."""

    level: Floats  # (r,)
    alpha: Floats | None = None  # (r, regressors), intercept first
    noise: Floats | None = None  # (r,), the alpha model's residual variance

    def at(self, z: Floats | None) -> Floats:
        """Return (r, units) variances, or (r, 1); `z` is (regressors, units)."""
        if self.alpha is None or self.noise is None or z is None:
            return self.level[:, None]
        share = np.maximum(expit(self.alpha @ z), 1e-9)
        # The second-order term can turn the sum negative near the curve's upper bound.
        bend = np.maximum(1 + self.noise[:, None] / 2 * (1 - share) * (1 - 2 * share), 0.1)
        return self.level[:, None] * share * bend


@dataclass(frozen=True)
class Effect:
    """One level's effects, as (r, sampled groups + 1): the last column is any unsampled group.

    An inner group's total effect is `mean + carry * (its outer group's effect)`, plus a normal
    of this `variance`.
    """

    mean: Floats
    variance: Floats
    carry: Floats | None = None

    @classmethod
    def given(
        cls, mean: Floats, variance: Floats | float, prior: Floats, carry: Floats | None = None
    ) -> "Effect":
        """Add the unsampled group, whose effect has mean zero and the `prior` variance."""

        def with_last(values: Floats | float, last: Floats | float) -> Floats:
            whole = np.empty((len(mean), mean.shape[1] + 1))
            whole[:, :-1], whole[:, -1] = values, last
            return whole

        return cls(
            with_last(mean, 0.0),
            with_last(variance, prior),
            None if carry is None else with_last(carry, 1.0),
        )


@dataclass(frozen=True)
class Groups:
    """Some census groups, by their columns in an `Effect`: -1 where they were not sampled."""

    inner: Ints
    outer: Ints | None = None  # of each inner group


@dataclass(frozen=True)
class Parameters:
    transforms: tuple[Transformation, ...]  # one for all, or one each
    coefficients: Floats  # (r, 1 + terms), on the covariates' own scale
    unit: UnitVariance
    inner: Effect
    outer: Effect | None = None
    errors: Shape = field(default_factory=Shape)
    effect_shape: Shape = field(default_factory=Shape)

    def __len__(self) -> int:
        return len(self.coefficients)

    def effect_moments(self, groups: Groups) -> tuple[Floats, Floats]:
        """Return the (r, groups) mean and variance of the total effects."""
        mean, variance = self.inner.mean[:, groups.inner], self.inner.variance[:, groups.inner]
        if self.outer is None or self.inner.carry is None:
            return mean, variance
        carry = self.inner.carry[:, groups.inner]
        return (
            mean + carry * self.outer.mean[:, groups.outer],
            variance + carry**2 * self.outer.variance[:, groups.outer],
        )

    def draw_effects(self, groups: Groups, normals: Sequence[Floats]) -> Floats:
        """Turn each level's normals, coarse first, into total effects.

        They have the same number of consecutive rows for each set of parameters.
        """

        def at(values: Floats, columns: Ints | None) -> Floats:
            return np.repeat(values[:, columns], len(normals[0]) // len(self), axis=0)

        def draw(effect: Effect, columns: Ints | None, errors: Floats) -> Floats:
            return at(effect.mean, columns) + np.sqrt(at(effect.variance, columns)) * errors

        total = draw(self.inner, groups.inner, self.effect_shape.from_normal(normals[-1]))
        if self.outer is not None and self.inner.carry is not None:
            total += at(self.inner.carry, groups.inner) * draw(self.outer, groups.outer, normals[0])
        return total

    def units(self, rows: Ints, x: Floats, z: Floats | None) -> tuple[Floats, Floats]:
        """Return x'b and the error variance under some sets of parameters; `x` is (p, units)."""
        fitted = self.coefficients[rows] @ x
        variance = take(self.unit, rows).at(z)
        if self.errors.fitted is not None and self.errors.ratio is not None:
            variance = variance * np.interp(fitted, self.errors.fitted, self.errors.ratio)
        return fitted, variance

    def welfare(self, rows: Ints, values: Floats) -> Floats:
        """Transform back values drawn under some sets of parameters."""
        if len(self.transforms) == 1:
            return self.transforms[0].inverse(values)
        return np.array([self.transforms[r].inverse(v) for r, v in zip(rows, values, strict=True)])


def _arrays(item: Any) -> dict[str, Floats]:
    return {f.name: value for f in fields(item) if (value := getattr(item, f.name)) is not None}


def take(item: Stacked, rows: Ints) -> Stacked:
    return replace(item, **{name: values[rows] for name, values in _arrays(item).items()})


def _stack(items: Sequence[Any]) -> Any:
    if items[0] is None:
        return None
    joined = {name: np.concatenate([getattr(i, name) for i in items]) for name in _arrays(items[0])}
    return replace(items[0], **joined)


def concatenate(chunks: Sequence[Parameters]) -> Parameters:
    """Join laws that differ only in their parameters."""
    transforms = tuple(transform for chunk in chunks for transform in chunk.transforms)
    is_shared = all(transform is transforms[0] for transform in transforms)
    return replace(
        chunks[0],
        transforms=transforms[:1] if is_shared else transforms,
        coefficients=np.concatenate([chunk.coefficients for chunk in chunks]),
        unit=_stack([chunk.unit for chunk in chunks]),
        inner=_stack([chunk.inner for chunk in chunks]),
        outer=_stack([chunk.outer for chunk in chunks]),
    )

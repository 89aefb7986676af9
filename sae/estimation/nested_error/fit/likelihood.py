"""The likelihood of the one- and two-fold nested error model, from sums over groups.

With the coefficients and the unit variance profiled out, only the ratios of the effects'
variances to the unit variance remain. Everything takes many responses at once, one to a row.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.nested_error.fit.sample import Sample

# The search runs over log(1 + ratio * mean group size), in which the deviance is near quadratic.
_STARTS = (0.0, 0.5, 1.5, 3.0, 6.0)
_FURTHEST = 25.0
_NUDGE = 1e-5
_TOLERANCE = 1e-5  # on a Newton step, which leaves an error of about its square
_MOST_STEPS = 100
_CHUNK_VALUES = 2**17


@dataclass(frozen=True)
class Sums:
    """All that the likelihood needs of each response."""

    centre: Floats  # (r,), taken off before summing
    by_group: Floats  # (r, groups)
    within_xy: Floats  # (r, p)
    within_yy: Floats  # (r,)

    def take(self, rows: Ints) -> "Sums":
        return Sums(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Profile:
    """The best fit at given variance ratios."""

    deviance: Floats
    gradient: Floats  # in the ratios
    coefficients: Floats
    var_unit: Floats
    unscaled_covariance: Floats  # of the coefficients, in units of `var_unit`


@dataclass(frozen=True)
class Optimum:
    ratios: Floats  # (r, levels), finest level first
    profile: Profile
    converged: Bools


class Likelihood:
    def __init__(self, sample: Sample, *, restricted: bool = True) -> None:
        self._sample, self._restricted = sample, restricted
        n, p = sample.x.shape
        self.degrees_of_freedom = n - p if restricted else n
        inner = sample.inner
        self._outer = outer = sample.nestings[0] if len(sample.nestings) > 1 else None
        self._sx = inner.sums(sample.x.T * sample.precision).T
        self._size = self._sx[:, 0]
        within = sample.x - inner.spread(self._sx.T / self._size).T
        self._weighted_within = within * sample.precision[:, None]
        self._within_xx = self._weighted_within.T @ within
        # Groups of one size enter alike, so their products are added up once.
        self._sizes, self._kind, self._kind_count = np.unique(
            self._size, return_inverse=True, return_counts=True
        )
        alike = np.split(self._sx[np.argsort(self._kind)], np.cumsum(self._kind_count)[:-1])
        self._products = np.array([(block.T @ block).ravel() for block in alike])
        self._scale = self._size.sum() / np.array([len(inner), *([len(outer)] if outer else [])])
        if outer:
            slots = (outer.group[:, None] * p + np.arange(p)).ravel()
            self._outer_sx = csr_array((self._sx.ravel(), (slots, np.repeat(self._kind, p))))

    def sums(self, y: Floats) -> Sums:
        centre = y.mean(axis=1)
        y = y - centre[:, None]
        weighted = y * self._sample.precision
        by_group = self._sample.inner.sums(weighted)
        within_yy = np.einsum("rn,rn->r", weighted, y) - by_group**2 @ (1 / self._size)
        return Sums(centre, by_group, y @ self._weighted_within, within_yy)

    def at(self, ratios: Floats, sums: Sums) -> Profile:
        """Profile each response at its own ratios."""
        outer, p, sy = self._outer, self._sx.shape[1], sums.by_group
        kept_by_kind = 1 / (1 + ratios[:, :1] * self._sizes)
        kept = kept_by_kind[:, self._kind]
        xx = self._within_xx + ((kept_by_kind / self._sizes) @ self._products).reshape(-1, p, p)
        between = kept * sy / self._size
        xy = sums.within_xy + between @ self._sx
        yy = sums.within_yy + np.einsum("rg,rg->r", between, sy)
        log_det = -np.log(kept_by_kind) @ self._kind_count
        # Per level: the slope of log|V|, and the cross-products of Z'V^-1 X.
        slopes = [kept_by_kind @ (self._sizes * self._kind_count)]
        grams = [(kept_by_kind**2 @ self._products).reshape(-1, p, p)]
        if outer:
            ox, oy = self._outer_sums(kept_by_kind), outer.sums(kept * sy)
            outer_kept = 1 / (1 + ratios[:, 1:] * ox[:, :, 0])
            share = ratios[:, 1:] * outer_kept
            shared_x = ox * share[:, :, None]
            xx -= shared_x.mT @ ox
            xy -= np.vecmat(oy, shared_x)
            yy -= np.einsum("rd,rd->r", share * oy, oy)
            log_det -= np.log(outer_kept).sum(axis=1)
            twice = self._outer_sums(kept_by_kind**2 * self._sizes)
            slopes[0] -= np.einsum("rd,rd->r", share, twice[:, :, 0])
            # Only its trace against a symmetric matrix is used, so one cross term serves twice.
            grams[0] += shared_x.mT @ (shared_x * twice[:, :, :1] - 2 * twice)
            slopes.append(np.einsum("rd,rd->r", ox[:, :, 0], outer_kept))
            grams.append((ox * outer_kept[:, :, None] ** 2).mT @ ox)
        inverse = np.linalg.inv(xx)
        coefficients = np.matvec(inverse, xy)
        squares = np.maximum(yy - np.vecdot(xy, coefficients), np.finfo(float).tiny)
        scores = [kept * (sy - coefficients @ self._sx.T)]
        if outer:
            total = outer.sums(scores[0])
            scores[0] -= kept * self._size * outer.spread(share * total)
            scores.append(total * outer_kept)
        var_unit = squares / self.degrees_of_freedom
        deviance = self.degrees_of_freedom * np.log(squares) + log_det
        gradient = np.array(slopes) - np.array([np.vecdot(s, s) for s in scores]) / var_unit
        if self._restricted:
            deviance += np.linalg.slogdet(xx)[1]
            gradient -= np.einsum("rij,krij->kr", inverse, np.array(grams))
        coefficients[:, 0] += sums.centre
        return Profile(deviance, gradient.T, coefficients, var_unit, inverse)

    def _outer_sums(self, by_kind: Floats) -> Floats:
        flat = np.ascontiguousarray((self._outer_sx @ by_kind.T).T)
        return flat.reshape(len(by_kind), -1, self._sx.shape[1])

    def maximise(self, y: Floats, start: Floats | None = None) -> Optimum:
        """Fit each row of `y`, by Newton's method with the variances held at zero or above."""
        sums = self.sums(y)
        if start is None:
            point = self._best_start(sums)
        else:
            point = np.log1p(np.broadcast_to(start, (len(y), len(self._scale))) * self._scale)
        previous, lowest = point.copy(), np.full(len(y), np.inf)
        active = np.arange(len(y))
        for _ in range(_MOST_STEPS):
            here = point[active]
            deviance, step = self._newton_step(here, sums.take(active))
            is_worse = deviance > lowest[active] + 1e-9 * self.degrees_of_freedom
            previous[active[~is_worse]] = here[~is_worse]
            lowest[active[~is_worse]] = deviance[~is_worse]
            step[is_worse] = (previous[active] - here)[is_worse] / 2
            point[active] = np.clip(here + step, 0, _FURTHEST)
            active = active[np.abs(point[active] - here).max(axis=1) > _TOLERANCE]
            if not len(active):
                break
        converged = point.max(axis=1) < _FURTHEST
        converged[active] = False
        ratios = np.expm1(point) / self._scale
        return Optimum(ratios, self.at(ratios, sums), converged)

    def _around(self, points: Floats, sums: Sums) -> tuple[Floats, Floats]:
        """Return the deviance and its gradient at each response's (r, points, levels) points."""
        rows = np.repeat(np.arange(len(points)), points.shape[1])
        ratios = np.expm1(points.reshape(len(rows), -1)) / self._scale
        groups, p = self._sx.shape
        step = 1 + _CHUNK_VALUES // (groups + p * (p + len(self._outer or ())))
        deviance, gradient = np.empty(len(rows)), np.empty(ratios.shape)
        for chunk in (slice(start, start + step) for start in range(0, len(rows), step)):
            profile = self.at(ratios[chunk], sums.take(rows[chunk]))
            deviance[chunk], gradient[chunk] = profile.deviance, profile.gradient
        slopes = gradient.reshape(points.shape) * np.exp(points) / self._scale
        return deviance.reshape(points.shape[:2]), slopes

    def _best_start(self, sums: Sums) -> Floats:
        grid = np.array(list(product(_STARTS, repeat=len(self._scale))))
        points = np.broadcast_to(grid, (len(sums.centre), *grid.shape))
        return grid[self._around(points, sums)[0].argmin(axis=1)]

    def _newton_step(self, point: Floats, sums: Sums) -> tuple[Floats, Floats]:
        levels = point.shape[1]
        points = point[:, None] + _NUDGE * np.eye(levels + 1, levels, k=-1)
        deviances, gradients = self._around(points, sums)
        gradient = gradients[:, 0]
        hessian = (gradients[:, 1:] - gradients[:, :1]) / _NUDGE

        def descend(is_free: Bools) -> Floats:
            reduced = np.where(is_free[:, None] & is_free[:, :, None], hessian, np.eye(levels))
            curvature, axes = np.linalg.eigh(reduced)
            along = np.vecmat(gradient * is_free, axes) / np.maximum(np.abs(curvature), 1e-8)
            return -np.matvec(axes, along) * is_free

        is_free = (point > 0) | (gradient < 0)
        step = descend(is_free)
        if (is_blocked := (point == 0) & (step < 0)).any():
            step = descend(is_free & ~is_blocked)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        return deviances[:, 0], step

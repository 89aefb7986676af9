"""The likelihood of the nested error model, from sums over groups.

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
        self._parents = sample.nestings[-2::-1]  # fine to coarse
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
        self._scale = self._size.sum() / np.array([len(groups) for groups in sample.nestings[::-1]])
        if self._parents:
            slots = (self._parents[0].group[:, None] * p + np.arange(p)).ravel()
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
        p, sy = self._sx.shape[1], sums.by_group
        kept_by_kind = 1 / (1 + ratios[:, :1] * self._sizes)
        kept = kept_by_kind[:, self._kind]
        xx = self._within_xx + ((kept_by_kind / self._sizes) @ self._products).reshape(-1, p, p)
        between = kept * sy / self._size
        xy = sums.within_xy + between @ self._sx
        yy = sums.within_yy + np.einsum("rg,rg->r", between, sy)
        log_det = -np.log(kept_by_kind) @ self._kind_count
        # Upward, each coarser level's effects are eliminated from its groups' sums of x and y.
        upper: list[tuple[Floats, Floats, Floats, Floats]] = []
        for level, parents in enumerate(self._parents, start=1):
            if upper:
                gx, gy, passed, _ = upper[-1]
                gx, gy = parents.sums(gx.mT * passed[:, None]).mT, parents.sums(gy * passed)
            else:
                gx, gy = self._outer_sums(kept_by_kind), parents.sums(kept * sy)
            passed = 1 / (1 + ratios[:, level, None] * gx[:, :, 0])
            share = ratios[:, level, None] * passed
            xx -= (gx * share[:, :, None]).mT @ gx
            xy -= np.vecmat(gy * share, gx)
            yy -= np.vecdot(share * gy, gy)
            log_det -= np.log(passed).sum(axis=1)
            upper.append((gx, gy, passed, share))

        inverse = np.linalg.inv(xx)
        coefficients = np.matvec(inverse, xy)
        squares = np.maximum(yy - np.vecdot(xy, coefficients), np.finfo(float).tiny)
        # Downward, per level: the slope of log|V|, Z'V^-1 r, and the cross-products of Z'V^-1 X.
        # They need the parent's total effect, predicted from r and from x, and its variance.
        slopes, grams = [], []
        scores: list[Floats] = []
        of_r = of_x = doubt = np.zeros(1)
        for level in reversed(range(len(upper))):
            (gx, gy, passed, share), size = upper[level], upper[level][0][:, :, 0]
            if scores:
                spread = self._parents[level + 1].spread
                of_r, of_x, doubt = spread(of_r), spread(of_x.mT).mT, spread(doubt)
            own_r = gy - np.matvec(gx, coefficients) - size * of_r
            own_x = gx - size[:, :, None] * of_x
            slopes.append((passed * size * (1 - passed * size * doubt)).sum(axis=1))
            scores.append(passed * own_r)
            grams.append((own_x * passed[:, :, None] ** 2).mT @ own_x)
            of_r, of_x = of_r + share * own_r, of_x + share[:, :, None] * own_x
            doubt = share + passed**2 * doubt
        slopes.append(kept_by_kind @ (self._sizes * self._kind_count))
        scores.append(kept * (sy - coefficients @ self._sx.T))
        grams.append((kept_by_kind**2 @ self._products).reshape(-1, p, p))
        if upper:
            twice = self._outer_sums(kept_by_kind**2 * self._sizes)
            slopes[-1] -= np.vecdot(doubt, twice[:, :, 0])
            scores[-1] -= kept * self._size * self._parents[0].spread(of_r)
            # Only its trace against a symmetric matrix is used, so one cross term serves twice.
            grams[-1] += of_x.mT @ (of_x * twice[:, :, :1] - 2 * twice)
        var_unit = squares / self.degrees_of_freedom
        deviance = self.degrees_of_freedom * np.log(squares) + log_det
        gradient = np.array(slopes) - np.array([np.vecdot(s, s) for s in scores]) / var_unit
        if self._restricted:
            deviance += np.linalg.slogdet(xx)[1]
            gradient -= np.einsum("rij,krij->kr", inverse, np.array(grams))
        coefficients[:, 0] += sums.centre
        return Profile(deviance, gradient[::-1].T, coefficients, var_unit, inverse)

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
        step = 1 + _CHUNK_VALUES // (groups + p * (p + sum(map(len, self._parents))))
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

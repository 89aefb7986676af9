"""Variance components by the method of moments, for many responses at once."""

import numpy as np

from sae.errors import ModelError
from sae.estimation.data.arrays import Floats
from sae.estimation.nested_error.fit.sample import Sample

_VANISHING = 1e-10


def henderson(sample: Sample, y: Floats) -> tuple[Floats, Floats]:
    """Return the effect's and the unit's variance by Henderson's method III with weights.

    The formulas are those of Huang and Hidiroglou (2003). A negative variance becomes zero.
    """
    x, w, groups = sample.x.T, sample.weights, sample.inner
    totals = groups.sums(w)
    residuals = y - sample.least_squares(y) @ x
    within_x = x - groups.spread(groups.means(x, w))
    within_y = residuals - groups.spread(groups.means(residuals, w))
    # Directions that are constant within groups vanish; the basis gives the rest a common scale.
    spread, axes = np.linalg.eigh((within_x * w) @ within_x.T)
    varies = spread > _VANISHING * len(w)
    within_x = (axes[:, varies] / np.sqrt(spread[varies])).T @ within_x
    squares = within_y**2 @ w - (((within_y * w) @ within_x.T) ** 2).sum(axis=1)
    freedom = w.sum() - (groups.sums(w**2) / totals).sum() - ((within_x * w) ** 2).sum()
    if freedom < _VANISHING * len(w):
        raise ModelError(
            "Henderson's method has no degrees of freedom left within groups. "
            'Use fewer covariates, or fit = "reml".'
        )
    var_unit = squares / freedom
    inverse, sx = np.linalg.inv((x * w) @ x.T), groups.sums(x * w)
    unit_share = w.sum() - np.trace(inverse @ (x * w**2) @ x.T)
    effect_share = w.sum() - np.trace(inverse @ sx @ sx.T)
    return np.maximum((residuals**2 @ w - unit_share * var_unit) / effect_share, 0), var_unit


class ClusterMoments:
    """The estimators of Elbers, Lanjouw and Lanjouw (2002, appendix 1), for one response."""

    def __init__(self, sample: Sample, y: Floats) -> None:
        w, groups = sample.weights, sample.inner
        residuals = y - sample.least_squares(y[None])[0] @ sample.x.T
        self._total = float(residuals**2 @ w) / (len(w) - sample.x.shape[1])
        within = residuals - groups.spread(groups.sums(residuals) / groups.counts)
        # A cluster of one unit cannot tell its effect from its error.
        usable = groups.counts > 1
        if usable.sum() < 2:
            raise ModelError(
                "ELL needs two or more clusters with at least two sampled units each. "
                "Put `effects` at a coarser level."
            )
        self._n = groups.counts[usable]
        self._noise = groups.sums(within**2)[usable] / (self._n * (self._n - 1))
        self._share = groups.sums(w)[usable] / groups.sums(w)[usable].sum()
        self._means = groups.means(residuals, w)[usable]

    def components(self) -> tuple[float, float]:
        """Return the cluster's and the unit's variance."""
        share = self._share
        between = share @ (self._means - share @ self._means) ** 2
        var_cluster = max(0.0, (between - share * (1 - share) @ self._noise) / (1 - share @ share))
        if var_cluster >= self._total:
            raise ModelError('ELL\'s moments leave the units no variance. Use fit = "reml".')
        return var_cluster, self._total - var_cluster

    def sampling_variance(self, var_cluster: float) -> float:
        """Return the variance of the estimated cluster variance."""
        share = self._share
        terms = (var_cluster + self._noise) ** 2 + ((1 - share) * self._noise) ** 2 / (self._n - 1)
        return float(2 * share**2 @ terms / (1 - share @ share) ** 2)

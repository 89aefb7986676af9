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

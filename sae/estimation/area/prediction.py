"""From a fit's predictions to estimates on the indicator's own scale, with their MSE."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sae.estimation.area.fits import Fit
from sae.estimation.area.options import FayHerriotOptions
from sae.estimation.area.scales import SCALES, Scale
from sae.estimation.arrays import Floats

_BLOCK = 2**20  # simulated values held at a time


@dataclass(frozen=True)
class Prediction:
    estimate: Floats  # of each area
    mse: Floats  # of each combination of areas


def predict(
    fit: Fit,
    rows: slice,
    scale: Scale,
    combinations: sparse.csr_array,
    options: FayHerriotOptions,
    rng: np.random.Generator,
) -> Prediction:
    """Predict one equation, which has the fit's `rows`.

    On a transformed scale the analytic MSE belongs to the linearised error. The bootstrap
    measures how much larger the real error is, as a ratio of two mean squares over the same
    draws, which has far less noise than either.
    """
    own_rows = sparse.eye_array(len(fit.prediction), format="csr")[rows]
    mean = fit.prediction[rows]
    if scale is SCALES["none"]:
        return Prediction(mean, fit.mse(combinations @ own_rows))
    mse = fit.mse(own_rows)
    spreads = {"bias_corrected": fit.posterior_variance[rows], "crude": mse, "naive": 0 * mse}
    spread = spreads[options.inverse]
    linearised = combinations @ sparse.diags_array(scale.slope(mean, mse))
    analytic = fit.mse(linearised @ own_rows)

    real, linear = np.zeros((2, len(analytic)))
    step = max(1, _BLOCK // len(fit.prediction))
    for done in range(0, options.replicates, step):
        truth, found = (v[rows] for v in fit.simulate(rng, min(step, options.replicates - done)))
        errors = scale.expectation(found, spread[:, None]) - scale.inverse(truth)
        real += np.sum((combinations @ errors) ** 2, axis=1)
        linear += np.sum((linearised @ (found - truth)) ** 2, axis=1)
    ratio = np.divide(real, linear, out=np.ones_like(real), where=(real > 0) & (linear > 0))
    return Prediction(scale.expectation(mean, spread), analytic * ratio)

"""A generalised variance function: sampling variances as a smooth function of sample size."""

from collections.abc import Mapping

import numpy as np

from sae.errors import ModelError
from sae.estimation.arrays import Floats

_FEWEST_AREAS = 5
_AREAS_PER_PREDICTOR = 8


def smooth(
    variances: Floats, predictors: Mapping[str, Floats], weights: Floats
) -> tuple[Floats, dict[str, float]]:
    """Fit E(variance) = exp(a + b'predictors); return every row's value, and the coefficients.

    It is a gamma regression, which needs no correction on the way back from logarithms and
    admits variances of zero. NaN marks the rows that only receive a value.
    """
    from scipy.optimize import minimize  # late: every run imports this module, and few smooth

    known = ~np.isnan(variances)
    if (n := int(np.count_nonzero(variances > 0))) < _FEWEST_AREAS:
        raise ModelError(
            f"smoothing needs {_FEWEST_AREAS} areas with a usable variance, and there are {n}. "
            "Estimate for larger areas."
        )
    varied = [name for name, values in predictors.items() if np.ptp(values[known]) > 1e-9]
    names = varied[: max(1, n // _AREAS_PER_PREDICTOR)]
    centres = np.array([predictors[name][known].mean() for name in names])
    design = np.column_stack([np.ones(len(known)), *(predictors[name] for name in names)])
    design[:, 1:] -= centres
    level = variances[known].mean()
    x, y, shares = design[known], variances[known] / level, weights[known] / weights[known].sum()

    def deviance(slopes: Floats) -> tuple[float, Floats]:
        linear = np.clip(x @ slopes, -50, 50)
        ratio = y * np.exp(-linear)
        return shares @ (ratio + linear), (shares * (1 - ratio)) @ x

    # Bounded, since zeros that all lie at one end would pull a slope to infinity.
    bounds = [(None, None), *[(-3, 3)] * len(names)]
    tolerances = {"ftol": 1e-15, "gtol": 1e-10}
    slopes = minimize(
        deviance, np.zeros(len(bounds)), jac=True, bounds=bounds, options=tolerances
    ).x
    intercept = np.log(level) + slopes[0] - slopes[1:] @ centres
    coefficients = {"intercept": intercept, **dict(zip(names, slopes[1:], strict=True))}
    return level * np.exp(design @ slopes), {f"gvf_{k}": float(v) for k, v in coefficients.items()}

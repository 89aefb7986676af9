"""Which design variances say something about an estimate's precision."""

import numpy as np
from numpy.typing import NDArray

from sae.estimation.arrays import Floats

USABLE = "usable"
NO_ESTIMATE = "no estimate"
ONE_PSU = "one PSU"
AT_BOUND = "rate of 0 or 1"
# A standard error this small against its estimate is rounding, in single precision too.
_ROUNDING = 1e-6


def variance_status(
    estimate: Floats, variance: Floats, *, rate: Floats | None = None, n_psu: Floats | None = None
) -> NDArray[np.str_]:
    """Return ``usable`` for each variance, or why it is not.

    >>> estimates = np.array([0.2, 0.2, 1.0])
    >>> variance_status(estimates, np.array([0.01, 1e-35, 0.0]), rate=estimates).tolist()
    ['usable', 'zero variance', 'rate of 0 or 1']
    """
    never = np.zeros(len(estimate), dtype=bool)
    faults = {
        NO_ESTIMATE: np.isnan(estimate),
        ONE_PSU: never if n_psu is None else n_psu < 2,
        AT_BOUND: never if rate is None else (abs(rate) < 1e-12) | (abs(rate - 1) < 1e-12),
        "no variance": np.isnan(variance),
        "zero variance": variance <= (_ROUNDING * estimate) ** 2 + 1e-28,
    }
    return np.select(list(faults.values()), list(faults), USABLE)

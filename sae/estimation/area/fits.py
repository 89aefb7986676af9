"""What all fitted area-level models offer, whatever ties their effects together."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from sae.estimation.arrays import Bools, Floats


@dataclass(frozen=True)
class Regression:
    """One row for each value to be predicted. `response` is NaN where nothing was observed."""

    design: Floats
    response: Floats
    variance: Floats  # of the sampling errors

    @property
    def is_observed(self) -> Bools:
        return ~np.isnan(self.response)


class Fit(Protocol):
    coefficients: Floats
    covariance: Floats  # of the coefficients
    parameters: dict[str, float]
    log_likelihood: float
    prediction: Floats
    effect_variance: Floats  # before the sample is seen
    posterior_variance: Floats  # after it, were the parameters known
    shrinkage: Floats  # the weight of each row's own direct estimate

    def mse(self, combinations: sparse.csr_array) -> Floats:
        """Return the second-order MSE of each row's linear combination of the predictions."""
        ...

    def simulate(self, rng: np.random.Generator, replicates: int) -> tuple[Floats, Floats]:
        """Draw true values and a sample; return the (rows, replicates) truths and predictions."""
        ...


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows)

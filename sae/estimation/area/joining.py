"""Fits equations under the covariance that the options ask for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from sae.errors import ModelError, listed
from sae.estimation.area import structures
from sae.estimation.area.correlated import CorrelatedFit, Layout
from sae.estimation.area.equation import Equation
from sae.estimation.area.fits import Fit, Regression
from sae.estimation.area.independent import IndependentFit
from sae.estimation.area.neighbours import standardised
from sae.estimation.area.options import FitMethod
from sae.estimation.arrays import Floats, Ints
from sae.estimation.codes import rank_codes
from sae.estimation.indicators import Indicator

# A spatial model holds some thirty dense matrices of this order, and its time grows as the cube.
MOST_SPATIAL_ROWS = 4000


@dataclass(frozen=True)
class Ties:
    """How the rows of one group of areas are related."""

    area: Ints  # each row's, from zero
    neighbours: sparse.csr_array | None = None
    period: pd.Series | None = None
    error_correlation: Floats | None = None  # (rows, indicators, indicators)


def label(indicator: Indicator) -> str:
    return indicator.name if indicator.line is None else f"{indicator.name} {indicator.line.name}"


def fit_equations(equations: Sequence[Equation], ties: Ties, method: FitMethod) -> Fit:
    """Fit one equation, or several jointly, with their rows one equation after another."""
    separate = [IndependentFit(equation.regression, method) for equation in equations]
    if len(equations) == 1 and ties.neighbours is None and ties.period is None:
        return separate[0]
    parts = [equation.regression for equation in equations]
    scales = np.array(
        [
            fit.parameters["var_area"] + np.nanmedian(part.variance) / 10
            for fit, part in zip(separate, parts, strict=True)
        ]
    )
    structure: structures.Structure
    if len(equations) > 1:
        n, size = len(ties.area), len(equations)
        layout = Layout(n, size, np.arange(n * size).reshape(n, size).T.ravel())
        structure = structures.Unstructured([label(e.indicator) for e in equations], scales)
    else:
        layout, components = _over_space_and_time(ties)
        structure = structures.SumOfComponents(components, scales[0])
    regression = Regression(
        block_diag(*(part.design for part in parts)),
        np.concatenate([part.response for part in parts]),
        np.concatenate([part.variance for part in parts]),
    )
    return CorrelatedFit(
        regression,
        layout,
        structure,
        is_restricted=method == "reml",
        error_correlation=ties.error_correlation,
    )


def _over_space_and_time(ties: Ties) -> tuple[Layout, list[structures.Component]]:
    area, n = ties.area, len(ties.area)
    step = np.zeros(n, dtype=np.int64) if ties.period is None else _steps(ties.period)
    if ties.neighbours is None:
        steps, position = np.unique(step, return_inverse=True)
        size = len(steps)
        components = [structures.lasting(size), structures.temporal(np.zeros_like(steps), steps)]
        return Layout(area.max() + 1, size, area * size + position), components
    if n > MOST_SPATIAL_ROWS:
        raise ModelError(
            f"a spatial model takes at most {MOST_SPATIAL_ROWS:,} areas times periods, and there "
            f"are {n:,}. Use `split` to fit each region on its own, or leave out `neighbours`."
        )
    if ties.neighbours.sum() == 0:
        raise ModelError("no two areas are neighbours. Mend `neighbours`, or leave it out.")
    components = [structures.spatial(standardised(ties.neighbours), area)]
    if ties.period is not None:
        components.append(structures.temporal(area, step))
    return Layout(1, n, np.arange(n)), components


def _steps(period: pd.Series) -> Ints:
    """Place periods in time: whole numbers keep their gaps, and others go by their order."""
    numbers = pd.to_numeric(period, errors="coerce")
    ranks, distinct = rank_codes(period if numbers.isna().any() else numbers)
    if len(distinct) < 3:
        raise ModelError(
            f"`time` needs three periods to tell lasting effects from passing ones, and "
            f"{period.name!r} has only {listed(distinct)}. Use `split` to fit each on its own."
        )
    if not (numbers % 1 == 0).all():
        return ranks
    elapsed = (numbers - numbers.min()).to_numpy(np.int64)
    return elapsed // np.gcd.reduce(elapsed)

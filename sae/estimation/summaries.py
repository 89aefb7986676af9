"""Completes a table of estimates with CVs and intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae.estimation.arrays import Floats
from sae.estimation.indicators import Indicator
from sae.estimation.targets import Targets

Z_95 = 1.959963984540054
_SIGNED_LIKE_WELFARE = ("mean", "quantile")


def summarise(
    estimates: pd.DataFrame, targets: Targets, *, has_negative_welfare: bool = False
) -> pd.DataFrame:
    """Return the estimates in the columns of `Result.estimates`, in the same order of rows.

    Parameters
    ----------
    estimates
        Has ``level``, ``indicator``, ``line``, ``estimate``, ``mse``, ``n_sample``,
        ``population`` and any of the targets' keys. Where ``lower`` and ``upper`` are absent
        or null, the 95% interval is normal. Either way it is cut to the indicator's range.
    has_negative_welfare
        Whether welfare can be negative, so that means and quantiles can.
    """

    def numbers(column: str) -> Floats:
        if column not in estimates:
            return np.full(len(estimates), np.nan)
        return estimates[column].to_numpy(dtype=np.float64, na_value=np.nan)

    estimate, mse, population = numbers("estimate"), numbers("mse"), numbers("population")
    error = np.sqrt(mse)
    lower, upper = numbers("lower"), numbers("upper")
    lower = np.where(np.isnan(lower), estimate - Z_95 * error, lower)
    upper = np.where(np.isnan(upper), estimate + Z_95 * error, upper)
    least, most = _ranges(estimates, population, targets.indicators, has_negative_welfare)
    # Negative welfare can carry a Gini or a poverty gap beyond its usual range.
    slack = 1e-9 * np.maximum(np.abs(estimate), 1)
    least = np.where(estimate < least - slack, -np.inf, least)
    most = np.where(estimate > most + slack, np.inf, most)
    estimate = np.clip(estimate, least, most)
    labels = {
        column: pd.array(
            estimates[column] if column in estimates else [None] * len(estimates), dtype="str"
        )
        for column in ("level", *targets.keys, "indicator", "line")
    }
    return pd.DataFrame(
        {
            **labels,
            "estimate": estimate,
            "mse": mse,
            "cv": error / np.where(estimate == 0, np.nan, np.abs(estimate)),
            "lower": np.clip(lower, least, most),
            "upper": np.clip(upper, least, most),
            "n_sample": estimates["n_sample"].array,
            "population": population,
        }
    )


def _ranges(
    estimates: pd.DataFrame,
    population: Floats,
    indicators: Sequence[Indicator],
    has_negative_welfare: bool,
) -> tuple[Floats, Floats]:
    least, most = np.full(len(estimates), -np.inf), np.full(len(estimates), np.inf)
    codes, names = pd.factorize(estimates["indicator"])
    by_name = {indicator.name: indicator for indicator in indicators}
    for code, name in enumerate(names):
        indicator, rows = by_name[name], codes == code
        if not (has_negative_welfare and indicator.kind in _SIGNED_LIKE_WELFARE):
            least[rows], most[rows] = indicator.bounds
        if indicator.kind == "n_poor":
            most[rows] = np.fmin(population[rows], np.inf)
    return least, most

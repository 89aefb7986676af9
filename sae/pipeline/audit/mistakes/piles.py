"""Finds numbers that pile up at one value in one source alone."""

import numpy as np
import pandas as pd

from sae.pipeline.audit.mistakes.relations import SURE_Z
from sae.pipeline.audit.mistakes.units import Units


def caps(survey: pd.DataFrame, census: pd.DataFrame, numeric: list[str], n: float) -> pd.DataFrame:
    """Return the share of each source that lies beyond a value at which the other piles up.

    `n` is the survey's effective number of clusters, since few may miss a thin tail by chance.
    """
    rows = []
    for name in numeric:
        for source, own, other in (("survey", survey, census), ("census", census, survey)):
            for sign, end in ((1, "highest"), (-1, "lowest")):
                x, y = (sign * side[name].to_numpy(float, na_value=np.nan) for side in (own, other))
                cap = np.max(x, where=np.isfinite(x), initial=-np.inf)
                beyond = np.average(y > cap, weights=other["_weight"])
                piled = np.average(x == cap, weights=own["_weight"])
                piled -= np.average(y == cap, weights=other["_weight"])
                is_sure = n * beyond >= 5 and piled > beyond / 2
                rows.append((name, source, end, beyond * is_sure))
    table = pd.DataFrame(rows, columns=["covariate", "source", "side", "sure_share"])
    return table.sort_values("sure_share", ascending=False, kind="stable")


def zeros(
    survey: pd.DataFrame, census: pd.DataFrame, numeric: list[str], units: Units
) -> pd.DataFrame:
    """Return each source's share of zeros, in the numbers that have many values."""
    rows = []
    for name in (name for name in numeric if census[name].nunique() > 4):
        is_zero = (survey[name] == 0).to_numpy(bool, na_value=False)
        ours = float(units.weight @ is_zero)
        theirs = np.average(
            (census[name] == 0).to_numpy(bool, na_value=False), weights=census["_weight"]
        )
        least = max(ours, theirs) * (1 - min(ours, theirs)) * (units.weight @ units.weight)
        variance = max(units.variance_of_mean(is_zero[:, None] - ours)[0], least)
        is_sure = abs(ours - theirs) > max(SURE_Z * np.sqrt(variance), min(ours, theirs) / 2)
        rows.append((name, ours, theirs, abs(ours - theirs) * is_sure))
    return pd.DataFrame(rows, columns=["covariate", "survey_share", "census_share", "sure_gap"])

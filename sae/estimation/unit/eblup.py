"""The EBLUP of an area mean (Battese, Harter and Fuller, 1988)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from sae.errors import InputError, listed
from sae.estimation.arrays import Floats
from sae.estimation.frames import Columns, names
from sae.estimation.results import Result
from sae.estimation.unit.api import eb
from sae.estimation.unit.sources import Unmatched


def eblup(
    survey: pd.DataFrame,
    areas: pd.DataFrame,
    *,
    welfare: str,
    area: str,
    covariates: Sequence[str],
    count: str,
    weight: str | None = None,
    fit: Literal["reml", "ml", "h3"] = "reml",
    replicates: int = 200,
    unmatched: Unmatched = "fail",
    seed: int = 0,
) -> Result:
    """Estimate each area's mean from the means of its covariates, with a bootstrap MSE.

    Parameters
    ----------
    survey
        One row per sampled unit, with `welfare`, `area` and numeric `covariates`.
    areas
        One row per area, with the population's mean of each covariate under the same name, and
        its number of units in `count`.
    """
    sampled, known = Columns(survey, "survey"), Columns(areas, "table of areas")
    codes = pd.Index(known.text(area))
    if codes.has_duplicates:
        raise InputError(
            f"The table of areas repeats {listed(codes[codes.duplicated()].unique())}. "
            "Give it one row per area."
        )
    position = codes.get_indexer(sampled.text(area)) + 1

    def sample_total(values: Floats | None) -> Floats:
        return np.bincount(position, values, minlength=len(codes) + 1)[1:].astype(np.float64)

    units = known.numbers(count, "positive")
    others = units - sample_total(None)
    if (others < 0).any():
        raise InputError(
            f"The survey has more units than {count!r} in {listed(codes[others < 0])}. "
            "Mend the counts."
        )
    # A mean is linear, so one row can stand for all of an area's units outside the sample.
    rest = {area: codes, count: others}
    for name in names(covariates):
        total = known.numbers(name) * units - sample_total(sampled.numbers(name))
        rest[name] = total / np.where(others > 0, others, 1)
    return eb(
        survey,
        pd.DataFrame(rest),
        welfare=welfare,
        area=area,
        covariates=covariates,
        indicators=["mean"],
        weight=weight,
        count=count,
        includes_survey=False,
        unmatched=unmatched,
        seed=seed,
        transform="none",
        fit=fit,
        replicates=replicates,
    )

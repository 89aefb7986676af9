"""What an area-level model is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd
from scipy import sparse

from sae.estimation.arrays import Bools, Floats, Ints
from sae.estimation.indicators import Indicator
from sae.estimation.terms import Term


@dataclass(frozen=True)
class DirectEstimates:
    """One indicator's direct estimates, a value for each row of the areas; NaN where unknown."""

    estimate: Floats
    variance: Floats
    n_sample: Floats
    n_psu: Floats
    bias_factor: Floats  # the variance's expectation over its true value
    effective_n: Floats  # of a rate, where it is given in place of the variance

    @classmethod
    def of(cls, estimate: Floats, **known: Floats) -> "DirectEstimates":
        unknown = {f.name: np.full(len(estimate), np.nan) for f in fields(cls)}
        return cls(**{**unknown, **known, "estimate": estimate})

    def take(self, rows: Ints) -> "DirectEstimates":
        return DirectEstimates(*(getattr(self, f.name)[rows] for f in fields(self)))


@dataclass(frozen=True)
class Areas:
    """Every area to be estimated, sampled or not, in sorted order.

    With `by` columns there is a row for each area and category too, null where it covers all.
    """

    labels: pd.DataFrame  # the levels down to the area, and the `by` columns
    covariates: pd.DataFrame  # with the `split` column
    terms: Sequence[Term]
    population: Floats  # NaN if unknown; then only the areas get estimates
    direct: Mapping[Indicator, DirectEstimates]  # by `modelled` indicator
    neighbours: sparse.csr_array | None = None  # between the distinct areas, in sorted order
    # Of two indicators' sampling errors, in each row. A pair that is left out has none.
    correlations: Mapping[tuple[Indicator, Indicator], Floats] = field(default_factory=dict)


def modelled(indicator: Indicator) -> Indicator:
    """Return the indicator that is regressed: the number of poor comes from their rate."""
    return replace(indicator, name="fgt0", kind="fgt") if indicator.kind == "n_poor" else indicator


def place_names(labels: pd.DataFrame, rows: Bools | Ints | slice = slice(None)) -> list[str]:
    """Name rows by their codes, for a message."""
    codes = labels.iloc[rows].to_numpy()
    return ["/".join(code for code in row if isinstance(code, str)) for row in codes]

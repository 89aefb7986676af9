"""What the methods are given: a survey in memory, a census that streams, or a table of areas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from sae.estimation.data.arrays import Batch, Floats, Ints
from sae.estimation.data.terms import Term
from sae.estimation.indicators.definitions import Indicator

# Columns of a census batch that every census can supply, beside those the user names.
PLACE = "_place"  # position in `Census.places`
SIZE = "_size"  # persons in the unit
COUNT = "_count"  # identical units that the row stands for; may be fractional
SURVEY_ROW = "_survey_row"  # position in the survey of a unit that is fitted, else -1
OBSERVED = "_observed"  # welfare of a sampled unit, else NaN


@dataclass(frozen=True)
class Survey:
    """The sampled units, complete and in one order across all fields.

    `units` holds the user's columns: geography levels and categories as text, the rest as
    floats. It may hold places that the census lacks; they inform the fit and get no prediction.
    """

    units: pd.DataFrame
    welfare: Floats
    size: Floats
    weight: Floats | None = None
    strata: Ints | None = None
    psu: Ints | None = None  # unique across strata

    @property
    def person_weight(self) -> Floats:
        """Persons of the population that each row stands for."""
        return self.size if self.weight is None else self.size * self.weight


class CensusPart(Protocol):
    """The rows of some whole areas. It can be read many times, from any thread."""

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        """Yield the columns in batches of bounded length, in order of `PLACE`.

        Numbers come as float64, and categories as integer positions in `Census.categories`.
        The order of rows within a place is arbitrary, and batches may cut through a place.
        """
        ...


@dataclass(frozen=True)
class Census:
    """The whole population, sampled units included, cut into parts for separate tasks."""

    places: pd.DataFrame  # the finest places, one text column per level, sorted coarse to fine
    categories: Mapping[str, Sequence[str]]  # the values of each column that is not a number
    parts: Sequence[CensusPart]
    n_rows: int
    is_linked: bool = False  # whether `SURVEY_ROW` and `OBSERVED` mark the sampled units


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

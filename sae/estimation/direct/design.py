"""How design variances are computed."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field
from scipy import sparse

from sae.errors import InputError, listed
from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.data.codes import rank_codes
from sae.estimation.data.grouping import rank_rows
from sae.estimation.data.inputs import Survey
from sae.estimation.limits import MOST_REPEATS
from sae.estimation.results import Note
from sae.estimation.targets import Geography

SinglePsu = Literal["adjust", "average", "certainty", "fail"]


class DirectOptions(BaseModel):
    """The rule for strata with one PSU, and the replicates of the PSU bootstrap."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    single_psu: SinglePsu = "adjust"
    replicates: int = Field(default=200, ge=0, le=MOST_REPEATS)


@dataclass(frozen=True)
class SampledDomains:
    """The sampled domains of one grouping, in sorted order."""

    codes: Ints  # each unit's domain
    labels: pd.DataFrame

    @classmethod
    def of(cls, units: pd.DataFrame, columns: tuple[str, ...]) -> "SampledDomains":
        codes = rank_rows(units, columns)
        first = np.unique(codes, return_index=True)[1]
        return cls(codes, units[list(columns)].iloc[first].reset_index(drop=True))

    def __len__(self) -> int:
        return len(self.labels)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self)).astype(np.float64)

    def members(self, order: Ints) -> list[Ints]:
        """Cut an order of the units, which sorts them by domain first, into each domain's."""
        return np.split(order, np.cumsum(np.bincount(self.codes, minlength=len(self)))[:-1])


class Design:
    """PSUs drawn with replacement within strata. Without PSUs, each unit is its own."""

    def __init__(self, survey: Survey, rule: SinglePsu) -> None:
        n = len(survey.welfare)
        strata = np.zeros(n, dtype=np.int64) if survey.strata is None else survey.strata
        if survey.psu is None:
            # Numbered by content, so that the bootstrap does not depend on the order of rows.
            others = [rank_codes(column)[0] for _, column in survey.units.items()]
            keys = (*others, survey.size, survey.person_weight, survey.welfare)
            self.psu: Ints = np.argsort(np.lexsort(keys))
        else:
            self.psu = pd.factorize(survey.psu, sort=True)[0]
        self.rule = rule
        self.stratum = np.zeros(self.psu.max() + 1, dtype=np.int64)  # of each PSU
        self.stratum[self.psu] = pd.factorize(strata, sort=True)[0]
        self.n_psus = np.bincount(self.stratum)  # of each stratum
        self.is_single: Bools = self.n_psus == 1
        positions = np.arange(len(self.stratum))
        self._sum_strata = sparse.csr_array((np.ones(len(positions)), (self.stratum, positions)))
        alone = 1.0 if rule == "adjust" else 0.0
        self._factor = np.where(self.is_single, alone, self.n_psus / np.maximum(self.n_psus - 1, 1))
        self._centring = np.where(self.is_single, 0.0, self._factor / self.n_psus)

    def on(self, parts: Survey, rows: Ints) -> Self:
        """Return the same design for some parts of units, as `Survey.parts` gives them."""
        design = copy(self)
        design.psu = self.psu[rows]
        return design

    def notes(self) -> Iterator[Note]:
        yield from ()

    def single_psu_strata(self, survey: Survey, geography: Geography) -> pd.DataFrame:
        """List the strata with one PSU by the areas that they lie in, or refuse them."""
        strata = self.stratum[self.psu]
        rows = self.is_single[strata]
        path = list(geography.path(geography.area))
        units = survey.units.loc[rows, path].assign(stratum_number=strata[rows] + 1)
        table = units.groupby(["stratum_number", *path]).size().reset_index(name="n_sample")
        if self.rule == "fail" and len(table):
            places = dict.fromkeys(table[path].agg("/".join, axis=1))
            raise InputError(
                f"{self.is_single.sum():,} strata have only one PSU, in {listed(places)}. "
                'Merge each with a similar stratum, or set `single_psu` to "adjust".'
            )
        return table.assign(rule=self.rule).astype({"rule": "str"})

    def totals(self, domains: SampledDomains, values: Floats) -> sparse.csr_array:
        """Return the (PSUs, domains) matrix of sums."""
        shape = (len(self.stratum), len(domains))
        return sparse.csr_array((values, (self.psu, domains.codes)), shape=shape)

    def errors(self, domains: SampledDomains, scores: Floats) -> sparse.csr_array:
        """Return what `covariance` takes, for each domain's total of some scores."""
        return self.totals(domains, scores)

    def covariance(self, left: sparse.csr_array, right: sparse.csr_array) -> Floats:
        """Return the covariance of each column's total in `left` with the same in `right`."""
        found = self._factor[self.stratum] @ (left * right)
        found -= self._centring @ ((self._sum_strata @ left) * (self._sum_strata @ right))
        if self.rule == "adjust":  # a PSU that is alone deviates from the mean of all PSUs
            alone = self.is_single[self.stratum].astype(np.float64)
            mean_left, mean_right = left.mean(axis=0), right.mean(axis=0)
            found -= mean_left * (alone @ right) + mean_right * (alone @ left)
            found += alone.sum() * mean_left * mean_right
        return found

    def variance(self, totals: sparse.csr_array) -> Floats:
        return np.maximum(self.covariance(totals, totals), 0.0)

    def inflation(self, shares: sparse.csr_array) -> Floats:
        """Under ``average``, scale each domain's variance up to all the strata that it meets."""
        if self.rule != "average":
            return np.ones(shares.shape[1])
        meets = ((self._sum_strata @ shares) > 0).astype(np.float64)
        return meets.sum(axis=0) / np.maximum(~self.is_single @ meets, 1)

    def precision(self, domains: SampledDomains, shares: sparse.csr_array) -> tuple[Floats, Floats]:
        """Return what the variances are worth: their bias factors and degrees of freedom."""
        with np.errstate(invalid="ignore"):
            return self.bias_factor(shares), self.degrees_of_freedom(shares)

    def bias_factor(self, shares: sparse.csr_array) -> Floats:
        """Return a domain mean's expected variance estimate over its true variance.

        Residuals from the domain's own mean are too small: by (k - 1) / k for k equal PSUs in a
        large stratum. `shares` holds each PSU's share of its domain; PSUs vary alike.
        """
        squares = shares * shares
        truth = squares.sum(axis=0)
        factor = self._factor[self.stratum]
        expected = (factor @ squares) * (1 + truth) - 2 * factor @ (squares * shares)
        share, square = self._sum_strata @ shares, self._sum_strata @ squares
        expected -= self._centring @ (square - 2 * share * square)
        expected -= truth * (self._centring @ (share * share))
        return np.maximum(expected / truth, 0.0) * self.inflation(shares)

    def degrees_of_freedom(self, shares: sparse.csr_array) -> Floats:
        """Return each domain's PSUs less its strata, and at least 1; NaN under two PSUs.

        A stratum costs a degree because its PSUs are centred on their own mean. That holds only
        if the domain has all of them. The other strata together cost one, for the domain's mean.
        """
        found = sparse.coo_array(self._sum_strata @ (shares > 0).astype(np.float64))
        (stratum, domain), n_domains = found.coords, shares.shape[1]
        is_centred = found.data == self.n_psus[stratum]
        if self.rule == "adjust":
            is_centred &= ~self.is_single[stratum]
        n_psu, centred, others = (
            np.bincount(domain, counts, n_domains)
            for counts in (found.data, is_centred, ~is_centred)
        )
        return np.where(n_psu > 1, np.maximum(n_psu - centred - (others > 0), 1.0), np.nan)

    def resample(self, rng: np.random.Generator, replicates: int) -> np.ndarray:
        """Return (replicates, PSUs) multipliers of the weights (Rao and Wu's n - 1 bootstrap)."""
        multipliers = np.ones((replicates, len(self.stratum)), dtype=np.float32)
        members = np.argsort(self.stratum, kind="stable")
        starts = np.cumsum(self.n_psus) - self.n_psus
        draws = np.repeat(np.arange(len(self.n_psus)), self.n_psus - 1)
        alone = np.flatnonzero(self.is_single[self.stratum])
        for row in multipliers:
            drawn = members[starts[draws] + rng.integers(self.n_psus[draws])]
            row[:] = np.bincount(drawn, minlength=len(row)) * self._factor[self.stratum]
            row[alone] = 2 * rng.integers(2, size=len(alone)) if self.rule == "adjust" else 1
        return multipliers

"""Design variances from the survey's own replicate weights."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.inputs import Survey
from sae.estimation.data.replicates import Replicates
from sae.estimation.direct.design import Design, SampledDomains, SinglePsu
from sae.estimation.direct.variances import line_values, outcomes
from sae.estimation.indicators.definitions import Indicator
from sae.estimation.indicators.measures import Ranked
from sae.estimation.results import Note

_BLOCK = 2**20  # replicated weights ranked at a time
_RANK_TOLERANCE = 1e-5


def design_of(survey: Survey, rule: SinglePsu) -> Design:
    return Design(survey, rule) if survey.replicates is None else ReplicateDesign(survey)


class ReplicateDesign(Design):
    """The replicates hold the strata and PSUs, which are needed only to count a domain's PSUs."""

    def __init__(self, survey: Survey) -> None:
        psu = _apparent_psus(_replicates(survey).factors) if survey.psu is None else survey.psu
        units = Survey(survey.units, survey.welfare, survey.size, survey.weight, psu=psu)
        super().__init__(units, "certainty")
        self.is_single = np.zeros(1, dtype=bool)
        self._survey = survey

    def on(self, parts: Survey, rows: Ints) -> Self:
        design = super().on(parts, rows)
        design._survey = parts
        return design

    def errors(self, domains: SampledDomains, scores: Floats) -> sparse.csr_array:
        """Return the (replicates, domains) deviations of some totals."""
        found = self._replicated(domains, scores)
        return sparse.csr_array(
            _replicates(self._survey).deviations(found, domains.total(scores)).T
        )

    def covariance(self, left: sparse.csr_array, right: sparse.csr_array) -> Floats:
        return np.asarray((left * right).sum(axis=0))

    def precision(self, domains: SampledDomains, shares: sparse.csr_array) -> tuple[Floats, Floats]:
        """A domain's degrees of freedom are the rank of its PSUs' replicate weights, less 1."""
        replicates, weights = _replicates(self._survey), self._survey.person_weight
        bias, freedom = np.full((2, len(domains)), np.nan)
        for domain, rows in enumerate(domains.members(np.argsort(domains.codes, kind="stable"))):
            psus, psu = np.unique(self.psu[rows], return_inverse=True)
            if len(psus) < 2:
                continue
            full = np.bincount(psu, weights[rows])
            found = _adder(psu, len(psus), weights[rows]) @ replicates.factors[rows]
            sizes = np.linalg.svd(found / full[:, None], compute_uv=False)
            freedom[domain] = max(np.sum(sizes > _RANK_TOLERANCE * sizes[0]) - 1, 1)
            own = full / full.sum()
            expected = replicates.variance(found / _if_positive(found.sum(axis=0)), own)
            bias[domain] = expected.sum() / (own @ own)
        return bias, np.minimum(freedom, replicates.settings.degrees_of_freedom or np.inf)

    def replicate_variance(
        self, domains: SampledDomains, indicator: Indicator, estimate: Floats, freedom: Floats
    ) -> Floats:
        survey, replicates = self._survey, _replicates(self._survey)
        if indicator.kind == "quantile":
            return self._woodruff(domains, estimate, freedom)
        if indicator.kind == "n_poor":
            found = self._replicated(domains, survey.person_weight * outcomes(survey, indicator))
        elif indicator.is_additive:
            found = self._means(domains, outcomes(survey, indicator))
        else:
            found = np.array(list(self._ranked(domains, indicator)))
        return replicates.variance(found, estimate)

    def notes(self) -> Iterator[Note]:
        """Whatever the method, one unit's own total has a variance of about its square."""
        replicates = _replicates(self._survey)
        own = replicates.variance(replicates.factors, np.ones(len(self.psu)))
        # Units that were certain to be drawn have none, and a paired jackknife may skip some.
        ratio = np.median(own[own > 0.01 * own.max()]) if own.max() > 0 else 0.0
        if not 0.55 < ratio < 1.8:
            yield Note(
                "replicate_scale",
                f"With method = {replicates.settings.method!r} and its scale, the replicate "
                f"weights give {ratio:.3g} times the variance that such weights usually give. "
                "Unless a large share of the PSUs was sampled, the errors are wrong. Check "
                "`method`, `rho`, `scale` and `rscales` against the survey's documentation, and "
                "that `columns` names every replicate.",
            )

    def _replicated(self, domains: SampledDomains, values: Floats) -> Floats:
        return np.asarray(
            _adder(domains.codes, len(domains), values) @ _replicates(self._survey).factors
        )

    def _means(self, domains: SampledDomains, values: Floats) -> Floats:
        weights = self._survey.person_weight
        persons = _if_positive(self._replicated(domains, weights))
        return self._replicated(domains, weights * values) / persons

    def _sorted(self, domains: SampledDomains, values: Floats) -> Sequence[Ints]:
        return domains.members(np.lexsort((values, domains.codes)))

    def _ranked(self, domains: SampledDomains, indicator: Indicator) -> Iterator[Floats]:
        survey, factors = self._survey, _replicates(self._survey).factors
        line, weights = line_values(survey, indicator), survey.person_weight
        values = survey.welfare if line is None else survey.welfare / line
        for rows in self._sorted(domains, values):
            found = np.full(factors.shape[1], np.nan)
            reached = np.flatnonzero(weights[rows] @ factors[rows] > 0)
            step = max(1, _BLOCK // len(rows))
            for start in range(0, len(reached), step):
                some = reached[start : start + step]
                persons = factors[np.ix_(rows, some)].T * weights[rows]
                ranked = Ranked(np.broadcast_to(values[rows], persons.shape), persons)
                found[some] = ranked.measure(indicator)
            yield found

    def _woodruff(self, domains: SampledDomains, quantile: Floats, freedom: Floats) -> Floats:
        """Carry the error of the share below a quantile to the quantile (Woodruff, 1952).

        Replicating the quantile itself would do for some methods, but not for a jackknife.
        """
        welfare, weights = self._survey.welfare, self._survey.person_weight
        is_below = (welfare <= quantile[domains.codes]).astype(np.float64)
        share = domains.total(weights * is_below) / domains.total(weights)
        variance = _replicates(self._survey).variance(self._means(domains, is_below), share)
        reach = stdtrit(freedom, 0.975) * np.sqrt(variance)
        low, high = np.clip([share - reach, share + reach], 1e-9, 1 - 1e-9)
        for domain, rows in enumerate(self._sorted(domains, welfare)):
            if high[domain] > low[domain]:
                ranked = Ranked(welfare[None, rows], weights[None, rows])
                width = ranked.quantile(high[domain])[0] - ranked.quantile(low[domain])[0]
                variance[domain] *= (width / (high[domain] - low[domain])) ** 2
        return variance


def _replicates(survey: Survey) -> Replicates:
    assert survey.replicates is not None
    return survey.replicates


def _adder(group: Ints, n_groups: int, values: Floats) -> sparse.csr_array:
    return sparse.csr_array((values, (group, np.arange(len(group)))), shape=(n_groups, len(group)))


def _if_positive(persons: Floats) -> Floats:
    return np.where(persons > 0, persons, np.nan)


def _apparent_psus(factors: Floats) -> Ints:
    """Group the rows that the same replicates leave out or weight down.

    Calibration makes every row's factors differ a little, so equal factors would not do.
    """
    step = (1 - np.quantile(factors.min(axis=1), 0.25)) / 2
    is_low = factors < 1 - step
    # A paired jackknife only ever raises one PSU of each pair.
    is_high = (factors > 1 + step) & ~is_low.any(axis=1, keepdims=True)
    return np.unique(
        np.packbits(np.hstack([is_low, is_high]), axis=1), axis=0, return_inverse=True
    )[1].ravel()

"""The parts of the MSE: the model's own, and the error that the survey reveals beyond it."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from sae.errors import listed
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.domains import Domains
from sae.estimation.data.grouping import number_combinations
from sae.estimation.data.inputs import Survey
from sae.estimation.indicators.definitions import Indicator
from sae.estimation.indicators.measures import line_values, unit_values
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.model.moments import Welfare
from sae.estimation.nested_error.options import NestedErrorOptions
from sae.estimation.nested_error.predict.finite_areas import CensusCounts
from sae.estimation.results import Note

PARTS = (
    "parameters and effects",
    "unit errors",
    "area misfit",
    "common misfit",
    "drift",
    "inflation",
)
_FEWEST_AREAS = 5  # with two PSUs, from which to judge the misfit between areas
_PRIOR_UNITS = 50  # an area's say in the misfit levels off beyond this many sampled units
_SLOPE_STEP = 0.05  # in standard deviations
_SURE_DRIFT = 3.0  # standard errors


class MseParts:
    """`values` are the model's own (domains, indicators, 5) figures for the domains `ids`."""

    def __init__(
        self,
        options: NestedErrorOptions,
        fits: Iterable[Fit],
        survey: Survey,
        domains: Domains,
        counts: CensusCounts,
        indicators: Sequence[Indicator],
        ids: Ints,
        values: Floats,
    ) -> None:
        self._fits, self._survey, self._ids = list(fits), survey, ids
        self._persons, squares, concentration = _sizes(domains, counts, ids)
        of_rows, persons = domains.of_survey(survey.units), self._persons
        self._areas = [of_rows[at] for at in domains.groupings_where([domains.places.area])[:1]]
        self._psu = np.arange(len(survey.welfare)) if survey.psu is None else survey.psu
        self._drifted: list[str] = []
        self.parts = parts = np.zeros((*values.shape[:2], len(PARTS)))
        noise = np.nan_to_num(values[:, :, 4])
        parts[:, :, 0], parts[:, :, 1] = values[:, :, 1] - noise, noise
        if options.posterior_keys and options.sample_in_census:
            sampled = _totals(ids, of_rows, np.broadcast_to(survey.size, of_rows.shape))
            parts[:, :, 1] *= np.maximum(1 - sampled / persons, 0)[:, None]
        for at, indicator in enumerate(indicators):
            if options.misfit and indicator.is_additive and np.isfinite(values[:, at, 0]).any():
                per_person = persons if indicator.kind == "n_poor" else 1.0
                between, common, drift = self._misfit(indicator, values[:, at, 0] / per_person)
                parts[:, at, 2] = between * concentration * (per_person / persons) ** 2
                # What all areas share moves each in proportion to its units' standard deviation.
                parts[:, at, 3:5] = np.outer(noise[:, at] * persons**2 / squares, [common, drift])
        distinct = number_combinations([of_rows.ravel(), np.tile(self._psu, len(of_rows))])[1]
        n_psus = _totals(ids, of_rows.ravel()[distinct], np.ones(len(distinct)))
        parts[:, :, 5] = parts.sum(axis=2) * (options.mse_inflation / (1 + n_psus))[:, None]

    def _misfit(self, indicator: Indicator, estimates: Floats) -> tuple[float, float, float]:
        """Compare the survey's own values of an additive indicator with what the model expects.

        Returns the variance between areas that the survey cannot rule out. Then two squared errors
        that all areas share, as multiples of a unit's variance: the model's, and the census's.
        """
        survey = self._survey
        error, rest, expected, variance = np.zeros((4, len(survey.welfare)))
        between = 0.0
        for fit in self._fits:
            rows = fit.sample.rows
            error[rows], rest[rows], expected[rows], variance[rows] = _residuals(
                fit, survey, indicator
            )
            between += _between_areas(fit, rest[rows]) * len(rows) / len(error)
        share = survey.person_weight / survey.person_weight.sum()
        common = (share @ error) ** 2 + np.sum(np.bincount(self._psu, share * rest) ** 2)
        drift = self._drift(indicator, expected, estimates)
        unit = max(share @ variance, np.finfo(float).tiny)
        return between, float(common / unit), float(drift / unit)

    def _drift(self, indicator: Indicator, expected: Floats, estimates: Floats) -> float:
        """The model should expect as much of the sampled units as of their areas' census units."""
        if not self._areas:
            return 0.0
        (area,) = self._areas
        gaps = expected - np.where(area < 0, np.nan, estimates[self._ids.searchsorted(area)])
        share = self._survey.person_weight * ~np.isnan(gaps)
        share, gaps = share / share.sum(), np.nan_to_num(gaps)
        gap = share @ gaps
        variance = np.sum(np.bincount(self._psu, share * (gaps - gap)) ** 2)
        if gap**2 <= _SURE_DRIFT**2 * variance or abs(gap) <= 1e-3 * abs(share @ expected):
            return 0.0
        if indicator.kind != "n_poor":
            self._drifted.append(f"{indicator.name} by {gap:+.3g}")
        return float(gap**2 - variance)

    def notes(self) -> list[Note]:
        message = (
            "The survey's covariates predict other figures than the census's do in the same areas: "
            f"the survey's differ in {listed(self._drifted)}. The census may be out of date, or a "
            "covariate may mean something else in it. The MSE includes this gap, but the estimates "
            "follow the census. Compare the covariates, or set `benchmark`."
        )
        return [Note("census_drift", message)] if self._drifted else []

    def table(self, estimates: pd.DataFrame) -> pd.DataFrame:
        labels = estimates.loc[estimates.index.repeat(len(PARTS)), :"line"].reset_index(drop=True)
        names = pd.array(PARTS * len(estimates), dtype="str")
        return labels.assign(part=names, variance=self.parts.ravel())


def _residuals(fit: Fit, survey: Survey, indicator: Indicator) -> tuple[Floats, ...]:
    """Return each row's error, the part that no effect could explain, its mean and its variance."""
    sample, point, line = fit.sample, fit.point, indicator.line
    groups = [each.group for each in sample.row_groups[: len(point.effects.levels)]]
    shift, spread = (each[0] for each in point.effects.moments(groups))
    spread = spread + (0.0 if point.unlinked is None else point.unlinked[0])
    centre = fit.y - fit.solution.residuals[0] + shift
    step = _SLOPE_STEP * np.sqrt(np.mean(fit.unit_variances + spread))
    columns = [line.column] if line and line.column else []
    lines = {name: survey.units[name].to_numpy(float)[sample.rows] for name in columns}
    means = centre + step * np.array([[-1], [0], [1]])
    welfare = Welfare(fit.transform, point.errors, means, fit.unit_variances, spread)
    (expected,), (variance,) = welfare.moments([indicator], lines, with_variance=True)
    error = unit_values(indicator, sample.welfare, line_values(line, lines)) - expected[1]
    # Without what is linear in the residual, far less noise is left.
    rest = error - (expected[2] - expected[0]) / (2 * step) * (fit.y - centre) * fit.information
    rest -= np.average(rest, weights=survey.person_weight[sample.rows])
    return error, rest, expected[1], np.broadcast_to(variance, means.shape)[1]


def _between_areas(fit: Fit, rest: Floats) -> float:
    """Two PSUs of an area share its misfit and nothing else, so their products estimate it."""
    sample = fit.sample
    weights = sample.effective_weights * sample.size
    area_of_psu = sample.area[number_combinations([sample.psu])[1]]
    say = 1 / (np.bincount(sample.area, weights) + _PRIOR_UNITS * weights.mean()) ** 2

    def over_pairs(values: Floats | float) -> Floats:
        totals = np.bincount(sample.psu, weights * values)
        return say * (np.bincount(area_of_psu, totals) ** 2 - np.bincount(area_of_psu, totals**2))

    if np.count_nonzero(np.bincount(area_of_psu) > 1) < _FEWEST_AREAS:
        return 0.0
    products, pairs = over_pairs(rest), over_pairs(1.0)
    estimate = products.sum() / pairs.sum()
    if not (error := np.sqrt(np.sum((products - estimate * pairs) ** 2)) / pairs.sum()) > 0:
        return 0.0
    # The posterior mean, under a flat prior on the standard deviation.
    grid = ((np.arange(200) + 0.5) / 200) ** 2 * (max(estimate, 0) + 5 * error)
    log_density = -(((grid - estimate) / error) ** 2) / 2
    return float(np.average(grid, weights=np.exp(log_density - log_density.max())))


def _sizes(domains: Domains, counts: CensusCounts, ids: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each domain's persons, squared sizes of units, and squared persons of its areas."""
    of_cells = domains.ids(counts.place, counts.classes)
    persons, squares = (np.tile(each, len(of_cells)) for each in counts.totals.T[1:])
    areas = np.tile(domains.places.heads[domains.places.area][counts.place], len(of_cells))
    piece, example = number_combinations([flat := of_cells.ravel(), areas])
    concentration = _totals(ids, flat[example], np.bincount(piece, persons).astype(float) ** 2)
    persons, squares = (_totals(ids, flat, each) for each in (persons, squares))
    return (
        np.where(persons > 0, persons, np.nan),
        np.where(persons > 0, squares, np.nan),
        concentration,
    )


def _totals(ids: Ints, of_items: Ints, values: Floats) -> Floats:
    """Add up items by domain. Items of other domains are left out."""
    position = np.minimum(ids.searchsorted(of_items), len(ids) - 1)
    is_there = ids[position] == of_items
    return np.bincount(position[is_there], values[is_there], len(ids)).astype(np.float64)

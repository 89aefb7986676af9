"""Predicts the indicators of every domain from a fitted model and a census."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sae.errors import SettingsError
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.domains import Domains
from sae.estimation.data.inputs import Census
from sae.estimation.execution import Execution, single_threaded_blas
from sae.estimation.indicators.definitions import Indicator
from sae.estimation.nested_error import notes
from sae.estimation.nested_error.fit.splits import FittedModel
from sae.estimation.nested_error.predict.additive import Additive, predict_additive
from sae.estimation.nested_error.predict.cells import CONDENSED, EVERY_ROW, Bins
from sae.estimation.nested_error.predict.plans import Planner
from sae.estimation.nested_error.predict.predictor import DomainEstimates, Predictor
from sae.estimation.nested_error.predict.ranked import Simulation, predict_simulated
from sae.estimation.results import Note, Result, summarise
from sae.estimation.targets import Targets

# Condensing ignores how the coefficients' errors act within a cell, which matters only when
# there are few survey rows to a coefficient.
_ALWAYS_EVERY_ROW = 5_000
_EVERY_ROW_IF_THIN = 200_000
_THIN_SURVEY = 50
_NOTICEABLE_UNITS = 0.005
_NEEDS_THE_RICHEST = ("gini", "qsr", "ge", "fuzzy_monetary")


def predict(
    fitted: FittedModel,
    census: Census,
    targets: Targets,
    *,
    seed: int = 0,
    name: str = "main",
    execution: Execution | None = None,
) -> Result:
    """Return the estimates with their errors, and the notes on the prediction alone."""
    options, survey, execution = fitted.options, fitted.survey, execution or Execution()
    if options.needs_linked_units and not census.is_linked:
        raise SettingsError(
            "EB keeps the sampled units' welfare, so it must find them in the census. Set `id` "
            "for both, or `includes_survey = false` if the census omits them, or use census_eb."
        )
    domains = Domains(census, targets)
    survey_domains = domains.of_survey(survey.units)
    has_mean = all(fit.transform.has_mean for fit in fitted.fits.values())
    wanted = [i for i in targets.indicators if has_mean or i.kind != "mean"]
    in_census = survey_domains
    if options.sample_in_census:
        is_outside = domains.places.of_rows(survey.units, targets.geography.area) < 0
        in_census = np.where(is_outside, -1, survey_domains)
    planner = Planner(fitted, domains.places, wanted, in_census, seed, name, execution)
    job = Predictor(
        name=name,
        seed=seed,
        plans=planner.plans(),
        domains=domains,
        indicators=[indicator for indicator in wanted if indicator.is_additive],
        categories=census.categories,
        split=options.split,
        precision=options.precision,
        keeps_observed=census.is_linked and options.method in ("eb", "hb"),
        interval=options.interval if options.method == "hb" else "normal",
        counts_not_positive=any(i.kind in ("ge", "qsr") for i in wanted),
    )
    with single_threaded_blas():
        additive = predict_additive(job, census, _bins(fitted, census), planner.overlap, execution)
        found = [(job.indicators, additive.figures)]
        if not has_mean and additive.clamped > _NOTICEABLE_UNITS:
            wanted = [i for i in wanted if i.kind not in _NEEDS_THE_RICHEST]
        if ranked := [indicator for indicator in wanted if not indicator.is_additive]:
            simulation = Simulation.of(
                replace(job, indicators=ranked),
                units=additive.units,
                welfare=survey.welfare,
                simulations=options.simulations,
                subsample=options.subsample,
                surveys=planner.surveys,
            )
            found.append((ranked, predict_simulated(simulation, census, execution)))
    values = _arrange(additive.figures.ids, targets.indicators, found)
    table = _table(domains, additive, targets.indicators, values, survey_domains)
    remarks = [*planner.notes, *_notes(fitted, job, targets, wanted, additive, values)]
    if richer := _areas_above(survey.welfare.max(), domains, additive.figures.ids, targets, values):
        remarks.append(notes.beyond_survey(richer))
    return Result(
        summarise(table, targets, has_negative_welfare=bool(survey.welfare.min() < 0)),
        notes=tuple(remarks),
    )


def _areas_above(
    limit: float, domains: Domains, ids: Ints, targets: Targets, values: Floats
) -> list[str]:
    """Name the areas in which some domain's mean exceeds the limit."""
    is_mean = [indicator.kind == "mean" for indicator in targets.indicators]
    if not (is_above := (values[:, is_mean, 0] > limit).any(axis=1)).any():
        return []
    labels = pd.DataFrame(domains.labels(ids[is_above]))
    places = labels[list(targets.geography.path(targets.geography.area))].dropna()
    return list(dict.fromkeys(map("/".join, places.to_numpy())))


def _bins(fitted: FittedModel, census: Census) -> Bins:
    is_thin = any(len(fit.y) < _THIN_SURVEY * fit.sample.x.shape[1] for fit in fitted.fits.values())
    most = _EVERY_ROW_IF_THIN if is_thin else _ALWAYS_EVERY_ROW
    return EVERY_ROW if census.n_rows <= most else CONDENSED


def _arrange(
    ids: Ints,
    indicators: Sequence[Indicator],
    found: Sequence[tuple[Sequence[Indicator], DomainEstimates]],
) -> Floats:
    values = np.full((len(ids), len(indicators), 4), np.nan)
    for some, figures in found:
        columns = np.array([indicators.index(indicator) for indicator in some], dtype=np.int64)
        values[np.ix_(ids.searchsorted(figures.ids), columns)] = figures.values
    return values


def _table(
    domains: Domains,
    additive: Additive,
    indicators: Sequence[Indicator],
    values: Floats,
    survey_domains: Ints,
) -> pd.DataFrame:
    ids, sampled = additive.figures.ids, np.sort(survey_domains, axis=None)
    n_sample = sampled.searchsorted(ids, side="right") - sampled.searchsorted(ids)
    domain, indicator = np.divmod(np.arange(len(ids) * len(indicators)), len(indicators))
    return pd.DataFrame(
        {
            **{column: labels.take(domain) for column, labels in domains.labels(ids).items()},
            "indicator": pd.array([i.name for i in indicators], dtype="str").take(indicator),
            "line": pd.array([i.line_name for i in indicators], dtype="str").take(indicator),
            **dict(
                zip(("estimate", "mse", "lower", "upper"), values.reshape(-1, 4).T, strict=True)
            ),
            "n_sample": n_sample[domain],
            "population": additive.population[domain],
        }
    )


def _notes(
    fitted: FittedModel,
    job: Predictor,
    targets: Targets,
    wanted: Sequence[Indicator],
    additive: Additive,
    values: Floats,
) -> Iterator[Note]:
    options, has_ranked = fitted.options, len(job.indicators) < len(wanted)
    if left_out := [i.name for i in targets.indicators if i not in wanted]:
        yield notes.no_mean(left_out)
    has_gaps = np.isnan(values[additive.population > 0, :, 0].sum(axis=0))
    if names := [i.name for i in wanted if has_gaps[targets.indicators.index(i)]]:
        yield notes.undefined(names)
    if additive.clamped > _NOTICEABLE_UNITS:
        yield notes.clamped(additive.clamped, additive.units)
    if additive.not_positive > _NOTICEABLE_UNITS:
        yield notes.not_positive(additive.not_positive, additive.units)
    if options.method == "hb" and options.transform != "none":
        yield from _long_tails(targets.indicators, values)
    if options.method == "hb" and not job.keeps_observed:
        yield notes.HB_UNLINKED
    if has_ranked and options.subsample:
        yield notes.SUBSAMPLED
    if has_ranked and options.sample_in_census:
        yield notes.OVERLAP_ADDITIVE_ONLY


def _long_tails(indicators: Sequence[Indicator], values: Floats) -> Iterator[Note]:
    """Find amounts of welfare whose posterior deviation is as wide as their whole interval."""
    _, variance, lower, upper = values.transpose(2, 0, 1)
    is_amount = np.array([indicator.kind in ("mean", "quantile") for indicator in indicators])
    is_long = is_amount & (variance > (upper - lower) ** 2) & (upper > lower)
    if is_long.any():
        names = [i.name for i, found in zip(indicators, is_long.T, strict=True) if found.any()]
        yield notes.unstable_posterior(names, int(np.count_nonzero(is_long.sum(axis=1))))

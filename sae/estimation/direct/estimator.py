"""Direct estimates of every indicator in every sampled domain, with their design variances."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from sae.errors import listed
from sae.estimation.data.arrays import Floats
from sae.estimation.data.inputs import Survey
from sae.estimation.direct.design import Design, DirectOptions, SampledDomains
from sae.estimation.direct.replicated import ReplicateDesign, design_of
from sae.estimation.direct.variances import (
    NO_ESTIMATE,
    USABLE,
    linearise,
    linearised,
    outcomes,
    resampled,
    variance_status,
)
from sae.estimation.execution import stream
from sae.estimation.indicators.definitions import Indicator
from sae.estimation.pooling import over_imputations
from sae.estimation.results import Note, Result, summarise
from sae.estimation.targets import Grouping, Targets
from sae.estimation.totals import is_reported, with_unknown_groups


def estimate_direct(
    survey: Survey, targets: Targets, options: DirectOptions, *, seed: int = 0
) -> Result:
    """Return the weighted estimates, and the tables ``design_effects`` and ``single_psu_strata``.

    A variance that says nothing of the estimate's precision becomes a null ``mse``, with the
    reason in ``design_effects``. ``population`` is the sum of the persons' weights.
    """
    return over_imputations(survey, targets, partial(_of_one_imputation, options, seed))


def _of_one_imputation(
    options: DirectOptions, seed: int, survey: Survey, targets: Targets
) -> Result:
    survey = with_unknown_groups(survey, targets)
    design = design_of(survey, options.single_psu)
    single = design.single_psu_strata(survey, targets.geography)
    is_ranked = any(not indicator.is_additive for indicator in targets.indicators)
    multipliers = design.resample(stream(seed, "direct"), options.replicates * is_ranked)
    table = pd.concat(
        [
            rows
            for grouping in targets.groupings()
            for rows in _estimate(survey, design, grouping, targets.indicators, multipliers, seed)
        ],
        ignore_index=True,
    )
    table = table[is_reported(table, targets)].reset_index(drop=True)
    is_signed = survey.has_negative_welfare
    estimates = summarise(
        table, targets, has_negative_welfare=is_signed, is_population_estimated=True
    )
    labels = estimates[["level", *targets.keys, "indicator", "line", "n_sample"]]
    figures = ["n_psu", "design_effect", "effective_n", "bias_factor", "status"]
    effects = labels.join(table[[*figures, "degrees_of_freedom"]])
    tables = {"design_effects": effects, "single_psu_strata": single}
    notes = (*design.notes(), *_design_notes(survey, targets), *_notes(effects, single, targets))
    return Result(estimates, tables, notes)


def _estimate(
    survey: Survey,
    design: Design,
    grouping: Grouping,
    indicators: Sequence[Indicator],
    multipliers: np.ndarray,
    seed: int,
) -> Iterator[pd.DataFrame]:
    survey, rows = survey.parts(grouping.columns)
    design, domains = design.on(survey, rows), SampledDomains.of(survey.units, grouping.columns)
    persons = domains.total(survey.person_weight)
    shares = design.totals(domains, survey.person_weight / persons[domains.codes])
    n_sample, n_psu = np.bincount(domains.codes), (shares > 0).sum(axis=0)
    inflation, (bias_factor, freedom) = design.inflation(shares), design.precision(domains, shares)
    found = {i: linearised(survey, design, domains, i) for i in indicators if i.is_additive}
    ranked = [indicator for indicator in indicators if not indicator.is_additive]
    for line in dict.fromkeys(indicator.line for indicator in ranked):
        alike = [indicator for indicator in ranked if indicator.line == line]
        results = resampled(survey, design, domains, alike, multipliers, seed)
        found.update(zip(alike, results, strict=True))

    for indicator in indicators:
        estimate, variance, srs_variance = found[indicator]
        if isinstance(design, ReplicateDesign):
            variance = design.replicate_variance(domains, indicator, estimate, freedom)
        rate = estimate if indicator.bounds == (0, 1) else None
        if indicator.kind == "n_poor":
            rate = estimate / persons
            if survey.weight is None:  # the sample's own count would pass for the population's
                estimate = np.full(len(domains), np.nan)
        status = variance_status(estimate, variance, rate=rate, n_psu=n_psu)
        mse = np.where(status == USABLE, variance * inflation, np.nan)
        effect = mse / np.where(srs_variance > 0, srs_variance, np.nan)
        is_mean = indicator.kind in ("mean", "fgt")
        yield domains.labels.assign(
            level=grouping.level,
            indicator=indicator.name,
            line=indicator.line_name,
            estimate=estimate,
            mse=mse,
            n_sample=n_sample,
            population=persons,
            n_psu=n_psu,
            design_effect=effect,
            effective_n=n_sample / effect,
            bias_factor=np.where((n_psu > 1) & is_mean, bias_factor, np.nan),
            status=status,
            degrees_of_freedom=freedom,
        )


def _design_notes(survey: Survey, targets: Targets) -> Iterator[Note]:
    if survey.weight is None and any(i.kind == "n_poor" for i in targets.indicators):
        message = (
            "Without weights the survey has no direct estimate of n_poor, so it is left empty."
        )
        yield Note("total_needs_weights", message, "info")
    if survey.psu is None:
        return
    areas = SampledDomains.of(survey.units, targets.geography.path(targets.geography.area))
    n_areas = np.bincount(np.unique(survey.psu * len(areas) + areas.codes) // len(areas))
    if np.median(n_areas[n_areas > 0]) > 2:
        yield Note(
            "psus_span_areas",
            "Most PSUs lie in three areas or more. If their numbers start again in each area, "
            "the variances are wrong: list the PSU in `levels`, or give each a code of its own.",
        )


def _notes(effects: pd.DataFrame, single: pd.DataFrame, targets: Targets) -> Iterator[Note]:
    area = targets.geography.area
    path = list(targets.geography.path(area))
    if len(single):
        places = dict.fromkeys(map("/".join, single[path].to_numpy()))
        yield Note(
            "single_psu_strata",
            f"{single['stratum_number'].nunique():,} strata have only one PSU, in "
            f"{listed(places)}. The rule {single['rule'].iloc[0]!r} gives their variance; "
            "no estimate is changed.",
        )
    unusable = effects[(effects["level"] == area) & ~effects["status"].isin([USABLE, NO_ESTIMATE])]
    unusable = unusable[unusable[list(targets.by)].isna().all(axis=1)]
    if places := dict.fromkeys(map("/".join, unusable[path].to_numpy())):
        yield Note(
            "unusable_variances",
            f"{len(places):,} areas have a direct estimate without a usable variance, and so no "
            f"MSE: {listed(places)}. The table of design effects gives the reasons.",
            "info",
        )


def sampling_correlation(
    survey: Survey, columns: tuple[str, ...], indicators: Sequence[Indicator], rule: DirectOptions
) -> Floats:
    """Return the correlation of additive indicators' sampling errors, pooled over domains.

    A domain's own would be singular wherever it has no more PSUs than there are indicators.
    """
    design, domains = design_of(survey, rule.single_psu), SampledDomains.of(survey.units, columns)
    n_psu = (design.totals(domains, survey.person_weight) > 0).sum(axis=0)
    scores = [linearise(survey, domains, outcomes(survey, i))[1] for i in indicators]
    totals = [design.errors(domains, score) for score in scores]
    weights = n_psu * (n_psu - 1)  # brings each to one PSU's scale, times its degrees of freedom
    pooled = np.array([[design.covariance(a, b) @ weights for a in totals] for b in totals])
    scale = np.sqrt(np.diag(pooled))
    correlation = pooled / np.maximum(np.outer(scale, scale), np.finfo(float).tiny)
    np.fill_diagonal(correlation, 1.0)
    return correlation

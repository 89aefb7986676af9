"""The survey, the targets and the direct estimates, as the procedure takes them."""

from functools import partial

import numpy as np
import pandas as pd

from sae.errors import InputError, listed
from sae.estimation.data.grouping import place_names
from sae.estimation.data.inputs import DirectEstimates, Survey
from sae.estimation.data.replicates import factor_columns
from sae.estimation.data.survey_forms import completed
from sae.estimation.direct.estimator import estimate_direct
from sae.estimation.direct.variances import USABLE, check_direct, variance_status
from sae.estimation.indicators.definitions import (
    Line,
    is_rate,
    modelled,
    parse_indicator,
)
from sae.estimation.indicators.measures import resolve_lines
from sae.estimation.results import Result, summarise
from sae.estimation.targets import Targets
from sae.pipeline.data.design_codes import strata_and_psus
from sae.pipeline.data.poor_counts import with_census_counts
from sae.pipeline.job import Job
from sae.spec.specification import targets_of


def model_survey(job: Job) -> Survey:
    """Return the rows that unit-level models are fitted to."""
    return job.once("model survey", lambda: _survey(job, "_position is not null"))


def direct_survey(job: Job) -> Survey:
    """Return every row with welfare, a weight and a place, whatever its covariates."""
    return job.once("direct survey", lambda: _survey(job, "true"))


def _survey(job: Job, condition: str) -> Survey:
    design = job.settings.survey
    assert design is not None
    units = job.warehouse.frame(f"from design.survey where {condition} order by _row")
    factors = units[factor_columns(list(units.columns))]
    units = units.drop(columns=factors.columns)
    strata, psu = strata_and_psus(job, units)
    survey = Survey(
        units,
        welfare=units["_welfare"].to_numpy(),
        size=units["_size"].to_numpy(),
        weight=units["_weight"].to_numpy() if design.weight else None,
        strata=strata,
        psu=psu,
    )
    imputed, members = (
        job.warehouse.frame(f"from harmonised.{name}").set_index("_row")
        if job.warehouse.has("harmonised", name)
        else None
        for name in ("imputations", "survey_members")
    )
    by_number = () if imputed is None else imputed.groupby("_imputation")
    imputations = [rows.drop(columns="_imputation") for _, rows in by_number]
    replicates = None if design.replicate_weights is None else (factors, design.replicate_weights)
    return completed(survey, pd.Index(units["_row"]), imputations, members, replicates)


def poverty_lines(job: Job) -> list[Line]:
    specs = job.settings.indicators.lines
    if job.settings.survey is None:
        return [Line(name, spec.value) for name, spec in specs.items()]
    return job.once("lines", lambda: resolve_lines(specs, direct_survey(job)))


def targets(job: Job) -> Targets:
    asked, geography = job.settings.indicators, job.settings.geography
    if job.settings.survey is None and not asked.lines:  # published estimates need no line
        indicators = tuple(map(parse_indicator, dict.fromkeys(asked.names)))
        return Targets(geography.hierarchy, geography.reported, indicators, asked.by)
    return targets_of(job.settings, poverty_lines(job), job.own_functions())


def direct_estimates(job: Job, asked: Targets) -> Result:
    """Return the direct estimates: computed from the survey, or taken as published."""
    compute = _published if job.settings.survey is None else _direct
    return job.once(("direct", asked), lambda: compute(job, asked))


def _direct(job: Job, targets: Targets) -> Result:
    settings = job.settings
    survey = direct_survey(job)
    estimate = partial(estimate_direct, survey, options=settings.variances, seed=settings.seed)
    result = with_census_counts(job, targets, estimate)
    single = result.tables["single_psu_strata"]
    examples = np.unique(0 if survey.strata is None else survey.strata, return_index=True)[1]
    codes = survey.units["_strata"].iloc[examples].astype("str")
    single.insert(0, "stratum", codes.array.take(single.pop("stratum_number") - 1))
    return result


def _published(job: Job, targets: Targets) -> Result:
    geography = targets.geography
    keys = [*geography.path(geography.area), *targets.by]
    rows = job.warehouse.frame("from design.direct order by _row")
    labels = rows[keys].astype("str")
    if (repeats := labels.duplicated().to_numpy()).any():
        raise InputError(
            f"[direct] has several rows for {listed(dict.fromkeys(place_names(labels, repeats)))}. "
            "Keep one for each area, or list the column that tells them apart in `indicators.by`."
        )
    estimate, variance, n_sample = (
        rows[column].to_numpy(np.float64, na_value=np.nan)
        for column in ("_estimate", "_variance", "_n_sample")
    )
    source = modelled(targets.indicators[0])
    check_direct(DirectEstimates.of(estimate, variance=variance, n_sample=n_sample), source, labels)
    status = variance_status(estimate, variance, rate=estimate if is_rate(source) else None)
    table = labels.assign(
        level=geography.area,
        indicator=source.name,
        line=source.line_name,
        estimate=estimate,
        mse=np.where(status == USABLE, variance, np.nan),
        n_sample=pd.array(n_sample.round(), dtype="Int64"),
        # The design is unknown, so each unit counts as a PSU, as in a survey without `psu`.
        degrees_of_freedom=np.where(n_sample.round() > 1, n_sample.round() - 1, np.nan),
    )
    is_signed = bool((estimate < 0).any())
    estimates = summarise(table, targets, has_negative_welfare=is_signed)
    effects = estimates[["level", *targets.keys, "indicator", "line", "n_sample"]]
    effects = effects.assign(status=pd.array(status, "str")).join(table["degrees_of_freedom"])
    return Result(estimates, {"design_effects": effects})

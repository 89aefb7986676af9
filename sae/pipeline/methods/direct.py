"""Direct estimates in the pipeline: computed from the survey, or taken as published."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sae.errors import InputError, listed
from sae.estimation.data.grouping import place_names
from sae.estimation.data.inputs import DirectEstimates
from sae.estimation.direct.estimator import estimate_direct
from sae.estimation.direct.variances import USABLE, variance_status
from sae.estimation.indicators.definitions import is_rate, modelled
from sae.estimation.methods.fay_herriot.response import check_direct
from sae.estimation.results import Result, summarise
from sae.estimation.targets import Targets
from sae.pipeline import model_inputs
from sae.pipeline.job import Job
from sae.pipeline.methods import record
from sae.pipeline.settings.schema import DIRECT


def estimate(job: Job) -> None:
    if job.settings.survey is None:
        area_path, by = job.settings.geography.area_path, job.settings.indicators.by
        job.warehouse.run("area/published", area_path=area_path, by=by)
    result = _direct(job, model_inputs.targets(job))
    record(job, DIRECT, {"estimates": result.estimates, **result.tables}, result.notes)
    lines = [(line.name, line.value, line.column) for line in model_inputs.poverty_lines(job)]
    table = pd.DataFrame(lines, columns=["line", "value", "line_column"])
    job.warehouse.store("results.lines", table.astype({"value": float}))


def direct_estimates(job: Job) -> pd.DataFrame:
    """Return the direct estimates with their design effects, and the rate behind any n_poor."""
    return job.once("direct estimates", lambda: _stored(job))


def _stored(job: Job) -> pd.DataFrame:
    targets = model_inputs.targets(job)
    keys = ["level", *targets.keys, "indicator", "line"]
    estimates, effects = (
        job.warehouse.frame(f"from model.{table} where model = ?", [DIRECT])
        for table in ("estimates", "design_effects")
    )
    lacking = {modelled(indicator) for indicator in targets.indicators} - {*targets.indicators}
    if lacking:
        rates = _direct(job, replace(targets, indicators=tuple(lacking)))
        estimates = pd.concat([estimates, rates.estimates])
        effects = pd.concat([effects, rates.tables["design_effects"]])
    as_text = dict.fromkeys(keys, "str")
    effects = effects.reindex(columns=[*keys, "n_psu", "bias_factor"]).astype(as_text)
    return estimates.astype(as_text).merge(effects, how="left", on=keys)


def _direct(job: Job, targets: Targets) -> Result:
    settings = job.settings
    if settings.survey is None:
        return _published(job, targets)
    survey = model_inputs.direct_survey(job)
    result = estimate_direct(survey, targets, settings.variances, seed=settings.seed)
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
    )
    is_signed = bool((estimate < 0).any())
    estimates = summarise(table, targets, has_negative_welfare=is_signed)
    effects = estimates[["level", *targets.keys, "indicator", "line", "n_sample"]]
    return Result(estimates, {"design_effects": effects.assign(status=pd.array(status, "str"))})

"""Fay-Herriot models in the pipeline."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from sae.errors import InputError, listed
from sae.estimation.data.arrays import Floats
from sae.estimation.data.grouping import place_names, rank_rows
from sae.estimation.data.inputs import Areas, DirectEstimates
from sae.estimation.data.terms import Term
from sae.estimation.direct.estimator import sampling_correlation
from sae.estimation.indicators.definitions import Indicator, modelled
from sae.estimation.methods.fay_herriot.estimator import estimate_fay_herriot
from sae.estimation.results import Result, idle_keys_note
from sae.pipeline import model_inputs
from sae.pipeline.covariates import Covariate, catalogue, require_known, withheld
from sae.pipeline.job import Job
from sae.pipeline.methods import neighbours, record
from sae.pipeline.methods.direct import direct_estimates
from sae.pipeline.settings.models import AreaModelSettings
from sae.pipeline.warehouse.templates import identifier, identifiers

_OF_SELECTION = ("selection", "lasso_path")


def select(job: Job, name: str) -> None:
    _build_covariates(job, _model(job, name))
    if _model(job, name).neighbours is not None:
        neighbours.store_links(job, name, _model(job, name))
    tables = _result(job, name).tables
    record(job, name, {key: tables[key] for key in _OF_SELECTION})
    reasons = withheld(job)
    refused = [
        (term, False, f"withheld by the audit: {reasons[column]}")
        for term, column in _candidates(job, name).items()
        if column in reasons
    ]
    if refused:
        record(job, name, {"selection": pd.DataFrame(refused, columns=["term", "kept", "reason"])})


def fit(job: Job, name: str) -> None:
    tables = _result(job, name).tables
    record(job, name, {key: table for key, table in tables.items() if key not in _OF_SELECTION})


def predict(job: Job, name: str) -> None:
    model, result = _model(job, name), _result(job, name)
    idle = [] if model.weighted is None else [idle_keys_note(["weighted"], model.method)]
    record(job, name, {"estimates": result.estimates}, (*idle, *result.notes))


def _model(job: Job, name: str) -> AreaModelSettings:
    model = job.settings.models[name]
    assert isinstance(model, AreaModelSettings)
    return model


def _result(job: Job, name: str) -> Result:
    """Estimate once for all three stages, since predicting costs little beyond the fit."""
    settings = job.settings
    return job.once(
        ("fay_herriot", name),
        lambda: estimate_fay_herriot(
            _areas(job, name),
            model_inputs.targets(job),
            _model(job, name),
            settings.selection,
            seed=settings.seed,
            name=name,
        ),
    )


def _of_areas(job: Job) -> list[Covariate]:
    """Return the covariates that have one value in each area."""
    return [c for c in catalogue(job) if c.level in job.settings.geography.area_path]


def _area_means(job: Job) -> list[Covariate]:
    area = job.settings.geography.area
    return [c for c in _of_areas(job) if c.kind == "census_mean" and c.level == area]


def _build_covariates(job: Job, model: AreaModelSettings) -> None:
    geography, warehouse = job.settings.geography, job.warehouse
    path = geography.area_path
    if not warehouse.has("design", "areas"):
        paths = {level: geography.hierarchy.path(level) for level in path}
        warehouse.run("area/areas", area_path=path, paths=paths, covariates=_of_areas(job))
    if model.time is not None and not warehouse.has("design", f"areas_by_{model.time}"):
        warehouse.run("area/periods", area_path=path, time=model.time, means=_area_means(job))


def _candidates(job: Job, name: str) -> dict[str, str]:
    """Return each candidate's column in `design.areas`, by the name of its term.

    A covariate of the pipeline file stands for its mean in the area, and keeps its name.
    """
    covariates, means = _of_areas(job), _area_means(job)
    own, forced = _model(job, name).covariates, job.settings.selection.force
    known = [*(c.name for c in covariates), *(c.source for c in means)]
    require_known(own or (), known, f"models.{name}.covariates")
    if own is None:
        offered = [c for c in covariates if c in means or c.is_offered]
    else:
        offered = [c for c in means if c.source in own]
    # A column's first category is the base that the others are compared with.
    bases = {(c.level, c.source): c for c in reversed(offered) if c.category is not None}
    found = {
        Term(c.source, c.category).name if c in means else c.name: c.name
        for c in offered
        if c not in bases.values()
    }
    return found | {c.name: c.name for c in covariates if c.name in (own or forced)}


def _areas(job: Job, name: str) -> Areas:
    settings, model = job.settings, _model(job, name)
    geography, by = settings.geography, list(settings.indicators.by)
    path = list(geography.area_path)
    direct = _area_estimates(job)
    rows = _populations(job, [*path, *by])
    # Published estimates need not cover every cut, such as all periods together.
    rows = rows[_cuts(rows, by).isin(_cuts(direct, by))]
    if model.time is not None:
        rows = rows[rows[model.time].notna()]
    if rows.empty:
        raise InputError("No area has a direct estimate. Check the codes and `indicators.by`.")
    rows = rows.iloc[np.argsort(rank_rows(rows, [*path, *by]))].reset_index(drop=True)
    labels = rows[[*path, *by]]

    refused = withheld(job)
    candidates = {term: c for term, c in _candidates(job, name).items() if c not in refused}
    values = _joined(labels, job.warehouse.frame("from design.areas"), path)
    if model.time is not None:
        by_period = job.warehouse.frame(f"from design.{identifier(f'areas_by_{model.time}')}")
        changing = _joined(labels, by_period, [*path, model.time])
        values[list(changing)] = changing
    covariates = pd.DataFrame(
        {term: values[column].astype(np.float64) for term, column in candidates.items()},
        index=labels.index,
    )
    if model.split is not None and model.split not in labels:
        covariates[model.split] = _split_values(job, labels, model.split)
    indicators = list(dict.fromkeys(map(modelled, model_inputs.targets(job).indicators)))
    return Areas(
        labels,
        covariates,
        [Term(term, is_context=True) for term in candidates],
        rows["population"].to_numpy(),
        {indicator: _aligned(labels, direct, indicator) for indicator in indicators},
        None
        if model.neighbours is None
        else neighbours.matrix(job, name, labels[path].drop_duplicates()),
        _correlations(job, indicators, len(labels)) if model.multivariate else {},
    )


def _area_estimates(job: Job) -> pd.DataFrame:
    direct = direct_estimates(job)
    return direct[direct["level"] == job.settings.geography.area]


def _populations(job: Job, keys: list[str]) -> pd.DataFrame:
    query = f"select {identifiers(keys)}, population from design.domains where level = ?"
    rows = job.warehouse.frame(query, [job.settings.geography.area])
    return rows.astype(dict.fromkeys(keys, "str"))


def _cuts(table: pd.DataFrame, by: list[str]) -> pd.Series:
    """Number the ways in which rows fill the `by` columns."""
    return pd.Series(table[by].notna().to_numpy() @ (1 << np.arange(len(by))), table.index)


def _joined(labels: pd.DataFrame, table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return labels[keys].merge(table.astype(dict.fromkeys(keys, "str")), how="left", on=keys)


def _aligned(labels: pd.DataFrame, direct: pd.DataFrame, indicator: Indicator) -> DirectEstimates:
    is_line = direct["line"].fillna("") == (indicator.line_name or "")
    found = _joined(labels, direct[(direct["indicator"] == indicator.name) & is_line], list(labels))
    estimate, variance, n_sample, n_psu, bias_factor = (
        found[column].to_numpy(np.float64, na_value=np.nan)
        for column in ("estimate", "mse", "n_sample", "n_psu", "bias_factor")
    )
    return DirectEstimates.of(
        estimate, variance=variance, n_sample=n_sample, n_psu=n_psu, bias_factor=bias_factor
    )


def _split_values(job: Job, labels: pd.DataFrame, split: str) -> pd.Series:
    path = list(job.settings.geography.area_path)
    found = job.warehouse.frame(
        f"select distinct {identifiers([*path, split])} from design.population "
        "where _place is not null order by all"
    )
    if (faulty := (found.duplicated(path) | found[split].isna()).to_numpy()).any():
        places = dict.fromkeys(place_names(found[path], faulty))
        raise InputError(
            f"`split` needs one value of {split!r} in each area, unlike in {listed(places)}. "
            "To model the categories within areas, list the column in `indicators.by`."
        )
    return _joined(labels, found, path)[split]


def _correlations(
    job: Job, indicators: Sequence[Indicator], n_rows: int
) -> dict[tuple[Indicator, Indicator], Floats]:
    settings, survey = job.settings, model_inputs.direct_survey(job)
    pooled = sampling_correlation(
        survey, settings.geography.area_path, indicators, settings.variances
    )
    pairs = combinations(enumerate(indicators), 2)
    return {(first, second): np.full(n_rows, pooled[i, j]) for (i, first), (j, second) in pairs}

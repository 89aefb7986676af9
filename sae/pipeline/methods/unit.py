"""Unit-level models in the pipeline: CensusEB, EB, ELL and HB."""

import pandas as pd

from sae.estimation.data.terms import Term
from sae.estimation.nested_error import method as estimator
from sae.estimation.results import Note
from sae.pipeline import model_inputs
from sae.pipeline.covariates import unit_candidates, withheld
from sae.pipeline.job import Job
from sae.pipeline.methods import record
from sae.pipeline.model_census import model_census


def select(job: Job, name: str) -> None:
    settings, survey = job.settings, model_inputs.model_survey(job)
    selected = estimator.select_unit_terms(
        survey,
        unit_candidates(job, name, survey.units),
        settings.unit_models[name],
        settings.selection,
        settings.geography.hierarchy,
        seed=settings.seed,
    )
    record(job, name, selected.tables, selected.notes)
    model = settings.unit_models[name]
    refused = [
        (covariate, False, f"withheld by the audit: {reason}")
        for covariate, reason in withheld(job).items()
        if not model.unit_context and covariate in (model.covariates or settings.covariates.names)
    ]
    record(job, name, {"selection": pd.DataFrame(refused, columns=["term", "kept", "reason"])})


def fit(job: Job, name: str) -> None:
    fitted = _fitted(job, name)
    source_rows = model_inputs.model_survey(job).units["_row"].to_numpy()
    tables = {
        table_name: table.assign(survey_row=source_rows[table["survey_row"]])
        if "survey_row" in table
        else table
        for table_name, table in fitted.tables.items()
    }
    record(job, name, tables, (*fitted.notes, *_size_notes(job)))


def _size_notes(job: Job) -> list[Note]:
    survey, census = job.settings.survey, job.settings.census
    if survey is None or (survey.size is None) == (census.size is None):
        return []
    persons, rows = ("model", "direct") if census.size else ("direct", "model")
    message = (
        f"Only one file has a `size`, so the {persons} estimates count persons and the {rows} "
        "estimates count rows. Unless those rows are persons, set `size` for both files."
    )
    return [Note("size_in_one_file", message)]


def predict(job: Job, name: str) -> None:
    result = estimator.predict(
        _fitted(job, name),
        model_census(job),
        model_inputs.targets(job),
        seed=job.settings.seed,
        name=name,
        execution=job.execution,
    )
    record(job, name, {"estimates": result.estimates, **result.tables}, result.notes)


def _fitted(job: Job, name: str) -> estimator.FittedModel:
    settings = job.settings
    return job.once(
        ("fitted", name),
        lambda: estimator.fit_unit_model(
            model_inputs.model_survey(job),
            _selected_terms(job, name),
            settings.unit_models[name],
            settings.geography.hierarchy,
        ),
    )


def _selected_terms(job: Job, name: str) -> dict[str | None, list[Term]]:
    candidates = unit_candidates(job, name, model_inputs.model_survey(job).units)
    kept = set(
        job.warehouse.rows(
            "select split, term from model.selection where model = ? and kept", [name]
        )
    )
    splits = {None, *(split for split, _ in kept)}
    return {split: [term for term in candidates if (split, term.name) in kept] for split in splits}

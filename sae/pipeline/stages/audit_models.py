"""Judges the fitted models, before the census is spent on them."""

from sae.pipeline.audit.judging import Audit
from sae.pipeline.covariates import catalogue
from sae.pipeline.job import Job

_TABLES = ("parameters", "selection", "residuals", "effects", "shrinkage")
_TAGS = ("split", "indicator", "line", "part")  # the columns that tell a model's fits apart


def run(job: Job) -> None:
    if job.settings.models:
        _measure_fits(job)
        _measure_extrapolation(job)
    Audit(job, "models").conclude()


def _measure_fits(job: Job) -> None:
    warehouse = job.warehouse
    columns = {t: warehouse.columns(f"model.{t}") for t in _TABLES if warehouse.has("model", t)}
    tags = {table: [tag for tag in _TAGS if tag in found] for table, found in columns.items()}
    warehouse.run("audit/models/normality", tags=tags)
    geography = job.settings.geography
    warehouse.run(
        "audit/models/influence", tags=tags, levels=geography.levels, area_path=geography.area_path
    )
    warehouse.run("audit/models/model_diagnostics", tags=tags)


def _measure_extrapolation(job: Job) -> None:
    models = list(job.settings.unit_models)
    query = "select term from model.coefficients where model in ?"
    fitted = {term for (term,) in job.warehouse.rows(query, [models])}
    terms = [covariate for covariate in catalogue(job) if covariate.name in fitted]
    has_areas = job.warehouse.has("model", "extrapolation")
    if terms or has_areas:
        job.warehouse.run(
            "audit/models/extrapolation", terms=terms, models=models, has_areas=has_areas
        )

"""Chooses each model's terms."""

from sae.pipeline.covariates import catalogue, require_known
from sae.pipeline.job import Job
from sae.pipeline.methods import for_each_model


def run(job: Job) -> None:
    covariates = catalogue(job)
    categories = [f"{c.source}={c.category}" for c in covariates if c.category is not None]
    known = [*(covariate.name for covariate in covariates), *categories]
    require_known(job.settings.selection.force, known, "selection.force")
    for_each_model(job, "select")

"""Chooses each model's terms."""

from sae.pipeline.covariates import catalogue, require_known
from sae.pipeline.job import Job, stage
from sae.pipeline.methods import MODEL_SETTINGS, for_each_model


@stage("select", settings=MODEL_SETTINGS)
def run(job: Job) -> None:
    covariates = catalogue(job)
    categories = [f"{c.source}={c.category}" for c in covariates if c.category is not None]
    known = [*(covariate.name for covariate in covariates), *categories]
    require_known(job.settings.selection.force, known, "selection.force")
    for_each_model(job, "select")

"""Fits each model to the survey, and keeps its coefficients and diagnostics."""

from sae.pipeline.job import Job, stage
from sae.pipeline.methods import MODEL_SETTINGS, for_each_model


@stage("fit", settings=MODEL_SETTINGS)
def run(job: Job) -> None:
    for_each_model(job, "fit")

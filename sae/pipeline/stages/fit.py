"""Fits each model to the survey, and keeps its coefficients and diagnostics."""

from sae.pipeline.job import Job
from sae.pipeline.methods import for_each_model


def run(job: Job) -> None:
    for_each_model(job, "fit")

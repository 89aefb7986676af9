"""Turns each fitted model and the census into estimates with their errors."""

from sae.pipeline.job import Job
from sae.pipeline.methods import for_each_model


def run(job: Job) -> None:
    for_each_model(job, "predict")

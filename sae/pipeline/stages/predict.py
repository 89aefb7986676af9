"""Turns each fitted model and the census into estimates with their errors."""

from sae.pipeline.job import Job, stage
from sae.pipeline.methods import MODEL_SETTINGS, for_each_model


@stage("predict", settings=MODEL_SETTINGS)
def run(job: Job) -> None:
    for_each_model(job, "predict")

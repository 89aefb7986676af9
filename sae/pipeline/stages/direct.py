"""Estimates from the survey alone, which area-level models and benchmarks start from."""

from sae.pipeline.job import Job
from sae.pipeline.methods import direct


def run(job: Job) -> None:
    direct.estimate(job)

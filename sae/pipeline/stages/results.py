"""Gathers every model's estimates in one table, with populations and quality flags."""

from sae.pipeline.job import Job


def run(job: Job) -> None:
    keys = (*job.settings.geography.levels, *job.settings.indicators.by)
    job.warehouse.run("results/modelled")
    job.warehouse.run("results/estimates", keys=keys, rules=job.settings.quality)

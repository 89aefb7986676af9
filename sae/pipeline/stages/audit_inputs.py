"""Judges the harmonised inputs, and sets aside the rows that cannot be used."""

from sae.pipeline.job import Job


def run(job: Job) -> None:
    job.warehouse.run("audit/withheld")
    job.warehouse.run("audit/excluded_rows")

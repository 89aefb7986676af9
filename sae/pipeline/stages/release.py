"""Writes the files that leave the office: aggregates only, with suppression applied."""

from sae.pipeline.job import Job
from sae.pipeline.templates import literal


def run(job: Job) -> None:
    keys = (*job.settings.geography.levels, *job.settings.indicators.by)
    job.warehouse.run("results/release", keys=keys)
    folder = job.folder / "release"
    folder.mkdir(exist_ok=True)
    for name in ("estimates.csv", "estimates.parquet"):
        job.warehouse.connection.execute(f"copy results.release to {literal(str(folder / name))}")

"""Copies the input files into `raw`, as they are."""

from sae.pipeline.job import Job
from sae.readers.source import open_source


def run(job: Job) -> None:
    for name, settings in (("survey", job.settings.survey), ("census", job.settings.census)):
        if settings is not None:
            source = open_source(settings.path, settings, scratch=job.scratch)
            source.load(job.warehouse.connection, f"raw.{name}", source.columns)

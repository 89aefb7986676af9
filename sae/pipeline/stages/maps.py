"""Prepares what maps need beside the estimates: light boundaries and the places' names."""

from sae.pipeline.job import Job


def run(job: Job) -> None:
    warehouse, geography = job.warehouse, job.settings.geography
    warehouse.connection.execute("create schema if not exists report")
    if warehouse.has("harmonised", "boundaries"):
        from sae.report.shapes import prepare_shapes

        boundaries = warehouse.frame("from harmonised.boundaries")
        levels = [level for level in geography.reported if level in boundaries]
        paths = {level: geography.hierarchy.path(level) for level in levels}
        if paths and boundaries["is_matched"].any():
            warehouse.store("report.shapes", prepare_shapes(boundaries, paths))
    if (names := job.settings.place_names) is not None:
        from sae.pipeline.place_names import place_names

        if len(found := place_names(job, names)):
            warehouse.store("report.names", found)

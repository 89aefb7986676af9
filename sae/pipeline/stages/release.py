"""Writes the tables that leave the office: aggregates only, with suppression applied."""

from sae.pipeline.delivery.sdmx import write_sdmx
from sae.pipeline.job import Job
from sae.pipeline.warehouse.templates import literal


def run(job: Job) -> None:
    warehouse = job.warehouse
    keys = (*job.settings.geography.levels, *job.settings.indicators.by)
    warehouse.run("results/release", keys=keys)
    folder = job.folder / "release"
    folder.mkdir(exist_ok=True)
    queries = {
        "estimates.parquet": "from results.release",
        "estimates.csv": warehouse.templates.render("results/spreadsheet_text", keys=keys),
    }
    for name, query in queries.items():
        warehouse.connection.execute(f"copy ({query}\n) to {literal(str(folder / name))}")
    write_sdmx(warehouse.frame("from results.release"), job.settings, folder)

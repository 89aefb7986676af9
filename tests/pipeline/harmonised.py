"""Runs only the read and harmonise stages, on the small country or on files given as text."""

import tomli_w

from sae.estimation.execution import Execution
from sae.pipeline.job import Job
from sae.pipeline.own_sql import templates_for
from sae.pipeline.settings.loading import load_settings
from sae.pipeline.stages import harmonise, read
from sae.pipeline.warehouse.connection import Warehouse
from tests.pipeline.tiny import merged

SETTINGS = {
    "survey": {"path": "survey.csv", "welfare": "income"},
    "census": {"path": "census.csv"},
    "geography": {"levels": ["mun"], "area": "mun"},
    "indicators": {"lines": {"national": 2000}},
    "models": {"main": {"method": "census_eb", "transform": "log", "replicates": 5}},
}


def write_files(folder, files=(), **changes):
    """Write files by name, rows separated by `|`, and a pipeline file; return its path."""
    for name, content in dict(files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        rows = content.replace("|", "\n") if name.endswith(".csv") else content
        (folder / name).write_text(rows + "\n", encoding="utf-8")
    path = folder / "pipeline.toml"
    path.write_text(tomli_w.dumps(merged(SETTINGS, changes)), encoding="utf-8")
    return path


def harmonised(folder, files=(), **changes):
    """Return a warehouse in memory, as the harmonise stage leaves it."""
    path = write_files(folder, files, **changes)
    settings = load_settings(path)
    warehouse = Warehouse(":memory:", templates_for(settings))
    warehouse.configure(threads=1)
    warehouse.run("audit/checks")
    job = Job(settings, path, folder, folder / "scratch", warehouse, Execution(1))
    read.run(job)
    harmonise.run(job)
    return warehouse


def column(warehouse, side, name):
    return warehouse.frame(f"from harmonised.{side} order by _row")[name].tolist()


def remarks(warehouse):
    return dict(warehouse.rows("select name, string_agg(detail) from audit.checks group by name"))

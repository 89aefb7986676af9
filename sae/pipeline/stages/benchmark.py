"""Makes the estimates of the models that ask for it add up to figures at a higher level."""

from dataclasses import replace

import pandas as pd

from sae.errors import InputError, listed
from sae.estimation.benchmarking.estimator import (
    benchmark_estimates,
    figure_keys,
    usable_figures,
    with_lines,
)
from sae.estimation.targets import Geography, Targets
from sae.pipeline import model_inputs
from sae.pipeline.job import Job, stage
from sae.pipeline.methods import MODEL_SETTINGS, blaming, record
from sae.pipeline.methods.direct import direct_estimates
from sae.pipeline.settings.models import BENCHMARKED
from sae.pipeline.settings.side_files import BenchmarkSettings


@stage("benchmark", settings=MODEL_SETTINGS)
def run(job: Job) -> None:
    job.warehouse.run("area/benchmarked")
    for name, model in job.settings.models.items():
        if model.benchmark is not None:
            with blaming(name):
                _benchmark(job, name, model.benchmark)


def _benchmark(job: Job, name: str, settings: BenchmarkSettings) -> None:
    targets = model_inputs.targets(job)
    if targets.geography.area not in targets.report:
        targets = replace(
            targets, geography=Geography(targets.geography.levels, targets.report[-1])
        )
    labels = ["level", *targets.keys, "indicator", "line"]
    estimates = job.warehouse.frame("from model.estimates where model = ? order by all", [name])
    estimates = estimates.astype(dict.fromkeys(labels, "str"))
    keys = figure_keys(estimates, targets.keys, settings.level)
    places = estimates.loc[estimates["level"] == settings.level, keys].drop_duplicates()
    if settings.path is None:
        others = tuple(column for column in targets.by if column not in keys)
        figures = usable_figures(direct_estimates(job), settings.level, others)
        # The survey may have places that the census lacks.
        figures = figures.merge(places) if keys else figures
    else:
        figures = _from_file(job, name, settings, targets)
        if lacking := [key for key in keys if figures[key].isna().any()]:
            raise InputError(f"{settings.path}: every figure needs its {listed(lacking)}.")
    result = benchmark_estimates(estimates, figures, targets, settings)
    record(job, BENCHMARKED.format(name), {"benchmarked_estimates": result.estimates})
    record(job, name, {"benchmark_factors": result.tables["factors"]}, result.notes)


def _from_file(job: Job, name: str, settings: BenchmarkSettings, targets: Targets) -> pd.DataFrame:
    figures = job.warehouse.frame("from harmonised.benchmarks where model = ?", [name])
    names = {indicator.name for indicator in targets.indicators}
    only = names.pop() if len(names) == 1 else None
    defaults = {"indicator": settings.indicator or only, "line": settings.line}
    figures = figures.astype(dict.fromkeys(defaults, "str"))
    return with_lines(figures.fillna({k: v for k, v in defaults.items() if v}), targets.indicators)

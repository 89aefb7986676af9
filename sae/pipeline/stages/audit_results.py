"""Judges the estimates. Nothing is released unless they are possible."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from sae.estimation.indicators import Indicator, parse_indicator
from sae.estimation.targets import NATIONAL
from sae.pipeline.audit.judging import Audit
from sae.pipeline.job import Job
from sae.pipeline.settings.models import BENCHMARKED, AreaModelSettings


def run(job: Job) -> None:
    indicators = [parse_indicator(name) for name in dict.fromkeys(job.settings.indicators.names)]
    _measure_faults(job, indicators)
    if job.settings.models:
        _measure_sums(job, indicators)
        _compare_with_direct(job)
    Audit(job, "results").conclude()


def _measure_faults(job: Job, indicators: Sequence[Indicator]) -> None:
    settings = job.settings
    is_signed = job.warehouse.value(
        "select coalesce(min(_welfare) < 0, false) from design.survey"
        if settings.survey
        else "select coalesce(min(_estimate) < 0, false) from design.direct"
    )
    # Negative welfare can carry all but a count of the poor beyond its usual range.
    bounded = [i for i in indicators if not is_signed or i.name in ("fgt0", "n_poor")]
    ranges = {i.name: [b if math.isfinite(b) else None for b in i.bounds] for i in bounded}
    _run(job, "domains", ranges=ranges)
    posterior = [name for name, model in settings.unit_models.items() if model.method == "hb"]
    _run(job, "estimates", posterior=[*posterior, *map(BENCHMARKED.format, posterior)])
    rising = sorted((i for i in indicators if i.kind == "quantile"), key=lambda i: i.order)
    falling = sorted((i for i in indicators if i.kind == "fgt"), key=lambda i: -i.order)
    if pairs := [(a.name, b.name) for chain in (rising, falling) for a, b in pairwise(chain)]:
        _run(job, "indicator_order", pairs=pairs)


def _measure_sums(job: Job, indicators: Sequence[Indicator]) -> None:
    geography = job.settings.geography
    steps = [
        (parent, geography.hierarchy.path(parent), child)
        for parent, child in pairwise((NATIONAL, *geography.reported))
    ]
    if steps and (additive := [i.name for i in indicators if i.is_additive]):
        _run(job, "adding_up", steps=steps, additive=additive)


def _compare_with_direct(job: Job) -> None:
    settings = job.settings
    _run(job, "pairs", has_survey=settings.survey is not None)
    _run(job, "totals", keeps_unmatched=settings.geography.unmatched == "fit_only")
    periods = [m.time for m in settings.models.values() if isinstance(m, AreaModelSettings)]
    _run(job, "compared_areas", periods=periods)
    _run(job, "against_direct")


def _run(job: Job, file: str, **names: Any) -> None:
    geography, by = job.settings.geography, job.settings.indicators.by
    job.warehouse.run(
        f"audit/results/{file}",
        keys=(*geography.levels, *by),
        by=by,
        area=geography.area,
        area_path=geography.area_path,
        **names,
    )

"""The survey and the targets as the estimators take them."""

import importlib
import sys

from sae.errors import SettingsError
from sae.estimation.data.grouping import rank_rows
from sae.estimation.data.inputs import Survey
from sae.estimation.indicators.definitions import (
    Line,
    UserFunction,
    build_indicators,
    parse_indicator,
)
from sae.estimation.indicators.measures import resolve_lines
from sae.estimation.targets import Targets
from sae.pipeline.job import Job


def model_survey(job: Job) -> Survey:
    """Return the rows that unit-level models are fitted to."""
    return job.once("model survey", lambda: _survey(job, "_position is not null"))


def direct_survey(job: Job) -> Survey:
    """Return every row with welfare, a weight and a place, whatever its covariates."""
    return job.once("direct survey", lambda: _survey(job, "true"))


def _survey(job: Job, condition: str) -> Survey:
    design = job.settings.survey
    assert design is not None
    units = job.warehouse.frame(f"from design.survey where {condition} order by _row")

    strata = [*_path_of(job, design.strata), "_strata"]
    psu = [*strata, *_path_of(job, design.psu), "_psu"]
    return Survey(
        units,
        welfare=units["_welfare"].to_numpy(),
        size=units["_size"].to_numpy(),
        weight=units["_weight"].to_numpy() if design.weight else None,
        strata=rank_rows(units, strata) if design.strata else None,
        psu=rank_rows(units, psu) if design.psu else None,
    )


def _path_of(job: Job, column: str | None) -> tuple[str, ...]:
    """A stratum or PSU that is a geography level has a code unique only within its parent."""
    geography = job.settings.geography
    for level in geography.levels:
        given = job.settings.columns.get(level, level)
        spelling = given if isinstance(given, str) else given.survey or level
        if column in (level, spelling):
            return geography.hierarchy.path(level)
    return ()


def poverty_lines(job: Job) -> list[Line]:
    specs = job.settings.indicators.lines
    if job.settings.survey is None:
        return [Line(name, spec.value) for name, spec in specs.items()]
    return job.once("lines", lambda: resolve_lines(specs, direct_survey(job)))


def targets(job: Job) -> Targets:
    asked, geography = job.settings.indicators, job.settings.geography
    functions = {name: _imported(job, name, path) for name, path in asked.functions.items()}
    if job.settings.survey is None and not asked.lines:  # published estimates need no line
        indicators = tuple(map(parse_indicator, dict.fromkeys(asked.names)))
    else:
        indicators = build_indicators(asked.names, poverty_lines(job), functions)
    return Targets(geography.hierarchy, geography.reported, indicators, asked.by)


def _imported(job: Job, name: str, path: str) -> UserFunction:
    module, _, attribute = path.rpartition(":" if ":" in path else ".")
    folder = str(job.pipeline_file.parent)
    sys.path.insert(0, folder)
    try:
        function: UserFunction = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise SettingsError(
            f"indicators.functions.{name}: cannot import {path!r} ({error}). Write it as "
            '"module:function", with the module installed or beside the pipeline file.'
        ) from None
    finally:
        sys.path.remove(folder)
    return function

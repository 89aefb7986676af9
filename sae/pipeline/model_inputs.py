"""The warehouse's tables as the estimators take them."""

import importlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd

from sae.errors import SettingsError
from sae.estimation.arrays import Ints
from sae.estimation.indicators import Line, UserFunction, build_indicators
from sae.estimation.inputs import OBSERVED, PLACE, SURVEY_ROW, Batch, Census, Survey
from sae.estimation.lines import resolve_lines
from sae.estimation.targets import Targets
from sae.pipeline.job import Job
from sae.pipeline.templates import identifier, identifiers, literal

ROWS_PER_PART = 200_000
_VALUES_PER_BATCH = 4_000_000
_FROM_LINKS = {SURVEY_ROW: f"coalesce({SURVEY_ROW}, -1)", OBSERVED: f"coalesce({OBSERVED}, 'nan')"}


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

    def ranks(*columns: str) -> Ints:
        return units.groupby(list(columns), sort=True, dropna=False).ngroup().to_numpy()

    return Survey(
        units,
        welfare=units["_welfare"].to_numpy(),
        size=units["_size"].to_numpy(),
        weight=units["_weight"].to_numpy() if design.weight else None,
        strata=ranks("_strata") if design.strata else None,
        psu=ranks("_strata", *_psu_path(job), "_psu") if design.psu else None,
    )


def _psu_path(job: Job) -> tuple[str, ...]:
    """A PSU that is a geography level has a code that is unique only within its parent."""
    geography, design = job.settings.geography, job.settings.survey
    for level in geography.levels:
        given = job.settings.columns.get(level, level)
        spelling = given if isinstance(given, str) else given.survey or level
        if design is not None and design.psu in (level, spelling):
            return geography.hierarchy.path(level)
    return ()


def poverty_lines(job: Job) -> list[Line]:
    return job.once(
        "lines", lambda: resolve_lines(job.settings.indicators.lines, direct_survey(job))
    )


def targets(job: Job) -> Targets:
    asked, geography = job.settings.indicators, job.settings.geography
    functions = {name: _imported(job, name, path) for name, path in asked.functions.items()}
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


@dataclass(frozen=True)
class WarehousePart:
    """The census rows of a range of places."""

    connection: duckdb.DuckDBPyConnection
    first_place: int
    last_place: int
    expressions: Mapping[str, str]  # for the columns that are not read as they are stored

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        names = list(dict.fromkeys([PLACE, *columns]))
        values = ", ".join(self.expressions.get(name, identifier(name)) for name in names)
        links = "left join design.links using (_row)" if {*names} & {*_FROM_LINKS} else ""
        query = (
            f"select {values} from design.census {links} "
            f"where {PLACE} between {self.first_place} and {self.last_place} order by {PLACE}"
        )
        with self.connection.cursor() as cursor:
            for batch in cursor.sql(query).to_arrow_reader(_VALUES_PER_BATCH // len(names)):
                yield dict(zip(names, map(np.asarray, batch.columns), strict=True))


def census(job: Job) -> Census:
    return job.once("census", lambda: _census(job))


def _census(job: Job) -> Census:
    settings, warehouse = job.settings, job.warehouse
    levels = settings.geography.levels
    places = warehouse.frame(
        f"select {identifiers(levels)} from harmonised.places order by {PLACE}"
    )
    categories = {
        name: _values_of(job, name)
        for name in dict.fromkeys((*settings.text_columns, *settings.covariates.categorical))
    }
    expressions = {
        name: f"enum_code({identifier(name)}::enum({', '.join(map(literal, values))}))::bigint"
        for name, values in categories.items()
        if values
    }
    expressions[PLACE] = f"{PLACE}::bigint"
    if settings.links_units:
        expressions |= _FROM_LINKS
    counted = warehouse.frame(f"select {PLACE}, count(*) as n from design.census group by all")
    n_rows = np.bincount(counted[PLACE], counted["n"], minlength=len(places))
    parts = [
        WarehousePart(warehouse.connection, first, last, expressions)
        for first, last in _ranges(places, n_rows, settings.geography.area_path)
    ]
    return Census(places, categories, parts, int(n_rows.sum()), settings.links_units)


def _values_of(job: Job, column: str) -> list[str]:
    found = job.warehouse.rows(f"select distinct {identifier(column)} from design.census")
    return sorted(value for (value,) in found if value is not None)


def _ranges(
    places: pd.DataFrame, n_rows: np.ndarray, area_path: Sequence[str]
) -> Iterator[tuple[int, int]]:
    """Cut the places into runs of whole areas with about `ROWS_PER_PART` rows."""
    ends_area = ~places.duplicated(list(area_path), keep="last").to_numpy()
    rows_so_far = np.cumsum(n_rows)
    first, n_before = 0, 0.0
    for last in np.flatnonzero(ends_area):
        n_new = rows_so_far[last] - n_before
        if n_new >= ROWS_PER_PART or (n_new and rows_so_far[last] == rows_so_far[-1]):
            yield first, int(last)
            first, n_before = int(last) + 1, rows_so_far[last]

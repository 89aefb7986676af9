"""Numbers the survey's strata and PSUs, whose codes may be unique only within a place."""

import pandas as pd

from sae.estimation.data.arrays import Ints
from sae.estimation.data.grouping import rank_rows
from sae.estimation.data.nesting import copied_level, restarts
from sae.pipeline.job import Job
from sae.pipeline.warehouse.templates import found_in, identifiers
from sae.readers.expressions import columns_in
from sae.readers.names import folded


def strata_and_psus(job: Job, units: pd.DataFrame) -> tuple[Ints | None, Ints | None]:
    """`units` are rows of `design.survey`."""
    design = job.settings.survey
    assert design is not None
    if not (design.strata or design.psu):
        return None, None
    drawn = job.once("design codes", lambda: _as_drawn(job))
    strata = [*_within(job, drawn, "_strata", design.strata), "_strata"]
    psu = [*strata, *_within(job, drawn, "_psu", design.psu), "_psu"]
    own = drawn.loc[units["_row"]]
    return (
        rank_rows(own, strata) if design.strata else None,
        rank_rows(own, psu) if design.psu else None,
    )


def named_path(job: Job, text: str | None) -> tuple[str, ...]:
    """Return the levels down to the one that `strata` or `psu` names, if it names one."""
    for level, spelling in _spellings(job).items():
        if folded(text or "") in (folded(level), folded(spelling)):
            return job.settings.geography.hierarchy.path(level)
    return ()


def _spellings(job: Job) -> dict[str, str]:
    given = {
        level: job.settings.columns.get(level, level) for level in job.settings.geography.levels
    }
    return {
        name: own if isinstance(own, str) else own.survey or name for name, own in given.items()
    }


def _as_drawn(job: Job) -> pd.DataFrame:
    """The sample was drawn in the survey's own places, wherever a crosswalk has moved them."""
    levels = job.settings.geography.levels
    query = f"select {identifiers(levels)}, _strata, _psu, _row from design.survey"
    if job.warehouse.has("staged", "drawn_places"):
        query = (
            f"select {identifiers(levels, 'm')}, d._strata, d._psu, d._row from design.survey as d "
            "inner join staged.survey as s using (_row) "
            f"inner join staged.drawn_places as m on {found_in(levels, 's', 'm')}"
        )
    return job.warehouse.frame(query).set_index("_row")


def _within(job: Job, units: pd.DataFrame, key: str, text: str | None) -> tuple[str, ...]:
    """Return the levels without whose codes those of a stratum or a PSU would merge."""
    if text is None:
        return ()
    geography, spellings = job.settings.geography, _spellings(job)
    if path := named_path(job, text) or copied_level(units, geography.levels, units[key]):
        return path
    # Such as `district || urban`, which says nothing of the district's region.
    used = _columns(text)
    for level in reversed(geography.levels[1:]):
        *parents, _ = path = geography.hierarchy.path(level)
        if used & _columns(spellings[level]) and restarts(units, path):
            return tuple(name for name in parents if not used & _columns(spellings[name]))
    return ()


def _columns(text: str) -> set[str]:
    return set(map(folded, columns_in(text, []) or [text]))

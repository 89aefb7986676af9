"""Decides the harmonised spelling of every place and category of the two sides."""

from collections.abc import Iterator, Sequence

import pandas as pd

from sae.errors import InputError
from sae.pipeline.harmonise.inputs import crosswalk_inputs
from sae.pipeline.harmonise.matching import Coded, CodePath
from sae.pipeline.harmonise.remapping import Remapping
from sae.pipeline.harmonise.staged_view import Staged
from sae.pipeline.job import Job
from sae.pipeline.settings.sources import Side
from sae.readers.limits import MAX_CATEGORIES


def align_places(job: Job, census: Staged, sample: Staged) -> Coded:
    """Create each side's `staged.<name>_places`, and return the census's places."""
    reference = _places(job, census, "census", None)
    _places(job, sample, "survey", reference)
    return reference


def align_categories(
    job: Job, census: Staged, sample: Staged
) -> dict[str, dict[str, dict[str, str]]]:
    """Return, by side and column, the codes that change and what they become."""
    changes: dict[str, dict[str, dict[str, str]]] = {census.table.name: {}, sample.table.name: {}}
    sides: tuple[tuple[Staged, Side], ...] = ((census, "census"), (sample, "survey"))
    for column in job.settings.text_columns:
        reference = None
        for staged, side in sides:
            if column in staged.codes:
                remapping = _recoded(job, _categories(staged, column), side)
                remapping.respell(reference)
                changes[staged.table.name][column] = _changed_codes(job, remapping)
                reference = remapping.coded
    for column in ("_strata", "_psu"):
        if column in sample.codes:
            remapping = Remapping(sample.coded([column]))
            remapping.respell()
            changes[sample.table.name][column] = _changed_codes(job, remapping)
    return changes


def _places(job: Job, staged: Staged, side: Side, reference: Coded | None) -> Coded:
    levels = [level for level in job.settings.geography.levels if level in staged.codes]
    remapping = _recoded(job, staged.coded(levels), side)
    for old, new in _crosswalks(job, side, levels):
        remapping.cross(old, new)
    remapping.respell(reference)
    _record(job, remapping)
    rows = [(*found, *path) for found, path in remapping.paths.items()]
    columns = [*(f"_found_{number}" for number in range(1, len(levels) + 1)), *levels]
    job.warehouse.store(
        f"staged.{staged.table.name}_places", pd.DataFrame(rows, columns=columns, dtype="str")
    )
    return remapping.coded


def _categories(staged: Staged, column: str) -> Coded:
    coded = staged.coded([column], most=MAX_CATEGORIES + 2)
    if len(coded.counts.keys() - {(None,)}) > MAX_CATEGORIES:
        raise InputError(
            f"{staged.file}: {column!r} has more than {MAX_CATEGORIES} categories, which is the "
            "limit. If it is an id, leave it out; if it is a quantity, list it as numeric; "
            "otherwise group its values in [columns]."
        )
    return coded


def _recoded(job: Job, coded: Coded, side: Side) -> Remapping:
    remapping = Remapping(coded)
    for column, maps in job.settings.recode.items():
        if column in coded.columns and (targets := getattr(maps, side)):
            remapping.recode(column, targets)
    return remapping


def _crosswalks(
    job: Job, side: Side, levels: Sequence[str]
) -> Iterator[tuple[Coded, dict[CodePath, list[dict[str, str]]]]]:
    settings = job.settings
    for crosswalk, table in zip(settings.crosswalk, crosswalk_inputs(settings), strict=True):
        if crosswalk.source != side:
            continue
        old = tuple(level for level in levels if level in crosswalk.old)
        new = tuple(level for level in levels if level in crosswalk.new)
        staged = Staged(job, table)
        rows = staged.coded([*(f"old_{n}" for n in old), *(f"new_{n}" for n in new)]).counts
        targets: dict[CodePath, list[dict[str, str]]] = {}
        for row in rows:
            if None in row:
                raise InputError(
                    f"{staged.file}: has a row that lacks a code. Fill it in or remove it."
                )
            target = dict(zip(new, map(str, row[len(old) :]), strict=True))
            targets.setdefault(row[: len(old)], []).append(target)
        yield Coded(staged.file, old, dict.fromkeys(targets, 1)), targets


def _changed_codes(job: Job, remapping: Remapping) -> dict[str, str]:
    _record(job, remapping)
    return {str(old[0]): str(new[0]) for old, new in sorted(remapping.changes.items())}


def _record(job: Job, remapping: Remapping) -> None:
    for note in remapping.notes:
        job.note(note)
    found = remapping.found
    counts: dict[tuple[str | None, ...], int] = {}
    for old, new in remapping.changes.items():
        for change in zip(found.columns, old, new, strict=True):
            if change[1] != change[2]:
                counts[change] = counts.get(change, 0) + found.counts[old]
    if counts:
        rows = [(found.source, *change, n_rows) for change, n_rows in counts.items()]
        columns = job.warehouse.columns("audit.changed_codes")
        job.warehouse.store("audit.changed_codes", pd.DataFrame(rows, columns=columns))

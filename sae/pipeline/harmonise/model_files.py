"""Attaches the files that models name, of neighbours and of benchmarks, to the census's places."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from sae.errors import InputError, listed
from sae.pipeline.harmonise.attachments import code_paths, places_at
from sae.pipeline.harmonise.inputs import NULL, benchmark_inputs, neighbour_inputs
from sae.pipeline.harmonise.matching import Coded, locate, shown
from sae.pipeline.harmonise.staged_view import Staged
from sae.pipeline.job import Job


def attach_model_files(job: Job, census: Coded) -> None:
    """Create `harmonised.neighbours` and `harmonised.benchmarks`, where a model names a file."""
    settings = job.settings
    area, path = settings.geography.area, settings.geography.area_path
    for model, table in neighbour_inputs(settings).items():
        staged, areas = Staged(job, table), places_at(job, census, area)
        rows = _rows(job, staged)
        own = _located(job, staged, rows, {level: level for level in path}, areas)
        other = _located(job, staged, rows, {level: f"_to_{level}" for level in path}, areas)
        weight = rows["_weight"] if staged.table.numbers["_weight"] != NULL else None
        if weight is not None and weight.isna().any():
            row = rows["_row"][weight.isna()].iloc[0]
            raise InputError(f"{staged.file}: row {row:,} has no weight. Give each link one.")
        links = own.assign(neighbour=other.to_numpy().tolist(), weight=rows["_weight"])
        job.warehouse.store("harmonised.neighbours", links.assign(model=model))
    for model, table in benchmark_inputs(settings).items():
        staged = Staged(job, table)
        rows = _rows(job, staged)
        figures = rows.drop(columns="_row").astype(dict.fromkeys(staged.codes, "str"))
        if levels := [level for level in settings.geography.levels if level in staged.codes]:
            places = places_at(job, census, levels[-1])
            figures[levels] = _located(job, staged, rows, {name: name for name in levels}, places)
        job.warehouse.store("harmonised.benchmarks", figures.assign(model=model))


def _rows(job: Job, staged: Staged) -> pd.DataFrame:
    with staged.explained():
        return job.warehouse.frame(f"from {staged.view} order by _row")


def _located(
    job: Job, staged: Staged, rows: pd.DataFrame, columns: Mapping[str, str], places: Coded
) -> pd.DataFrame:
    """Return the census's codes of the place that each row names in `columns`, by level."""
    present = {level: name for level, name in columns.items() if staged.codes[name] != NULL}
    coded = staged.coded(list(present.values()))
    labels = {level: coded.labels_of(name) for level, name in present.items()}
    located, notes = locate(
        replace(coded, source=staged.file, columns=tuple(present), labels=labels), places
    )
    for note in notes:
        job.note(note)
    if unknown := sorted(shown(codes) for codes, place in located.items() if place is None):
        raise InputError(
            f"{staged.file}: the codes {listed(unknown)} match no {places.columns[-1]} of the "
            f"census, which has {listed(map(shown, places.counts), most=3)}. Mend them, or "
            "remove those rows."
        )
    found = [located[codes] for codes in code_paths(rows[list(present.values())])]
    return pd.DataFrame(found, columns=list(places.columns), dtype="str")

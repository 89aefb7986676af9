"""The census of a study, kept as one file per column, which every worker maps into memory."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from sae.errors import InputError
from sae.estimation.data.census_table import CensusTable
from sae.estimation.targets import Geography

WELFARE = "_welfare"
# The columns that a design taken from a survey adds. No model sees them.
STRATUM = "_stratum"  # as variances are computed
CELL = "_cell"  # the stratum, or a part of it, whose sample size is fixed
CLUSTER = "_cluster"  # the PSU
_INDEX = "census.json"
_BY_PLACE = "places.npy"


def save_census(folder: Path, table: CensusTable) -> None:
    folder.mkdir(parents=True)
    for position, values in enumerate(table.columns.values()):
        np.save(folder / f"{position}.npy", values)
    np.save(folder / _BY_PLACE, np.array(list(table.by_place.values())))
    index = {
        "by_place": list(table.by_place),
        "area": table.geography.area,
        "columns": list(table.columns),
        "categories": table.categories,
        "places": table.places.to_dict("list"),
    }
    (folder / _INDEX).write_text(json.dumps(index), encoding="ascii")


def load_census(folder: Path) -> CensusTable:
    try:
        index = json.loads((folder / _INDEX).read_text(encoding="ascii"))
    except OSError as error:
        raise InputError(
            f"Cannot read the study's census in {folder}: {error.strerror}. Every worker "
            "must find the output folder at the same path, so put it on shared storage."
        ) from None
    places = pd.DataFrame(index["places"], dtype="str")
    columns = {
        name: np.asarray(np.load(folder / f"{position}.npy", mmap_mode="r"))
        for position, name in enumerate(index["columns"])
    }
    by_place = dict(zip(index["by_place"], np.load(folder / _BY_PLACE), strict=True))
    geography = Geography(tuple(places), index["area"])
    return CensusTable(geography, places, index["categories"], columns, by_place)

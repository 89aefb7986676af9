"""Small simulated countries, and short ways to run the engine on them."""

import warnings

import numpy as np
import pandas as pd

import sae
from sae.estimation.data.frames import survey_from_frame
from sae.estimation.targets import Geography
from tests import engine

LEVELS = ("state", "area", "psu")
GEOGRAPHY = Geography(LEVELS, "area")
LINE = 15.0


def country(sizes, sampled, *, seed=0, sd_area=0.25, sd_psu=0.0):
    """Return a survey and a census with areas of these sizes and samples. `x2` is skewed."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(sizes)), sizes)
    rank, n = np.concatenate([np.arange(size) for size in sizes]), len(area)
    census = pd.DataFrame(
        {
            "id": np.arange(n),
            "state": [f"s{a // 4}" for a in area],
            "area": [f"a{a:03}" for a in area],
            "psu": np.where(rank < 12, rank % 2, rank % 3).astype(str),  # often 2 is not sampled
            "x1": rng.normal(size=n),
            "x2": rng.lognormal(0, 0.7, n),
            "sex": rng.choice(["f", "m"], n),
            "members": rng.integers(1, 6, n).astype(float),
            "w": rng.uniform(1, 5, n),
            "precision": rng.uniform(0.5, 2, n),
            "own_line": rng.choice([12.0, 18.0], n),
        }
    )
    effects = rng.normal(0, sd_area, len(sizes))[area]
    effects += rng.normal(0, sd_psu, (len(sizes), 3))[area, census["psu"].astype(int)]
    census["y"] = 2.8 + 0.3 * census["x1"] + 0.2 * census["x2"] + effects + rng.normal(0, 0.5, n)
    census["income"] = np.exp(census["y"])
    return census[rank < np.asarray(sampled)[area]].reset_index(drop=True), census


def run(survey, census, method="census_eb", **given):
    defaults = {"welfare": "income", "area": "area", "levels": LEVELS, "covariates": ["x1", "x2"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        given = {**defaults, "lines": LINE, "transform": "log", "threads": 1, **given}
        return getattr(sae, method)(survey, census, **given)


def fit(survey, *, weight=None, covariates=("x1", "x2"), **options):
    sample = survey_from_frame(
        survey,
        welfare="income",
        text=(*LEVELS, "sex"),
        numeric=[*covariates, "x1", "x2", "precision"],
        weight=weight,
        psu=LEVELS,
    )
    return engine.Fitted(
        engine.method(**{"transform": "log", **options}), sample, covariates, GEOGRAPHY
    )


def parameters(tables):
    return tables["parameters"].set_index("name")["value"]


def wide(result, value="estimate", level="area"):
    """Return (places, indicators) values."""
    rows = result.estimates[result.estimates["level"] == level].fillna({"state": ""})
    index = "state" if level == "national" else level
    return rows.pivot(index=index, columns="indicator", values=value)


def note_names(result):
    return {note.name for note in result.notes}

"""One small country, in each of the forms in which an office may hold it."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sae

R_SURVEY = Path(__file__).parent / "r_survey"
FIGURES = ["estimate", "mse", "lower", "upper", "n_sample", "population"]
LINE = 900.0
JOB = {
    "welfare": "income",
    "levels": ["state", "district"],
    "area": "district",
    "weight": "weight",
    "strata": "state",
    "psu": "ea",
    "lines": LINE,
}


def households(seed=0, districts=4, per_ea=20):
    """Return a survey and a census. Household numbers start again in each enumeration area."""
    rng = np.random.default_rng(seed)
    state, district, ea, number = np.indices((3, districts, 4, per_ea)).reshape(4, -1)
    n = len(state)
    census = pd.DataFrame(
        {
            "id": np.arange(n),
            "state": np.array(["north", "south", "west"])[state],
            "district": district + 1,
            "ea": 4 * district + ea,
            "hh": number + 1,
            "members": 1 + rng.poisson(3, n),
            "rooms": 1 + rng.poisson(1.5, n),
            "roof": rng.choice(["tile", "tin", "thatch"], n),
        }
    )
    census["children"] = rng.binomial(census["members"] - 1, 0.5)
    census["child"] = census["children"] / census["members"]
    effect = rng.normal(0, 0.15, (3, districts))[state, district]
    level = 6.8 + 0.12 * census["rooms"] - 0.6 * census["child"] + 0.2 * (census["roof"] == "tile")
    census["income"] = np.exp(level + effect + rng.normal(0, 0.5, n)).round(2)
    sampled = census[(district > 0) & (ea < 3)].groupby("ea").sample(18, random_state=rng)
    weight = n / len(sampled) * rng.uniform(0.7, 1.3, len(sampled))
    return sampled.sort_index().assign(weight=weight.round(3)).reset_index(drop=True), census


def persons(frame):
    """Return a row for each person, shuffled. A person is the same in the survey and the census."""
    rows = frame.loc[frame.index.repeat(frame["members"])]
    line = rows.groupby(level=0).cumcount().to_numpy()
    is_child = line >= rows["members"] - rows["children"]
    rows = rows.assign(
        person=rows["id"] * 100 + line,
        child=is_child.astype(float),
        age=np.where(is_child, "child", "adult"),
        sex=np.where((rows["id"] * 7 + line**2 + line // 3) % 5 < 2, "f", "m"),
    )
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def imputed(survey, m=3, seed=0):
    """Return the survey with the columns y1, y2..., in which 40% of the incomes differ."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.4, (m, len(survey))) * (rng.random(len(survey)) < 0.4)
    values = (survey["income"].to_numpy() * np.exp(noise)).round(2)
    return survey.assign(**{f"y{at + 1}": row for at, row in enumerate(values)})


def stacked(survey, m=3, divided=False):
    copies = [survey.assign(imp=at, income=survey[f"y{at}"]) for at in range(1, m + 1)]
    rows = pd.concat(copies).sample(frac=1, random_state=0).reset_index(drop=True)
    return rows.assign(weight=rows["weight"] / (m if divided else 1))


def jackknifed(survey):
    """Return the survey with the weights rw1, rw2... of a stratified jackknife."""
    columns = {}
    for at, ((state, _), rows) in enumerate(survey.groupby(["state", "ea"]), start=1):
        n = survey.loc[survey["state"] == state, "ea"].nunique()
        factor = np.where(survey["state"] == state, n / (n - 1), 1.0)
        columns[f"rw{at}"] = survey["weight"] * factor * ~survey.index.isin(rows.index)
    return survey.assign(**columns)


def quietly(function, *frames, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        return function(*frames, **arguments)


def warned(result):
    return {note.name: note.message for note in result.notes if note.severity == "warning"}


def assert_same(left, right, rtol=1e-8, figures=FIGURES):
    left, right = (getattr(each, "estimates", each) for each in (left, right))
    labels = list(left.loc[:, "level":"line"])
    left, right = (t.sort_values(labels, ignore_index=True) for t in (left, right))
    assert (
        left[labels].fillna("").to_numpy().tolist() == right[labels].fillna("").to_numpy().tolist()
    )
    np.testing.assert_allclose(*(t[figures].to_numpy(float) for t in (left, right)), rtol, 1e-12)

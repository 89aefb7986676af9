"""A tiny country with known truth, and a way to write its pipeline with changes."""

import numpy as np
import pandas as pd
import tomli_w

LINE = 900
SETTINGS = {
    "name": "tiny",
    "survey": {
        "path": "survey.csv",
        "welfare": "income",
        "weight": "weight",
        "size": "members",
        "id": "id",
        "strata": "state",
        "psu": "psu",
    },
    "census": {"path": "census.csv", "size": "members", "id": "id"},
    "geography": {"levels": ["state", "district", "psu"], "area": "district"},
    "covariates": {"numeric": ["age", "rooms"], "categorical": ["school"]},
    "selection": {"method": "none"},
    "indicators": {"names": ["mean", "fgt0", "fgt1"], "lines": {"national": LINE}},
    "models": {"main": {"method": "census_eb", "transform": "log", "replicates": 20}},
}


def country(seed=0):
    """Return a survey and a census: 3 states of 8 districts of 5 PSUs of 40 households.

    Codes repeat across parents. The last two districts of each state are not sampled.
    """
    rng = np.random.default_rng(seed)
    state, district, psu, _ = np.indices((3, 8, 5, 40)).reshape(4, -1)
    n = len(state)
    school = rng.choice(3, n, p=[0.3, 0.45, 0.25])
    census = pd.DataFrame(
        {
            "id": [f"H{number:05d}" for number in range(n)],
            "state": np.array(["north", "south", "west"])[state],
            "district": [f"{code + 1:02d}" for code in district],
            "psu": (psu + 1).astype(str),
            "members": 1 + rng.poisson(2.5, n),
            "age": rng.integers(20, 80, n),
            "rooms": 1 + rng.poisson(1.5 + 0.5 * state),
            "school": np.array(["none", "primary", "secondary"])[school],
            "sex": rng.choice(["f", "m"], n),
        }
    )
    effect = rng.normal(0, 0.15, (3, 8))[state, district]
    log_income = 6 + 0.005 * census["age"] + 0.12 * census["rooms"] + 0.3 * school + effect
    census["income"] = np.exp(log_income + rng.normal(0, 0.45, n)).round(2)
    sampled = census[(district < 6) & (psu < 3)].groupby(["state", "district", "psu"])
    survey = sampled.sample(10, random_state=rng).reset_index(drop=True)
    survey["weight"] = (n / len(survey) * rng.uniform(0.7, 1.3, len(survey))).round(3)
    return survey, census


def merged(settings, changes):
    """Return the settings with nested changes applied; None removes a key."""
    result = dict(settings)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result


def write_pipeline(folder, frames=None, **changes):
    """Write a (survey, census) pair and a pipeline file, and return the file's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in zip(("survey", "census"), frames or country(), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)
    path = folder / "pipeline.toml"
    path.write_text(tomli_w.dumps(merged(SETTINGS, changes)), encoding="utf-8")
    return path

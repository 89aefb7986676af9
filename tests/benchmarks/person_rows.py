"""How often 95% intervals hold the truth when the survey and the census have a row per person.

Give `simulated`, or the name of a population in the reference data's folder `welfare/`.
"""

import argparse
import os
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import sae
from sae.estimation.indicators.definitions import parse_indicator
from sae.estimation.indicators.measures import measure
from tests.unit.surveys.held import quietly

INDICATORS = ("fgt0", "mean", "gini")


def simulated(rng):
    """Return 40 areas of 12 PSUs of 25 households, their covariates, and a poverty line."""
    area, psu, _ = np.indices((40, 12, 25)).reshape(3, -1)
    size, rooms = 1 + rng.poisson(3.5, len(area)), 1 + rng.poisson(1.5, len(area))
    share_kids = rng.binomial(size - 1, 0.5) / size
    level = 7 + 0.12 * rooms - 0.04 * size - 0.6 * share_kids + rng.normal(0, 0.15, 40)[area]
    census = pd.DataFrame({"region": area // 10, "area": area, "psu": psu, "size": size})
    census = census.assign(members=size, rooms=rooms, share_kids=share_kids)
    census["welfare"] = np.exp(level + rng.normal(0, 0.5, len(area)))
    return census, ["members", "rooms", "share_kids"], 750.0


def real(name):
    folder = Path(os.environ["SAE_REFERENCE_DATA"], "welfare")
    study = tomllib.loads((folder / f"{name}.toml").read_text())
    census = pd.read_parquet(folder / study["census"]["path"])
    return census, study["covariates"]["numeric"], study["indicators"]["lines"]["p30"]


def sampled(census, rng):
    """Draw an eighth of each region's PSUs, and then up to ten households of each."""
    psu = census.groupby(["region", "area", "psu"]).ngroup()
    first = census[~psu.duplicated()]
    drawn = psu[first.groupby("region").sample(frac=0.125, random_state=rng).index]
    rows = census[psu.isin(drawn)].sample(frac=1, random_state=rng)
    listed = rows.groupby(psu)["size"].transform("size")
    rows = rows.assign(weight=8 * listed / np.minimum(listed, 10), cluster=psu)
    return rows[rows.groupby(psu).cumcount() < 10]


def as_persons(households):
    rows = households.loc[households.index.repeat(households["size"].astype(int))]
    is_child = rows.groupby(level=0).cumcount() < (rows["share_kids"] * rows["size"]).round()
    return rows.assign(age=np.where(is_child, "child", "adult")).reset_index(names="household")


def truths(persons, line):
    def figures(rows):
        values = (rows["welfare"], np.ones(len(rows)), line)
        return pd.Series({name: measure(parse_indicator(name), *values) for name in INDICATORS})

    everyone = pd.concat([persons, persons.assign(age="all")])
    found = everyone.astype({"area": str}).groupby(["area", "age"]).apply(figures)
    return found.rename_axis(columns="indicator").stack().rename("truth").reset_index()


def scores(census, covariates, line, method, rng):
    census = census.assign(area=census.groupby(["region", "area"]).ngroup())
    survey, persons = as_persons(sampled(census, rng)), as_persons(census)
    truth = truths(persons, line)
    job = {"welfare": "welfare", "levels": ["region", "area"], "area": "area", "by": "age"}
    job |= {"weight": "weight", "strata": "region", "psu": "cluster", "lines": line}
    job |= {"covariates": covariates, "indicators": INDICATORS, "method": method}
    for household in (None, "household"):
        found = quietly(
            sae.estimate, survey, persons, **job, household=household, replicates=50, simulations=20
        ).estimates
        both = found.query("level == 'area'").fillna({"age": "all"}).merge(truth)
        yield both[["indicator", "age"]].assign(
            household="set" if household else "not set",
            covered=100 * both["truth"].between(both["lower"], both["upper"]),
            stated=both["mse"],
            real=(both["estimate"] - both["truth"]) ** 2,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("population")
    parser.add_argument("--method", default="census_eb")
    parser.add_argument("--samples", type=int, default=12)
    parser.add_argument("--seed", type=int, default=2026)
    asked = parser.parse_args()
    tables = []
    for rng in np.random.default_rng(asked.seed).spawn(asked.samples):
        country = simulated(rng) if asked.population == "simulated" else real(asked.population)
        tables += scores(*country, asked.method, rng)
    means = pd.concat(tables).groupby(["household", "indicator", "age"]).mean()
    means[["stated", "real"]] **= 0.5
    print(means.round(3).to_string())

"""`auto` against the default CensusEB, on real welfare with known truth and under stress.

SAE_REFERENCE_DATA must name a folder whose `welfare/` holds a study file for each population.
"""

import argparse
import os
import tomllib
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import tomli_w

from sae.estimation.execution import Execution, stream
from sae.resources import shipped
from sae.simulation.replicates import OpenScenario
from sae.simulation.runner import run_study
from sae.simulation.study import load_study

FOLDER = Path(".bench/real_welfare").absolute()
CASES = ("plain", "gini", "informative", "drift", "small", "wide", "zeros", "textbook")


def real_studies(case, only):
    for path in sorted(Path(os.environ["SAE_REFERENCE_DATA"], "welfare").absolute().glob("*.toml")):
        if only and path.stem not in only:
            continue
        study = tomllib.loads(path.read_text())
        census = pd.read_parquet(path.parent / study["census"]["path"])
        welfare, numeric = study["census"]["welfare"], study["covariates"]["numeric"]
        rng = np.random.default_rng(0)
        if case == "gini":
            study["indicators"]["names"] = ["gini"]
        elif case == "informative":
            study["sample"]["informative"] = 3
        elif case == "small":
            study["sample"]["fraction"] = 500 / len(census)
        elif case == "wide":  # half are noisy copies of real covariates, and half are pure noise
            real = census[numeric].to_numpy(float)
            real = (real - real.mean(axis=0)) / real.std(axis=0)
            n = 300 - len(numeric)
            extra = rng.normal(size=(len(census), n))
            extra += real[:, rng.integers(len(numeric), size=n)] * (np.arange(n) % 2)
            names = [f"extra{at}" for at in range(n)]
            census = census.join(pd.DataFrame(extra, census.index, names))
            numeric += names
        elif case == "zeros":  # 7% of the units, more often the poorer ones, have no income
            poorer = 1 - census[welfare].rank(pct=True)
            census[welfare] *= rng.random(len(census)) > 0.14 * poorer
        census.to_parquet(FOLDER / f"{case}-{path.stem}.parquet")
        study["census"]["path"] = f"{case}-{path.stem}.parquet"
        yield path.stem, study


def textbook_studies():
    """The papers' normal populations, and one like the first but sampled in two stages."""
    folder = shipped("pipelines") / "studies"
    corral = tomllib.loads((folder / "corral-2021.toml").read_text())["population"]
    molina = tomllib.loads((folder / "molina-2014.toml").read_text())
    covariates = molina["scenarios"]["equal"]["population"]["covariates"]
    in_psus = {"design": "two_stage", "n": 1600, "per_psu": 10, "redraw": True}
    designs = {
        "molina": (molina["population"] | {"covariates": covariates}, molina["sample"] | {"n": 50}),
        "corral": (
            corral | {"sd_area": 0.1},
            {"design": "stratified", "strata": "cluster", "n": 10},
        ),
        "two stages": (corral | {"sd_area": 0.15}, in_psus),
        "strong PSU effects": (corral | {"sd_area": 0.1, "sd_cluster": 0.2}, in_psus),
    }
    indicators = {"names": ["fgt0", "fgt1", "mean"], "lines": {"z": 12}}
    for name, (population, sample) in designs.items():
        # CensusEB is told the true covariates and transformation. `auto` is told nothing.
        known = {"default": {"transform": "log", "selection": "none"}}
        yield (
            name,
            {"population": population, "sample": sample, "indicators": indicators, "models": known},
        )


def drifted_survey(self, draw, welfare, survey=OpenScenario.survey):
    """The covariates have moved since the census: by 0.1 deviations, and as much by area."""
    found, areas = survey(self, draw, welfare), self.census.groups(self.census.geography.area)
    units = found.units.copy()
    for name in self.scenario.covariates.numeric:
        values, rng = self.census.columns[name], stream(0, "drift", name)
        if len(np.unique(values[::10])) > 4:
            shift = rng.choice([-0.1, 0.1]) + rng.normal(0, 0.1, areas.max() + 1)
            units[name] += values.std() * shift[areas[draw.rows]]
    return replace(found, units=units)


def scores(card):
    """Return a row for each indicator: the change from the default, and the coverage of both."""
    keys = ["model", "indicator", "line"]
    summary = card.summary.fillna({"line": ""}).set_index(keys)
    splits = card.splits.fillna({"line": ""}).set_index(["split", *keys])["coverage"].sort_index()
    areas = card.areas.fillna({"line": ""})
    totals = areas[["bias", "truth", "population"]].mul(areas["population"], axis=0)
    totals = totals.assign(population=areas["population"]).groupby([areas[k] for k in keys]).sum()
    is_mean = totals.index.get_level_values("indicator") == "mean"
    bias = totals["bias"] / totals["truth"].where(is_mean, totals["population"])
    auto, default = summary.loc["auto"], summary.loc["default"]
    table = {
        "ARMSE": auto["armse"] / default["armse"] - 1,
        "its error": auto["against_best_se"].where(
            auto["rank"] > default["rank"], default["against_best_se"]
        ),
        "bias": bias["auto"],
        "default's bias": bias["default"],
        "covers": auto["coverage"],
        "default covers": default["coverage"],
        "unsampled": splits.get(("unsampled", "auto")),
        "largest": splits.get(("size_5", "auto")),
        "score": auto["interval_score"] / default["interval_score"],
    }
    return 100 * pd.DataFrame(table, dtype=float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("only", nargs="*", help="some of the populations")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--keys", default="", help="further keys of auto, as TOML")
    given = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    studies = (
        textbook_studies() if given.case == "textbook" else real_studies(given.case, given.only)
    )
    found = {}
    for name, study in studies:
        default = study["models"]["default"] | {"replicates": 50, "simulations": 50}
        auto = {"method": "auto", "replicates": 50, "simulations": 50} | tomllib.loads(given.keys)
        study |= {"seed": given.seed, "models": {"default": default, "auto": auto}}
        (path := FOLDER / f"{given.case}-{name}.toml").write_text(tomli_w.dumps(study))
        is_drift = given.case == "drift"  # the patch reaches this process alone
        with patch.object(
            OpenScenario, "survey", drifted_survey if is_drift else OpenScenario.survey
        ):
            execution = Execution(1 if is_drift else given.threads)
            (card,) = run_study(load_study(path, replicates=given.samples), execution)
        found[name] = scores(card)
        for note in (note for note in card.notes if note.name == "failed"):
            print(name, note.message)
    table = pd.concat(found, names=["population"])
    average = pd.concat({"average": table.groupby(["indicator", "line"], sort=False).mean()})
    print(pd.concat([table, average]).round(1).to_string())


if __name__ == "__main__":
    main()

"""Time the unit-level estimators alone, on a census that streams from memory.

python -m tests.benchmarks.unit_engine [CASE ...] [--households N] [--areas N] [--threads N]

Peak memory is the process's, so run one case at a time to read it.
"""

import argparse
import resource
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae.estimation.data.inputs import COUNT, PLACE, SIZE, Census, Survey
from sae.estimation.execution import Execution
from sae.estimation.indicators.definitions import DEFAULT_INDICATORS, Line, build_indicators
from sae.estimation.targets import Geography, Targets
from tests import engine

GEOGRAPHY = Geography(("state", "area", "psu"), "area")
RANKED = ("gini", "qsr", "q10", "q25", "q50", "q75", "q90")
CASES = {
    "census_eb": ({}, DEFAULT_INDICATORS),
    "no_mse": ({"replicates": 0}, DEFAULT_INDICATORS),
    "two_fold": ({"effects": ("area", "psu")}, DEFAULT_INDICATORS),
    "h3_alpha": ({"fit": "h3", "heteroskedasticity": ("x0", "x1*yhat")}, DEFAULT_INDICATORS),
    "dual": ({"transform": "dual"}, DEFAULT_INDICATORS),
    "refit": ({"refit_transform": True}, DEFAULT_INDICATORS),
    "wild": ({"bootstrap": "wild"}, DEFAULT_INDICATORS),
    "ell": ({"method": "ell", "effects": ("psu",), "errors": "empirical"}, DEFAULT_INDICATORS),
    "hb": ({"method": "hb"}, DEFAULT_INDICATORS),
    "ranked": ({}, RANKED),
}
NAMES = [f"x{index}" for index in range(10)]
PSU_SIZE, SAMPLE, PART_ROWS, BATCH_ROWS = 240, 23_500, 2**18, 2**16


@dataclass(frozen=True)
class Part:
    """Its batches are copies of one block of covariates, so that making them costs little."""

    rows: range
    psu_size: int
    block: dict

    def batches(self, columns):
        for start in self.rows[::BATCH_ROWS]:
            rows = np.arange(start, min(start + BATCH_ROWS, self.rows.stop))
            batch = {name: values[: len(rows)].copy() for name, values in self.block.items()}
            yield batch | {PLACE: rows // self.psu_size}


def country(households, areas):
    rng = np.random.default_rng(0)
    psus_per_area = max(1, round(households / areas / PSU_SIZE))
    psu_size, psu = households // (areas * psus_per_area), np.arange(areas * psus_per_area)
    area = psu // psus_per_area
    codes = {"state": area * min(32, areas) // areas, "area": area, "psu": psu}
    places = pd.DataFrame({level: np.strings.zfill(v.astype(str), 7) for level, v in codes.items()})

    def covariates(n):
        return {name: rng.normal(size=n) for name in NAMES} | {SIZE: rng.integers(1, 8, n) * 1.0}

    block = covariates(BATCH_ROWS) | {COUNT: np.ones(BATCH_ROWS)}
    area_rows = psu_size * psus_per_area
    step, n_rows = max(1, PART_ROWS // area_rows) * area_rows, area_rows * areas
    parts = [Part(range(n_rows)[at : at + step], psu_size, block) for at in range(0, n_rows, step)]
    sampled = np.repeat(rng.choice(psu, SAMPLE // 10, replace=len(psu) < SAMPLE // 10), 10)
    units = pd.concat(
        [places.iloc[sampled].reset_index(), pd.DataFrame(covariates(SAMPLE))], axis=1
    )
    effects = (0.15 * rng.normal(size=areas)[area] + 0.1 * rng.normal(size=len(psu)))[sampled]
    y = 7.5 + 0.15 * units[NAMES].sum(axis=1).to_numpy() + effects + 0.5 * rng.normal(size=SAMPLE)
    survey = Survey(units, np.exp(y) - 200, units[SIZE].to_numpy(), rng.uniform(50, 300, SAMPLE))
    return survey, Census(places, {}, parts, n_rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["census_eb"], help=", ".join(CASES))
    parser.add_argument("--households", type=int, default=3_900_000)
    parser.add_argument("--areas", type=int, default=1865)
    parser.add_argument("--replicates", type=int, help="also the simulations and draws")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    survey, census = country(arguments.households, arguments.areas)
    for case in arguments.cases:
        given, names = CASES[case]
        method = engine.method(arguments.replicates, **given)
        targets = Targets(GEOGRAPHY, ("state", "area"), build_indicators(names, [Line("z", 1100)]))
        wall, cpu = time.perf_counter(), time.process_time()
        fitted = engine.Fitted(method, survey, NAMES, GEOGRAPHY)
        fit = time.process_time() - cpu
        fitted.predict(census, targets, execution=Execution(arguments.threads))
        print(
            f"{case:10} {census.n_rows:,} households: {time.perf_counter() - wall:.2f} s, "
            f"{time.process_time() - cpu:.2f} s of CPU ({fit:.2f} to fit), "
            f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MB"
        )


if __name__ == "__main__":
    main()

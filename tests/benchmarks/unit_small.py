"""The design of Corral et al. (2021, section 3): the cost of one call, and what a 20% sample does
to the bootstrap MSE.

python -m tests.benchmarks.unit_small [POPULATIONS]
"""

import sys
import time

import numpy as np
import pandas as pd

from sae.estimation.data.frames import census_from_frame, survey_from_frame
from sae.estimation.data.inputs import Survey
from sae.estimation.indicators.definitions import Line, build_indicators
from sae.estimation.targets import Geography, Targets
from tests import engine

GEOGRAPHY = Geography(("area", "cluster"), "area")
TARGETS = Targets(GEOGRAPHY, ("area",), build_indicators(["fgt0", "fgt1"], [Line("z", 12)]))
NAMES = [f"x{index}" for index in range(1, 8)]
SLOPES = [0.09, -0.04, -0.09, 0.4, -0.25, 0.1, 0.33]
TWO_FOLD = {"effects": ("area", "cluster")}


class Design:
    def __init__(self):
        self.rng = rng = np.random.default_rng(0)
        self.area, self.cluster = np.arange(20_000) // 500, np.arange(20_000) // 50
        a, c = (self.area + 1) / 40, (self.cluster % 10 + 1) / 10
        shares = [0.3 + 0.5 * a + 0.2 * c, 0.2, 0.1 + 0.2 * a, 0.5 + 0.3 * a + 0.1 * c]
        x = [rng.random(len(a)) <= p for p in (*shares, 0.4, 0.8 - 0.4 * a - 0.1 * c)]
        x.insert(4, np.maximum(1, rng.poisson(3 * (1 - 0.1 * a))))
        frame = pd.DataFrame(dict(zip(NAMES, x, strict=True))).astype(float)
        self.fitted = 3 + frame.to_numpy() @ SLOPES
        frame = frame.assign(area=self.area + 10, cluster=self.cluster)
        self.sampled = np.arange(20_000) % 5 == 0
        self.census = census_from_frame(frame, GEOGRAPHY, numeric=NAMES).streamed()
        self.units = survey_from_frame(
            frame[self.sampled], welfare="x1", text=GEOGRAPHY.levels, numeric=NAMES
        ).units

    def welfare(self):
        effects = (
            self.rng.normal(0, 0.05, 40)[self.area] + self.rng.normal(0, 0.1, 400)[self.cluster]
        )
        return np.exp(self.fitted + effects + self.rng.normal(0, 0.5, 20_000))

    def estimate(self, welfare, seed=0, **given):
        survey = Survey(self.units, welfare[self.sampled], np.ones(len(self.units)))
        method = engine.method(**{"transform": "log", **given})
        fitted = engine.Fitted(method, survey, NAMES, GEOGRAPHY)
        result = fitted.predict(self.census, TARGETS, seed)
        return result.estimates.query("level == 'area' and indicator == 'fgt0'")


def time_calls(design):
    for label, given in {
        "one-fold, no MSE": {"replicates": 0},
        "two-fold, no MSE": {"replicates": 0, **TWO_FOLD},
        "log-shift, no MSE": {"replicates": 0, "transform": "log_shift"},
        "one-fold, 50 replicates": {"replicates": 50},
        "cluster effects, 50 replicates": {"replicates": 50, "effects": "cluster"},
        "two-fold, 50 replicates": {"replicates": 50, **TWO_FOLD},
        "ELL, 50 simulations": {"method": "ell", "effects": "cluster", "simulations": 50},
        "HB, 1,000 draws": {"method": "hb"},
    }.items():
        welfare, start = design.welfare(), time.process_time()
        for _ in range(10):
            design.estimate(welfare, **given)
        print(f"{label:32} {(time.process_time() - start) * 100:6.1f} ms a call")


def compare_bootstraps(design, populations):
    squared, estimated = [], {False: [], True: []}
    for seed in range(populations):
        welfare = design.welfare()
        for is_corrected, found in estimated.items():
            rows = design.estimate(
                welfare, seed, replicates=10, sample_in_census=is_corrected, **TWO_FOLD
            )
            found.append(rows["mse"].mean())
        squared.append(
            ((rows["estimate"] - np.bincount(design.area, welfare < 12) / 500) ** 2).mean()
        )
    noise = np.std(squared) / np.mean(squared) / np.sqrt(populations)
    for is_corrected, found in estimated.items():
        ratio = np.mean(found) / np.mean(squared)
        print(
            f"sample_in_census={is_corrected}: over the true MSE {ratio:.3f} ± {ratio * noise:.3f}"
        )


if __name__ == "__main__":
    time_calls(Design())
    compare_bootstraps(Design(), int(sys.argv[1]) if len(sys.argv) > 1 else 200)

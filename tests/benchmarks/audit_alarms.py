"""Counts the checks that fail by chance: python -m tests.benchmarks.audit_alarms [COUNTRIES].

Each country has 120 districts, of which 90 are sampled with 2 to 5 PSUs of 12 households. One
model is true but for small PSU effects. The other omits the logarithm, and should be caught.
"""

import logging
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tests.pipeline.audited import audited

SHAPE = (6, 20, 12, 30)  # states, districts, PSUs, households
MODELS = {"main": {"replicates": 50}, "wrong": {"transform": "none", "replicates": 50}}
INDICATORS = {"names": ["mean", "fgt0", "fgt1", "fgt2", "n_poor"], "lines": {"national": 700}}


def country(seed):
    rng = np.random.default_rng(seed)
    state, district, psu, _ = np.indices(SHAPE).reshape(4, -1)

    def by_district(sd):
        return rng.normal(0, sd, SHAPE[:2])[state, district]

    def by_psu(sd):
        return rng.normal(0, sd, SHAPE[:3])[state, district, psu]

    n = len(state)
    census = pd.DataFrame({"id": range(n), "state": state, "district": district, "psu": psu})
    census["members"], census["age"] = 1 + rng.poisson(2.5, n), rng.integers(20, 80, n)
    census["rooms"] = 1 + rng.poisson(2 * np.exp(by_district(0.3) + by_psu(0.2)))
    census["school"] = np.digitize(by_district(0.5) + rng.normal(size=n), [-0.5, 0.7])
    signal = 6 + 0.005 * census["age"] + 0.12 * census["rooms"] + 0.3 * census["school"]
    census["income"] = np.exp(signal + by_district(0.12) + by_psu(0.05) + rng.normal(0, 0.5, n))
    n_psu = rng.integers(2, 6, SHAPE[:2])[state, district]
    census["weight"] = SHAPE[2] / n_psu * SHAPE[3] / 12 * SHAPE[1] / 15
    chosen = census[(district < 15) & (psu < n_psu)]
    return chosen.groupby(["state", "district", "psu"]).sample(12, random_state=rng), census


def main(n_countries=24):
    logging.getLogger("sae").setLevel(logging.ERROR)
    alarms = Counter()
    for seed in range(n_countries):
        with TemporaryDirectory() as folder:
            audit = audited(
                Path(folder),
                country(seed),
                through="audit_results",
                models=MODELS,
                indicators=INDICATORS,
            )
            alarms.update(
                audit.rows(
                    "select distinct coalesce(model, 'inputs'), name from audit.checks "
                    "where not passed and suite is not null"
                )
            )
    for (model, name), count in sorted(alarms.items()):
        print(f"{model:8}{name:28}{count:3} of {n_countries}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

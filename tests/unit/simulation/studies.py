"""Small studies for the tests."""

import numpy as np
import pandas as pd
import tomli_w

from sae.estimation.execution import Execution
from sae.simulation.runner import run_study
from sae.simulation.study import load_study

SD_AREA, SD_CLUSTER, SD_UNIT = 0.2, 0.15, 0.4


def census(seed=0, areas=12):
    """Areas of unequal size in three states. Their codes repeat from state to state."""
    rng = np.random.default_rng(seed)
    area = np.arange(areas).repeat(rng.integers(3, 10, areas))
    cluster = np.arange(len(area)).repeat(rng.integers(15, 40, len(area)))
    n = len(cluster)
    effect = rng.normal(0, SD_AREA, areas)[area] + rng.normal(0, SD_CLUSTER, len(area))
    rooms, kind = rng.integers(1, 6, n), rng.choice(["a", "b", "c"], n)
    explained = 2 + 0.2 * rooms + 0.3 * (kind == "b")
    columns = {
        "state": area[cluster] % 3,
        "mun": area[cluster] // 3,
        "ea": cluster,
        "rooms": rooms,
        "kind": kind,
        "members": rng.integers(1, 7, n),
        "income": np.exp(explained + effect[cluster] + rng.normal(0, SD_UNIT, n)),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=seed, ignore_index=True)


def write_study(folder, table=None, **changes):
    """Write a design-based study. A change of None removes the table."""
    (census() if table is None else table).to_csv(folder / "census.csv", index=False)
    document = {
        "replicates": 2,
        "census": {"path": "census.csv", "welfare": "income", "size": "members"},
        "geography": {"levels": ["state", "mun", "ea"], "area": "mun"},
        "covariates": {"numeric": ["rooms"], "categorical": ["kind"]},
        "selection": {"method": "none"},
        "indicators": {"names": ["fgt0"], "lines": {"poverty": 12}},
        "sample": {"design": "stratified", "strata": "mun", "n": 15},
        "models": {"main": {"transform": "log", "replicates": 0}},
    } | changes
    path = folder / "study.toml"
    path.write_text(tomli_w.dumps({k: v for k, v in document.items() if v is not None}))
    return path


def run(path, *, replicates=None, threads=1, progress=lambda *_: None, **options):
    study = load_study(path, replicates=replicates)
    return run_study(study, Execution(threads, progress), **options)

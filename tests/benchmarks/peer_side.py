"""Times svy-sae. It runs in that package's own environment, which has no sae."""

import json
import sys
import time
from pathlib import Path

import polars as pl
from svy_sae import Indicator, UnitLevel

NAMES = {Indicator.MEAN: "mean", Indicator.POVERTY_HEADCOUNT: "fgt0", Indicator.POVERTY_GAP: "fgt1"}


def main(folder, line, replicates):
    key = (1000 * pl.col("state") + pl.col("area")).alias("key")
    survey, census = (
        pl.read_parquet(folder / f"{name}.parquet").with_columns(key)
        for name in ("survey", "census")
    )
    started = time.perf_counter()
    result = UnitLevel(survey).ebp(
        y="income",
        x=[name for name in census.columns if name.startswith("x")],
        area="key",
        pop_data=census,
        transformation="log",
        indicators=list(NAMES),
        threshold=line,
        n_mc=50,
        n_reps=replicates,
        rstate=0,
    )
    seconds = time.perf_counter() - started
    names = NAMES | {indicator.value: name for indicator, name in NAMES.items()}
    estimates = [(int(p.area), names[p.indicator], float(p.pred)) for p in result.prediction]
    json.dump({"seconds": seconds, "estimates": estimates}, sys.stdout)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))

"""A design-based study the size of Corral et al.'s: 1,865 areas, built PSUs, two-stage samples.

python -m tests.benchmarks.large_study [HOUSEHOLDS] [SAMPLES]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import duckdb

from sae.estimation.execution import Execution
from sae.simulation.runner import run_study, write_results
from sae.simulation.study import load_study

COVARIATES = [f"x{index}" for index in range(10)]
STUDY = f"""
census = {{ path = "census.parquet", welfare = "income" }}
geography = {{ levels = ["state", "municipality"], area = "municipality" }}
psus = {{ size = 300, join = "block" }}
covariates = {{ numeric = {COVARIATES}, context = ["municipality"] }}
indicators = {{ lines = {{ poverty = 100 }} }}
sample = {{ design = "two_stage", strata = "state", rse = 0.06 }}
models.census_eb = {{ replicates = 50 }}
"""


def write_census(path, households):
    columns = ", ".join(f"random() as {name}" for name in COVARIATES)
    duckdb.execute(f"""
        copy (
            select *, municipality % 32 as state,
                exp(x0 + x1 + x2 + 3 * (random() + random()) + hash(municipality) % 50 / 100)
                    as income
            from (
                select floor(1865 * (range / {households}) ** 0.7)::int as municipality,
                    range // 40 as block, {columns}
                from range({households})
            )
        ) to '{path}'
    """)


def main(households=3_900_000, samples=3):
    with tempfile.TemporaryDirectory() as name:
        folder, marks = Path(name), []
        write_census(folder / "census.parquet", households)
        (folder / "study.toml").write_text(STUDY)
        study, start = load_study(folder / "study.toml", replicates=samples), time.process_time()
        cards = run_study(study, Execution(1, lambda *_: marks.append(time.process_time())))
        write_results(study, cards)
        each = (marks[-1] - marks[0]) / (samples - 1)
        print(cards[0].facts, *cards[0].conclusion(cards[0].indicators[1]))
        print(f"CPU: {marks[0] - start - each:.1f} s to prepare, {each:.1f} s a sample,", end=" ")
        print(f"{time.process_time() - marks[-1]:.1f} s to report")
        print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Times a census from file to harmonised table, against the underlying reader alone.

    python -m tests.benchmarks.reading [--rows 4000000] [--formats csv dta parquet]

The underlying reader is DuckDB's for CSV and Parquet and pandas' for Stata, and its rows go into
a warehouse table too. Each measurement runs in a process of its own, to give its peak memory.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from sae.estimation.execution import Execution
from sae.pipeline.job import Job
from sae.pipeline.settings.loading import load_settings
from sae.pipeline.stages import harmonise, read
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import Templates
from tests.pipeline.harmonised import write_files

NUMERIC = [f"x{number}" for number in range(9)]


def write_census(folder, n_rows, formats):
    rng = np.random.default_rng(0)
    mun = np.sort(rng.integers(1, 1866, n_rows, dtype=np.int16))
    census = pd.DataFrame(
        {
            "state": mun // 60 + 1,
            "mun": mun,
            "psu": rng.integers(1, 11, n_rows, dtype=np.int8),
            "members": rng.integers(1, 9, n_rows, dtype=np.int8),
            "school": rng.integers(1, 5, n_rows, dtype=np.int8),
            **{name: rng.normal(size=n_rows).round(4) for name in NUMERIC[:4]},
            **{name: rng.integers(0, 2, n_rows, dtype=np.int8) for name in NUMERIC[4:]},
        }
    )
    census.sample(23_500, random_state=rng).assign(income=1.5).to_parquet(folder / "survey.parquet")
    for suffix in formats:
        if suffix == "dta":
            census.to_stata(folder / "census.dta", write_index=False, version=118)
        else:
            duckdb.execute("set enable_progress_bar = false")
            duckdb.execute(f"copy census to '{folder}/census.{suffix}'")


def underlying(job):
    path, connection = job.settings.census.path, job.warehouse.connection
    if path.suffix != ".dta":
        as_text = ", all_varchar = true" if path.suffix == ".csv" else ""
        connection.execute(f"create table plain as from read_{path.suffix[1:]}('{path}'{as_text})")
        return
    with pd.read_stata(path, chunksize=500_000, convert_categoricals=False) as chunks:
        for chunk in chunks:
            job.warehouse.store("plain", chunk)


STEPS = {"underlying reader": underlying, "read": read.run, "harmonise": harmonise.run}


def measure(pipeline, steps, memory_limit):
    with (
        tempfile.TemporaryDirectory(dir=pipeline.parent) as scratch,
        closing(Warehouse(Path(scratch) / "warehouse.duckdb", Templates())) as warehouse,
    ):
        warehouse.configure(memory_limit=memory_limit)
        warehouse.run("audit/checks")
        folder = pipeline.parent
        job = Job(load_settings(pipeline), pipeline, folder, Path(scratch), warehouse, Execution(2))
        for name in steps:
            wall, cpu = time.perf_counter(), time.process_time()
            STEPS[name](job)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"  {name:18}{wall:6.1f} s wall {cpu:6.1f} s CPU {peak:6.0f} MB peak", flush=True)


def in_own_process(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--formats", nargs="+", default=["csv", "dta", "parquet"])
    parser.add_argument("--memory-limit", default="700MB", help="DuckDB's own limit")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        in_own_process(write_census, Path(folder), options.rows, options.formats)
        for suffix in options.formats:
            pipeline = write_files(
                Path(folder),
                survey={"path": "survey.parquet", "size": "members"},
                census={"path": f"census.{suffix}", "size": "members"},
                geography={"levels": ["state", "mun", "psu"]},
                covariates={"numeric": NUMERIC, "categorical": ["school"]},
            )
            print(f"{options.rows:,} rows of {suffix}", flush=True)
            for steps in (["underlying reader"], ["read", "harmonise"]):
                in_own_process(measure, pipeline, steps, options.memory_limit)


if __name__ == "__main__":
    main()

"""Times the input audit on a large census: python -m tests.benchmarks.audit [ROWS] [COVARIATES]."""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from sae.estimation.execution import Execution
from sae.pipeline.job import Job
from sae.pipeline.settings.loading import load_settings
from sae.pipeline.stages.audits import audit_inputs
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import Templates
from tests.pipeline.tiny import write_pipeline

N_SURVEY, PLACE_SIZE = 23_500, 100


def fill(warehouse, n_rows, numeric):
    values = "".join(f"hash(i, {k}) % 1000 / 10 as {name}, " for k, name in enumerate(numeric))
    warehouse.connection.execute(f"""
        create table harmonised.census as
        select
            (i // {21 * PLACE_SIZE} % 32)::varchar as state,
            (i // {21 * PLACE_SIZE})::varchar as district,
            (i // {PLACE_SIZE})::varchar as psu, {values} (hash(i) % 4)::varchar as school,
            (1 + hash(i, 'size') % 5)::double as _size, 1::double as _count,
            'H' || i as _id, i + 1 as _row, (i // {PLACE_SIZE})::integer as _place
        from range({n_rows}) as numbers (i);
        create table harmonised.places as
        select distinct state, district, psu, _place from harmonised.census;
        create table harmonised.survey as
        select
            * exclude (_count, _place), (500 + hash(_row) % 1000)::double as _welfare,
            {n_rows / N_SURVEY}::double as _weight, state as _strata, psu as _psu
        from harmonised.census where _place % {n_rows // N_SURVEY // 5} = 0 and _row % 5 = 0;
        checkpoint
    """)


def main(n_rows=3_900_000, n_covariates=10):
    numeric = [f"x{k}" for k in range(n_covariates - 1)]
    with TemporaryDirectory() as name:
        folder = Path(name)
        path = write_pipeline(folder, covariates={"numeric": numeric})
        warehouse = Warehouse(folder / "warehouse.duckdb", Templates())
        warehouse.run("audit/checks")
        fill(warehouse, n_rows, numeric)
        job = Job(load_settings(path), path, folder, folder, warehouse, Execution(2))
        for label in ("with the import of Great Expectations", "without it"):
            warehouse.connection.execute("begin")
            wall, cpu = time.perf_counter(), time.process_time()
            audit_inputs(job)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(f"{label}: {wall:.2f} s, {cpu:.2f} s of CPU")
            warehouse.connection.execute("rollback")
        warehouse.close()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""What the report and the exports add to a run: python -m tests.benchmarks.report [AREAS]."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sae
from sae.report.atlas import Atlas
from sae.report.build import write_report
from sae.report.public import public_page
from sae.report.tables import Tables
from tests.pipeline.mapped import wavy_grid, write_boundaries
from tests.pipeline.tiny import write_pipeline

STATES, UNITS_PER_AREA, SURVEY_ROWS = 40, 15, 23_500


def write_country(folder, n_areas):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(n_areas), UNITS_PER_AREA)
    state, district = np.divmod(area, n_areas // STATES)
    census = pd.DataFrame({"id": np.arange(len(area)), "state": state, "district": district})
    census = census.assign(psu=1, members=4, age=rng.normal(size=len(area)))
    log_income = 6.9 + 0.3 * census["age"] + rng.normal(0, 0.2, n_areas)[area]
    census["income"] = np.exp(log_income + rng.normal(0, 0.4, len(area)))
    survey = census.sample(SURVEY_ROWS, random_state=0)
    survey = survey.assign(weight=len(census) / SURVEY_ROWS)
    places = census[["state", "district"]].drop_duplicates().to_dict("records")
    shapes = wavy_grid(STATES, n_areas // STATES, points_per_side=25 if n_areas < 10_000 else 4)
    write_boundaries(folder / "map.geojson", places, shapes)
    return write_pipeline(
        folder,
        (survey, census),
        survey={"psu": None},
        geography={"boundaries": {"path": "map.geojson", "state": "state", "district": "district"}},
        covariates={"numeric": ["age"], "categorical": []},
        indicators={"names": ["mean", "fgt0", "fgt1", "fgt2"]},
    )


def main(n_areas=2000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run = sae.run(write_country(folder, int(n_areas)))
        print(run.sql("select stage, seconds from meta.stages where stage in ('maps', 'exports')"))
        with run.connect() as connection:
            started = time.perf_counter()
            write_report(connection, folder / "report.html")
        seconds, size = time.perf_counter() - started, (folder / "report.html").stat().st_size
        print(f"report.html: {seconds:.2f} s, {size / 1e6:.1f} MB")
        with run.connect() as connection:
            atlas = Atlas(Tables(connection), run.manifest["settings"], is_public=True)
            started = time.perf_counter()
            size = len(public_page(atlas, [], {}).encode())
        print(f"release/report.html: {time.perf_counter() - started:.2f} s, {size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])

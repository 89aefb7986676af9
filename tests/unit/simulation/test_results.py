"""What a study writes and says, and when it is resumed."""

import logging
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sae.simulation import runner
from sae.simulation.preparing import Preparer
from tests.pipeline.browser import chromium, opened
from tests.unit.simulation.studies import census, run, write_study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder and the terminal of a study that leaves some areas unsampled."""
    folder = tmp_path_factory.mktemp("study")
    models = {
        "main": {"transform": "log", "replicates": 20},
        "ell": {"method": "ell", "transform": "log", "simulations": 20},
        "quick": {"transform": "log", "replicates": 0},
    }
    sample = {"design": "two_stage", "strata": "state", "n": 100}
    path = write_study(folder, census(areas=30), replicates=6, sample=sample, models=models)
    command = [sys.executable, "-m", "sae", "simulate", path, "--threads", "1"]
    return folder / "out/study", subprocess.run(command, capture_output=True, text=True, check=True)


def test_the_splits_agree_with_the_summary_and_the_areas(finished):
    summary, splits = (pd.read_csv(finished[0] / f"{name}.csv") for name in ("summary", "splits"))
    shared = summary.columns.drop(["coverage_verdict", "too_low_in", "recommended"])
    overall = splits.query("split == 'all'").reset_index()
    assert_frame_equal(overall[shared], summary[shared], check_dtype=False)
    assert summary["recommended"].sum() == 1
    direct, main = (splits[splits["model"] == m].set_index("split") for m in ("direct", "main"))
    assert direct.loc[["sampled", "unsampled"], "share_estimated"].tolist() == [1, 0]
    assert main.loc[["sampled", "unsampled"], "n_areas"].sum() == pytest.approx(30)
    areas = pd.read_parquet(finished[0] / "areas.parquet").query("model == 'main'")
    largest = areas.nlargest(6, "population")[["rmse", "coverage"]].mean()
    assert main.loc["size_5", ["armse", "coverage"]].tolist() == pytest.approx(largest.tolist())


def test_the_terminal_has_the_splits_and_each_warning_once(finished):
    _, done = finished
    assert re.search("sampled areas +unsampled areas +smallest fifth +largest fifth", done.stdout)
    assert "No intervals, so coverage is unknown: quick." in done.stdout
    (line,) = [line for line in done.stderr.splitlines() if "It is not an MSE" in line]
    assert "Warning: Scenario main: ell gave a warning in 6 of 6 replicates" in line


def test_the_report_shows_each_split(finished):
    splits = pd.read_csv(finished[0] / "splits.csv").query("model == 'main'")
    with chromium() as browser, opened(browser, finished[0] / "report.html") as page:
        rows = page.locator("table.splits").first.locator("tbody").first.locator("tr")
        cells = rows.filter(has_text="main").locator("td.number").all_inner_texts()
        assert not re.search(r"\b(nan|None|NA)\b", page.inner_text("main"))
    shown = [float(cell.split()[0].rstrip("*")) for cell in cells]
    assert shown == pytest.approx(splits["coverage"].tolist(), abs=0.006)


def resume(path, caplog, **options):
    """Return how many replicates each scenario ran, and which ones blamed the software."""
    caplog.clear()
    with caplog.at_level(logging.INFO, "sae"):
        run(path, **options)
    counts = re.findall(r"(\d) of \d replicates to run", caplog.text)
    return list(map(int, counts)), re.findall(r"Scenario (\w+) starts again", caplog.text)


def test_replicates_are_reused_only_by_the_same_software(tmp_path, caplog, monkeypatch):
    path = write_study(tmp_path, scenarios={"a": {}, "b": {"seed": 1}})
    assert resume(path, caplog) == ([2, 2], [])
    with monkeypatch.context() as patch:
        patch.setattr(runner, "Preparer", partial(Preparer, software="upgraded"))
        assert resume(path, caplog) == ([2, 2], ["a", "b"])
        assert resume(path, caplog, replicates=3) == ([1, 1], [])
    assert resume(path, caplog) == ([0, 0], [])
    assert resume(write_study(tmp_path, scenarios={"a": {"seed": 2}}), caplog) == ([2], [])


def test_a_store_that_does_not_record_its_software_starts_again_once(tmp_path, caplog):
    path = write_study(tmp_path)
    run(path)
    with closing(sqlite3.connect(tmp_path / "out/study/replicates.sqlite")) as store:
        store.executescript("drop table scenarios; update replicates set scenario_key = 'early'")
    assert resume(path, caplog) == ([2], ["main"])
    assert resume(path, caplog) == ([0], [])

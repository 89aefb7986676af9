"""Runs and studies that a release stored open whole, and serve as they did then."""

import json
import shutil
import sqlite3
from contextlib import closing

import duckdb
import pandas as pd
import pytest

import sae
from tests.compatibility.cases import (
    assert_same,
    before_corrections,
    recorded,
    study_tables,
    tables_in,
)
from tests.compatibility.harness import DATA, STORED, command, unpack

# Each output folder's runs, by their place in its listing, which starts with the newest.
RUNS = {
    "unit": ("unit", 0),
    "earlier unit": ("unit", 1),
    "area": ("published", 0),
    "audited": ("published", 1),
    "failed": ("published", 2),
}


@pytest.fixture(scope="module", params=sorted(STORED.glob("format-*")), ids=lambda p: p.name[:-7])
def stored(request, tmp_path_factory):
    folder = unpack(request.param, unpack(DATA, tmp_path_factory.mktemp("stored")))
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def contents(stored):
    """What the release itself said of these runs."""
    return json.loads((stored / "contents.json").read_text())


@pytest.fixture(params=RUNS)
def run(request, stored, contents):
    output, position = RUNS[request.param]
    listed = contents["runs"][output][position]
    opened = sae.open_run(stored / "out" / output, listed["run_id"])
    assert (opened.id, opened.status) == (listed["run_id"], listed["status"])
    return opened


def test_every_table_and_view_reads_whole(run, contents):
    expected = contents["n_rows"][run.id]
    with run.connect() as connection:
        found = {name: connection.sql(f"from {name}").to_arrow_table() for name in expected}
        assert {name: len(table) for name, table in found.items()} == expected
    with duckdb.connect(run.path / "warehouse.duckdb", read_only=True) as connection:
        assert tables_in(connection).keys() == expected.keys()


def test_the_manifest_reads_whole(run):
    written = json.loads((run.path / "manifest.json").read_text())
    assert {key: run.manifest[key] for key in written} == written


def test_the_report_is_rebuilt_and_the_run_still_verifies(run, tmp_path):
    command(tmp_path, f"report '{run.path}' --output again.html").succeeded()
    page = (tmp_path / "again.html").read_text("utf-8")
    assert run.id in page
    if run.status == "published":
        assert "older than the confidentiality rules" in page
        for term in run.sql("select distinct term from model.coefficients")["term"]:
            assert term in page
    assert run.id in command(tmp_path, f"verify '{run.path}'").succeeded().out


@pytest.mark.parametrize("name", ["unit", "published"])
def test_the_estimates_are_those_of_the_release(name, stored):
    run = sae.open_run(stored / f"{name}.toml")
    assert run.id == sae.open_run(stored / "out" / name / "latest").id
    released = recorded("estimates", pd.read_parquet(run.path / "release/estimates.parquet"))
    assert_same("estimates", run.table("results.release"), released)
    rows = command(stored, f"sql {name}.toml 'from results.estimates' --format json").json()
    assert len(rows) == len(run.estimates) == released["n_rows"]


@pytest.mark.parametrize("name", ["unit", "published"])
def test_the_runs_are_listed(name, stored, contents):
    listing = command(stored, f"runs {name}.toml --json").json()
    for found, listed in zip(listing, contents["runs"][name], strict=True):
        assert found["path"].endswith(listed["run_id"])
        assert found.items() >= (listed | {"path": found["path"]}).items()


def test_two_runs_differ_as_they_did(stored, contents):
    found, expected = command(stored, "diff unit.toml --json").json(), contents["diff"]
    for key in ("old", "new", "inputs", "settings", "versions"):
        assert found[key] == expected[key]
    largest = expected["estimates"].pop("largest")
    assert expected["estimates"]["n_moved"] > 0
    assert found["estimates"].items() >= expected["estimates"].items()
    moves = [row["n_errors"] for row in found["estimates"]["largest"]]
    assert moves == pytest.approx([row["n_errors"] for row in largest])


def test_a_changed_file_is_found(stored, tmp_path):
    copy = shutil.copytree(stored / "out/published/latest", tmp_path / "copy")
    (copy / "release/estimates.csv").write_text("changed")
    outcome = command(tmp_path, "verify copy")
    assert outcome.code == 4
    assert "estimates.csv" in outcome.err


def test_a_run_is_delivered_beside_the_loads_of_the_release(stored, contents):
    ids = [run["run_id"] for run in contents["runs"]["unit"]]
    with closing(sqlite3.connect(stored / "poverty.db", isolation_level=None)) as database:
        database.execute("delete from poverty where run_id = ?", [ids[1]])
        command(stored, f"deliver unit.toml --run {ids[1]}").succeeded()
        counts = database.execute("select run_id, count(*) from poverty group by 1").fetchall()
    assert dict(counts) == {id: contents["n_rows"][id]["results.release"] for id in ids}


def test_a_new_run_follows_the_stored_ones(stored, contents, tmp_path):
    shutil.copytree(stored, tmp_path, symlinks=True, dirs_exist_ok=True, ignore=_other_output)
    with (tmp_path / "published.toml").open("a") as file:
        file.write("\n[revisions]\nmax_errors = 0.001\n")
    before = [run["run_id"] for run in contents["runs"]["published"]]

    new = command(tmp_path, "run published.toml --json --threads 1").json()

    assert sae.open_run(tmp_path / "published.toml").id == new["run_id"]
    listing = command(tmp_path, "runs published.toml --json").json()
    assert [run["run_id"] for run in listing] == [new["run_id"], *before]
    diff = command(tmp_path, "diff published.toml --json").json()
    assert diff["old"] == before[0]
    assert diff["estimates"]["n_added"] == diff["estimates"]["n_removed"] == 0
    old = sae.open_run(tmp_path / "published.toml", before[0])
    _assert_unchanged("estimates", sae.open_run(new["path"]).estimates, old.estimates)
    command(tmp_path, f"verify '{old.path}'").succeeded()


def _assert_unchanged(name, table, stored):
    for new, old in zip(
        before_corrections(name, table), before_corrections(name, stored), strict=True
    ):
        assert_same(name, new, recorded(name, old))


def _other_output(folder, names):
    return {"unit"} & set(names)


def test_a_study_runs_again_in_its_folder_and_rebuilds_its_report(stored):
    output = stored / "out/study"
    before = study_tables(output)
    (output / "report.html").unlink()
    command(stored, "simulate study.toml --threads 1").succeeded()
    assert "Invented populations" in (output / "report.html").read_text("utf-8")
    for name, table in study_tables(output).items():
        _assert_unchanged(name, table, before[name])

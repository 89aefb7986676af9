"""Every command keeps its flags, its exit codes and the form of what it prints for programs."""

import json
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing

import pandas as pd
import pytest

import sae
from tests.compatibility.cases import run_of
from tests.compatibility.harness import PINNED, command, new_office

SURFACE = json.loads((PINNED / "surface.json").read_text())
NO_CLUSTER = "nowhere://cluster"  # Dask refuses the scheme, so nothing is contacted

LINES = {
    "demo": "demo country",
    "init": "init data/survey.parquet data/census.parquet --output draft.toml",
    "run": "run periods.toml --json --fresh --threads 1 --memory-limit 4GB --log-format json",
    "run on a cluster": f"run periods.toml --quiet --log-format text --scheduler {NO_CLUSTER}",
    "audit": "audit periods.toml --json --fresh --threads 1 --memory-limit 1.5GiB --quiet "
    "--log-format text",
    "sql": "sql unit.toml - --run {id} --format {form}",
    "runs": "runs out/unit --json",
    "diff": "diff unit.toml {id} {id} --limit 3 --json",
    "verify": "verify out/unit/latest --inputs",
    "report": "report out/unit/latest --output {page}",
    "deliver": "deliver unit.toml --run {id}",
    "simulate": "simulate study.toml --replicates 2 --output results --scenario normal "
    "--scenario heavy --threads 1 --fresh",
    "simulate on a cluster": f"simulate study.toml --scheduler {NO_CLUSTER}",
}
OUTCOME_KEYS = {"run_id", "path", "status", "error", "seconds", "reused"}


@pytest.fixture
def empty(tmp_path):
    return new_office(tmp_path)


@pytest.fixture
def run(office):
    return run_of("unit", office)


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_a_command_has_its_flags_and_these_tests_use_them(name, tmp_path):
    flags = set(SURFACE["commands"][name])
    assert flags <= set(command(tmp_path, f"{name} --help").succeeded().out.split())
    used = [word for line in LINES.values() if line.split()[0] == name for word in line.split()]
    assert {name, *flags} <= set(used)


def test_the_module_is_the_command(tmp_path):
    line = [sys.executable, "-m", "sae", "--version"]
    assert subprocess.check_output(line, text=True).split() == ["sae", sae.__version__]
    assert "simulate" in command(tmp_path, "-h").succeeded().out


def test_demo(tmp_path):
    command(tmp_path, LINES["demo"]).succeeded()
    assert sae.open_run(tmp_path / "country/pipeline.toml").status == "published"
    assert (tmp_path / "country/out/latest/report.html").is_file()


def test_init(empty):
    command(empty, LINES["init"]).succeeded()
    draft = tomllib.loads((empty / "draft.toml").read_text("utf-8"))
    assert draft["survey"]["path"] == "data/survey.parquet"
    printed = command(empty, LINES["init"].partition(" --")[0]).succeeded().out
    assert tomllib.loads(printed) == draft
    assert command(empty, LINES["init"]).code == 6


def test_audit_and_run(empty):
    audited = command(empty, LINES["audit"]).json()
    assert audited.keys() >= OUTCOME_KEYS
    assert audited["status"] == "audited"
    assert not (empty / "out/periods/latest").exists()

    outcome = command(empty, LINES["run"])
    published = outcome.json()
    assert (published["status"], published["error"], published["reused"]) == ("published", None, [])
    assert published["seconds"].keys() >= set(SURFACE["stages"])
    messages = [json.loads(line) for line in outcome.err.splitlines()]
    assert all(message.keys() >= {"time", "level", "message"} for message in messages)
    ends = [message for message in messages if "stage" in message]
    assert {end["stage"] for end in ends} >= set(SURFACE["stages"])
    assert all(end.keys() >= {"run_id", "status", "seconds"} for end in ends)

    printed = command(empty, "run periods.toml").succeeded().out
    assert sae.open_run(empty / "periods.toml").path.samefile(printed.strip())


@pytest.mark.parametrize("name", ["run on a cluster", "simulate on a cluster"])
def test_a_scheduler_s_address_is_read(name, empty):
    outcome = command(empty, LINES[name])
    assert outcome.code == 2
    assert NO_CLUSTER in outcome.err


def test_a_failed_run_still_prints_its_outcome(empty):
    shutil.rmtree(empty / "data")
    outcome = command(empty, LINES["run"])
    assert outcome.code == json.loads(outcome.err.splitlines()[-1])["exit_code"] == 3
    assert json.loads(outcome.out).keys() >= OUTCOME_KEYS
    assert json.loads(outcome.out)["status"] == "failed"


def test_sql(office, run):
    def printed(form):
        query = "select name, 1 / 3 as third from meta.run"
        return command(office, LINES["sql"].format(id=run.id[:15], form=form), query).succeeded()

    assert printed("json").json() == [{"name": "households", "third": 1 / 3}]
    assert printed("csv").out.splitlines() == ["name,third", f"households,{1 / 3}"]
    assert printed("table").out.split()[-2:] == ["households", "0.333333"]
    assert command(office, "sql unit.toml 'from no_such_table'").code == 2


def test_runs(office, run):
    [listed] = command(office, LINES["runs"]).json()
    expected = {"run_id": run.id, "name": "households", "status": "published", "is_latest": True}
    assert listed.items() >= expected.items()
    assert listed.keys() >= {"started_at", "error", "duration_seconds", "path"}
    assert run.id in command(office, "runs unit.toml").succeeded().out


def test_diff(office, run):
    line = LINES["diff"].format(id=run.id)
    found = command(office, line).json()
    assert found["old"] == found["new"] == run.id
    assert found["inputs"] == found["settings"] == found["versions"] == []
    assert found["estimates"]["n_same"] == len(run.estimates)
    assert run.id in command(office, line.removesuffix("--json")).succeeded().out


def test_verify(office, run):
    assert run.id in command(office, LINES["verify"]).succeeded().out


def test_report(office, run, tmp_path):
    command(office, LINES["report"].format(page=f"'{tmp_path / 'page.html'}'")).succeeded()
    assert "Poverty in an invented country" in (tmp_path / "page.html").read_text("utf-8")


def test_deliver(office, run):
    (office / "poverty.db").unlink()
    command(office, LINES["deliver"].format(id=run.id)).succeeded()
    with closing(sqlite3.connect(office / "poverty.db")) as database:
        loaded = pd.read_sql("select * from poverty", database)
        loads = pd.read_sql(
            "select run_id, pipeline, n_rows, loaded_at from poverty_runs", database
        )
    assert set(loaded) >= {"run_id", *run.table("results.release")}
    assert loads.iloc[:, :3].to_numpy().tolist() == [[run.id, "households", len(run.estimates)]]


def test_simulate(empty):
    command(empty, LINES["simulate"]).succeeded()
    summary = pd.read_csv(empty / "results/summary.csv")
    assert set(summary["scenario"]) == {"normal", "heavy"}
    assert set(summary["replicates"]) == {2}


@pytest.mark.parametrize("name", SURFACE["studies"])
def test_a_built_in_study_keeps_its_name_and_scenarios(name, tmp_path):
    """It would take minutes, so it is given an output that it cannot write to."""
    (tmp_path / "file").touch()
    scenarios = "".join(f" --scenario {scenario}" for scenario in SURFACE["studies"][name])
    assert command(tmp_path, f"simulate {name} --output file/results{scenarios}").code == 6

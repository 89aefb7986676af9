"""The commands as a scheduler and an analyst meet them: streams, formats and exit codes."""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest

from sae import open_run
from sae.pipeline.stages import STAGES
from tests.pipeline.finished import edit
from tests.pipeline.processes import after_stage, sae
from tests.pipeline.tiny import country, write_pipeline

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    """A pipeline file with two runs, and what they printed. One survey row and the line differ."""
    file = write_pipeline(tmp_path_factory.mktemp("office é'"))
    first = sae("run", file)
    assert first.code == 0, first.err
    survey, census = country()
    write_pipeline(file.parent, (survey[1:], census), indicators={"lines": {"national": 950}})
    second = sae("run", file, "--json", "--log-format", "json")
    assert second.code == 0, second.err
    return file, first, second


@pytest.fixture
def file(office):
    return office[0]


def test_results_go_to_standard_output_and_plain_lines_to_standard_error(office):
    _, first, _ = office
    assert open_run(first.out.strip()).status == "published"
    assert re.search(r"^\S+Z predict: \d+\.\d s$", first.err, re.MULTILINE)
    assert "\x1b" not in first.err


def test_json_gives_one_object_and_one_object_a_log_line(office):
    file, _, second = office
    run = open_run(file)
    assert second.json.items() >= {"run_id": run.id, "status": "published"}.items()
    assert Path(second.json["path"]) == run.path == (file.parent / "out/latest").resolve()
    assert list(second.json["seconds"]) == list(STAGES)
    lines = [json.loads(line) for line in second.err.splitlines()]
    assert [line["stage"] for line in lines if "stage" in line] == list(STAGES)


def test_the_manifest_and_the_warehouse_say_what_went_in(file):
    run = open_run(file)
    hashes = {
        f"{name}.path": sha256(file.with_name(f"{name}.csv").read_bytes()).hexdigest()
        for name in ("survey", "census")
    }
    assert {entry["setting"]: entry["sha256"] for entry in run.manifest["inputs"]} == hashes
    assert dict(run.sql("select setting, sha256 from meta.inputs").to_numpy()) == hashes
    assert run.manifest["versions"]["numpy"] == np.__version__
    assert json.loads(run.table("meta.run")["settings"][0]) == run.manifest["settings"]
    assert {"warehouse.duckdb", "report.html", "release/estimates.csv"} <= {
        *run.manifest["outputs"]
    }


def test_help_imports_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sae", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "duckdb", "pydantic", "rich"}
    documented = (DOCS / "reference/commands.md").read_text(encoding="utf-8")
    commands = re.findall(r"^  (\w+)  ", shown.stdout.partition("Commands:")[2], re.MULTILINE)
    assert {"run", "audit", "sql", "runs", "diff", "verify"} <= set(commands)
    assert [name for name in commands if f"`sae {name}" not in documented] == []


def test_sql_formats_keep_text_as_it_is(file):
    query = "select '[red]01, \"é\"' as a, 0.1::double as a, null as b, 'nan'::double as c"
    text = '[red]01, "é"'
    assert sae("sql", file, query, "--format", "json").json == [
        {"a": text, "a_": 0.1, "b": None, "c": None}
    ]
    rows = list(csv.reader(io.StringIO(sae("sql", file, query, "--format", "csv").out)))
    assert rows == [["a", "a", "b", "c"], [text, "0.1", "", "nan"]]
    assert text in sae("sql", file, query).out


def test_sql_says_when_a_table_is_cut_short(file):
    shown = sae("sql", file, "from range(1001)")
    assert shown.out.split()[-1] == "999"
    assert "first 1000 rows" in shown.err


def test_sql_takes_an_earlier_run(office):
    file, first, _ = office
    run_id = Path(first.out.strip()).name
    asked = sae("sql", file, "select run_id from meta.run", "--run", run_id[:-2], "--format", "csv")
    assert asked.out.split() == ["run_id", run_id]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["drop table results.estimates"], "read-only"),
        (["copy (select 1) to '{folder}/out/latest/release/estimates.csv'"], "may only read"),
        (["from results.estimate"], "estimates"),
        ([" "], "empty"),
        (["select 1", "--run", "2"], "More than one"),
        (["select 1", "--run", "../.."], "No run's id"),
    ],
)
def test_sql_refuses(file, arguments, message):
    folder = str(file.parent).replace("'", "''")
    refused = sae("sql", file, *(argument.format(folder=folder) for argument in arguments))
    assert (refused.code, refused.out) == (2, "")
    assert message in refused.err


def test_the_analysts_queries_run(file):
    page = (DOCS / "how-to/query.md").read_text(encoding="utf-8")
    queries = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    assert len(queries) >= 12
    run = open_run(file)
    empty = [query for query in queries if run.sql(query).empty]
    assert all("not passed" in query or "excluded_rows" in query for query in empty)


def test_diff_names_what_moved(office):
    file, first, _ = office
    found = sae("diff", file, "--json", "--limit", "1").json
    assert [change["name"] for change in found["inputs"]] == ["survey.path"]
    assert [(c["old"], c["new"]) for c in found["settings"]] == [(900, 950)]
    keys = ["model", "level", "state", "district", "indicator", "line"]
    both = open_run(first.out.strip()).estimates.merge(open_run(file).estimates, on=keys)
    distance = (both["estimate_y"] - both["estimate_x"]).abs()
    in_errors = distance / np.sqrt(both["mse_x"])
    summary = found["estimates"]
    assert summary["n_moved"] == (distance > 1e-9).sum() < len(both)
    assert summary["n_beyond_error"] == (in_errors > 1).sum() > 0
    assert summary["largest"][0]["n_errors"] == pytest.approx(in_errors.max())
    assert f"{summary['n_beyond_error']} of them by more" in sae("diff", file).out
    assert "Estimates: 0 moved" in sae("diff", file, "latest", "latest").out


@pytest.fixture
def copied(file, tmp_path):
    return shutil.copytree(open_run(file).path, tmp_path / "copy")


def test_verify_passes_a_copy_and_names_every_change(copied):
    assert sae("verify", copied, "--inputs").code == 0
    estimates = copied / "release/estimates.csv"
    estimates.write_bytes(estimates.read_bytes().replace(b"north", b"south", 1))
    (copied / "report.html").unlink()
    (copied / "release/extra.csv").touch()
    manifest = copied / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"seed": 0', '"seed": 1'))
    failed = sae("verify", copied)
    assert failed.code == 4
    assert [line.strip() for line in failed.err.splitlines()[1:]] == [
        "manifest.json has been edited.",
        "release/estimates.csv has changed.",
        "report.html is missing.",
        "release/extra.csv has been added.",
    ]


def test_verify_sees_a_changed_input(office):
    failed = sae("verify", office[1].out.strip(), "--inputs")
    assert failed.code == 4
    assert "survey.csv has changed" in failed.err


def set_warehouse_version(path):
    import duckdb

    with duckdb.connect(path) as connection:
        connection.execute("update meta.run set format_version = 2")


def test_a_newer_format_is_refused(copied):
    set_warehouse_version(copied / "warehouse.duckdb")
    refusals = [sae("sql", copied, "select 1")]
    (copied / "manifest.json").write_text('{"format_version": 2}')
    refusals.append(sae("verify", copied))
    for refused in refusals:
        assert refused.code == 3
        assert "format version 2, and this sae reads up to 1. Upgrade" in refused.err


@pytest.mark.parametrize(
    ("changes", "arguments", "code", "message"),
    [
        ({}, ["--memory-limit", "lots"], 2, "like 4GB"),
        ({}, ["--threads", "0"], 2, "1 or more"),
        ({"sead": 1}, [], 2, "Did you mean 'seed'"),
        ({"census": {"path": "${NO_SUCH_FOLDER}/a.csv"}}, [], 2, "census.path: The environment"),
        ({"census": {"path": "censos.csv"}}, [], 3, "Did you mean 'census.csv'"),
        ({"output": "survey.csv/out"}, [], 6, "Cannot write to"),
    ],
)
def test_a_fault_gives_its_exit_code_and_no_traceback(tmp_path, changes, arguments, code, message):
    failed = sae("run", write_pipeline(tmp_path, **changes), "--json", *arguments)
    assert (failed.code, failed.json["status"]) == (code, "failed")
    assert message in failed.err
    assert message in failed.json["error"]
    assert "Traceback" not in failed.err
    assert not (tmp_path / "out/latest").exists()


def test_a_blocked_run_keeps_its_audit_and_its_report(tmp_path):
    survey, census = country()
    survey.loc[0, "weight"] = -1
    file = write_pipeline(tmp_path, (survey, census))
    blocked = sae("run", file, "--json")
    assert blocked.code == 4
    run = open_run(blocked.json["path"])
    assert run.sql("select status, exit_code, failed_stage from meta.run").to_numpy().tolist() == [
        ["failed", 4, "audit_inputs"]
    ]
    assert not run.table("audit.checks")["passed"].all()
    assert run.id in (run.path / "report.html").read_text(encoding="utf-8")
    assert sae("verify", run.path).code == 0
    assert f"the newest is {run.id}" in sae("sql", file, "select 1").err


def test_audit_publishes_nothing_and_keeps_secrets(tmp_path):
    write_pipeline(tmp_path / "hunter22")
    file = (tmp_path / "hunter22/pipeline.toml").rename(tmp_path / "pipeline.toml")
    edit(
        file,
        survey={"path": "hunter22/survey.csv"},
        census={"path": "${CENSUS_FOLDER}/census.csv"},
        delivery={"postgres": "postgresql://office:open-sesame@${HOST}/poverty"},
    )
    audited = sae("audit", file, "--json", environment={"CENSUS_FOLDER": "hunter22"})
    assert (audited.code, audited.json["status"]) == (0, "audited")
    assert list(audited.json["seconds"])[-1] == "audit_inputs"
    assert sorted(os.listdir(audited.json["path"])) == [  # noqa: PTH208
        *("manifest.json", "report.html", "warehouse.duckdb")
    ]
    assert not (tmp_path / "out/latest").exists()
    run = open_run(audited.json["path"])
    records = [audited.err, str(run.manifest), run.table("meta.run")["settings"][0]]
    records.append((run.path / "report.html").read_text(encoding="utf-8"))
    assert not any("open-sesame" in record for record in records)
    # Listing runs needs none of the variables of the inputs.
    assert "audited" in sae("runs", file).out


def quote_a_household(job):
    raise RuntimeError("household H00017")


def test_a_bug_exits_1_with_a_traceback_that_stays_out_of_the_record(tmp_path):
    broken = partial(after_stage, "read", quote_a_household)
    failed = sae("run", write_pipeline(tmp_path), "--json", prepare=broken)
    assert failed.code == 1
    assert "Traceback" in failed.err
    error = open_run(failed.json["path"]).manifest["error"]
    assert "RuntimeError" in error
    assert "H00017" not in error


def show_limits(job):
    folder, limit = job.warehouse.rows(
        "select current_setting('temp_directory'), current_setting('memory_limit')"
    )[0]
    print(json.dumps({"folder": folder, "limit": limit}))
    raise MemoryError


def test_duckdb_gets_a_share_of_memory_and_spills_inside_the_output(tmp_path):
    watched = partial(after_stage, "read", show_limits)
    failed = sae("run", write_pipeline(tmp_path), "--memory-limit", "4GB", prepare=watched)
    assert Path(failed.json["folder"]).is_relative_to(tmp_path / "out/runs")
    assert re.fullmatch(r"[12]\.\d GiB", failed.json["limit"])
    assert failed.code == 2
    assert "Raise --memory-limit" in failed.err

"""Real processes are killed, stopped, starved of disk and raced, and nothing is lost."""

import os
import shutil
import signal
import threading
import time
from functools import partial

import pytest

from sae import open_run, run
from sae.pipeline.runs.manifest import discrepancies
from sae.pipeline.runs.output import Output
from sae.pipeline.stages import STAGES
from tests.pipeline.finished import assert_same_tables, edit, stages_that
from tests.pipeline.processes import PATIENCE_SECONDS, Command, after, after_stage, die, sae
from tests.pipeline.tiny import write_pipeline

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unattended")
    file = write_pipeline(folder / "office")
    done = sae("run", file)
    assert done.code == 0, done.err
    return file, shutil.copytree(file.parent, folder / "copy", symlinks=True)


def assert_still_published(file, good):
    assert (file.parent / "out/latest").resolve() == good.path
    assert not list(discrepancies(good.path))


def assert_tidy(file):
    output = Output(file.parent / "out")
    assert {path.name for path in output.path.iterdir()} <= {".lock", "latest", "runs"}
    assert sorted(p.name for p in (output.path / "runs").iterdir()) == sorted(output.run_ids())
    for manifest in output.manifests():
        folder = output.folder(manifest.run_id)
        assert manifest.status != "running"
        assert not (folder / "scratch").exists()
        assert manifest.status != "interrupted" or not (folder / "report.html").exists()
        assert (folder / "release").exists() == (manifest.status == "published")


def newest(file):
    return open_run(file, Output(file.parent / "out").run_ids()[0])


def test_a_run_killed_in_every_stage_resumes_and_equals_a_fresh_one(file):
    good = open_run(file)
    survey = file.with_name("survey.csv")
    survey.write_text("\n".join(survey.read_text().splitlines()[:-1]))
    for position, stage in enumerate(STAGES):
        # The stage has written its tables, and nothing yet says so.
        killed = sae("run", file, prepare=partial(after_stage, stage, die))
        assert killed.code == -signal.SIGKILL, killed.err
        assert_still_published(file, good)
        if position:  # the files of `release/` do not outlive a run that is not published
            n_reused = min(position - 1, list(STAGES).index("release"))
            assert stages_that("reused", newest(file)) == list(STAGES)[:n_reused]
    assert sae("run", file).code == 0
    resumed = open_run(file)
    assert "predict" in stages_that("reused", resumed)
    assert_tidy(file)
    statuses = [entry["status"] for entry in sae("runs", file, "--json").json]
    assert statuses == ["published", *["interrupted"] * len(STAGES), "published"]
    assert sae("run", file, "--fresh").code == 0
    assert not stages_that("reused", open_run(file))
    assert_same_tables(resumed, open_run(file))
    assert not resumed.estimates.equals(good.estimates)


def die_if_published(manifest, folder):
    if manifest.status == "published":
        die()


def test_a_run_killed_between_the_steps_of_publishing_is_not_published(file):
    good = open_run(file)
    for function, action in (
        ("sae.pipeline.runs.manifest:Manifest.write", die),  # before the folder has its name
        ("sae.pipeline.runs.reuse:Reusable.copy_to", die),
        ("sae.pipeline.runs.outcome:write_meta", die),
        ("sae.pipeline.runs.manifest:Manifest.write", die_if_published),  # before `latest` moves
    ):
        assert sae("run", file, prepare=partial(after, function, action)).code == -signal.SIGKILL
        assert_still_published(file, good)
    assert sae("run", file).code == 0
    assert_tidy(file)
    statuses = [manifest.status for manifest in Output(file.parent / "out").manifests()]
    assert statuses == ["published", *["interrupted"] * 3, "published"]


ENDLESS = "select max(hash(range)) from range(1000000000000000)"


def endless_query(signpost, job):
    threading.Timer(0.2, signpost.touch).start()
    job.warehouse.rows(ENDLESS)


def endless_tasks(signpost, job):
    def task(_):
        threading.Timer(0.2, signpost.touch).start()
        job.warehouse.connection.cursor().execute(ENDLESS).fetchall()

    list(job.execution.map("waiting", task, range(4)))


@pytest.mark.parametrize(
    ("number", "work"), [(signal.SIGTERM, endless_query), (signal.SIGINT, endless_tasks)]
)
def test_a_signal_stops_work_that_would_never_end(file, tmp_path, number, work):
    good, signpost = open_run(file), tmp_path / "working"
    busy = partial(after_stage, "revisions", partial(work, signpost))
    command = Command("run", file, "--json", "--threads", "1", prepare=busy)
    command.wait_for(signpost)
    os.kill(command.process.pid, number)
    stopped = command.outcome()
    assert stopped.code == 128 + number
    assert f"Stopped by {number.name}" in stopped.err
    assert "Traceback" not in stopped.err
    assert stopped.json["status"] == newest(file).status == "interrupted"
    assert_still_published(file, good)
    assert_tidy(file)


@pytest.fixture
def ctrl_c_works():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_works")
def test_ctrl_c_in_python_ends_a_query_and_frees_the_output(file, monkeypatch):
    def interrupted(job):
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        job.warehouse.rows(ENDLESS.replace("0" * 15, "0" * 10))

    monkeypatch.setattr(STAGES["read"], "work", interrupted)
    # With one thread DuckDB runs the query on ours, and never looks for signals.
    with pytest.raises(KeyboardInterrupt) as stopped:
        run(file, fresh=True, threads=1)
    assert "nterrupt" in repr(stopped.value.__context__)
    assert newest(file).status == "interrupted"
    with Output(file.parent / "out").locked():
        assert_tidy(file)


def limit_files_to(n_bytes, *_):
    """The system then refuses to write beyond that size, as it does on a full disk."""
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))


def test_a_full_disk_exits_6_and_the_next_run_succeeds(file):
    good = open_run(file)
    full = partial(limit_files_to, 30_000)
    for arguments, prepare in (
        ([], partial(limit_files_to, 1_000)),  # not even a manifest fits
        ([], full),
        (["--fresh"], partial(after_stage, "read", full)),
        ([], partial(after_stage, "revisions", full)),
        ([], partial(after, "sae.pipeline.runs.outcome:add_comments", full)),
    ):
        failed = sae("run", file, "--json", "--quiet", *arguments, prepare=prepare)
        assert (failed.code, failed.json["status"]) == (6, "failed"), failed.err
        assert "Cannot write to" in failed.err
        assert "Traceback" not in failed.err
        assert_still_published(file, good)
    assert newest(file).status == "failed"
    assert sae("run", file).code == 0
    assert_tidy(file)
    assert open_run(file).estimates.equals(good.estimates)


def pause(folder, job):
    (folder / "paused").touch()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (folder / "go on").exists() and time.monotonic() < deadline:
        time.sleep(0.02)


def test_one_of_racing_runs_wins_and_analysts_query_meanwhile(file, tmp_path):
    good = open_run(file)
    paused = partial(after_stage, "revisions", partial(pause, tmp_path))
    racers = [Command("run", file, prepare=paused) for _ in range(3)]
    with good.connect() as analyst:
        while sum(racer.process.is_alive() for racer in racers) > 1:
            time.sleep(0.02)
        (winner,) = [racer for racer in racers if racer.process.is_alive()]
        winner.wait_for(tmp_path / "paused")
        for loser in (racer.outcome() for racer in racers if racer is not winner):
            assert loser.code == 6
            assert "Another run is writing" in loser.err
        asked = sae("sql", file, "select run_id from meta.run", "--format", "json")
        assert asked.json == [{"run_id": good.id}]
        (tmp_path / "go on").touch()
        assert winner.outcome().code == 0
        assert analyst.execute("select run_id from meta.run").fetchall() == [(good.id,)]
    assert Output(file.parent / "out").run_ids() == [open_run(file).id, good.id]
    assert not list(discrepancies(open_run(file).path))


def test_retention_prunes_old_runs_and_never_the_published_one(file):
    first = open_run(file)
    edit(file, retention={"runs": 1})
    broken = partial(after_stage, "revisions", int)
    for _ in range(2):
        assert sae("run", file, prepare=broken).code == 1
    assert [entry.status for entry in Output(file.parent / "out").manifests()] == [
        "failed",
        "published",
    ]
    assert_still_published(file, first)
    assert sae("run", file).code == 0
    assert not first.path.exists()
    assert_tidy(file)

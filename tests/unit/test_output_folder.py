"""Pointers, retention, checkpoints, secrets and progress, without running a pipeline."""

import io
import logging
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from sae import environment
from sae.cli import console
from sae.errors import SettingsError
from sae.pipeline import runner
from sae.pipeline.runs.output import Output, prune
from sae.pipeline.runs.reuse import Checkpoints
from sae.pipeline.settings.publishing import RetentionSettings
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import Templates
from sae.toml_files import Secret
from tests.unit.output_folder import add_run


def test_ids_keep_their_order_when_the_clock_is_set_back(tmp_path):
    output = Output(tmp_path)
    output.folder("29991231T235959.999999Z").mkdir(parents=True)
    assert output.new_id() == "30000101T000000.000000Z"


@pytest.mark.parametrize(
    ("rules", "kept"),
    [
        ({}, "abcdefg"),
        ({"runs": 1}, "abeg"),
        ({"runs": 2}, "abdefg"),
        ({"days": 25}, "abdefg"),
        ({"days": 1}, "abeg"),
        ({"runs": 1, "days": 35}, "abcdefg"),
    ],
)
def test_retention(tmp_path, rules, kept):
    output = Output(tmp_path)
    runs = {
        "a": add_run(output, name="another pipeline", days_old=50),
        "b": add_run(output, days_old=40),
        "c": add_run(output, days_old=30),
        "d": add_run(output, days_old=20),
        "e": add_run(output, days_old=10),
        "f": add_run(output, "failed", days_old=5),
        "g": add_run(output, "interrupted", days_old=4),
    }
    # The office has gone back to an old run, and keeps notes among the runs.
    (tmp_path / "latest").unlink()
    (tmp_path / "LATEST").write_text(runs["b"])
    (tmp_path / "runs/notes").mkdir()
    prune(output, "map", RetentionSettings(**rules))
    assert output.run_ids()[::-1] == [runs[letter] for letter in kept]
    assert (tmp_path / "runs/notes").exists()


@pytest.mark.parametrize(
    ("later", "is_undone"),
    [
        ("insert into model.a values (3), (1)", True),
        ("alter table model.a add y text; insert into model.a values (3, 'new')", True),
        ("create table model.b as from model.a; create view model.w as from model.b", True),
        ("update model.a set x = 5 where x = 1", False),
        ("delete from model.a where x = 1; insert into model.a values (3)", False),
        ("create or replace view model.v as select 2 * x as x from model.a", False),
        ("create or replace view model.v as select 'A' as y", False),
        ("create or replace view model.w as from model.a", True),
        ("drop view model.v", False),
        ("create macro twice(x) as 2 * x", False),
    ],
)
def test_a_later_stage_is_undone_exactly_or_not_at_all(tmp_path, later, is_undone):
    (tmp_path / "later.sql").write_text(later)
    warehouse = Warehouse(Path(":memory:"), Templates([tmp_path]))
    warehouse.run("meta/contents")
    warehouse.connection.execute(
        "create table model.a as from (values (1), (2)) t(x); create view model.v as select 'a' y"
    )
    checkpoints = Checkpoints(warehouse)
    checkpoints.save(1, "first")
    relations = warehouse.relations()
    warehouse.stage = "second"
    warehouse.run("later")
    checkpoints.save(2, "second")
    assert Checkpoints(warehouse).restore(["first"]) == is_undone
    if is_undone:
        assert warehouse.relations() == relations
        assert warehouse.rows("from model.a") == [(1,), (2,)]


@pytest.fixture
def _no_secrets(monkeypatch):
    monkeypatch.setattr(environment, "_secrets", set())


@given(st.text("abc@:/%&#'\"\\é", min_size=1).map("xyz{}xyz".format))
def test_a_password_is_never_shown(password):
    quoted = password.replace("\\", "\\\\").replace("'", "\\'")
    for address in (f"postgresql://me:{password}@db/map", f"host=db password='{quoted}' user=me"):
        adapter = TypeAdapter(Secret)
        secret = adapter.validate_python(address)
        assert "xyz" not in f"{secret} {secret!r} {adapter.dump_json(secret)}"
        assert "db" in str(secret)


@pytest.mark.usefixtures("_no_secrets")
def test_a_secret_from_the_environment_is_masked_wherever_it_turns_up(monkeypatch):
    secret = Secret("${ADDRESS}")
    with pytest.raises(SettingsError, match="ADDRESS is not set"):
        secret.login()
    monkeypatch.setenv("ADDRESS", "postgresql://me:open%20sesame@db/map")
    assert secret.login() == ("postgresql://me:@db/map", ["open sesame", "open%20sesame"])
    assert str(secret) == "${ADDRESS}"
    assert environment.masked("refused 'open sesame' at db") == "refused '***' at db"


@given(st.integers(800, 10**6), st.integers(1, 256))
def test_duckdb_and_the_threads_fit_in_the_limit(megabytes, cores):
    limit = runner.parse_size(f"{megabytes}MB")
    threads = min(cores, runner.threads_within(limit))
    assert threads >= 1
    assert runner.duckdb_share(limit, threads) + 10**6 * (450 + 150 * threads) < limit


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_drawn_on_a_terminal_and_logged_elsewhere(monkeypatch, caplog):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_PROGRESS_LINES", 0)
    caplog.set_level(logging.INFO, "sae")
    for stream in (terminal := Terminal(), plain := io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        with console.progress() as progress:
            progress("[main] bootstrap", 50, 200)
    assert "[main] bootstrap" in terminal.getvalue()
    assert "25%" in terminal.getvalue()
    assert plain.getvalue() == ""
    assert caplog.messages == ["[main] bootstrap: 50 of 200"]

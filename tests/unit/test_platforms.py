"""The command line, paths, disks and processes, with Windows' rules imposed."""

import errno
import io
import os
import sys
from pathlib import Path
from xml.etree import ElementTree

import duckdb
import pytest
import typer.core

from sae import cli, platforms
from sae.cli import console
from sae.errors import OutputError, SettingsError
from sae.estimation.execution import Execution
from sae.pipeline.runs.manifest import discrepancies
from sae.pipeline.runs.outcome import explained
from sae.pipeline.runs.output import Output
from sae.pipeline.settings.loading import load_location
from sae.readers.files import matching_files
from sae.resources import shipped
from sae.simulation import processes
from tests.unit.output_folder import add_run
from tests.windows import pretend_windows, windows_error


@pytest.fixture
def _windows(monkeypatch):
    pretend_windows(monkeypatch)


def test_arguments_reach_the_command_as_they_were_quoted(monkeypatch):
    class Nt:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    def stop(file, run):
        seen.append(str(file))
        raise SettingsError

    seen, given = [], "$PATH*"
    monkeypatch.setattr(typer.core, "os", Nt())
    monkeypatch.setattr("sae.pipeline.runs.opening.open_run", stop)
    monkeypatch.setattr(sys, "argv", ["sae", "sql", given, "select 1"])
    for name in ("console.set_up", "gc.freeze", "gc.set_threshold"):
        monkeypatch.setattr(f"sae.cli.{name}", lambda *_: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(SystemExit):
        cli.main()
    assert seen == [given]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_piped_query_is_read_as_it_was_saved(monkeypatch, caplog, encoding):
    query = "select 'Côte d\u2019Ivoire'"
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(query.encode(encoding)), "cp1252")
    )
    assert console.read_input() == query
    assert ("read as cp1252" in caplog.text) == (encoding == "cp1252")


def test_a_piped_query_in_an_unknown_encoding_is_refused(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"select '\xf4'"), "utf-8"))
    with pytest.raises(SettingsError, match="Save it as UTF-8"):
        console.read_input()


@pytest.mark.usefixtures("_windows")
def test_hints_are_quoted_for_cmd_and_powershell():
    assert platforms.shell_word(r"demo\pipeline.toml") == r"demo\pipeline.toml"
    assert platforms.shell_word(r"C:\R&D\my map.toml") == r'"C:\R&D\my map.toml"'


@pytest.mark.parametrize("path", [r"survey\raw", r"out\new", r"a\tables", r"a\b", r"\final"])
def test_a_backslash_that_toml_took_for_an_escape_is_named(tmp_path, path):
    (tmp_path / "map.toml").write_text(f'output = "{path}"')
    with pytest.raises(SettingsError, match="single quotes") as refusal:
        load_location(tmp_path / "map.toml")
    assert path in str(refusal.value)


@pytest.mark.usefixtures("_windows")
@pytest.mark.parametrize(
    "error",
    [
        windows_error(112, "Espace insuffisant sur le disque", OSError, errno.ENOSPC),
        windows_error(1295, "Quota", OSError, errno.EINVAL),
        duckdb.IOException("Could not write file: There is not enough space on the disk.\r\n"),
        duckdb.FatalException("Could not write file: Espace insuffisant sur le disque.\r\n"),
    ],
)
def test_a_full_disk_is_known_in_any_wording(error):
    told = explained(error, Path("out"))
    assert isinstance(told, OutputError)
    assert "Free some space" in str(told)
    assert platforms.lack_of_room(RuntimeError("Unknown error")) is None


@pytest.mark.usefixtures("_windows")
def test_a_study_asks_for_no_more_processes_than_windows_allows():
    with processes.on_processes(Execution(128)) as execution:
        assert execution.pool._max_workers == 61


def test_litter_is_no_change_to_a_run_and_any_other_file_is(tmp_path):
    output = Output(tmp_path)
    run = output.folder(add_run(output))
    litter = (".DS_Store", "Thumbs.db", "desktop.ini", "._report.html", "~$estimates.xlsx")
    for name in (*litter, ".~lock.estimates.csv#", ".notes"):
        (run / "release" / name).write_text("x")
    assert list(discrepancies(run)) == ["release/.notes has been added."]


def test_a_folder_of_parts_is_read_through_its_links(tmp_path):
    for name in ("census/north.csv", "census/shared/south.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x")
    shared = (tmp_path / "census/shared").rename(tmp_path / "census/.elsewhere")
    assert platforms.link_to_folder(tmp_path / "census/linked", shared)
    assert [file.name for file in matching_files(tmp_path / "census")] == ["south.csv", "north.csv"]


def test_the_scheduled_task_runs_a_real_command():
    action = ElementTree.parse(shipped("pipelines") / "sae.xml").find(".//{*}Exec")
    words = action.find("{*}Arguments").text.partition(">>")[0].split()
    command = typer.main.get_command(cli.app).commands[words[2]]
    assert command.make_context("sae", words[3:]).params["as_json"]

"""Sets up the office's folder, and calls the command as a shell would."""

import gc
import io
import json
import logging
import shlex
import shutil
import signal
import sys
import tarfile
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from sae.cli import main

HERE = Path(__file__).parent
OFFICE = HERE / "office"
STORED = HERE / "stored"
PINNED = HERE / "pinned"
DATA = STORED / "data.tar.xz"

PIPELINES = ("unit", "published", "methods", "areas", "indicators", "periods")
STUDIES = ("study", "study_methods", "study_areas", "study_designs")
_APPENDED = {
    "methods": "unit_models",
    "study_methods": "unit_models",
    "areas": "area_models",
    "study_areas": "area_models",
}


def text_of(name):
    """Return a pipeline or study file, with the models that it shares with others."""
    parts = [name, _APPENDED[name]] if name in _APPENDED else [name]
    return "\n".join((OFFICE / f"{part}.toml").read_text("utf-8") for part in parts)


def copy_files(folder):
    """Put the office's pipeline files, study files and SQL into a folder."""
    ignored = shutil.ignore_patterns("__pycache__", "*_models.toml")
    shutil.copytree(OFFICE, folder, dirs_exist_ok=True, ignore=ignored)
    for name in _APPENDED:
        (folder / f"{name}.toml").write_text(text_of(name), "utf-8")


def unpack(archive, folder):
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder


def new_office(folder):
    """Return a folder with the data and the office's files, and no run."""
    copy_files(unpack(DATA, folder))
    return folder


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    def succeeded(self):
        assert self.code == 0, self.err
        return self

    def json(self):
        return json.loads(self.succeeded().out)


def command(folder, line, stdin=""):
    """Run `sae <line>` in a folder. It runs in this process, to import the libraries only once."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with ExitStack() as stack:
        _restore_on_exit(stack)
        stack.enter_context(chdir(folder))
        stack.enter_context(redirect_stdout(out))
        stack.enter_context(redirect_stderr(err))
        arguments = ["sae", *shlex.split(line)]
        stack.enter_context(mock.patch.multiple(sys, argv=arguments, stdin=io.StringIO(stdin)))
        try:
            code = main()
        except SystemExit as stop:
            code = stop.code
    return Outcome(code or 0, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


def _restore_on_exit(stack):
    """The command sets up the process as its own. Other tests must not inherit that."""
    root, ours = logging.getLogger(), logging.getLogger("sae")
    stack.callback(setattr, root, "handlers", root.handlers[:])
    stack.callback(ours.setLevel, ours.level)
    stack.callback(logging.captureWarnings, False)
    stack.callback(gc.set_threshold, *gc.get_threshold())
    stack.callback(gc.unfreeze)
    for number in (signal.SIGINT, signal.SIGTERM):
        stack.callback(signal.signal, number, signal.getsignal(number))

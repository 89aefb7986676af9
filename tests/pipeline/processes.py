"""Runs the command line in real processes, which tests can signal, starve and race."""

import json
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pytest

from sae.cli import main

PATIENCE_SECONDS = 90


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


class Command:
    """A running `sae ARGUMENTS`. `prepare` is called in its process first."""

    def __init__(self, *arguments, prepare=None, environment=None):
        if "forkserver" not in multiprocessing.get_all_start_methods():
            pytest.skip("These tests need fork and POSIX signals.")
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.pipeline.warm"])
        self._folder = tempfile.TemporaryDirectory()
        self._streams = [Path(self._folder.name, name) for name in ("out", "err")]
        given = (list(map(str, arguments)), self._streams, prepare, environment or {})
        self.process = context.Process(target=_main, args=given, daemon=True)
        self.process.start()

    def wait_for(self, path):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not path.exists():
            assert self.process.is_alive(), self.outcome().err
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def outcome(self):
        self.process.join(PATIENCE_SECONDS)
        if self.process.is_alive():
            self.process.kill()
            pytest.fail("The command did not end.")
        with self._folder:
            return Outcome(self.process.exitcode, *(s.read_text("utf-8") for s in self._streams))


def sae(*arguments, **options):
    return Command(*arguments, **options).outcome()


def _main(arguments, streams, prepare, environment):
    for descriptor, path in enumerate(streams, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.update(environment)
    sys.argv = ["sae", *arguments]
    if prepare is not None:
        prepare()
    main()


def after(function, action):
    """Make `module:name` call `action` with its arguments, once it has done its work."""
    module, _, path = function.partition(":")
    *owners, name = path.split(".")
    owner = import_module(module)
    for step in owners:
        owner = getattr(owner, step)
    _follow(owner, name, action)


def after_stage(stage, action):
    """Make a stage call `action` with its job, once it has done its work."""
    _follow(import_module("sae.pipeline.stages").STAGES[stage], "work", action)


def _follow(owner, name, action):
    original = getattr(owner, name)

    def followed(*arguments):
        result = original(*arguments)
        action(*arguments)
        return result

    setattr(owner, name, followed)


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

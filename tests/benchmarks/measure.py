"""Runs a command in a process of its own, and measures its time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    output: str

    @property
    def json(self):
        return json.loads(self.output)


def measure(*command):
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        started = time.perf_counter()
        process = subprocess.Popen([*map(str, command)], stdout=output, stderr=messages)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        messages.seek(0)
        if process.returncode:
            raise SystemExit(f"{command} ended with {process.returncode}:\n{messages.read()}")
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return Measured(seconds, usage.ru_maxrss * bytes_per_unit / 1e9, output.read())


def sae(*arguments):
    return measure(sys.executable, "-m", "sae", *arguments)


def in_new_process(function, *arguments, **keywords):
    """Call a function elsewhere. A child's peak memory starts at its parent's, so we stay small."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **keywords).result()

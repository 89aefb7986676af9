"""Stops a command promptly on Ctrl-C or SIGTERM."""

import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from sae.signals import STOP_SIGNALS, on_stop_signal

log = logging.getLogger("sae")

_GRACE_SECONDS = 3.0


@contextmanager
def stoppable() -> Iterator[None]:
    """Raise KeyboardInterrupt on a signal, and then end the process.

    A run loses nothing by being cut off, so neither a busy library nor a worker is waited for.
    """
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        if len(received) > 1:
            _end_process(number)
        raise KeyboardInterrupt

    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)
    with on_stop_signal(_end_after_grace):
        try:
            yield
        finally:
            if received:  # whatever a library has made of the interruption, it is not a fault
                _end_process(received[0])


def _end_after_grace(number: int) -> None:
    time.sleep(_GRACE_SECONDS)
    _end_process(number)


def _end_process(number: int) -> NoReturn:
    try:
        if os.isatty(2):
            os.write(2, b"\x1b[?25h")  # a progress bar hides the cursor
        log.error("Stopped by %s.", signal.Signals(number).name)
    finally:
        os._exit(128 + number)

"""Stops promptly on Ctrl-C or SIGTERM, even while the main thread is inside a library."""

import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from sae.platforms import STOP_SIGNALS

log = logging.getLogger("sae")

_GRACE_SECONDS = 3.0


@contextmanager
def on_stop_signal(react: Callable[[int], object]) -> Iterator[None]:
    """Call `react` with the signal's number, at once and on another thread.

    Python's own handlers wait for the main thread, which a DuckDB query can hold for hours.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, waker = socket.socketpair()
    waker.setblocking(False)
    previous = signal.set_wakeup_fd(waker.fileno())

    def watch() -> None:
        while heard := listener.recv(1):
            _pass_on(heard, previous)
            if heard[0] in STOP_SIGNALS:
                react(heard[0])
        listener.close()

    threading.Thread(target=watch, name="signals", daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        waker.close()


def _pass_on(heard: bytes, descriptor: int) -> None:
    """Tell whoever was listening before us, such as an event loop."""
    if descriptor >= 0:
        with suppress(OSError):
            other = socket.socket(fileno=descriptor)
            try:
                other.send(heard)
            finally:
                other.detach()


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

"""Hears Ctrl-C and SIGTERM even while the main thread is inside a library."""

import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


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

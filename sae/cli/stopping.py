"""Stops a command promptly on Ctrl-C or SIGTERM."""

import logging
import os
import signal
import socket
import threading
import time
from typing import NoReturn

log = logging.getLogger("sae")

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 3.0


class Stopper:
    """Raises KeyboardInterrupt on a signal, and ends the process if that is not enough.

    Python handles signals only between steps of the main thread, and at exit it waits for other
    threads. A run loses nothing by being cut off, so neither is waited for.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._listener, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno())
        for number in _SIGNALS:
            signal.signal(number, self._interrupt)
        threading.Thread(target=self._watch, daemon=True).start()

    def _interrupt(self, number: int, frame: object) -> None:
        if self.received is not None:
            self.end_process(number)
        self.received = number
        raise KeyboardInterrupt

    def _watch(self) -> None:
        while (number := self._listener.recv(1)[0]) not in _SIGNALS:
            continue
        time.sleep(_GRACE_SECONDS)
        self.end_process(number)

    def end_process(self, number: int) -> NoReturn:
        try:
            if os.isatty(2):
                os.write(2, b"\x1b[?25h")  # a progress bar hides the cursor
            log.error("Stopped by %s.", signal.Signals(number).name)
        finally:
            os._exit(128 + number)

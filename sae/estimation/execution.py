"""Where a method's tasks run, and what keeps their results the same wherever that is."""

import hashlib
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from sae.platforms import available_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]  # what is being done, steps done, steps in all

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def _silent(label: str, done: int, total: int) -> None:
    """Report progress to nobody."""


@dataclass(frozen=True)
class Execution:
    """Runs tasks on local threads. Results never depend on how many."""

    threads: int = field(default_factory=available_cores)
    progress: Progress = _silent

    def map(
        self, label: str, task: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """Yield each item's outcome in order, holding only a few at a time."""
        pool = ThreadPoolExecutor(self.threads)
        waiting = iter(items)
        running: deque[Future[Outcome]] = deque()
        try:
            for done in range(len(items)):
                while len(running) < 2 * self.threads and done + len(running) < len(items):
                    running.append(pool.submit(task, next(waiting)))
                yield running.popleft().result()
                self.progress(label, done + 1, len(items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def map_census(
        self, label: str, task: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """Like `map`, for the heavy work on census parts that a cluster may take over.

        The task and the items must pickle, and neither they nor the outcomes may hold
        household records.
        """
        return self.map(label, task, items)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the whole process's, so it lasts until the last thread has left."""
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


def stream(seed: int, *keys: str | int) -> np.random.Generator:
    """Return the generator that belongs to a seed and keys such as model, replicate and place.

    >>> stream(1, "main", 7).random() == stream(1, "main", 7).random()
    True
    """
    text = "\x1f".join(map(str, (seed, *keys)))
    digest = hashlib.blake2b(text.encode(), digest_size=16).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))

"""Where an estimator's tasks run, and whom it tells of its progress."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]  # what is being done, steps done, steps in all


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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

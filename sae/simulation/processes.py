"""Runs replicates in processes: on small populations, threads would wait for the interpreter."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from sae.errors import OutputError
from sae.estimation.execution import Execution, Item, Outcome
from sae.platforms import most_processes


@dataclass(frozen=True, kw_only=True)
class _Processes(Execution):
    pool: ProcessPoolExecutor

    def map_census(
        self, label: str, task: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        try:
            yield from self.map(label, lambda item: self.pool.submit(task, item).result(), items)
        except BrokenExecutor:
            raise OutputError(
                "A worker process was killed, most likely for lack of memory. Run again with "
                "fewer --threads: the finished replicates are kept."
            ) from None


@contextmanager
def on_processes(execution: Execution) -> Iterator[Execution]:
    """Yield an execution with a process for each of this one's threads, if it has several."""
    if execution.threads == 1:
        yield execution
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(
        most_processes(execution.threads), context, initializer=_follow_parent
    )
    try:
        yield _Processes(execution.threads, execution.progress, pool=pool)
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()

"""Runs the work on census parts on a Dask cluster, with the same tasks as on local threads.

Microdata stays on shared storage: workers read both the census and the task, which may hold
survey values, from files. Only their names and the aggregates pass through the scheduler.
"""

import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sae import __version__
from sae.errors import OutputError, SettingsError, listed
from sae.estimation.execution import Execution, Item, Outcome

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS = 10.0
WAIT_FOR_WORKERS_SECONDS = 120.0
_SHARE = "Mount the output folder at the same path on every worker."


@dataclass(frozen=True, kw_only=True)
class ClusterExecution(Execution):
    client: "Client"
    shared: Path

    def map_census(
        self, label: str, task: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        file = self.shared / f"task-{uuid.uuid4().hex}.pickle"
        file.write_bytes(pickle.dumps(task, pickle.HIGHEST_PROTOCOL))
        # Outcomes are merged in order, so only a few wait in the workers' memory.
        window = 3 * max(1, sum(self.client.nthreads().values()))
        running: deque[Future] = deque()
        try:
            for done in range(len(items)):
                for item in items[done + len(running) : done + window]:
                    running.append(self.client.submit(_call, file, item, pure=False))
                yield self._outcome(running.popleft())
                self.progress(label, done + 1, len(items))
        finally:
            running.clear()
            file.unlink(missing_ok=True)

    def _outcome(self, future: "Future") -> Any:
        from distributed import KilledWorker

        try:
            while True:
                try:
                    return future.result(timeout=2)
                except TimeoutError:
                    _wait_for_a_worker(self.client)
        except KilledWorker:
            raise OutputError(
                "The same census part killed several workers. Give each worker more memory, or "
                "fewer threads."
            ) from None
        except (CancelledError, OSError) as error:
            raise OutputError(
                f"The cluster failed during the run ({error}). Check the scheduler and run again."
            ) from None


@contextmanager
def connected(address: str, execution: Execution, shared: Path) -> Iterator[Execution]:
    """Yield an execution on the cluster, once its workers are known to see `shared`."""
    try:
        from distributed import Client
    except ImportError:
        raise SettingsError(
            '--scheduler needs Dask. In the checkout, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise SettingsError(
            f"--scheduler {address}: {error}. Write it as tls://host:8786 or tcp://host:8786."
        ) from None
    except (OSError, RuntimeError, TypeError) as error:
        raise OutputError(
            f"Cannot reach the scheduler at {address}: {error}. Check that it runs, and its TLS "
            "settings, or leave out --scheduler to run on this machine."
        ) from None
    with client:
        _wait_for_a_worker(client)
        _check_workers(client, shared.absolute())
        yield ClusterExecution(
            execution.threads, execution.progress, client=client, shared=shared.absolute()
        )


def _wait_for_a_worker(client: "Client") -> None:
    deadline = time.monotonic() + WAIT_FOR_WORKERS_SECONDS
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise OutputError(
                f"The scheduler has had no worker for {WAIT_FOR_WORKERS_SECONDS:g} s. "
                "Start some with `dask worker`, and run again."
            )
        time.sleep(0.2)


def _check_workers(client: "Client", shared: Path) -> None:
    token = shared / f"token-{uuid.uuid4().hex}"
    token.touch()

    # Nested, so that it travels by value and also runs where sae is not installed.
    def inspect(path: str) -> tuple[str | None, bool]:
        from importlib.metadata import distributions

        versions = [found.version for found in distributions(name="sae")]
        return next(iter(versions), None), Path(path).exists()

    try:
        found = client.run(inspect, str(token))
    finally:
        token.unlink()
    if others := [worker for worker, (version, _) in found.items() if version != __version__]:
        raise OutputError(f"Install sae {__version__} on the workers {listed(others)}.")
    if blind := [worker for worker, (_, sees) in found.items() if not sees]:
        raise OutputError(f"The workers {listed(blind)} cannot see {shared}. {_SHARE}")


def _call(file: Path, item: Any) -> Any:
    return _task_in(file)(item)


@lru_cache(maxsize=1)
def _task_in(file: Path) -> Callable[[Any], Any]:
    try:
        task: Callable[[Any], Any] = pickle.loads(file.read_bytes())
    except OSError:
        raise OutputError(f"A worker cannot read {file.parent}. {_SHARE}") from None
    except ImportError as error:
        raise OutputError(
            f"A worker cannot import {error.name!r}. Install it there, or add its folder to the "
            "worker's PYTHONPATH."
        ) from None
    return task

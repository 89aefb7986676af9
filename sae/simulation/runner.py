"""Runs a study's scenarios, and writes what they show."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import pandas as pd
from filelock import FileLock, Timeout

from sae.cluster import connected
from sae.errors import OutputError
from sae.estimation.execution import Execution
from sae.simulation.findings import Findings, gather
from sae.simulation.preparing import Preparer
from sae.simulation.processes import on_processes
from sae.simulation.replicates import opened
from sae.simulation.report import render_report
from sae.simulation.store import open_store
from sae.simulation.study import Study

log = logging.getLogger("sae")

_WORKING_COPY = ".census"  # holds microdata, and only while the study runs


def run_study(
    study: Study, execution: Execution, *, scheduler: str | None = None, fresh: bool = False
) -> list[Findings]:
    """Run the replicates that the output folder lacks, and return what all of them show."""
    findings = []
    with (
        _holding(study.output) as scratch,
        open_store(study.output, fresh=fresh) as store,
        _workers(execution, scheduler, scratch) as workers,
    ):
        preparer = Preparer(scratch)
        # All are prepared first, so that a fault in the last does not wait for the others to run.
        prepared = {name: preparer.prepare(scenario) for name, scenario in study.scenarios.items()}
        for name, (task, notes) in prepared.items():
            replicates = study.scenarios[name].replicates
            missing = store.missing(task.key, replicates)
            log.info("Scenario %s: %d of %d replicates to run", name, len(missing), replicates)
            outcomes = workers.map_census(f"Scenario {name}", task, missing)
            for replicate, outcome in zip(missing, outcomes, strict=True):
                store.add(task.key, replicate, outcome)
            stored = partial(store.outcomes, task.key, replicates)
            findings.append(gather(name, opened(task)[0], stored, notes))
    return findings


def write_results(study: Study, findings: Sequence[Findings]) -> None:
    summary = pd.concat([each.summary for each in findings], ignore_index=True)
    areas = pd.concat([each.areas for each in findings], ignore_index=True)
    writers: dict[str, Callable[[Path], object]] = {
        "summary.csv": partial(summary.to_csv, index=False),
        "areas.parquet": partial(areas.to_parquet, index=False),
        "report.html": lambda path: path.write_text(render_report(study, findings), "utf-8"),
    }
    with _holding(study.output) as scratch:
        for name, write in writers.items():
            write(scratch / name)
        for name in writers:
            (scratch / name).replace(study.output / name)


def _workers(
    execution: Execution, scheduler: str | None, shared: Path
) -> AbstractContextManager[Execution]:
    return on_processes(execution) if scheduler is None else connected(scheduler, execution, shared)


@contextmanager
def _holding(output: Path) -> Iterator[Path]:
    """Lock the output folder, and yield an empty folder in it that is removed afterwards."""
    scratch = output.absolute() / _WORKING_COPY
    try:
        output.mkdir(parents=True, exist_ok=True)
        with FileLock(output / ".lock", timeout=0):
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir(exist_ok=True)
            try:
                yield scratch
            finally:
                opened.cache_clear()
                shutil.rmtree(scratch, ignore_errors=True)
    except Timeout:
        raise OutputError(
            f"Another study is running in {output}. Give --output a folder."
        ) from None
    except OSError as error:
        raise OutputError(f"Cannot write to {output}: {error.strerror or error}.") from None

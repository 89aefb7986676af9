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
from sae.platforms import rename
from sae.simulation.preparing import Preparer
from sae.simulation.processes import on_processes
from sae.simulation.replicates import opened
from sae.simulation.report import render_report
from sae.simulation.scorecard import Scorecard, score_scenario
from sae.simulation.store import open_store
from sae.simulation.study import Study

log = logging.getLogger("sae")

_WORKING_COPY = ".census"  # holds microdata, and only while the study runs


def run_study(
    study: Study, execution: Execution, *, scheduler: str | None = None, fresh: bool = False
) -> list[Scorecard]:
    """Run the replicates that the output folder lacks, and return what all of them show."""
    cards = []
    with (
        _holding(study.output) as scratch,
        open_store(study.output, fresh=fresh) as store,
        _workers(execution, scheduler, scratch) as workers,
    ):
        preparer = Preparer(scratch, execution, fresh)
        # All are prepared first, so that a fault in the last does not wait for the others to run.
        prepared = {name: preparer.prepare(scenario) for name, scenario in study.scenarios.items()}
        for name, (task, notes) in prepared.items():
            replicates = study.scenarios[name].replicates
            missing = store.missing(task.key, replicates)
            if len(missing) == replicates and store.is_outdated(name, preparer.software):
                log.warning(
                    "Scenario %s starts again: the stored replicates were computed by another "
                    "version of sae's code, of Python or of an installed package.",
                    name,
                )
            store.register(task.key, name, preparer.software)
            log.info("Scenario %s: %d of %d replicates to run", name, len(missing), replicates)
            outcomes = workers.map_census(f"Scenario {name}", task, missing)
            for replicate, outcome in zip(missing, outcomes, strict=True):
                store.add(task.key, replicate, outcome)
            stored = partial(store.outcomes, task.key, replicates)
            cards.append(score_scenario(name, opened(task), stored, notes))
    return cards


def write_results(study: Study, cards: Sequence[Scorecard]) -> None:
    summary = pd.concat([each.summary for each in cards], ignore_index=True)
    splits = pd.concat([each.splits for each in cards], ignore_index=True)
    areas = pd.concat([each.areas for each in cards], ignore_index=True)
    writers: dict[str, Callable[[Path], object]] = {
        "summary.csv": partial(summary.to_csv, index=False),
        "splits.csv": partial(splits.to_csv, index=False),
        "areas.parquet": partial(areas.to_parquet, index=False),
        "report.html": lambda path: path.write_text(render_report(study, cards), "utf-8"),
    }
    with _holding(study.output) as scratch:
        for name, write in writers.items():
            write(scratch / name)
        for name in writers:
            rename(scratch / name, study.output / name)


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

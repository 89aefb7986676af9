"""Runs a study's scenarios, and writes what they show."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from sae import __version__
from sae.cluster import connected
from sae.errors import InputError, OutputError
from sae.estimation.execution import Execution
from sae.estimation.results import Note
from sae.readers.source import matching_files
from sae.simulation.findings import Findings, gather
from sae.simulation.frame import Frame, write_frame
from sae.simulation.hybrid import fit_welfare_model
from sae.simulation.processes import on_processes
from sae.simulation.reading import write_census
from sae.simulation.replicates import Replicator, opened
from sae.simulation.report import render_report
from sae.simulation.store import open_store
from sae.simulation.study import Scenario, Study
from sae.simulation.synthetic import simulated_units
from sae.simulation.welfare import WelfareModel
from sae.simulation.world import Blueprint

log = logging.getLogger("sae")

_WORKING_COPY = ".census"  # holds microdata, and only while the study runs
_WITHOUT_EFFECT = {"name", "description", "output", "replicates"}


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
        preparer = _Preparer(scratch)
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


@dataclass
class _Preparer:
    """Writes each distinct census once, however many scenarios use it."""

    scratch: Path
    _notes: dict[Path, list[Note]] = field(default_factory=dict)
    _digests: dict[Path, list[str]] = field(default_factory=dict)

    def prepare(self, scenario: Scenario) -> tuple[Replicator, list[Note]]:
        folder = self._frame(scenario)
        notes, model = list(self._notes[folder]), None
        if scenario.population is not None:
            model = WelfareModel.of(scenario.population)
        elif scenario.hybrid is not None:
            model, remarks = fit_welfare_model(Frame(folder), scenario, self.scratch)
            notes += remarks
        settings = scenario.model_dump(exclude=_WITHOUT_EFFECT)
        key = self._key([settings, scenario.numeric, __version__])
        task = Replicator(key, Blueprint(scenario, folder, model))
        opened(task)
        return task, notes

    def _frame(self, scenario: Scenario) -> Path:
        tables = {"seed", "population", "census", "survey", "geography", "columns", "psus"}
        columns = (scenario.number_columns, scenario.category_columns, scenario.positive_columns)
        folder = self.scratch / self._key([scenario.model_dump(include=tables), columns])
        if folder in self._notes:
            return folder
        if scenario.population is None:
            self._notes[folder] = write_census(folder, scenario, self.scratch)
        else:
            write_frame(
                folder,
                simulated_units(scenario.population, scenario.seed),
                scenario.hierarchy,
                numeric=list(scenario.population.covariates),
                positive=scenario.positive_columns,
                categorical=scenario.category_columns,
            )
            self._notes[folder] = []
        return folder

    def _key(self, settings: Any) -> str:
        """Hash some settings, with each file's content in place of its path."""
        text = json.dumps(settings, default=self._content)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def _content(self, pattern: Path) -> list[str]:
        if pattern not in self._digests:
            self._digests[pattern] = [_digest(file) for file in matching_files(pattern)]
        return self._digests[pattern]


def _digest(file: Path) -> str:
    try:
        with file.open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None

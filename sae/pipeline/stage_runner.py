"""Takes a run through its stages, reusing what an earlier run has done."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import cast

import duckdb
from threadpoolctl import threadpool_limits

from sae.errors import InputError, listed
from sae.pipeline.job import Job, log
from sae.pipeline.own_sql import run_added_steps
from sae.pipeline.runs.keys import HashedInputs, Keys, WatchedSettings
from sae.pipeline.runs.manifest import MANIFEST, Manifest, StageRecord, content_of, files_under
from sae.pipeline.runs.output import SCRATCH, Output
from sae.pipeline.runs.reuse import Checkpoints, Reusable, find_reusable
from sae.pipeline.settings.schema import Settings
from sae.pipeline.stages import NEVER_REUSED, STAGES
from sae.pipeline.warehouse.connection import FILES, Warehouse, interruptible

# Worded as the stage logged them: a suite's checks by name, and remarks by model.
_WARNINGS = """
    select concat_ws(': ', if(suite is null, model, concat(name, ' (' || model || ')')), detail)
    from audit.checks where stage = ? and not passed and severity != 'info'
"""


class StageRunner:
    """The stages of one run. After each, the manifest on disk says that it is done."""

    def __init__(self, settings: Settings, manifest: Manifest, stages: Sequence[str]) -> None:
        self._output = Output(settings.output)
        self._folder = self._output.folder(manifest.run_id)
        self._manifest = manifest
        self._stages = stages
        self._inputs = HashedInputs(settings)
        self._keys = Keys(settings, self._inputs)
        self._watched = WatchedSettings(settings)
        manifest.inputs = self._inputs.records

    def start(self, open_warehouse: Callable[[], Warehouse], *, fresh: bool) -> Warehouse:
        """Return the run's warehouse, holding the tables of the stages that can be reused."""
        reusable = None if fresh else find_reusable(self._output, self._keys, self._stages)
        if reusable is not None:
            if warehouse := self._restored(reusable, open_warehouse):
                self._record_reuse(reusable, warehouse)
                return warehouse
            log.info("The tables of run %s cannot be reused.", reusable.folder.name)
            reusable.remove_from(self._folder)
        warehouse = open_warehouse()
        self._checkpoints = Checkpoints(warehouse)
        warehouse.run("audit/checks")
        warehouse.run("meta/contents")
        return warehouse

    def _restored(
        self, reusable: Reusable, open_warehouse: Callable[[], Warehouse]
    ) -> Warehouse | None:
        warehouse = None
        try:
            if not reusable.copy_to(self._folder):
                return None
            warehouse = open_warehouse()
            self._checkpoints = Checkpoints(warehouse)
            names = [stage.name for stage in reusable.stages]
            is_whole = reusable.warehouse is not None and {*STAGES} <= {*names, *NEVER_REUSED}
            if self._checkpoints.restore(names, is_whole=is_whole):
                return warehouse
        except (duckdb.Error, OSError) as error:  # a damaged run is no reason to stop
            log.debug("Cannot restore %s: %s", reusable.folder, error)
        if warehouse is not None:
            warehouse.close()
        return None

    def _record_reuse(self, reusable: Reusable, warehouse: Warehouse) -> None:
        for earlier in reusable.stages:
            origin = earlier.reused_from or reusable.folder.name
            changes = {"status": "reused", "seconds": 0.0, "reused_from": origin}
            self._record(earlier.model_copy(update=changes))
            for (warning,) in warehouse.rows(_WARNINGS, [earlier.name]):
                log.warning("%s", warning)
        self._manifest.write(self._folder)

    def run(self, job: Job) -> None:
        pending = self._stages[len(self._manifest.stages) :]
        if not set(pending) <= set(NEVER_REUSED):
            import_module("scipy.linalg")  # only a BLAS that is loaded can be limited
        # The tasks use every core already.
        with threadpool_limits(1), interruptible(job.warehouse.connection):
            if "read" in pending:
                import_module("sae.pipeline.audit.library").preload()
            self._run_stages(replace(job, settings=cast(Settings, self._watched)), pending)

    def _run_stages(self, job: Job, stages: Sequence[str]) -> None:
        for stage in stages:
            started = time.perf_counter()
            record = StageRecord(name=stage, status="failed", seconds=0)
            job.execution.progress(stage, 0, 1)
            try:
                self._run_stage(job, record)
                record.status = "ran"
            finally:
                record.seconds = round(time.perf_counter() - started, 3)
                job.execution.progress(stage, 1, 1)
                self._record(record)
            self._manifest.write(self._folder)

    def _run_stage(self, job: Job, record: StageRecord) -> None:
        done = self._manifest.stages
        job.warehouse.stage = record.name
        import_module(f"sae.pipeline.stages.{record.name}").run(job)
        run_added_steps(job, record.name)
        changed = self._inputs.changed()
        if changed and record.name == "read":
            raise InputError(
                f"{listed(changed)} changed while the run was reading. Run again once it is whole."
            )
        self._checkpoints.save(len(done) + 1, record.name)
        known = {MANIFEST, *FILES, *(name for stage in done for name in stage.files)}
        record.files = {
            name: content_of(path)
            for name, path in files_under(self._folder).items()
            if name not in known and not name.startswith(f"{SCRATCH}/")
        }
        record.settings_read = self._watched.take_names()
        previous = done[-1].key if done else self._keys.first
        if not changed:  # or else the hashes may not be those of what the stage read
            record.key = self._keys.after(previous, record.name, record.settings_read)

    def _record(self, record: StageRecord) -> None:
        self._manifest.stages.append(record)
        outcome = f"{record.seconds:.1f} s" if record.status == "ran" else record.status
        fields = {
            "run_id": self._manifest.run_id,
            "stage": record.name,
            "status": record.status,
            "seconds": record.seconds,
        }
        log.info("%s: %s", record.name, outcome, extra={"fields": fields})

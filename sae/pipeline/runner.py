"""Runs the stages in order, and publishes the result."""

import json
import shutil
import time
from datetime import UTC, datetime
from importlib import import_module
from os import PathLike
from pathlib import Path

from threadpoolctl import threadpool_limits

from sae.estimation.execution import Execution, Progress, available_cores
from sae.pipeline.comments import add_comments
from sae.pipeline.job import Job, log
from sae.pipeline.own_sql import run_added_steps, templates_for
from sae.pipeline.published import MANIFEST, Run
from sae.pipeline.settings.loading import load_settings
from sae.pipeline.stages import STAGES
from sae.pipeline.warehouse import FILE_NAME, FORMAT_VERSION, Warehouse


def run(
    path: str | PathLike[str],
    *,
    threads: int | None = None,
    memory_limit: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Run a pipeline file and publish the result."""
    pipeline_file = Path(path).absolute()
    settings = load_settings(pipeline_file)
    run_id = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")
    folder = settings.output / "runs" / run_id
    scratch = folder / "scratch"
    scratch.mkdir(parents=True)
    threads = threads or available_cores()
    execution = Execution(threads, progress) if progress else Execution(threads)
    seconds = {}
    with Warehouse(folder / FILE_NAME, templates_for(settings)) as warehouse, threadpool_limits(1):
        warehouse.configure(threads=threads, temp_directory=str(scratch))
        if memory_limit:
            warehouse.configure(memory_limit=memory_limit)
        warehouse.run("audit/checks")
        job = Job(settings, pipeline_file, folder, scratch, warehouse, execution)
        for stage in STAGES:
            started = time.perf_counter()
            warehouse.stage = stage
            import_module(f"sae.pipeline.stages.{stage}").run(job)
            run_added_steps(job, stage)
            seconds[stage] = time.perf_counter() - started
            log.info("%s: %.1f s", stage, seconds[stage])
        add_comments(warehouse, settings)
    shutil.rmtree(scratch, ignore_errors=True)
    manifest = {
        "format_version": FORMAT_VERSION,
        "run_id": run_id,
        "status": "published",
        "settings": settings.model_dump(mode="json"),
        "seconds": seconds,
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")
    link = settings.output / f".latest-{run_id}"
    link.symlink_to(Path("runs") / run_id, target_is_directory=True)
    link.replace(settings.output / "latest")
    return Run(folder)

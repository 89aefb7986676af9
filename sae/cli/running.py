"""The commands that run a pipeline."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sae.cli import console
from sae.environment import masked

if TYPE_CHECKING:
    from sae.pipeline.runs.opening import Run


class LogFormat(StrEnum):
    text = "text"
    json = "json"


File = Annotated[Path, typer.Argument(metavar="FILE", help="The pipeline file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the outcome as one JSON object.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Reuse nothing from earlier runs.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="By default, one for each core.")]
MemoryLimit = Annotated[
    str | None, typer.Option(metavar="SIZE", help="For the whole process, such as 4GB.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, for work on the census.")
]
Logs = Annotated[LogFormat, typer.Option(help="The form of the messages on standard error.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors.")]


def run(
    file: File,
    as_json: AsJson = False,
    fresh: Fresh = False,
    threads: Threads = None,
    memory_limit: MemoryLimit = None,
    scheduler: Scheduler = None,
    log_format: Logs = LogFormat.text,
    quiet: Quiet = False,
) -> None:
    """Run a pipeline file and publish the result."""
    console.choose_messages(as_json=log_format == LogFormat.json, quiet=quiet)
    run_and_show(
        file, as_json, fresh=fresh, threads=threads, memory_limit=memory_limit, scheduler=scheduler
    )


def audit(
    file: File,
    as_json: AsJson = False,
    fresh: Fresh = False,
    threads: Threads = None,
    memory_limit: MemoryLimit = None,
    log_format: Logs = LogFormat.text,
    quiet: Quiet = False,
) -> None:
    """Check the inputs and write a report. Publishes nothing."""
    console.choose_messages(as_json=log_format == LogFormat.json, quiet=quiet)
    run_and_show(
        file, as_json, fresh=fresh, threads=threads, memory_limit=memory_limit, audit_only=True
    )


def run_and_show(file: Path, as_json: bool = False, **options: Any) -> "Run":
    """Run with progress on standard error, and print the run's folder or its outcome."""
    from sae.pipeline.runner import Options, execute

    folders: list[Path] = []
    try:
        with console.progress() as progress:
            finished = execute(file, Options(progress=progress, on_start=folders.append, **options))
    except BaseException as error:
        _show(folders[0] if folders else None, error, as_json)
        raise
    _show(finished.path, None, as_json)
    return finished


def _show(folder: Path | None, error: BaseException | None, as_json: bool) -> None:
    outcome = _outcome(folder, error)
    if folder is not None:
        report = folder / "report.html"
        where = f"Its report is {report}" if report.exists() else f"Its folder is {folder}"
        fields = {key: outcome[key] for key in ("run_id", "status")}
        console.log.info("Run %s: %s. %s", *fields.values(), where, extra={"fields": fields})
    if as_json:
        print(console.as_json(outcome), flush=True)
    elif error is None:
        print(folder)


def _outcome(folder: Path | None, error: BaseException | None) -> dict[str, Any]:
    from sae.pipeline.runs.faults import message_of
    from sae.pipeline.runs.manifest import read_manifest

    manifest = read_manifest(folder) if folder else {}
    is_stopped = isinstance(error, KeyboardInterrupt)
    status = manifest.get("status", "running")
    if status == "running":  # the run could not start, or could not record its end
        status = "interrupted" if is_stopped else "failed"
    return {
        "run_id": manifest.get("run_id"),
        "status": status,
        "path": folder,
        "error": masked(message_of(error)) if isinstance(error, Exception) else None,
        "seconds": manifest.get("seconds", {}),
        "reused": [s["name"] for s in manifest.get("stages", ()) if s["status"] == "reused"],
    }

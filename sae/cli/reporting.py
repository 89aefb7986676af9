"""The command that rebuilds a report."""

from pathlib import Path
from typing import Annotated

import typer

from sae.errors import SettingsError


def report(
    run_dir: Annotated[
        Path, typer.Argument(help="A run's folder, such as out/latest, or a pipeline file.")
    ],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path(
        "report.html"
    ),
) -> None:
    """Rebuild a run's report from its warehouse."""
    from sae.pipeline.runs.opening import open_run
    from sae.report.build import write_report

    run = open_run(run_dir)
    if output.resolve().is_relative_to(run.path.resolve()):
        raise SettingsError(
            f"{output} is inside the run's folder, which must stay as it is. "
            "Name a file elsewhere with --output."
        )
    with run.connect() as connection:
        write_report(connection, output)
    print(output)

"""The command that loads a release into a database."""

from pathlib import Path
from typing import Annotated

import typer

from sae.errors import SettingsError


def deliver(
    file: Annotated[Path, typer.Argument(help="The pipeline file.")],
    run: Annotated[
        str | None, typer.Option(metavar="ID", help="A run other than the latest.")
    ] = None,
) -> None:
    """Load a published run into the pipeline's database, without running again."""
    from sae.pipeline.delivery import database
    from sae.pipeline.runs.opening import open_run
    from sae.pipeline.settings.loading import load_settings

    destination = load_settings(file).delivery
    if destination is None:
        raise SettingsError(f"{file} names no database. Add a delivery table to it.")
    database.deliver(open_run(file, run), destination)

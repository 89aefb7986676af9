"""The command that drafts a pipeline file."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sae.errors import OutputError


def init(
    survey: Annotated[Path, typer.Argument(help="The survey's file.")],
    census: Annotated[Path, typer.Argument(help="The census's file, folder or quoted glob.")],
    output: Annotated[
        Path | None, typer.Option(help="Write the draft to this new file, not standard output.")
    ] = None,
) -> None:
    """Draft a commented pipeline file from the two files' columns."""
    from sae.pipeline.drafting.draft import draft_pipeline

    draft = draft_pipeline(survey, census, folder=output.parent if output else Path()).encode()
    if output is None:
        # As bytes: TOML is UTF-8, whatever the terminal's encoding.
        typer.echo(draft, nl=False)
        return
    try:
        with output.open("xb") as file:
            file.write(draft)
    except OSError as error:
        raise OutputError(f"Cannot create {output}: {error.strerror}. Name a new file.") from None
    print(f"Settle what the top of {output} leaves to decide, then run it.", file=sys.stderr)

"""The command line: parses arguments and prints.

Commands import what they need when called, so that `sae --help` answers at once.
"""

import sys

import typer

from sae.cli import running
from sae.errors import SaeError

app = typer.Typer(
    help="From a household survey and a census to a poverty map that can be published.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # its tracebacks could print microdata
)
app.command()(running.run)


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="sae")
    except SaeError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)

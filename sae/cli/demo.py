"""The command that shows a whole run on an invented country."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from sae.cli import console, running

_POOREST = """
    select state, municipality, estimate, lower, upper, n_sample, round(population)::bigint, quality
    from results.estimates
    where model = 'main' and level = 'municipality' and indicator = 'fgt0'
    order by estimate desc
    limit 10
"""
_COLUMNS = ("state", "municipality", "poor", "95% interval", "sampled", "persons", "quality")
_QUERY = "select term, kept, reason from model.selection"


def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")] = Path(
        "demo"
    ),
) -> None:
    """Write an invented country's survey, census and pipeline file, and run them."""
    from sae.demo.files import write_demo

    console.log.info("Preparing an invented country in %s.", folder)
    pipeline = write_demo(folder)
    run = running.run_and_show(pipeline)
    with run.connect() as connection:
        poorest = connection.execute(_POOREST).fetchall()
    rows = [
        (state, place, f"{rate:.1%}", f"{lower:.1%} to {upper:.1%}", *rest)
        for state, place, rate, lower, upper, *rest in poorest
    ]
    print()
    console.print_table(_COLUMNS, rows, title="The poorest municipalities")
    file = shlex.quote(str(pipeline))
    print(
        "\nWhat to try next\n"
        f"  See the map:      open {run.path / 'report.html'} in a browser\n"
        f'  Ask the tables:   sae sql {file} "{_QUERY}"\n'
        f"  Change the model: edit {file}, then sae run {file}\n"
        "  Use your data:    sae init SURVEY CENSUS --output pipeline.toml"
    )

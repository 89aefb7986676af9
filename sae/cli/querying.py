"""The command that queries a warehouse."""

import csv
import sys
from collections.abc import Iterator, Sequence
from enum import StrEnum
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, Any

import typer

from sae.cli import console

_MOST_TABLE_ROWS = 1000
_ROWS_PER_FETCH = 10_000

Rows = Iterator[Sequence[Any]]
Place = Annotated[
    Path, typer.Argument(metavar="FILE", help="A pipeline file or its output folder.")
]


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def sql(
    file: Place,
    query: Annotated[
        str, typer.Argument(metavar="QUERY", help="DuckDB SQL, or - to read standard input.")
    ],
    run: Annotated[
        str | None, typer.Option(metavar="ID", help="A run other than the latest published.")
    ] = None,
    form: Annotated[Format, typer.Option("--format", help="How to print rows.")] = Format.table,
) -> None:
    """Query a run's warehouse, read-only."""
    from sae.pipeline.runs.opening import executed, open_run

    opened = open_run(file, run)
    if opened.status != "published":
        console.log.warning("Run %s is not published: it is %s.", opened.id, opened.status)
    with executed(opened, sys.stdin.read() if query == "-" else query) as result:
        columns = [column[0] for column in result.description]
        rows = chain.from_iterable(iter(lambda: result.fetchmany(_ROWS_PER_FETCH), []))
        {"table": _print_table, "csv": _print_csv, "json": _print_json}[form](columns, rows)


def _print_table(columns: list[str], rows: Rows) -> None:
    console.print_table(columns, islice(rows, _MOST_TABLE_ROWS))
    if next(rows, None) is not None:
        console.log.warning(
            "These are the first %d rows. --format csv gives them all.", _MOST_TABLE_ROWS
        )


def _print_csv(columns: list[str], rows: Rows) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerows(chain([columns], rows))


def _print_json(columns: list[str], rows: Rows) -> None:
    keys: list[str] = []
    for column in columns:  # a join may repeat a name, which an object cannot
        while column in keys:
            column += "_"
        keys.append(column)
    print("[", end="")
    for number, row in enumerate(rows):
        line = console.as_json(dict(zip(keys, row, strict=True)))
        print(",\n" if number else "\n", line, end="")
    print("\n]")

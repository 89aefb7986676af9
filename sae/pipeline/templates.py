"""The SQL files, and the only ways in which users' names and values enter them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2

from sae.readers import names as sql_names
from sae.readers.names import identifier
from sae.resources import shipped

__all__ = ["FILTERS", "Templates", "identifier", "identifiers", "literal", "purpose_of"]


def identifiers(names: Iterable[str], table: str = "") -> str:
    """Quote and list names, optionally as columns of a table alias."""
    prefix = f"{table}." if table else ""
    return ", ".join(prefix + identifier(name) for name in names)


def literal(value: str | float | bool | None) -> str:
    """Write a value as SQL.

    >>> print(literal("L'Aquila"), literal(None), literal(0.1))
    'L''Aquila' null 0.1::double
    """
    if value is None:
        return "null"
    if isinstance(value, str):
        return sql_names.literal(value)
    return f"{float(value)!r}::double" if isinstance(value, float) else str(value).lower()


def same(names: Iterable[str], left: str, right: str) -> str:
    """Write the join condition that two aliases agree on columns, nulls included."""
    quoted = map(identifier, names)
    conditions = [f"{left}.{name} is not distinct from {right}.{name}" for name in quoted]
    return " and ".join(conditions) or "true"


FILTERS = {"identifier": identifier, "identifiers": identifiers, "literal": literal, "same": same}


class Templates:
    """Finds a SQL file by name, in the user's folders before the shipped one."""

    def __init__(self, overrides: Sequence[Path] = ()) -> None:
        self.folders = [*overrides, shipped("sql")]
        self._environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(self.folders, encoding="utf-8-sig"),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._environment.filters.update(FILTERS)

    def render(self, file: str, /, **names: Any) -> str:
        return self._environment.get_template(f"{file}.sql").render(**names)


def purpose_of(sql: str) -> str:
    """Return a file's opening comment, which describes its table."""
    header = re.match(r"(?:--.*\n)*", sql)
    lines = header[0].splitlines() if header else []
    return " ".join(line.removeprefix("--").strip() for line in lines).removeprefix("Purpose: ")

"""How the names of columns are compared, and written in SQL."""

import unicodedata
from collections.abc import Iterable


def folded(name: str) -> str:
    """Return what is left of a name without its letter case, Unicode form and outer spaces.

    >>> folded(" Regio\\u0301n ") == folded("REGIÓN")
    True
    """
    return unicodedata.normalize("NFC", name.strip().casefold())


def find(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that is the same as `name`, however either is typed."""
    wanted = folded(name)
    return next((candidate for candidate in known if folded(candidate) == wanted), None)


def tidy_header(cells: Iterable[str]) -> list[str]:
    """Return column names without stray spaces; a blank one is named after its position."""
    names = (unicodedata.normalize("NFC", cell.strip()) for cell in cells)
    return [name or f"column_{position}" for position, name in enumerate(names, start=1)]


def identifier(name: str) -> str:
    """Quote a name for SQL."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Quote a text for SQL."""
    return "'" + text.replace("'", "''") + "'"

"""Opens a finished warehouse, so that no query changes it, its folder or any other file."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import duckdb

from sae.pipeline.warehouse.templates import literal
from sae.pipeline.warehouse.tokens import Token, tokens_of

# A read-only connection runs these, wherever they stand: `explain analyze copy` writes its file.
_WRITING = {"copy", "export", "import", "attach", "install", "load"}
_WRITING_PAIRS = {("update", "extensions"), ("persistent", "secret")}
# The other settings name a file to write, or let DuckDB fetch one.
_ALLOW_HARMLESS_SETTINGS = """
    set variable harmless = (
        select list(name) from duckdb_settings() where not regexp_matches(
            name, 'log_|logging|profil|(?:^|_)director|^allow|^lock_|install|repository'
        )
    );
    set allowed_configs = getvariable('harmless');
    reset variable harmless;
    set lock_configuration = true
"""


def read_only(path: Path, scratch: Path | None = None) -> duckdb.DuckDBPyConnection:
    """Open it as an analyst would, since DuckDB refuses to open one file in two ways at once."""
    try:
        connection = duckdb.connect(path, read_only=True)
    except duckdb.ConnectionException:  # this process has it open, with settings of its own
        return _attached(path, scratch)
    _set_up(connection, scratch)
    return connection


def guarded(path: Path) -> duckdb.DuckDBPyConnection:
    """Return a connection for a user's queries. No other connection shares its settings."""
    connection = _attached(path, None)
    connection.execute(_ALLOW_HARMLESS_SETTINGS)
    return connection


def _attached(path: Path, scratch: Path | None) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect()
    _set_up(connection, scratch)
    connection.execute(
        f"attach {literal(str(path))} as warehouse (read_only); use warehouse; detach memory"
    )
    return connection


def _set_up(connection: duckdb.DuckDBPyConnection, scratch: Path | None) -> None:
    connection.execute("set enable_progress_bar = false")
    # By default DuckDB spills beside the file. It makes this folder if need be, and removes it.
    spill = ""  # nowhere, on a machine with no temporary folder
    with suppress(OSError):
        spill = str((scratch or Path(_private_folder().name)) / uuid4().hex)
    with suppress(duckdb.Error):  # the analyst's own connection may have spilled already
        connection.execute("set autoinstall_known_extensions = false")
        connection.execute(f"set temp_directory = {literal(spill)}")


@cache
def _private_folder() -> TemporaryDirectory[str]:
    """Only this user may open it, and it goes when the process ends."""
    return TemporaryDirectory(prefix="sae-", ignore_cleanup_errors=True)


def writes_files(connection: duckdb.DuckDBPyConnection, sql: str) -> bool:
    """Return whether SQL holds such a statement. A column may still be called `copy` or `load`."""
    tokens = tokens_of(sql)
    if _WRITING_PAIRS.intersection(pairwise(token.spelling.lower() for token in tokens)):
        return True
    for position, token in enumerate(tokens):
        if token.spelling.lower() in _WRITING:
            with suppress(duckdb.ParserException):
                connection.extract_statements(" ".join(_to_its_end(tokens[position:])))
                return True
    return False


def _to_its_end(tokens: list[Token]) -> Iterator[str]:
    """Yield the rest of a statement, or of the brackets that it stands in."""
    depth = 0
    for token in tokens:
        depth += (token.spelling == "(") - (token.spelling == ")")
        if depth < 0 or token.spelling == ";":
            return
        yield token.spelling

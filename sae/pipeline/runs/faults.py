"""Tells an interruption, a full disk and a lack of memory from a bug."""

import errno
import os
from collections.abc import Iterator
from pathlib import Path

import duckdb

from sae.errors import OutputError, SaeError, SettingsError

_NO_ROOM = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]


def explained(error: BaseException, output: Path) -> BaseException:
    """Return the error that the user should see. Libraries wrap the cause in their own."""
    for cause in _causes(error):
        if isinstance(cause, KeyboardInterrupt):
            return cause
        if isinstance(cause, duckdb.InterruptException) or str(cause) == "Query interrupted":
            return KeyboardInterrupt()
        if isinstance(cause, duckdb.OutOfMemoryException | MemoryError):
            return SettingsError(
                "The run ran out of memory. Raise --memory-limit, or lower --threads."
            )
        for reason in _NO_ROOM:
            if reason in str(cause):
                return OutputError(
                    f"Cannot write to {output}: {reason}. Free some space, or set [retention], "
                    "and run again. The published run is untouched."
                )
    is_about_files = isinstance(error, OSError | duckdb.IOException)
    if is_about_files and str(output) in f"{error} {getattr(error, 'filename', '')}":
        return unwritable(output, error)
    return error


def unwritable(output: Path, error: BaseException) -> OutputError:
    reason = getattr(error, "strerror", None) or error
    return OutputError(f"Cannot write to {output}: {reason}. Mend that, or set another `output`.")


def message_of(error: BaseException) -> str:
    """A bug's own message may quote a household's values, so the record leaves it out."""
    if isinstance(error, SaeError):
        return str(error)
    return f"A bug in sae ({type(error).__name__}). The log holds the traceback."


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__

"""How commands speak: results on standard output, messages and progress on standard error."""

import codecs
import io
import json
import logging
import math
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from sae.environment import masked
from sae.errors import SettingsError

if TYPE_CHECKING:
    from sae.estimation.execution import Progress

log = logging.getLogger("sae")

_SECONDS_BETWEEN_PROGRESS_LINES = 10
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PREFIXES = {logging.WARNING: "Warning: ", logging.ERROR: "Error: "}


class _Messages(logging.Handler):
    """Writes each record as text or as one line of JSON, with secrets masked."""

    as_json = False

    def emit(self, record: logging.LogRecord) -> None:
        message = masked(logging.Formatter().format(record))
        moment = datetime.fromtimestamp(record.created, UTC)
        if self.as_json:
            fields = {
                "time": moment.isoformat(timespec="milliseconds"),
                "level": record.levelname.lower(),
                "message": message,
            }
            line = json.dumps(fields | getattr(record, "fields", {}))
        else:
            clock = "" if sys.stderr.isatty() else f"{moment:%Y-%m-%dT%H:%M:%SZ} "
            line = clock + _PREFIXES.get(record.levelno, "") + printable(message)
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:
            return  # a full or closed log must not cost the run


_messages = _Messages()


def set_up() -> None:
    # A scheduler's locale, or a redirection on Windows, may not be able to spell a place's name.
    for stream, errors in ((sys.stdout, "surrogateescape"), (sys.stderr, "backslashreplace")):
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors=errors)
    logging.getLogger().addHandler(_messages)
    logging.captureWarnings(True)
    choose_messages()


def read_input() -> str:
    """Read standard input as editors save text. Python would use Windows' old code page."""
    if not isinstance(sys.stdin, io.TextIOWrapper) or sys.stdin.isatty():
        return sys.stdin.read()
    content = sys.stdin.buffer.read()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with suppress(UnicodeDecodeError):
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    try:
        text = content.decode(sys.stdin.encoding)
    except UnicodeDecodeError:
        raise SettingsError("Standard input is not UTF-8 text. Save it as UTF-8.") from None
    log.warning("Standard input is not UTF-8 text, so it is read as %s.", sys.stdin.encoding)
    return text


def choose_messages(*, as_json: bool = False, quiet: bool = False) -> None:
    _messages.as_json = as_json
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def printable(text: str) -> str:
    r"""Spell out the control characters with which data could steer a terminal.

    >>> print(printable("north\x1b[2J"))
    north\x1b[2J
    """
    return _CONTROL_CHARACTERS.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


@contextmanager
def progress() -> Iterator["Progress"]:
    """Yield a callback that draws bars on a terminal, and elsewhere logs now and then."""
    if sys.stderr.isatty() and not _messages.as_json and log.isEnabledFor(logging.INFO):
        with _bars() as advance:
            yield advance
    else:
        yield _progress_lines()


def _progress_lines() -> "Progress":
    last_line = time.monotonic()

    def advance(label: str, done: int, total: int) -> None:
        nonlocal last_line
        if 0 < done < total and time.monotonic() - last_line >= _SECONDS_BETWEEN_PROGRESS_LINES:
            last_line = time.monotonic()
            fields = {"task": label, "done": done, "total": total}
            log.info("%s: %d of %d", label, done, total, extra={"fields": fields})

    return advance


@contextmanager
def _bars() -> Iterator["Progress"]:
    from rich import progress as rich
    from rich.console import Console

    display = rich.Progress(
        rich.SpinnerColumn(),
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    tasks: dict[str, rich.TaskID] = {}

    def advance(label: str, done: int, total: int) -> None:
        if label not in tasks:
            tasks[label] = display.add_task(printable(label), total=total if total > 1 else None)
        display.update(tasks[label], completed=done)
        if done >= total:
            display.remove_task(tasks.pop(label))

    with display:
        yield advance


def print_json(content: object) -> None:
    print(as_json(content, indent=2))


def as_json(content: object, indent: int | None = None) -> str:
    """Write strict JSON, which has no NaN or infinity.

    >>> as_json({"cv": [float("nan"), Decimal("0.5")]})
    '{"cv": [null, 0.5]}'
    """
    return json.dumps(_finite(content), indent=indent, default=str)


def _finite(content: object) -> object:
    if isinstance(content, dict):
        return {str(key): _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    if isinstance(content, float | Decimal):
        return float(content) if math.isfinite(content) else None
    return content


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[Any]], *, title: str | None = None
) -> None:
    """Print rows in aligned columns. A value is never cut short, however narrow the terminal."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, name in enumerate(columns):
        is_number = any(isinstance(row[position], int | float | Decimal) for row in rows)
        table.add_column(Text(printable(name)), justify="right" if is_number else "left")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    output = Console(width=100_000, height=25)
    if title:
        output.print(Text(printable(title), style="bold"))
    output.print(table)


def _cell(value: object) -> str:
    """Show six significant digits, without an exponent on large numbers.

    >>> [_cell(value) for value in (None, 0.123456789, 12345678.9)]
    ['', '0.123457', '12345679']
    """
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e16 else f"{value:.6g}"
    return "" if value is None else printable(str(value))

"""Shares the memory that a run may use between DuckDB and the estimators."""

import re

from sae.errors import SettingsError

_MB = 10**6
_LIBRARIES = 450 * _MB  # Python with NumPy, pandas, scikit-learn and Great Expectations loaded
_PER_THREAD = 150 * _MB  # a part of the census as arrays, and its working copies
_DUCKDB_SHARE = 0.7  # DuckDB overshoots its own limit
_DUCKDB_PER_THREAD = 125 * _MB  # the least that it works with
_SIZE = re.compile(r"(\d+(?:\.\d+)?) *([KMGT])(i?)B?", re.IGNORECASE)


def parse_size(text: str) -> int:
    """Return a size in bytes.

    >>> parse_size("4GB"), parse_size("1.5 GiB")
    (4000000000, 1610612736)
    """
    size = _SIZE.fullmatch(str(text).strip())
    if size is None or not float(size[1]):
        raise SettingsError(f"The memory limit {text!r} is not a size. Write it like 4GB.")
    base = 1024 if size[3] else 1000
    return int(float(size[1]) * base ** (1 + "KMGT".index(size[2].upper())))


def duckdb_share(limit: int, threads: int) -> int:
    spare = limit - _LIBRARIES - threads * _PER_THREAD
    return max(int(spare * _DUCKDB_SHARE), threads * _DUCKDB_PER_THREAD)


def threads_within(limit: int) -> int:
    """Return how many threads a limit has room for, which may be none.

    >>> threads_within(parse_size("4GB")), threads_within(parse_size("500MB"))
    (10, 0)
    """
    return max(0, int((limit - _LIBRARIES) / (_PER_THREAD + _DUCKDB_PER_THREAD / _DUCKDB_SHARE)))

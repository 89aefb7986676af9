"""Which code produced a run."""

import os
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import sae
from sae.pipeline.runs.files import digest_of
from sae.resources import shipped

_INSTALLED = re.compile(r"([^-]+)-([^-]+).*\.(?:dist|egg)-info")
_LIBRARIES = (
    *("duckdb", "great_expectations", "numpy", "pandas", "pyarrow", "pydantic", "pyreadstat"),
    *("scikit_learn", "scipy"),
)


def versions() -> dict[str, str]:
    """Return the versions of sae, Python and the libraries that compute; `code` hashes ours."""
    installed = _installed()
    ours = {"sae": sae.__version__, "code": _code_digest(), "python": platform.python_version()}
    return ours | {name: installed[name] for name in _LIBRARIES if name in installed}


def software_digest() -> str:
    """Hash our code, SQL and suites, and the version of everything installed."""
    return digest_of([_code_digest(), sys.version, platform.machine(), str(_installed())])


@cache
def _code_digest() -> str:
    roots = (Path(sae.__file__).parent, shipped("sql"), shipped("expectations"))
    files = [
        (path.relative_to(root).as_posix(), path.read_bytes())
        for root in roots
        for path in sorted(root.rglob("*"))
        if "__pycache__" not in path.parts and path.is_file()
    ]
    return digest_of(part for file in files for part in file)


@cache
def _installed() -> dict[str, str]:
    """Folder names give the versions a hundred times sooner than `importlib.metadata`."""
    found: dict[str, str] = {}
    for folder in sys.path:
        with suppress(OSError):
            for name in sorted(os.listdir(folder)):  # noqa: PTH208
                if "_vendor" not in folder and (match := _INSTALLED.fullmatch(name)):
                    found.setdefault(match[1].lower(), match[2])
    return dict(sorted(found.items()))

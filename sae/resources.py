"""Finds the files that ship with the package."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Literal


def shipped(folder: Literal["sql", "expectations", "pipelines"]) -> Path:
    """Return a top-level folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


@cache
def python_digest() -> str:
    """Hash our Python files once, so that a worker that outlives an upgrade shows it."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix):
        if "pipelines" not in file.relative_to(Path(__file__).parent).parts:  # only in a wheel
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()

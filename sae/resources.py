"""Finds the files that ship with the package."""

from pathlib import Path
from typing import Literal


def shipped(folder: Literal["sql", "expectations", "pipelines"]) -> Path:
    """Return a top-level folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return package / folder if (package / folder).is_dir() else package.parent / folder

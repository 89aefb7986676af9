"""Reads and validates a pipeline file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from sae.toml_files import FilePath, Name, checked, read_toml

if TYPE_CHECKING:
    from sae.pipeline.settings.schema import Settings


class Location(BaseModel):
    """What it takes to find a pipeline's runs. An analyst may lack its other paths' variables."""

    name: Name
    output: FilePath


def load_settings(path: Path) -> "Settings":
    """Return the file's settings, with its paths made absolute, or raise every fault at once."""
    from sae.pipeline.settings.schema import Settings  # slow to import, and `sae sql` needs none

    return checked(Settings, _document(path), path)


def load_location(path: Path) -> Location:
    return checked(Location, _document(path), path)


def _document(path: Path) -> dict[str, Any]:
    return {"name": path.stem, "output": "out"} | read_toml(path, "pipeline file")

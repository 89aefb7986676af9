"""Reads and validates a pipeline file."""

from pathlib import Path

from sae.pipeline.settings.schema import Settings
from sae.toml_files import checked, read_toml


def load_settings(path: Path) -> Settings:
    """Return the file's settings, with its paths made absolute, or raise every fault at once."""
    document = read_toml(path, "pipeline file")
    defaults = {"name": path.stem, "output": "out"}
    return checked(Settings, defaults | document, path)

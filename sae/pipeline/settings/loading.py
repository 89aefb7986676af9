"""Reads and validates a pipeline file."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sae.errors import SettingsError
from sae.pipeline.settings.messages import describe
from sae.pipeline.settings.schema import Settings


def load_settings(path: Path) -> Settings:
    """Return the file's settings, with its paths made absolute, or raise every fault at once."""
    try:
        document = tomllib.loads(_text_of(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and a Windows path "
            "needs 'single quotes' or forward slashes."
        ) from None
    defaults = {"name": path.stem, "output": "out", "indicators": _implied_indicators(document)}
    try:
        return Settings.model_validate(
            defaults | document, context={"folder": path.absolute().parent}
        )
    except ValidationError as error:
        raise SettingsError(f"{path}:\n{describe(error, Settings, document)}") from None


def _implied_indicators(document: dict[str, Any]) -> dict[str, Any]:
    """Published estimates say which indicator they are, and need no line."""
    return {"names": ["mean"]} if "direct" in document else {}


def _text_of(path: Path) -> str:
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except OSError as error:
        raise SettingsError(f"Cannot open the pipeline file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None

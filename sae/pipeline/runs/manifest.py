"""`manifest.json`: what a run was given, what it did and what it left."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from sae.errors import InputError
from sae.pipeline.runs.files import Content, digest_of, write_whole

FORMAT_VERSION = 1
MANIFEST = "manifest.json"

Status = Literal["running", "published", "audited", "failed", "interrupted"]


class InputFile(Content):
    setting: str
    path: str


class StageRecord(BaseModel):
    name: str
    status: Literal["ran", "reused", "failed"]
    seconds: float
    reused_from: str | None = None
    key: str | None = None  # null where a later run may not reuse the stage
    settings_read: list[str] = []
    files: dict[str, Content] = {}


class Manifest(BaseModel):
    """Rewritten after every stage, so that a killed run still says how far it came."""

    format_version: int = FORMAT_VERSION
    run_id: str
    name: str
    status: Status = "running"
    error: str | None = None
    exit_code: int | None = None
    started_at: str
    finished_at: str | None = None
    pipeline_file: str
    seed: int
    settings: dict[str, Any]
    versions: dict[str, str]
    inputs: list[InputFile] = []
    readings: dict[str, list[dict[str, Any]]] = {}
    stages: list[StageRecord] = []
    outputs: dict[str, Content] = {}

    @property
    def seconds(self) -> dict[str, float]:
        return {stage.name: stage.seconds for stage in self.stages}

    def write(self, folder: Path) -> None:
        content = self.model_dump(mode="json") | {"seconds": self.seconds}
        content["checksum"] = checksum_of(content)
        write_whole(folder / MANIFEST, json.dumps(content, indent=2) + "\n")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def checksum_of(content: dict[str, Any]) -> str:
    rest = {key: value for key, value in content.items() if key != "checksum"}
    return digest_of([json.dumps(rest)])


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return a run's manifest as it is written, provided that we understand it."""
    path = folder / MANIFEST
    try:
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        require_known_format(content["format_version"], path)
        Manifest.model_validate(content)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or is not the manifest of a run.") from None
    return content


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this sae reads up to {FORMAT_VERSION}. "
            "Upgrade sae."
        )

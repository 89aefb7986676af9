"""Checks a run's folder against its manifest."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sae.pipeline.runs.files import content_of, files_under
from sae.pipeline.runs.manifest import MANIFEST, checksum_of, read_manifest


def discrepancies(folder: Path, *, inputs: bool = False) -> Iterator[str]:
    """Yield a sentence for each file that is not as the run left it, or with `inputs`, found it."""
    manifest = read_manifest(folder)
    if manifest.get("checksum") != checksum_of(manifest):
        yield f"{MANIFEST} has been edited."
    if manifest["status"] in ("running", "interrupted"):
        yield f"The run is {manifest['status']}, so its files have no hashes."
        return
    present = files_under(folder)
    for name, content in manifest["outputs"].items():
        yield from _compared(name, present.get(name), content)
    for name in sorted(present.keys() - {MANIFEST, *manifest["outputs"]}):
        yield f"{name} has been added."
    for file in manifest["inputs"] if inputs else ():
        yield from _compared(f"The input {file['path']}", Path(file["path"]), file)


def _compared(name: str, path: Path | None, recorded: dict[str, Any]) -> Iterator[str]:
    try:
        if path is None or not path.is_file():
            yield f"{name} is missing."
        elif content_of(path).sha256 != recorded["sha256"]:
            yield f"{name} has changed."
    except OSError as error:
        yield f"{name} cannot be read: {error.strerror}."

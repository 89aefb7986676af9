"""Hashes of files, and writing that survives a crash."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel


class Content(BaseModel):
    """What identifies a file, whatever its name and date."""

    n_bytes: int
    sha256: str


def content_of(path: Path) -> Content:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
        return Content(n_bytes=file.tell(), sha256=digest.hexdigest())


def digest_of(parts: Iterable[str | bytes]) -> str:
    """Hash a sequence, so that no other sequence gives the same bytes.

    >>> digest_of(["ab", "c"]) == digest_of(["a", "bc"])
    False
    """
    digest = hashlib.sha256()
    for part in parts:
        encoded = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        digest.update(hashlib.sha256(encoded).digest())
    return digest.hexdigest()


def files_under(folder: Path) -> dict[str, Path]:
    """Return the files at any depth, by their relative names, in order."""
    found = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): path for path in found}


def write_whole(path: Path, text: str) -> None:
    """Write a file so that a reader finds either the old text or the new."""
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(text, encoding="utf-8")
    flush(draft)
    draft.replace(path)
    flush(path.parent)


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    if not path.is_dir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows and some network drives cannot do this for a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

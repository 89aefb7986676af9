"""Unpacks gzip, bzip2, xz and zip files into a scratch folder."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sae.errors import InputError, listed
from sae.readers.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION
from sae.readers.part import File

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVE_SUFFIXES = {".zip", *_OPENERS}
_DAMAGE = (EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def unpacked(
    path: Path, scratch: Path, *, member: str | None, choose: Callable[[list[str]], list[str]]
) -> list[File]:
    """Return the files in an archive, or the file itself if it is none.

    Of a zip file, these are the ones that match `member`, or else those that `choose` picks.
    """
    suffix = path.suffix.lower()
    if suffix not in ARCHIVE_SUFFIXES:
        return [File(path, str(path))]
    scratch.mkdir(parents=True, exist_ok=True)
    try:
        if suffix in _OPENERS:
            with _OPENERS[suffix](path) as stream:
                return [File(_copy(stream, path.stem, path, scratch), str(path))]
        with zipfile.ZipFile(path) as archive:
            check_expansion(path, sum(entry.file_size for entry in archive.infolist()))
            files = []
            for name in _members(archive, member, choose):
                with archive.open(name) as stream:
                    files.append(File(_copy(stream, name, path, scratch), f"{path}/{name}"))
            return files
    except _DAMAGE as error:
        raise InputError(
            f"{path}: cannot be unpacked ({error}). If it is cut short, copy it again; "
            f"if it is not a {suffix} file, rename it."
        ) from None


def check_expansion(archive: Path, n_bytes: int) -> None:
    """Refuse an archive that unpacks to far more than any real data does."""
    if n_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * archive.stat().st_size):
        raise InputError(
            f"{archive}: unpacks to over {MAX_EXPANSION} times its size, which is past the limit. "
            "If it is real data, unpack it yourself and name the unpacked file."
        )


def _members(
    archive: zipfile.ZipFile, member: str | None, choose: Callable[[list[str]], list[str]]
) -> list[str]:
    names = sorted(
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MACOSX") and name[0] != "."
    )
    if member is None:
        chosen = choose(names)
    else:
        chosen = [n for n in names if fnmatch(n, member) or fnmatch(PurePosixPath(n).name, member)]
    if not chosen:
        raise InputError(
            f"{archive.filename}: set `member` to the name or pattern of the files to read. "
            f"It holds {listed(names) or 'nothing'}."
        )
    return chosen


def _copy(stream: IO[bytes], name: str, archive: Path, scratch: Path) -> Path:
    # Of a member's own name only the suffix is used, so it cannot point outside the folder.
    target = Path(tempfile.mkdtemp(dir=scratch)) / f"data{PurePosixPath(name).suffix}"
    with target.open("wb") as copy:
        while block := stream.read(1 << 22):
            copy.write(block)
            check_expansion(archive, copy.tell())
    return target

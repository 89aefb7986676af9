"""Finds a source's files, unpacks archives, and opens each file with the reader of its format."""

import bz2
import glob
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any

from sae.errors import InputError, SaeError, listed, suggestion
from sae.readers.limits import check_expansion
from sae.readers.options import Format, ReadOptions
from sae.readers.part import File, Part

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVE_SUFFIXES = {".zip", *_OPENERS}
_DAMAGE = (EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
# Named, not imported: a run pays only for the libraries that its own files need.
_READERS: dict[Format, tuple[str, str, str]] = {
    "csv": ("delimited", "DelimitedPart", ".csv .tsv .tab .psv .txt"),
    "fixed_width": ("fixed_width", "FixedWidthPart", ""),
    "parquet": ("parquet", "ParquetPart", ".parquet .pq"),
    "stata": ("statistical", "StataPart", ".dta"),
    "spss": ("statistical", "SpssPart", ".sav .zsav"),
    "spss_portable": ("statistical", "SpssPortablePart", ".por"),
    "sas": ("statistical", "SasPart", ".sas7bdat"),
    "sas_transport": ("statistical", "SasTransportPart", ".xpt"),
    "spreadsheet": ("spreadsheets", "SpreadsheetPart", ".xlsx .xlsm .xlsb .xls .ods"),
    "r": ("r_data", "RPart", ".rds .rda .rdata"),
    "duckdb": ("databases", "DuckDbPart", ".duckdb .ddb"),
    "sqlite": ("databases", "SqlitePart", ".sqlite .sqlite3"),
    "dbase": ("dbase", "DbasePart", ".dbf"),
}
_BY_SUFFIX = {suffix: name for name, reader in _READERS.items() for suffix in reader[2].split()}
_SIGNATURES: list[tuple[int, bytes, str]] = [
    (0, b"PAR1\x15", "parquet"),
    (0, b"<stata_dta>", "stata"),
    (0, b"$FL2", "spss"),
    (0, b"$FL3", "spss"),
    (12, b"\xc2\xea\x81\x60\xb3\x14\x11\xcf", "sas"),
    (0, b"HEADER RECORD*******LIB", "sas_transport"),
    (0, b"SQLite format 3\0", "sqlite"),
    (8, b"DUCK", "duckdb"),
    (0, b"\xd0\xcf\x11\xe0", "spreadsheet"),
    (0, b"PK\x03\x04", "zip or spreadsheet"),
    (0, b"\x1f\x8b", "gzip or r"),
    (0, b"%PDF-", "PDF"),
    (0, b"<!DOCTYPE html", "HTML"),
    (0, b"<html", "HTML"),
    (0, b"version https://git-lfs", "Git LFS pointer"),
]


def matching_files(pattern: Path) -> list[Path]:
    """Return the files that a path, a folder or a glob stands for, in a fixed order."""
    if pattern.is_file():
        return [pattern]
    if pattern.is_dir():
        inside = [path.relative_to(pattern) for path in pattern.rglob("*") if path.is_file()]
        names = sorted(str(p) for p in inside if not any(s[0] in "._" for s in p.parts))
        if chosen := data_files(names):
            return [pattern / name for name in chosen]
        raise InputError(
            f"{pattern}: is a folder of {listed(names) or 'nothing'}. "
            f"Name the files to read with a pattern, such as {pattern.name}/*.csv."
        )
    # The folders that exist are taken as they are, brackets and all.
    root = next(folder for folder in pattern.parents if folder.is_dir())
    matches = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    if files := sorted(root / name for name in matches if (root / name).is_file()):
        return files
    beside = [path.name for path in root.iterdir()]
    hint = suggestion(pattern.relative_to(root).parts[0], beside) if beside else ""
    raise InputError(f"{pattern}: no such file. {hint}".strip())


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


def data_files(names: list[str]) -> list[str]:
    """Return the files of a folder or archive that hold its data, or none if that is unclear."""
    if len(names) == 1:
        return names
    by_suffix: dict[str, list[str]] = {}
    for name in names:
        suffix = PurePath(name.lower().removesuffix(".gz")).suffix
        if suffix in _BY_SUFFIX or suffix == ".dat":
            by_suffix.setdefault(suffix, []).append(name)
    if len(by_suffix) > 1:
        by_suffix.pop(".txt", None)  # Beside data in another format, these are its notes.
    return next(iter(by_suffix.values())) if len(by_suffix) == 1 else []


def open_part(file: File, options: ReadOptions) -> Part:
    """Open one file with the reader of its format."""
    with explained_failure(file):
        name = _format(file, options)
    module, reader, _ = _READERS[name]
    open_as = getattr(import_module(f"sae.readers.formats.{module}"), reader)
    with explained_failure(file):
        part: Part = open_as(file, options)
    part.detected["format"] = name
    return part


@contextmanager
def explained_failure(file: File) -> Iterator[None]:
    """Report whatever a format's library raises on a damaged file as a fault of that file."""
    try:
        yield
    except (SaeError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{file.name}: no such file.") from None
    except PermissionError:
        raise InputError(f"{file.name}: you have no permission to read it.") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{file.name}: cannot be read ({cause}). If it is cut short or damaged, copy it "
            "again; if it is not what its name says, rename it or set `format`."
        ) from error


def _format(file: File, options: ReadOptions) -> Format:
    with file.path.open("rb") as stream:
        head = stream.read(64)
    if not head:
        raise InputError(f"{file.name}: is empty.")
    if options.format is not None:
        return options.format
    if options.layout is not None or options.dictionary is not None:
        return "fixed_width"
    found = next((name for at, mark, name in _SIGNATURES if head.startswith(mark, at)), None)
    named = _BY_SUFFIX.get(file.path.suffix.lower())
    if found is None:
        return named or "csv"
    for name in _READERS:
        if name in found.split(" or ") and named in (name, None):
            return name
    raise InputError(
        f"{file.name}: is not what its name says; it looks like a {found} file. "
        "Rename it, or set `format`."
    )

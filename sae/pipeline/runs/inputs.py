"""The files that a pipeline's settings name, with their hashes."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from sae.errors import InputError
from sae.pipeline.runs.files import Content, content_of, files_under
from sae.pipeline.runs.manifest import InputFile
from sae.pipeline.settings.schema import Settings
from sae.readers.source import matching_files

_DESTINATIONS = ("output", "delivery")
# Readers open these beside the file that is named.
_COMPANIONS = {".shp": (".dbf", ".shx", ".prj", ".cpg"), ".sas7bdat": (".sas7bcat",)}
_JOURNALS = (".wal", "-wal")


class Inputs:
    """Hashes every input once, before any is read, and notices if one changes afterwards."""

    def __init__(self, settings: Settings) -> None:
        self._sql_folder = settings.sql
        self._files: dict[Path, list[Path]] = {}
        self._contents: dict[Path, Content | None] = {}
        self._states: dict[Path, list[tuple[object, ...]]] = {}
        self.records: list[InputFile] = []
        for section, value in settings:
            if section not in _DESTINATIONS:
                for setting, path in _paths_in(value, section):
                    self._add(setting, path)

    def _add(self, setting: str, path: Path) -> None:
        self._files[path] = self._files_of(path)
        self._states[path] = _state_of(self._files[path])
        for file in self._files[path]:
            if file not in self._contents:
                self._contents[file] = _content_if_readable(file)
            if content := self._contents[file]:
                self.records.append(InputFile(setting=setting, path=str(file), **dict(content)))

    def _files_of(self, path: Path) -> list[Path]:
        """A file that is missing is left to its reader, who knows what to say."""
        files: list[Path] = []
        with suppress(InputError, OSError):
            if path == self._sql_folder:
                files = sorted(path.rglob("*.sql"))
            else:
                files = list(files_under(path).values()) if path.is_dir() else matching_files(path)
        files += [companion for file in files for companion in _companions(file)]
        return list(dict.fromkeys(files))

    def named_in(self, value: object) -> list[str]:
        """Return the names and hashes of the input files that a setting's value names."""
        files = [file for _, path in _paths_in(value, "") for file in self._files.get(path, ())]
        return [f"{file} {self._contents[file]}" for file in files]

    def changed(self) -> list[Path]:
        return [
            path for path, state in self._states.items() if _state_of(self._files_of(path)) != state
        ]


def _paths_in(value: object, setting: str) -> Iterator[tuple[str, Path]]:
    if isinstance(value, Path):
        yield setting, value
    elif isinstance(value, BaseModel | Mapping):
        for key, part in dict(value).items():
            yield from _paths_in(part, f"{setting}.{key}")
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _paths_in(part, setting)


def _companions(file: Path) -> list[Path]:
    suffixes = _COMPANIONS.get(file.suffix.lower(), ())
    found = [file.with_suffix(spelt) for suffix in suffixes for spelt in (suffix, suffix.upper())]
    found += [file.with_name(file.name + suffix) for suffix in _JOURNALS]
    # Merely reading a SQLite file can leave an empty journal.
    return [path for path in found if path.is_file() and path.stat().st_size]


def _content_if_readable(file: Path) -> Content | None:
    try:
        return content_of(file)
    except OSError:
        return None


def _state_of(files: list[Path]) -> list[tuple[object, ...]]:
    states: list[tuple[object, ...]] = []
    for file in files:
        with suppress(OSError):
            status = file.stat()
            states.append((file, status.st_ino, status.st_size, status.st_mtime_ns))
    return states

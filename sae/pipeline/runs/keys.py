"""The key of a stage: a hash of the settings, files and software that its result depends on."""

import os
import platform
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from pydantic import BaseModel
from pydantic_core import to_json

import sae
from sae.errors import InputError
from sae.pipeline.job import Stage
from sae.pipeline.own_sql import added_steps, includes_only_sql, sql_files
from sae.pipeline.runs.manifest import Content, InputFile, content_of, digest_of, files_under
from sae.pipeline.settings.schema import Settings
from sae.platforms import is_link
from sae.readers.files import matching_files
from sae.resources import shipped

_DESTINATIONS = ("output", "delivery")
# Readers open these beside the file that is named.
_COMPANIONS = {
    ".shp": (".dbf", ".shx", ".prj", ".cpg"),
    ".dbf": (".cpg",),
}
_JOURNALS = (".wal", "-wal")

_INSTALLED = re.compile(r"([^-]+)-([^-]+).*\.(?:dist|egg)-info")
_LIBRARIES = (
    *("duckdb", "great_expectations", "numpy", "pandas", "pyarrow", "pydantic", "pyreadstat"),
    *("scikit_learn", "scipy"),
)


class HashedInputs:
    """Hashes every input once, before any is read, and notices if one changes afterwards."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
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
                self.records.append(InputFile.of(setting, file, content))

    def _files_of(self, path: Path) -> list[Path]:
        if path == self._settings.sql:
            return list(sql_files(path).values())
        with suppress(InputError, OSError):  # left to the reader, who knows what to say
            return input_files(path)
        return []

    def add_unnamed(self, setting: str, files: Mapping[Path, Content | None]) -> None:
        """Record files that a stage read and no setting names. None means: hash it now."""
        known = {os.path.realpath(record.path) for record in self.records}
        for file, given in files.items():
            is_new = os.path.realpath(file) not in known and file.is_file()
            if is_new and (content := given or _content_if_readable(file)):
                self.records.append(InputFile.of(setting, file, content))

    def named_in(self, value: object) -> list[str]:
        """Return the names and hashes of the input files that a setting's value names."""
        files = [file for _, path in _paths_in(value, "") for file in self._files.get(path, ())]
        return [f"{file} {self._contents[file]}" for file in files]

    def keyed_by(self, stage: Stage) -> set[Path]:
        """Return the files whose content is in a stage's key, with links followed."""
        paths = _paths_in([_value(self._settings, name) for name in stage.settings], "")
        return {file.resolve() for _, path in paths for file in self._files.get(path, ())}

    def changed(self) -> list[Path]:
        return [
            path for path, state in self._states.items() if _state_of(self._files_of(path)) != state
        ]


def input_files(path: Path) -> list[Path]:
    """Return all that a reader may open, given a file, a folder or a pattern."""
    files = list(files_under(path).values()) if path.is_dir() else matching_files(path)
    return list(dict.fromkeys([*files, *(other for file in files for other in _companions(file))]))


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
    names = {(file.stem + end).casefold() for end in _COMPANIONS.get(file.suffix.lower(), ())}
    beside = sorted(file.parent.iterdir()) if names else []
    found = [path for path in beside if path.name.casefold() in names]
    # A database that is reached through a link keeps its journal beside the link's target.
    database = file.resolve() if is_link(file) else file
    found += [database.with_name(database.name + suffix) for suffix in _JOURNALS]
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


class Keys:
    """Each key includes the one before, so a change redoes every later stage as well."""

    def __init__(self, settings: Settings, inputs: HashedInputs) -> None:
        self._settings = settings
        self._inputs = inputs
        self.first: str | None = None
        if settings.sql is None or includes_only_sql(settings.sql):
            self.first = digest_of([software_digest(), *inputs.named_in(settings.sql)])

    def after(self, previous: str, stage: Stage, steps: Mapping[str, str]) -> str:
        """Return the key of a stage, given the SQL of the steps that the user adds to it."""
        parts: list[str | bytes] = [previous, stage.name, to_json(steps)]
        for name in stage.settings:
            value = _value(self._settings, name)
            parts += [name, to_json(value, fallback=repr), *self._inputs.named_in(value)]
        return digest_of(parts)

    def expected(self, stages: Iterable[Stage]) -> list[str]:
        """Return the keys that the stages will have, if they prove repeatable."""
        if self.first is None:
            return []
        keys = [self.first]
        with suppress(Exception):  # a step that cannot be rendered fails when its turn comes
            for stage in stages:
                keys.append(self.after(keys[-1], stage, added_steps(self._settings, stage.name)))
        return keys[1:]


def _value(settings: Settings, name: str) -> object:
    value: object = settings
    for part in name.split("."):
        value = None if value is None else getattr(value, part)
    return value


def versions() -> dict[str, str]:
    """Return the versions of sae, Python and the libraries that compute; `code` hashes ours."""
    installed = _installed()
    ours = {"sae": sae.__version__, "code": _code_digest(), "python": platform.python_version()}
    return ours | {name: installed[name] for name in _LIBRARIES if name in installed}


def software_digest() -> str:
    """Hash our code, SQL and suites, and the version of everything installed."""
    return digest_of([_code_digest(), sys.version, platform.machine(), str(_installed())])


@cache
def _code_digest() -> str:
    roots = (Path(sae.__file__).parent, shipped("sql"), shipped("expectations"))
    files = [
        (path.relative_to(root).as_posix(), path.read_bytes())
        for root in roots
        for path in sorted(root.rglob("*"))
        if "__pycache__" not in path.parts and path.is_file()
    ]
    return digest_of(part for file in files for part in file)


@cache
def _installed() -> dict[str, str]:
    """Folder names give the versions a hundred times sooner than `importlib.metadata`."""
    found: dict[str, str] = {}
    for folder in sys.path:
        with suppress(OSError):
            for name in sorted(os.listdir(folder)):  # noqa: PTH208
                if "_vendor" not in folder and (match := _INSTALLED.fullmatch(name)):
                    found.setdefault(match[1].lower(), match[2])
    return dict(sorted(found.items()))

"""The user's indicator functions: loaded from source for each run, and sent to workers as source.

Python keeps a module by its name for as long as the process lives, and trusts a compiled copy
whose source has the same size and second. Either would run code that has since been edited, or
another pipeline's module of the same name.
"""

import builtins
import importlib
import re
import sys
import sysconfig
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from sae.errors import SettingsError
from sae.estimation.indicators.definitions import UserFunction

_NEVER_OWN = ("__main__", "__mp_main__", "sae")
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_importing = threading.RLock()  # `sys.modules` is the whole process's


class Source(NamedTuple):
    file: str | None  # None for a package that is only a folder
    text: bytes
    folders: list[str] | None  # of a package's modules


class OwnModules(MetaPathFinder, Loader):
    """One run's copies of the modules that are not installed libraries.

    They are in `sys.modules` only while one of them imports something.
    """

    def __init__(self, folder: Path, sources: dict[str, Source] | None = None) -> None:
        self.sources = sources or {}
        self._folder = folder
        self._search_path = [str(folder)]
        self._loaded: dict[str, ModuleType] = {}
        self._imported: dict[tuple[Any, ...], ModuleType] = {}
        self._thread: int | None = None
        importlib.invalidate_caches()

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnModules, (self._folder, self.sources)

    def load(self, name: str) -> ModuleType:
        with self._in_place():
            return importlib.import_module(name)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """Serve the modules' `import` statements, one of which may run on every call."""
        key = (name, tuple(fromlist or ()), level, globals["__package__"] if level else None)
        if key not in self._imported:
            with self._in_place():
                self._imported[key] = builtins.__import__(name, globals, locals, fromlist, level)
        return self._imported[key]

    @contextmanager
    def _in_place(self) -> Iterator[None]:
        with _importing:
            if self._thread is not None:
                yield
                return
            hidden = {name: sys.modules.pop(name) for name in _own_names()}
            sys.modules.update(self._loaded)
            usual_path, self._thread = list(sys.path), threading.get_ident()
            sys.path[:0] = self._search_path
            sys.meta_path.insert(0, self)
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                # A module may have added a folder of its helpers, which is then this run's alone.
                added = [folder for folder in sys.path if folder not in usual_path]
                self._search_path = list(dict.fromkeys([*self._search_path, *added]))
                sys.path[:] = [*usual_path, *(f for f in added if _holds_libraries(Path(f)))]
                self._thread = None
                self._loaded = {n: sys.modules.pop(n) for n in self.sources if n in sys.modules}
                sys.modules.update(hidden)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if threading.get_ident() != self._thread:
            return None
        if name not in self.sources:
            specs = (each.find_spec(name, path) for each in sys.meta_path if each is not self)
            found = next(filter(None, specs), None)
            if found is None or not self._is_own(found):
                return found
            file, folders = found.origin, found.submodule_search_locations
            text = Path(file).read_bytes() if file else b""
            self.sources[name] = Source(file, text, None if folders is None else list(folders))
        source = self.sources[name]
        spec = ModuleSpec(name, self, origin=source.file)
        spec.submodule_search_locations, spec.has_location = source.folders, bool(source.file)
        return spec

    def _is_own(self, spec: ModuleSpec) -> bool:
        package = spec.name.rpartition(".")[0]
        return (not package or package in self.sources) and _is_loose_source(spec)

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources[module.__name__]
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        exec(compile(source.text, source.file or "", "exec", dont_inherit=True), vars(module))


def _own_names() -> list[str]:
    """Return the modules that the process has imported from loose source, with their parts."""
    specs = {}
    for name, module in list(sys.modules.items()):
        with suppress(AttributeError):  # `getattr` would wake a module that loads lazily
            specs[name] = object.__getattribute__(module, "__spec__")
    own = {name for name, spec in specs.items() if "." not in name and _is_loose_source(spec)}
    names = [name for name in specs if name.partition(".")[0] in own]
    # A package with compiled parts cannot be loaded twice.
    compiled = {name.partition(".")[0] for name in names if _is_compiled(specs[name])}
    return [name for name in names if name.partition(".")[0] not in compiled]


def _is_compiled(spec: ModuleSpec | None) -> bool:
    return isinstance(getattr(spec, "loader", None), ExtensionFileLoader)


def _is_loose_source(spec: ModuleSpec | None) -> bool:
    if spec is None or spec.name in _NEVER_OWN:
        return False
    if spec.origin is not None and not (
        spec.origin.endswith(".py") and Path(spec.origin).is_file()
    ):
        return False
    places = [*(spec.submodule_search_locations or ()), *filter(None, [spec.origin])]
    return bool(places) and not _is_installed(Path(places[0]))


def _is_installed(module: Path) -> bool:
    return _is_for_libraries(module.parent) or module.name in _installed_in(module.parent)


def _holds_libraries(folder: Path) -> bool:
    return _is_for_libraries(folder) or bool(_installed_in(folder))


def _is_for_libraries(folder: Path) -> bool:
    return folder == _STANDARD_LIBRARY or folder.name in ("site-packages", "dist-packages")


@cache
def _installed_in(folder: Path) -> frozenset[str]:
    """`pip install --target` may have put libraries among the user's own modules."""
    records = (path.read_text("utf-8", "replace") for path in folder.glob("*.dist-info/RECORD"))
    return frozenset(name for text in records for name in re.findall(r"(?m)^[^/\\,\n]+", text))


class OwnFunction:
    """A function named as "module:function". It pickles with the source of the run's modules."""

    def __init__(self, modules: OwnModules, name: str, path: str) -> None:
        self._arguments = (modules, name, path)
        module, _, attribute = path.rpartition(":" if ":" in path else ".")
        try:
            self._function: UserFunction = getattr(modules.load(module), attribute)
        except (Exception, SystemExit) as error:  # the user's module may raise anything
            raise SettingsError(
                f"indicators.functions.{name}: cannot import {path!r} ({error}). Write it as "
                '"module:function", with the module installed or beside the pipeline file.'
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnFunction, self._arguments

    def __call__(self, welfare: Any, weights: Any) -> float:
        return self._function(welfare, weights)

"""Imposes Windows' documented rules on one folder of another system.

- Names ignore case ("Naming Files, Paths, and Namespaces").
- A symbolic link needs a privilege (`os.symlink`). A junction does not, but holds an absolute
  path and needs a local drive ("Hard Links and Junctions").
- A rename cannot replace a folder, and a link to a folder is one (`MoveFileEx`).
- An open file cannot be deleted, replaced or renamed, nor can a folder above it (`CreateFile`).
- A read-only file cannot be deleted (`DeleteFile`).
"""

import ctypes
import errno
import io
import os
import shutil
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil

from sae import platforms

DRIVES = ("local", "share")
_FRENCH = {112: "Espace insuffisant sur le disque."}


def windows_error(code, text, kind=PermissionError, number=errno.EACCES):
    error = kind(number, text)
    error.winerror = code
    return error


def pretend_windows(patch):
    patch.setattr(platforms, "IS_WINDOWS", True)
    patch.setattr(platforms, "_PATIENCE_SECONDS", 0.2)
    patch.setattr(ctypes, "FormatError", lambda code: _FRENCH.get(code, f"#{code}"), raising=False)


class Windows:
    """An ordinary account. A virus scanner holds each file at the first attempt to rename it."""

    def __init__(self, patch, root, drive):
        self._root, self._drive, self._scanned = str(root), drive, set()
        self._real = SimpleNamespace(**vars(os))
        pretend_windows(patch)
        patch.setattr(shutil, "_use_fd_functions", False, raising=False)
        if sys.platform == "win32":  # the rules hold by themselves
            if drive == "share":
                patch.setattr("_winapi.CreateJunction", self._junction)
            return
        patch.setitem(sys.modules, "_winapi", SimpleNamespace(CreateJunction=self._junction))
        for name in ("stat", "lstat", "readlink", "mkdir"):
            patch.setattr(os, name, self._ignoring_case(getattr(os, name)))
        patch.setattr(io, "open", self._ignoring_case(io.open))
        patch.setattr(os, "symlink", self._symlink)
        patch.setattr(os, "replace", self._replace)
        patch.setattr(os, "rename", self._replace)
        patch.setattr(os, "unlink", self._unlink)

    def _is_ruled(self, path):
        return isinstance(path, str | Path) and str(path).startswith(self._root + os.sep)

    def _spelt(self, path):
        if not self._is_ruled(path):
            return path
        folder, name = os.path.split(path)
        try:
            names = self._real.listdir(folder)
        except OSError:
            return path
        return f"{folder}/{next((n for n in names if n.lower() == name.lower()), name)}"

    def _ignoring_case(self, function):
        return lambda path, *rest, **options: function(self._spelt(path), *rest, **options)

    def _symlink(self, *arguments, **options):
        raise windows_error(1314, "A required privilege is not held by the client", OSError, 22)

    def _junction(self, target, link):
        assert Path(target).is_absolute()
        if self._drive == "share":
            Path(link).mkdir()  # Python makes the folder first, and leaves it
            raise windows_error(4390, "The file or directory is not a reparse point", OSError, 22)
        self._real.symlink(target, link)

    def _require_closed(self, path):
        for file in psutil.Process().open_files():
            if f"{file.path}/".startswith(f"{path}/"):
                raise windows_error(32, "The file is being used by another process")

    def _replace(self, source, target):
        if self._is_ruled(source):
            source, target = self._spelt(source), self._spelt(target)
            if source not in self._scanned:
                self._scanned.add(source)
                raise windows_error(32, "The file is being used by another process")
            self._scanned.remove(source)
            is_folder = (
                Path(path).is_dir() or Path(path).is_symlink() for path in (source, target)
            )
            if os.path.lexists(target) and any(is_folder):
                raise windows_error(5, "Access is denied")
            self._require_closed(source)
            self._require_closed(target)
        self._real.replace(source, target)

    def _unlink(self, path, **options):
        if self._is_ruled(path):
            path = self._spelt(path)
            self._require_closed(path)
            if not self._real.lstat(path).st_mode & stat.S_IWRITE:
                raise windows_error(5, "Access is denied")
        self._real.unlink(path, **options)

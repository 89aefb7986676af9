"""`latest`, which leads to the published run: a link, or else a folder of copies from that run."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from sae import platforms
from sae.errors import InputError, OutputError
from sae.pipeline.runs.manifest import (
    MANIFEST,
    RELEASE,
    REPORT,
    Manifest,
    altered_files,
    files_under,
    flush,
    read_manifest,
    write_whole,
)

log = logging.getLogger("sae")

_PENDING = ".latest-"  # + run id: what is about to replace `latest`
_FORMER = ".former-latest"  # where a rename cannot replace `latest`, it waits here for a moment


@dataclass(frozen=True)
class Latest:
    """The pointers of an output folder."""

    output: Path

    @property
    def path(self) -> Path:
        return self.output / "latest"

    @property
    def _text(self) -> Path:
        """Holds the run's id where there is no link, unless the drive takes it for `latest`."""
        return self.output / "LATEST"

    def named_ids(self) -> Iterator[str]:
        """Yield the runs that the pointers name.

        Copying an output folder turns the link into a folder or a text file, or drops it.
        """
        for pointer in (self.path, self._text, self.output / _FORMER):
            with suppress(OSError, InputError):
                if platforms.is_link(pointer):
                    yield pointer.readlink().name
                elif pointer.is_dir():
                    yield read_manifest(pointer)["run_id"]
                else:
                    text = pointer.read_text(encoding="utf-8-sig", errors="replace")
                    yield PureWindowsPath(text.strip()).name

    def pending_ids(self) -> set[str]:
        """Return the runs that were cut short while publishing, whatever their status."""
        return {path.name.removeprefix(_PENDING) for path in self.output.glob(f"{_PENDING}*")}

    def publish(self, run: Path, manifest: Manifest) -> None:
        """Write the run's final manifest, and then lead to the run."""
        self._require_ours()
        pending = self.output / (_PENDING + run.name)
        is_linked = platforms.link_to_folder(pending, run)
        if not is_linked:
            _copy_what_is_public(run, pending)
            manifest.write(pending)
        manifest.write(run)
        flush(run.parent)
        self._replace_with(pending)
        with suppress(OSError):  # the run is published, so nothing may fail it now
            flush(self.output)
            if not self._text.is_dir():  # or else names ignore case, and it is `latest`
                platforms.remove(self._text)
                if not is_linked:
                    write_whole(self._text, run.name + "\n")
        self._discard_former()

    def _require_ours(self) -> None:
        if platforms.is_link(self.path) or not self.path.is_dir():
            return
        names = [path.name for path in self.path.iterdir() if not platforms.is_litter(path.name)]
        if names and MANIFEST not in names:
            raise OutputError(
                f"{self.path} must be a link to a run, or a copy of one, and is neither. "
                "Move it away and run again."
            )

    def _replace_with(self, pending: Path) -> None:
        if platforms.can_replace(pending, self.path):
            platforms.rename(pending, self.path)
            return
        former = self.output / _FORMER
        self._discard_former()
        try:
            platforms.rename(self.path, former)
        except PermissionError as error:
            raise OutputError(
                f"Cannot replace {self.path}: {error.strerror}. If a file in it is open, close it "
                "and run again. The published run is untouched, and the work so far is kept."
            ) from None
        try:
            platforms.rename(pending, self.path)
        except BaseException:
            if not os.path.lexists(self.path):
                platforms.rename(former, self.path)
            raise

    def _discard_former(self) -> None:
        """Nothing is lost: a folder that holds more than copies gets a name of its own."""
        former = self.output / _FORMER
        with suppress(OSError):
            if platforms.is_link(former) or not former.is_dir() or self._holds_only_copies(former):
                platforms.remove(former)
                return
            names = (self.output / f"former-latest-{number}" for number in range(1, 10**6))
            kept = next(name for name in names if not os.path.lexists(name))
            platforms.rename(former, kept)
            log.warning("%s held files that no run has. They are now in %s.", self.path, kept)

    def _holds_only_copies(self, folder: Path) -> bool:
        present = files_under(folder).keys() - {MANIFEST}
        try:
            manifest = read_manifest(folder)
        except InputError:
            return not present
        has_original = (self.output / "runs" / manifest["run_id"]).is_dir()
        return has_original and not any(altered_files(folder, manifest, present))

    def tidy(self) -> None:
        """Undo a publication that was cut short."""
        former = self.output / _FORMER
        if os.path.lexists(former) and not os.path.lexists(self.path):
            platforms.rename(former, self.path)
        self._discard_former()
        for path in self.output.glob(f".*{_PENDING[1:]}*"):
            platforms.remove(path)


def is_public(name: str) -> bool:
    """Return whether a run's file is copied where there is no link. The warehouse is not."""
    return name == REPORT or name.startswith(f"{RELEASE}/")


def _copy_what_is_public(run: Path, folder: Path) -> None:
    folder.mkdir()
    for name, file in files_under(run).items():
        if is_public(name):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / name)
            flush(folder / name)

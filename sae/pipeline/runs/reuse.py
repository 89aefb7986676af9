"""Starts a run from the stages of an earlier one, where nothing that they depend on has changed."""

import shutil
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sae.pipeline.runs.files import Content, content_of
from sae.pipeline.runs.keys import Keys
from sae.pipeline.runs.manifest import Manifest, StageRecord
from sae.pipeline.runs.output import Output
from sae.pipeline.warehouse.connection import FILE_NAME, FILES

_MOST_RUNS_TRIED = 50


@dataclass(frozen=True)
class Reusable:
    """The first stages of an earlier run."""

    folder: Path
    stages: list[StageRecord]
    warehouse: Content | None  # an interrupted run has no hash of the file, only of its tables

    def copy_to(self, folder: Path) -> bool:
        """Copy the warehouse and the stages' files. Return whether the warehouse is unchanged."""
        with ThreadPoolExecutor(1) as pool:
            found = pool.submit(content_of, self.folder / FILE_NAME) if self.warehouse else None
            self._copy(folder)
            return found is None or found.result() == self.warehouse

    def _copy(self, folder: Path) -> None:
        journalled = [name for name in FILES if (self.folder / name).exists()]
        for name in (*journalled, *self._files()):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.folder / name, folder / name)

    def remove_from(self, folder: Path) -> None:
        for name in (*FILES, *self._files()):
            (folder / name).unlink(missing_ok=True)

    def _files(self) -> list[str]:
        return [name for stage in self.stages for name in stage.files]


def find_reusable(output: Output, keys: Keys, stages: Sequence[str]) -> Reusable | None:
    """Return the newest of the runs that share the most stages with this one."""
    best: Reusable | None = None
    for manifest in islice(output.manifests(), _MOST_RUNS_TRIED):
        folder = output.folder(manifest.run_id)
        n_to_beat = len(best.stages) if best else 0
        with suppress(OSError):  # another user's run may be closed to us
            shared = _same_keys(manifest, keys, stages)
            if len(shared) > n_to_beat:
                shared = _with_intact_files(folder, shared)
            if len(shared) > n_to_beat and (folder / FILE_NAME).is_file():
                best = Reusable(folder, shared, manifest.outputs.get(FILE_NAME))
    return best


def _same_keys(manifest: Manifest, keys: Keys, stages: Sequence[str]) -> list[StageRecord]:
    shared = []
    key: str | None = keys.first
    for name, record in zip(stages, manifest.stages, strict=False):
        key = keys.after(key, name, record.settings_read)
        if key is None or key != record.key:
            break
        shared.append(record)
    return shared


def _with_intact_files(folder: Path, stages: list[StageRecord]) -> list[StageRecord]:
    for position, stage in enumerate(stages):
        for name, content in stage.files.items():
            path = folder / name
            if ".." in Path(name).parts or not path.is_file() or content_of(path) != content:
                return stages[:position]
    return stages

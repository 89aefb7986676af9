"""Ends a run, well or badly, with a folder that says what happened."""

import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import duckdb

from sae.environment import masked
from sae.errors import OutputError
from sae.pipeline.harmonising.readings import detected
from sae.pipeline.job import log
from sae.pipeline.runs import faults
from sae.pipeline.runs.files import Content, content_of, files_under, flush
from sae.pipeline.runs.manifest import MANIFEST, Manifest, now
from sae.pipeline.runs.meta import write_meta
from sae.pipeline.runs.output import REPORT, SCRATCH, Output
from sae.pipeline.settings.schema import Settings
from sae.pipeline.warehouse.comments import add_comments
from sae.pipeline.warehouse.connection import FILE_NAME, Warehouse, connect
from sae.report.build import write_report

_RESERVED_BYTES = 256_000


class Ending:
    """A context in which any error or interruption is recorded before it goes on its way."""

    def __init__(self, settings: Settings, manifest: Manifest) -> None:
        self.warehouse: Warehouse | None = None
        self._settings = settings
        self._manifest = manifest
        self._output = Output(settings.output)
        self._folder = self._output.folder(manifest.run_id)

    def __enter__(self) -> None:
        # Given back on failure, so that even a full disk has room for the manifest.
        with suppress(OSError):
            (self._folder / SCRATCH / "reserve").write_bytes(os.urandom(_RESERVED_BYTES))

    def __exit__(self, kind: object, raised: BaseException | None, traceback: object) -> None:
        if raised is None:
            return
        error = faults.explained(raised, self._output.path)
        if self._output.latest_id() != self._manifest.run_id:
            if isinstance(error, Exception):
                self._fail(error)
            else:
                self._stop()
        if error is not raised:
            raise error from None

    def succeed(self, status: Literal["published", "audited"]) -> None:
        assert self.warehouse is not None
        manifest = self._manifest
        manifest.status, manifest.exit_code, manifest.finished_at = status, 0, now()
        self._describe(self.warehouse)
        # This puts the file on the disk. Closing would too, but says nothing if the disk is full.
        self.warehouse.connection.execute("checkpoint")
        self.warehouse.close()
        with ThreadPoolExecutor(1) as pool:  # the warehouse is large, and the report only reads it
            sealing = pool.submit(content_of, self._folder / FILE_NAME)
            self._write_report()
            shutil.rmtree(self._folder / SCRATCH, ignore_errors=True)
            self._seal({FILE_NAME: sealing.result()})
        if status == "published":
            self._output.publish(manifest)
        else:
            manifest.write(self._folder)

    def _fail(self, error: Exception) -> None:
        manifest = self._manifest
        manifest.status, manifest.exit_code = "failed", getattr(error, "exit_code", 1)
        manifest.error, manifest.finished_at = masked(faults.message_of(error)), now()
        (self._folder / REPORT).unlink(missing_ok=True)  # it may say that the run is published
        if self.warehouse is not None:
            with _trying("finish the warehouse and the report", error):
                self.warehouse.close()  # which also ends a transaction that the failure left open
                self.warehouse = Warehouse(self._folder / FILE_NAME, self.warehouse.templates)
                self._describe(self.warehouse)
                self.warehouse.close()
                self._write_report()
            with suppress(duckdb.Error):
                self.warehouse.close()
        self._output.clear_unpublished(manifest.run_id)
        with _trying("write the manifest", error):
            self._seal({})
            manifest.write(self._folder)

    def _stop(self) -> None:
        if self.warehouse is not None:
            with suppress(duckdb.Error):
                self.warehouse.connection.interrupt()
                self.warehouse.connection.execute("pragma disable_checkpoint_on_shutdown")
        with suppress(OSError):
            self._output.abandon(self._manifest)
        if self.warehouse is not None:
            with suppress(duckdb.Error):
                self.warehouse.close()

    def _describe(self, warehouse: Warehouse) -> None:
        if warehouse.has("meta", "files"):
            self._manifest.readings = detected(warehouse)
        write_meta(warehouse, self._manifest)
        add_comments(warehouse, self._settings)

    def _write_report(self) -> None:
        with connect(self._folder / FILE_NAME, read_only=True) as connection:
            write_report(connection, self._folder / REPORT)

    def _seal(self, sealed: dict[str, Content]) -> None:
        """Put every file on the disk, and its hash in the manifest."""
        files = files_under(self._folder)
        del files[MANIFEST]
        self._manifest.outputs = {
            name: sealed.get(name) or _sealed(path) for name, path in files.items()
        }
        for folder in {path.parent for path in files.values()}:
            flush(folder)


def _sealed(path: Path) -> Content:
    flush(path)
    return content_of(path)


@contextmanager
def _trying(task: str, first_error: Exception) -> Iterator[None]:
    """Keep a second failure from hiding the first."""
    try:
        yield
    except Exception as error:
        if not isinstance(first_error, OutputError):
            log.warning("Could not %s of the failed run: %r", task, error)

"""Copies the manifest into the warehouse, so that the file explains itself."""

import json
from collections.abc import Sequence

from sae.pipeline.runs.manifest import Manifest
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import literal

Row = Sequence[str | float | None]


def write_meta(warehouse: Warehouse, manifest: Manifest) -> None:
    warehouse.stage = "finish"
    for table, rows in _rows(manifest).items():
        warehouse.run(f"meta/{table}")
        if rows:
            values = ", ".join(f"({', '.join(map(literal, row))})" for row in rows)
            warehouse.connection.execute(f"insert into meta.{table} values {values}")


def _rows(manifest: Manifest) -> dict[str, Sequence[Row]]:
    failed = [stage.name for stage in manifest.stages if stage.status == "failed"]
    run = (
        manifest.run_id,
        manifest.name,
        manifest.status,
        manifest.error,
        manifest.exit_code,
        failed[0] if failed else None,
        manifest.format_version,
        manifest.seed,
        manifest.started_at,
        manifest.finished_at,
        json.dumps(manifest.settings, ensure_ascii=False),
        manifest.pipeline_file,
    )
    return {
        "run": [run],
        "versions": list(manifest.versions.items()),
        "inputs": [
            (file.setting, file.path, file.n_bytes, file.sha256) for file in manifest.inputs
        ],
        "stages": [
            (position, stage.name, stage.status, stage.seconds, stage.reused_from)
            for position, stage in enumerate(manifest.stages, start=1)
        ],
    }

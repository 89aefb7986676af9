"""Puts runs into an output folder without running a pipeline."""

from datetime import UTC, datetime, timedelta

from sae.pipeline.runs.manifest import Manifest, content_of


def add_run(output, status="published", *, name="map", days_old=0):
    """Return the id of a new run. Each of its files holds that id."""
    manifest = Manifest(
        run_id=output.new_id(),
        name=name,
        status="running" if status == "published" else status,
        started_at=(datetime.now(UTC) - timedelta(days=days_old)).isoformat(),
        pipeline_file="map.toml",
        seed=0,
        settings={},
        versions={},
    )
    output.create(manifest)
    if status == "published":
        for file in ("release/estimates.csv", "report.html", "warehouse.duckdb"):
            path = output.folder(manifest.run_id) / file
            path.parent.mkdir(exist_ok=True)
            path.write_text(manifest.run_id)
            manifest.outputs[file] = content_of(path)
        manifest.status = status
        output.publish(manifest)
    return manifest.run_id

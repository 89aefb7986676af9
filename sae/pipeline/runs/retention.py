"""Removes old runs."""

from collections import Counter
from datetime import UTC, datetime, timedelta

from sae.pipeline.job import log
from sae.pipeline.runs.output import Output
from sae.pipeline.settings.operations import RetentionSettings


def prune(output: Output, name: str, retention: RetentionSettings) -> None:
    """Remove the pipeline's runs that no rule keeps. The latest published one always stays."""
    if retention.runs is None and retention.days is None:
        return
    latest = output.latest_id()
    # Counted apart, so that a week of failures cannot push out the good runs.
    n_seen: Counter[bool] = Counter()
    for manifest in output.manifests():
        if manifest.name != name:
            continue
        is_published = manifest.status == "published"
        n_seen[is_published] += 1
        age = datetime.now(UTC) - datetime.fromisoformat(manifest.started_at)
        is_kept = (
            manifest.run_id == latest
            or n_seen[is_published] <= (retention.runs or 1)
            or (retention.days is not None and age < timedelta(days=retention.days))
        )
        if not is_kept:
            _remove(output, manifest.run_id)


def _remove(output: Output, run_id: str) -> None:
    try:
        output.remove(run_id)
        log.info("Removed the old run %s.", run_id)
    except OSError as error:
        log.warning("Cannot remove the old run %s: %s.", run_id, error.strerror)

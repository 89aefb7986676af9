"""What differs between two runs: inputs, settings, versions and estimates."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import duckdb
import pandas as pd

from sae.errors import AuditError, InputError
from sae.pipeline.runs.manifest import RELEASE, discrepancies
from sae.pipeline.runs.opening import Run, require_intact
from sae.pipeline.runs.output import Output
from sae.pipeline.warehouse.connection import FILES
from sae.pipeline.warehouse.templates import Templates

CHANGES = ("same", "precision", "moved", "added", "removed")


def differences(old: Run, new: Run, *, most: int) -> dict[str, Any]:
    """Compare two runs, listing at most `most` of the estimates that moved."""
    found: dict[str, Any] = {"old": old.id, "new": new.id}
    found["inputs"] = _unequal(_hashes(old), _hashes(new))
    for part in ("settings", "versions"):
        found[part] = _unequal(dict(_flat(old.manifest[part])), dict(_flat(new.manifest[part])))
    found["estimates"] = None
    if _has_estimates(old) and _has_estimates(new):
        changes = changed_estimates(old, old.estimates, new.estimates, new.manifest["settings"])
        found["estimates"] = _summary(changes, most)
    return found


def run_before(run: Run) -> Run:
    """Return the same pipeline's published run before this one."""
    output = Output(run.path.parent.parent)
    for earlier in output.manifests():
        is_alike = earlier.status == "published" and earlier.name == run.manifest["name"]
        if is_alike and earlier.run_id < run.id:
            return Run(output.folder(earlier.run_id))
    raise InputError(f"No run was published before {run.id}, so there is nothing to compare.")


def released_estimates(run: Run) -> pd.DataFrame:
    """Return what a run has published, from whichever copy is as the run left it.

    The release comes first: an analyst may hold the warehouse, and then nobody else can read it.
    But an office's own SQL may release other units, such as percentages, than a new run has.
    """
    name = f"{RELEASE}/estimates.parquet"
    is_intact = not any(discrepancies(run.path, among=name.__eq__))
    if not is_intact or run.manifest["settings"].get("sql"):
        try:
            require_intact(run, FILES.__contains__, f"Its {name} cannot stand in for that.")
            tables = run.sql("select name from (show all tables) where schema = 'results'")["name"]
            is_early = "publishable" not in set(tables)
            return run.estimates if is_early else run.table("results.publishable")
        except (AuditError, InputError):
            if not is_intact:
                raise
    return pd.read_parquet(run.path / name)


def changed_estimates(
    old: Run, before: pd.DataFrame, estimates: pd.DataFrame, settings: dict[str, Any]
) -> pd.DataFrame:
    """Set estimates beside an earlier run's, the largest moves first."""
    domains = dict.fromkeys(
        [*_domain_columns(settings), *_domain_columns(old.manifest["settings"])]
    )
    keys = ["model", "level", *domains, "indicator", "line"]
    # In memory, with nowhere to spill.
    with duckdb.connect(config={"temp_directory": ""}) as connection:
        connection.register("old_estimates", before)
        connection.register("new_estimates", estimates)
        return connection.execute(Templates().render("meta/changes", keys=keys)).df()


def label_of(estimate: Mapping[Any, Any]) -> str:
    """Name a row of `changed_estimates` by its model, place, indicator and line."""
    return " ".join(
        str(value) for key, value in estimate.items() if key[0] != "_" and pd.notna(value)
    )


def _domain_columns(settings: dict[str, Any]) -> Sequence[str]:
    return [*settings["geography"]["levels"], *settings["indicators"]["by"]]


def _has_estimates(run: Run) -> bool:
    stages = run.manifest["stages"]
    return any(stage["name"] == "results" and stage["status"] != "failed" for stage in stages)


def _summary(changes: pd.DataFrame, most: int) -> dict[str, Any]:
    counts = {f"n_{change}": int((changes["_change"] == change).sum()) for change in CHANGES}
    moved = changes[changes["_change"] == "moved"].head(most)
    largest = [
        {
            "keys": {str(k): v for k, v in row.items() if str(k)[0] != "_" and pd.notna(v)},
            "old": row["_old_estimate"],
            "new": row["_new_estimate"],
            "n_errors": row["_n_errors"],
        }
        for row in moved.to_dict("records")
    ]
    return counts | {"n_beyond_error": int((changes["_n_errors"] > 1).sum()), "largest": largest}


def _hashes(run: Run) -> dict[str, str]:
    """Name files by setting where that is enough, so that a moved file is not a changed one."""
    inputs = run.manifest["inputs"]
    settings = pd.Series([file["setting"] for file in inputs])
    return {
        f"{file['setting']}: {file['path']}" if is_shared else file["setting"]: file["sha256"]
        for file, is_shared in zip(inputs, settings.duplicated(keep=False), strict=True)
    }


def _flat(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _unequal(old: dict[str, Any], new: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"name": name, "old": old.get(name), "new": new.get(name)}
        for name in old | new
        if old.get(name) != new.get(name)
    ]

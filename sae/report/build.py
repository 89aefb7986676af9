"""Writes a run's internal report from its warehouse."""

import json
import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import duckdb

from sae.errors import OutputError
from sae.report import audit, models
from sae.report.atlas import QUALITIES, Atlas, heading
from sae.report.methods import methods_text
from sae.report.overview import overview
from sae.report.page import render
from sae.report.tables import Record, Tables

_ABSOLUTE = re.compile(r"/|\\\\|[A-Za-z]:[/\\]")


def write_report(connection: duckdb.DuckDBPyConnection, path: Path) -> None:
    """Write one self-contained page, with whatever the run got as far as."""
    tables = Tables(connection)
    (run,) = tables.records("meta.run")
    atlas = Atlas(tables, json.loads(run["settings"]))
    inputs, checks = tables.records("meta.inputs"), audit.read_checks(tables)
    settings = json.loads(run["settings"])
    _without(_folders(run, inputs), [run, inputs, checks, settings])
    labels = {"models": {m: m for m in atlas.models}, "flags": {q: q for q in QUALITIES}}
    page = render(
        "report.html",
        **overview(atlas, labels | {"reasons": {}}),
        heading=heading,
        run=run,
        has_public_page="confidentiality" in settings,  # an earlier release had neither
        date=datetime.fromisoformat(run["started_at"]),
        verdict=audit.verdict(run, checks),
        checks=checks,
        evidence=audit.evidence(atlas),
        withheld=_withheld(atlas),
        models=models.model_sections(atlas),
        comparison=models.side_by_side(atlas),
        methods=methods_text(atlas),
        settings=list(_flattened(settings)),
        inputs=inputs,
        versions=tables.records("meta.versions"),
        stages=tables.records("meta.stages", "order by position"),
    )
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise OutputError(f"Cannot write the report {path}: {error.strerror}.") from None


def _withheld(atlas: Atlas) -> list[tuple[Any, ...]]:
    """Count the suppressed estimates by model, level and reason."""
    query = f"select model, level, _reason, count(*) from {atlas.source} where _reason is not null"
    execute = atlas.tables.connection.execute
    return execute(f"{query} group by all order by all").fetchall() if atlas.source else []


def _folders(run: Record, inputs: list[Record]) -> re.Pattern[str]:
    """Return what matches the folder of the pipeline file, and those of files outside it."""
    paths = [text for text in _texts(json.loads(run["settings"])) if _ABSOLUTE.match(text)]
    files = [run["pipeline_file"] or "", *paths, *(row["path"] for row in inputs)]
    own, *others = (re.sub(r"[^/\\]*$", "", file) for file in files)
    folders = {own, *(folder for folder in others if not (own and folder.startswith(own)))}
    found = sorted((folder for folder in folders if folder.strip("/\\")), key=len, reverse=True)
    return re.compile("|".join(map(re.escape, found)))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)


def _without(folders: re.Pattern[str], value: Any) -> Any:
    """Take folders out of all texts, in place. The manifest keeps them."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            value[key] = _without(folders, value[key])
    return folders.sub("", value) if isinstance(value, str) else value


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and prefix + key == "delivery.postgres":
            yield prefix + key, "(an address, which is in manifest.json)"
        elif value is not None and value != []:
            yield prefix + key, json.dumps(value, ensure_ascii=False)

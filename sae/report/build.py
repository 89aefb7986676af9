"""Writes a run's report from its warehouse."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import duckdb

from sae.errors import OutputError
from sae.report import audit, models
from sae.report.atlas import CAUTION, MISSING, NATIONAL, OK, QUALITIES, SUPPRESSED, Atlas, heading
from sae.report.methods import flag_rules, methods_text
from sae.report.page import render
from sae.report.payload import embedded_views, payload
from sae.report.tables import Tables

_MOST_HEADLINES = 4


def write_report(connection: duckdb.DuckDBPyConnection, path: Path) -> None:
    """Write one self-contained page, with whatever the run got as far as."""
    tables = Tables(connection)
    (run,) = tables.records("meta.run")
    atlas = Atlas(tables, json.loads(run["settings"]))
    checks, views = audit.read_checks(tables), embedded_views(atlas)
    page = render(
        "report.html",
        title=atlas.title,
        heading=heading,
        run=run,
        date=datetime.fromisoformat(run["started_at"]),
        verdict=audit.verdict(run, checks),
        checks=checks,
        evidence=audit.evidence(atlas),
        leading=atlas.leading,
        headlines=_headlines(atlas),
        flags=_flags(atlas),
        flag_rules=flag_rules(atlas.settings),
        payload=payload(atlas, views) if views else None,
        n_views_left_out=len(atlas.views) - len(views),
        models=models.model_sections(atlas),
        comparison=models.side_by_side(atlas),
        methods=methods_text(atlas),
        settings=list(_flattened(atlas.settings)),
        inputs=tables.records("meta.inputs"),
        versions=tables.records("meta.versions"),
        stages=tables.records("meta.stages", "order by position"),
    )
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise OutputError(f"Cannot write the report {path}: {error.strerror}.") from None


def _headlines(atlas: Atlas) -> list[dict[str, str]]:
    """Return the leading model's national figures, the number of poor next to their rate."""
    if atlas.leading is None:
        return []
    model, indicator, line, _, group = atlas.leading.key
    views = [
        view
        for key, view in atlas.views.items()
        if (key.model, key.level, key.group) == (model, NATIONAL, group)
    ]
    first = (indicator, "n_poor") if indicator == "fgt0" else (indicator,)
    views.sort(
        key=lambda view: (view.key.line not in (line, None), view.key.indicator not in first)
    )
    return [
        {
            "label": view.label,
            "value": view.unit.text(view.estimate[0]),
            "interval": view.interval(0),
            "quality": QUALITIES[view.quality[0]],
        }
        for view in views[:_MOST_HEADLINES]
    ]


def _flags(atlas: Atlas) -> dict[str, int]:
    view = atlas.leading
    return {QUALITIES[q]: view.count(q) for q in (OK, CAUTION, SUPPRESSED, MISSING)} if view else {}


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            yield prefix + key, json.dumps(value, ensure_ascii=False)

"""The data behind the page's map and table, rounded as shown and compressed."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from sae.charts.labels import PERCENT, indicator_label
from sae.report.atlas import NATIONAL, QUALITIES, Atlas, View, heading
from sae.report.scales import Scale, cv_scale, estimate_scales

_MOST_ESTIMATES = 500_000  # about 4 MB of page


def embedded_views(atlas: Atlas) -> list[View]:
    """Return the views that fit in a page, the most wanted first."""
    views: list[View] = []
    room = _MOST_ESTIMATES
    for view in atlas.views.values():
        if len(view.quality) <= room or not views:
            views.append(view)
            room -= len(view.quality)
    return views


def payload(atlas: Atlas, views: list[View]) -> str:
    """Return JSON, deflated and in base64. Numbers count steps of their last digit."""
    columns, scales = _Columns(), estimate_scales(atlas)
    shown = {view.key.level for view in views}
    document = {
        "models": atlas.models,
        "qualities": QUALITIES,
        "extent": atlas.extent if atlas.shapes else None,
        "strays": "".join(shape["outline"] for shape in atlas.strays),
        "levels": [_level(atlas, name) for name in atlas.levels if name in shown],
        "cvScale": _scale(cv_scale(atlas)),
        "views": [_view(view, scales[view.key], columns) for view in views],
        "columns": columns.lists,
    }
    text = json.dumps(document, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(text.encode(), level=2)).decode()


class _Columns:
    """Keeps each distinct column once: most views share their populations and sample sizes."""

    def __init__(self) -> None:
        self.lists: list[list[int | None]] = []
        self._positions: dict[bytes, int] = {}

    def add(self, values: np.ndarray, steps: int = 1) -> int:
        rounded = np.rint(values * float(steps))
        position = self._positions.setdefault(rounded.tobytes(), len(self.lists))
        if position == len(self.lists):
            is_known = np.abs(rounded) < 2**62
            whole = np.where(is_known, rounded, 0).astype(np.int64).astype(object)
            whole[~is_known] = None
            self.lists.append(whole.tolist())
        return position


def _level(atlas: Atlas, name: str) -> dict[str, Any]:
    level = atlas.levels[name]
    outlines = [shape and shape["outline"] for shape in level.shapes]
    return {
        "name": name,
        "label": heading(name),
        "isNation": name == NATIONAL,
        "names": level.names,
        "parents": level.parents,
        "codes": ["/".join(place) for place in level.codes],
        "outlines": outlines if level.is_mapped else None,
    }


def _scale(scale: Scale) -> dict[str, Any]:
    return {"breaks": scale.breaks, "labels": scale.labels, "colours": scale.colours}


def _view(view: View, scale: Scale, columns: _Columns) -> dict[str, Any]:
    unit = view.unit
    return {
        **view.key._asdict(),
        "line": view.key.line or "",
        "name": indicator_label(view.key.indicator),
        "label": view.label,
        "unit": {"decimals": unit.decimals, "isPercent": unit.is_percent},
        "scale": _scale(scale),
        "columns": {
            "estimate": columns.add(view.estimate, unit.steps),
            "lower": columns.add(view.lower, unit.steps),
            "upper": columns.add(view.upper, unit.steps),
            "cv": columns.add(view.cv, PERCENT.steps),
            "sample": columns.add(view.n_sample),
            "population": columns.add(view.population),
            "quality": columns.add(view.quality),
        },
    }

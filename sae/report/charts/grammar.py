"""The house style, and the few pieces of Vega-Lite from which every chart is built.

Users' text enters a specification only as data, titles and scale domains, never as a field's
name or an expression.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sae.report.charts.figure import Figure

Spec = dict[str, Any]

INK, MUTED, RULE, GRID = "#1c2733", "#5b6773", "#98a2ad", "#e9ecef"
# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6b6b6b", "#000000")
BLUE, ORANGE = COLOURS[:2]
FONT = "Arial, Liberation Sans, Helvetica, sans-serif"

_CONFIG: Spec = {
    "font": FONT,
    "aria": False,
    "view": {"stroke": None},
    "title": {"anchor": "start", "fontSize": 14, "color": INK, "offset": 10},
    "axis": {
        "domain": False,
        "ticks": False,
        "gridColor": GRID,
        "labelColor": MUTED,
        "labelFontSize": 11,
        "labelPadding": 6,
        "titleColor": MUTED,
        "titleFontSize": 11.5,
        "titleFontWeight": "normal",
        "titlePadding": 8,
    },
    "legend": {
        "orient": "top",
        "title": None,
        "labelFontSize": 11.5,
        "offset": 8,
        "columns": 4,
        "symbolType": "square",
        "symbolStrokeWidth": 4,
    },
}


def chart(title: str, advice: str, layers: Iterable[Spec], *, width: int = 350) -> Figure:
    spec = {
        "width": width,
        "height": 250 if width < 500 else 300,
        "autosize": {"type": "fit", "contains": "padding"},
        "config": _CONFIG,
        "layer": list(layers),
    }
    return Figure(title, advice, spec)


def layer(data: Mapping[Any, ArrayLike], mark: Spec, **encoding: Spec) -> Spec:
    """Return one kind of mark over columns of data. A missing number draws nothing."""
    columns = [map(_plain, np.asarray(values).tolist()) for values in data.values()]
    rows = [dict(zip(data, row, strict=True)) for row in zip(*columns, strict=True)]
    return {"data": {"values": rows}, "mark": mark, "encoding": encoding}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


def number(field: str, title: str | None, *, percent: bool = False, **scale: Any) -> Spec:
    """Return a position on a numeric axis."""
    axis: Spec = {"title": title, "tickCount": 5}
    if percent:
        axis["format"] = "~%"
    if scale.get("type") == "log":
        axis |= {"grid": False, "format": "~g"}
    else:
        scale = {"zero": False} | scale
    return {"field": field, "type": "quantitative", "axis": axis, "scale": scale}


def category(field: str, title: str | None, order: Iterable[str]) -> Spec:
    """Return a position on an axis of categories, in the order given."""
    names = list(order)
    is_crowded = len(names) * max(map(len, names), default=0) > 60
    axis = {"title": title, "labelAngle": -35 if is_crowded else 0, "labelLimit": 110}
    return {"field": field, "type": "nominal", "axis": axis, "scale": {"domain": names}}


def colour(field: str, order: Iterable[str]) -> Spec:
    scale = {"domain": list(order), "range": list(COLOURS)}
    return {"field": field, "type": "nominal", "scale": scale, "legend": {"title": None}}


def reference(**position: float) -> Spec:
    """Return a dashed line across the chart, at `x=` or at `y=`."""
    encoding = {axis: {"field": axis, "type": "quantitative"} for axis in position}
    return layer({axis: [at] for axis, at in position.items()}, _dashed("rule"), **encoding)


def diagonal(low: float, high: float) -> Spec:
    """Return the dashed line on which both axes are equal."""
    along = {"field": "at", "type": "quantitative"}
    return layer({"at": [low, high]}, _dashed("line"), x=along, y=along)


def dots(size: float = 26, opacity: float = 0.85, shade: str = BLUE) -> Spec:
    return {"type": "circle", "size": size, "opacity": opacity, "color": shade}


def line() -> Spec:
    return {"type": "line", "color": BLUE, "strokeWidth": 2}


def band() -> Spec:
    return {"type": "area", "color": BLUE, "opacity": 0.16}


def _dashed(kind: str) -> Spec:
    return {"type": kind, "color": RULE, "strokeWidth": 1.2, "strokeDash": [4, 3]}

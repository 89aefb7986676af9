"""A figure, the house style, and the few pieces of Vega-Lite from which every chart is built.

Users' text enters a specification only as data, titles and scale domains, never as a field's
name or an expression.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from numpy.typing import ArrayLike

from sae.errors import OutputError, SettingsError

_CARD = Markup(
    '<figure style="display:inline-block;vertical-align:top;max-width:{}px;margin:4px;'
    'padding:8px;background:#fff;color:#1c2733;font:13px sans-serif">'
    "<b>{}</b>{}<figcaption>{}</figcaption></figure>"
)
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
_BOX = "#5aa2cf"
_QUANTILES = {"low": 0.05, "q1": 0.25, "median": 0.5, "q3": 0.75, "high": 0.95}


@dataclass(frozen=True)
class Figure:
    """A chart. A notebook shows it as it is.

    Attributes
    ----------
    title
        What it shows.
    advice
        One sentence on what to look for.
    spec
        Its Vega-Lite specification, data included.
    """

    title: str
    advice: str
    spec: dict[str, Any] = field(repr=False)

    def svg(self) -> str:
        """Return the chart as SVG, without its title and advice."""
        return _draw(self.spec)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the chart, under its title, to a file that ends in `.svg` or `.png`."""
        target = Path(path)
        suffix = target.suffix.lower()
        if suffix not in (".svg", ".png"):
            raise SettingsError(f"Cannot save a figure as {target}. End the name in .svg or .png.")
        svg = _draw(self.spec | {"title": self.title, "padding": 12})
        try:
            target.write_bytes(rasterise(svg, scale=3) if suffix == ".png" else svg.encode())
        except OSError as error:
            raise OutputError(f"Cannot write {target}: {error.strerror}.") from None

    def _repr_html_(self) -> str:
        return _CARD.format(self.spec["width"], self.title, Markup(self.svg()), self.advice)


class Figures(dict[str, Figure]):
    """Figures by name. A notebook shows them side by side."""

    def _repr_html_(self) -> str:
        return "".join(figure._repr_html_() for figure in self.values())


def rasterise(svg: str, *, scale: float) -> bytes:
    """Return an SVG picture as PNG."""
    import vl_convert

    return vl_convert.svg_to_png(svg, scale=scale)


def _draw(spec: dict[str, Any]) -> str:
    import vl_convert

    return vl_convert.vegalite_to_svg(spec, allowed_base_urls=[])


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


def box_plot(
    frame: pd.DataFrame,
    *,
    x: str,
    y: str,
    title: str,
    advice: str,
    x_title: str | None = None,
    y_title: str | None = None,
    hue: str | None = None,
    percent: bool = False,
    target: float | None = None,
    fewest: int = 1,
    width: int = 350,
) -> Figure:
    """Return a box of `y` for each value of `x` and `hue`, in the order in which they appear.

    A box spans the quartiles, and its whiskers the 5th to the 95th percentile. Groups of under
    `fewest` values are left out. `target` draws a dashed line.
    """
    samples = defaultdict(list)
    labels = zip(frame[x].tolist(), frame[hue].tolist() if hue else repeat(""), strict=False)
    for (name, shade), value in zip(labels, frame[y].to_numpy(float).tolist(), strict=True):
        if math.isfinite(value):
            samples[str(name), str(shade)].append(value)
    boxes = {key: values for key, values in samples.items() if len(values) >= fewest}
    quantiles = [np.quantile(values, list(_QUANTILES.values())) for values in boxes.values()]
    data = dict(zip(_QUANTILES, np.reshape(quantiles, (-1, len(_QUANTILES))).T, strict=True))
    data |= {"x": [name for name, _ in boxes], "hue": [shade for _, shade in boxes]}
    hues = list(dict.fromkeys(data["hue"]))
    place = {"x": category("x", x_title, dict.fromkeys(data["x"]))}
    place["x"]["scale"]["paddingInner"] = 0.25 if hue else 0.45
    paint = {"color": colour("hue", hues) if hue else {"value": _BOX}}
    if hue:
        place["xOffset"] = {"field": "hue", "scale": {"domain": hues, "paddingInner": 0.15}}

    def height(field: str) -> dict[str, object]:
        return number(field, y_title, percent=percent)

    box = {"type": "bar"}
    median = {"type": "bar", "stroke": INK, "strokeWidth": 1.4}
    layers = [
        layer(data, {"type": "rule"}, y=height("low"), y2={"field": "high"}, **place, **paint),
        layer(data, box, y=height("q1"), y2={"field": "q3"}, **place, **paint),
        layer(data, median, y=height("median"), y2={"field": "median"}, **place),
    ]
    if target is not None:
        layers.append(reference(y=target))
    return chart(title, advice, layers, width=width)

"""Box plots."""

import pandas as pd

from sae.charts.figure import Figure
from sae.charts.grammar import INK, category, chart, colour, layer, number, reference

_BOX = "#5aa2cf"
_QUANTILES = {"low": 0.05, "q1": 0.25, "median": 0.5, "q3": 0.75, "high": 0.95}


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
    values = pd.DataFrame(
        {"x": frame[x].astype(str), "hue": frame[hue].astype(str) if hue else "", "y": frame[y]}
    ).dropna()
    groups = values.groupby(["x", "hue"], sort=False)["y"]
    boxes = pd.DataFrame({name: groups.quantile(at) for name, at in _QUANTILES.items()})
    boxes = boxes[groups.size() >= fewest].reset_index()
    shown = set(boxes["x"])
    hues = list(values["hue"].unique())
    place = {"x": category("x", x_title, [name for name in values["x"].unique() if name in shown])}
    place["x"]["scale"]["paddingInner"] = 0.25 if hue else 0.45
    paint = {"color": colour("hue", hues) if hue else {"value": _BOX}}
    if hue:
        place["xOffset"] = {"field": "hue", "scale": {"domain": hues, "paddingInner": 0.15}}
    data = dict(boxes.items())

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

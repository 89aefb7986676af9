"""Box plots."""

import math
from collections import defaultdict
from itertools import repeat

import numpy as np
import pandas as pd

from sae.report.charts.figure import Figure
from sae.report.charts.grammar import INK, category, chart, colour, layer, number, reference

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

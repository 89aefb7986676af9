"""A study's report: the ranking, and the papers' box plots by method and by population decile."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from sae.charts.boxes import box_plot
from sae.charts.figure import Figure
from sae.charts.labels import figure_text
from sae.estimation.indicators import Indicator
from sae.report.page import render
from sae.simulation.findings import Findings
from sae.simulation.study import Study

_SCORES = {
    "armse": "ARMSE",
    "aab": "AAB",
    "relative_bias": "Relative bias",
    "against_direct": "ARMSE over direct's",
    "mse_ratio": "MSE ratio",
    "coverage": "Coverage",
    "rank_correlation": "Rank correlation",
}
_BY_METHOD = {
    "bias": ("Bias", "Each box shows the areas. It should hug zero.", 0.0),
    "mse": ("Mean squared error", "Each box shows the areas. Lower is better.", None),
    "coverage": ("Coverage of 95% intervals", "Under the line, intervals promise too much.", 0.95),
}
_BY_DECILE = {
    "bias": "A drift from left to right moves money between small and large areas.",
    "mse": "See whether the best method overall is also the best in the small areas, on the left.",
}
_WIDE = 1100


def render_report(study: Study, findings: Sequence[Findings]) -> str:
    return render(
        "study.html",
        Path(__file__).with_name("templates"),
        title=study.name,
        description=study.description,
        findings=findings,
        headers=["Model", "Verdict", "Rank", *_SCORES.values(), "Estimates given"],
        rows=_rows,
        figures=lambda found, indicator: list(_figures(found, indicator)),
    )


def _rows(found: Findings, indicator: Indicator) -> list[list[str]]:
    ranked = found.about(found.summary, indicator).sort_values("rank", kind="stable")
    return [
        [
            row["model"],
            row["verdict"],
            "" if pd.isna(row["rank"]) else str(row["rank"]),
            *(_with_error(row[key], row[f"{key}_se"]) for key in _SCORES),
            f"{row['share_estimated']:.0%}",
        ]
        for row in ranked.to_dict("records")
    ]


def _with_error(value: float, error: float) -> str:
    """Show a score to the digits that its error leaves.

    >>> _with_error(0.072551, 0.00314), _with_error(1234.56, 48.0)
    ('0.0726 ± 0.0031', '1,235 ± 48')
    """
    if math.isnan(value):
        return ""
    if not error > 1e-9 * abs(value):
        return figure_text(value)
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


def _figures(found: Findings, indicator: Indicator) -> Iterator[Figure]:
    areas = found.about(found.areas, indicator)
    for column, (title, advice, target) in _BY_METHOD.items():
        if areas[column].notna().any():
            yield box_plot(
                areas,
                x="model",
                y=column,
                title=f"{title}, by method",
                advice=advice,
                percent=column == "coverage",
                target=target,
            )
    if areas["decile"].nunique() > 1 and areas["bias"].notna().any():
        for column, advice in _BY_DECILE.items():
            title, _, target = _BY_METHOD[column]
            yield box_plot(
                areas.sort_values("decile", kind="stable"),
                x="decile",
                y=column,
                hue="model",
                title=f"{title}, by population decile",
                advice=advice,
                x_title="Decile of the areas' population",
                target=target,
                width=_WIDE,
            )

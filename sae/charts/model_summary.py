"""A fitted model in brief, for a terminal or a notebook."""

import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd
from markupsafe import Markup

from sae.charts.estimates import estimate_figures, ranked_intervals
from sae.charts.figure import Figures
from sae.charts.fits import fit_figures, separate_fits
from sae.charts.labels import PERCENT, figure_text, prominence, unit_of

Tables = Mapping[str, pd.DataFrame]


def digest(estimates: pd.DataFrame, tables: Tables) -> dict[str, pd.DataFrame]:
    """Return small tables of text, by their headings."""
    sections = {"Estimates": _overview(estimates)}
    brief = {name: tables[name] for name in ("coefficients", "parameters") if name in tables}
    for label, fit in separate_fits(brief).items():
        for name, table in fit.items():
            columns = ["term", "estimate", "se"] if name == "coefficients" else ["name", "value"]
            text = table[columns[1:]].map(figure_text).set_axis(table[columns[0]].to_list())
            sections[name.capitalize() + (f" ({label})" if label else "")] = text
    return sections


def as_text(sections: Tables, remarks: Sequence[str]) -> str:
    parts = [
        f"{heading}\n{textwrap.indent(table.to_string(), '  ')}"
        for heading, table in sections.items()
    ]
    wrapped = (textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks)
    return "\n\n".join([*parts, *wrapped])


def as_html(sections: Tables, remarks: Sequence[str]) -> str:
    block = Markup('<div style="display:inline-block;vertical-align:top;margin-right:2em">')
    parts = [
        block + Markup("<h4>{}</h4>{}</div>").format(heading, Markup(table.to_html(border=0)))
        for heading, table in sections.items()
    ]
    return Markup().join([*parts, *map(Markup("<p>{}</p>").format, remarks)])


def result_figures(estimates: pd.DataFrame, tables: Tables, direct: pd.DataFrame | None) -> Figures:
    """Return the charts of every fit, and of the leading indicator at the finest level."""
    figures = Figures()
    for label, fit in separate_fits(tables).items():
        prefix = f"{label}: " if label else ""
        figures.update({prefix + name: figure for name, figure in fit_figures(fit).items()})
    if estimates.empty:
        return figures
    indicator = min(estimates["indicator"].unique(), key=prominence)
    rows = estimates[estimates["indicator"] == indicator]
    line = None if pd.isna(first := rows["line"].iloc[0]) else first
    level = rows["level"].value_counts().idxmax()
    places = _places(estimates, level, indicator, line)
    matched = None if direct is None else _places(direct, level, indicator, line)
    figures["ranked_intervals"] = ranked_intervals(places, indicator, line)
    figures.update(estimate_figures(places, matched, indicator, line))
    return figures


def _places(estimates: pd.DataFrame, level: str, indicator: str, line: str | None) -> pd.DataFrame:
    """Return one series' rows at one level, indexed by the labels that each row has."""
    is_line = estimates["line"] == line if line else estimates["line"].isna()
    is_level = estimates["level"] == level
    rows = estimates[is_level & (estimates["indicator"] == indicator) & is_line]
    labels = rows.loc[:, :"indicator"].to_dict("records")
    keys = [repr(sorted(pair for pair in row.items() if pd.notna(pair[1]))) for row in labels]
    return rows.set_axis(keys)


def _overview(estimates: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    groups = estimates.groupby(["indicator", "line", "level"], sort=False, dropna=False)
    for (indicator, line, level), group in groups:
        values = group["estimate"]
        text = unit_of(str(indicator), values.abs().median()).text
        name = indicator if pd.isna(line) else f"{indicator} ({line})"
        spread = map(text, values.quantile([0, 0.5, 1]))
        rows[name, level] = [f"{len(group):,}", *spread, PERCENT.text(group["cv"].median())]
    columns = ["domains", "lowest", "median", "highest", "median CV"]
    index = pd.MultiIndex.from_tuples(list(rows), names=[None, None])
    return pd.DataFrame(list(rows.values()), index=index, columns=columns)

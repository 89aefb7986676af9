"""Says what a check found and expected.

The report prints these texts, so they hold no household's value and no place's estimate.
"""

from collections.abc import Sequence
from string import Formatter
from typing import Any

import pandas as pd

from sae.errors import listed
from sae.pipeline.audit.suites import Check

_MOST = 10
_ROW_NUMBERS = ("_row", "survey_row", "row")
_HARMLESS_STATISTICS = ("mean", "stdev", "sum", "count", "proportion")


class _Plain(Formatter):
    """Formats a null as a word, a list as its first items, and a number with commas."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if pd.api.types.is_list_like(value):
            return listed(value, _MOST)
        if pd.isna(value):
            return "none"
        if pd.api.types.is_number(value) and not format_spec:
            format_spec = ",.0f" if abs(value) >= 100 else ".3g"
        return format(value, format_spec)


_plain = _Plain()


def expected(check: Check) -> str:
    if check.meta.expected:
        return _plain.vformat(check.meta.expected, (), check.kwargs)
    arguments = (f"{key}={_plain.format_field(value, '')}" for key, value in check.kwargs.items())
    return f"{check.type.removeprefix('expect_').replace('_', ' ')} ({', '.join(arguments)})"


def finding(check: Check, row: dict[Any, Any]) -> str:
    return _plain.vformat(check.meta.found or "", (), row)


def failing_rows(check: Check, rows: pd.DataFrame, labels: Sequence[str]) -> str:
    """Describe the rows that failed. `labels` are the columns that may name a row."""
    if check.meta.found:
        if check.meta.subject:  # tables put each subject's worst row first
            rows = rows.drop_duplicates(check.meta.subject)
        most = len(rows) if check.meta.subject else _MOST
        findings = [finding(check, row) for row in rows.head(most).to_dict("records")]
        rest = [f"and {len(rows) - most:,} more"] if len(rows) > most else []
        return "; ".join(findings + rest)
    counted = f"{len(rows):,} unexpected rows in {check.meta.table or 'the query'}"
    if numbers := [name for name in _ROW_NUMBERS if name in rows]:
        return f"{counted}: rows {listed(sorted(rows[numbers[0]]), _MOST)}"
    shown = rows.head(_MOST)
    names = ["/".join(row.dropna().astype(str)) for _, row in shown.filter(labels).iterrows()]
    return f"{counted}: {', '.join(names)}" if any(names) else counted


def observed(check: Check, value: Any) -> str:
    """Describe the statistic that an expectation about a whole column or table saw."""
    is_harmless = any(f"_{word}_" in check.type for word in _HARMLESS_STATISTICS)
    if value is not None and is_harmless:
        return _plain.format_field(value, "")
    return "a value that is not shown, as it may be confidential"


def nearest_miss(check: Check, rows: pd.DataFrame) -> str:
    """Describe the measure that a shipped check passed, by the values nearest to its bounds."""
    column, kwargs = check.kwargs["column"], check.kwargs
    values = rows[column].astype(float)
    if column.startswith("sure_") and values.isin((0, 1)).all():
        return "no departure beyond sampling error"
    if kwargs.get("max_value") == 0:
        return "no fault"
    ends = {"min_value": values.min(), "max_value": values.max()}
    form = ".1%" if "%" in (check.meta.expected or "") else ""
    figures = (_plain.format_field(end, form) for bound, end in ends.items() if bound in kwargs)
    return " to ".join(dict.fromkeys(figures))

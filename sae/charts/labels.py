"""What indicators are called, and how their values are written."""

import math
import re
from dataclasses import dataclass

_NAMES = {
    "mean": "Mean welfare",
    "fgt0": "Poverty rate",
    "fgt1": "Poverty gap",
    "fgt2": "Poverty severity",
    "n_poor": "Number of poor",
    "gini": "Gini index",
    "qsr": "Quintile share ratio",
    "ge0": "Mean log deviation",
    "ge1": "Theil index",
    "ge2": "Generalised entropy (2)",
    "sen": "Sen index",
    "fuzzy_monetary": "Fuzzy monetary index",
    "q50": "Median welfare",
}
_FIRST = ("fgt0", "n_poor", "mean")


@dataclass(frozen=True)
class Unit:
    """How a number is written.

    >>> Unit(1, is_percent=True).text(0.12345), Unit(0).text(12345.6), Unit(0).text(None)
    ('12.3%', '12,346', '')
    """

    decimals: int
    is_percent: bool = False

    @property
    def steps(self) -> int:
        """How many steps of the last digit shown make one."""
        return int(10 ** (self.decimals + 2 * self.is_percent))

    def text(self, value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return ""
        rounded = round(value * self.steps) / self.steps
        return f"{rounded:,.{self.decimals}{'%' if self.is_percent else 'f'}}"


PERCENT, COUNT = Unit(1, is_percent=True), Unit(0)


def unit_of(indicator: str, typical: float = 1.0) -> Unit:
    """Return the unit of an indicator whose values are about as large as `typical`."""
    if indicator == "n_poor":
        return COUNT
    if re.fullmatch(r"fgt[\d.]+", indicator):
        return PERCENT if indicator == "fgt0" else Unit(2, is_percent=True)
    size = abs(typical) if math.isfinite(typical) and typical else 1.0
    digits = 3 if size < 10 else 4
    return Unit(min(max(digits - 1 - math.floor(math.log10(size)), 0), 12))


def indicator_label(indicator: str, line: str | None = None) -> str:
    """Return an indicator's name in words.

    >>> indicator_label("fgt0", "food"), indicator_label("q10")
    ('Poverty rate, food line', 'Welfare at percentile 10')
    """
    name = _NAMES.get(indicator) or re.sub(r"^q([\d.]+)$", r"Welfare at percentile \1", indicator)
    return f"{name}, {line} line" if line else name


def in_sentence(label: str) -> str:
    """Return an indicator's label as it stands inside a sentence."""
    return label if label.startswith(("Gini", "Theil", "Sen")) else label[:1].lower() + label[1:]


def prominence(indicator: str) -> int:
    """Return a key that sorts first the indicator that readers look for first."""
    return _FIRST.index(indicator) if indicator in _FIRST else len(_FIRST)


def figure_text(value: float) -> str:
    """Write a number of unknown size, such as a coefficient, to four significant digits.

    >>> figure_text(12345.678), figure_text(0.00123456), figure_text(3.0), figure_text(math.nan)
    ('12,346', '0.001235', '3', '')
    """
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"

"""The exact value of each indicator on a weighted sample or population."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sae.errors import InputError, SettingsError
from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.indicators.definitions import Indicator, Line

if TYPE_CHECKING:
    from sae.estimation.data.inputs import Survey
from sae.estimation.indicators.definitions import LineSpec

# Cumulated weights this close to a quantile's share equal it, whatever the weights' scale.
_TIE = 1e-12


def line_values(line: Line | None, columns: Mapping[str, ArrayLike]) -> Floats:
    """Return a poverty line's amount, or its column among `columns`; NaN for no line."""
    values = None if line is None else line.value if line.column is None else columns[line.column]
    return np.asarray(values, dtype=np.float64)


def unit_values(indicator: Indicator, welfare: Floats, line: Floats | float | None) -> Floats:
    """Return what each person adds to an additive indicator."""
    if indicator.kind == "mean":
        return welfare
    if line is None:
        raise ValueError(f"{indicator.name} needs the values of its poverty line.")
    is_poor = welfare < line
    if indicator.order == 0:
        return is_poor.astype(np.float64)
    return np.where(is_poor, 1 - welfare / line, 0.0) ** indicator.order


def measure(
    indicator: Indicator, welfare: ArrayLike, weights: ArrayLike, line: ArrayLike | None = None
) -> float:
    """Return an indicator's value, or NaN where the sample does not define it.

    Parameters
    ----------
    welfare, weights : array_like of shape (n,)
        Each unit's welfare, and the persons it stands for.
    line : float or array_like of shape (n,), optional
        The poverty line; by default the indicator's own fixed value.

    Examples
    --------
    >>> from sae.estimation.indicators.definitions import parse_indicator
    >>> measure(parse_indicator("gini"), [1, 3], [1, 1])
    0.25
    """
    values, persons = np.asarray(welfare, dtype=np.float64), np.asarray(weights, dtype=np.float64)
    if not persons.sum() > 0:
        return np.nan
    if line is None and indicator.line is not None:
        line = indicator.line.value
    lines = None if line is None else np.asarray(line, dtype=np.float64)
    if indicator.is_additive:
        total = persons @ unit_values(indicator, values, lines)
        return float(total if indicator.kind == "n_poor" else total / persons.sum())
    if indicator.needs_line:
        if lines is None:
            raise ValueError(f"{indicator.name} needs the values of its poverty line.")
        values = values / lines
    return float(Ranked.of(values, persons).measure(indicator)[0])


def weighted_quantile(values: ArrayLike, weights: ArrayLike, probability: float) -> float:
    """Return the first value whose cumulated weight reaches the share; midway if it equals it.

    >>> weighted_quantile([1, 2, 3], [1, 1, 2], 0.5), weighted_quantile([1, 2, 3], [1, 1, 3], 0.5)
    (2.5, 3.0)
    """
    ranked = Ranked.of(np.asarray(values, dtype=np.float64), np.asarray(weights, dtype=np.float64))
    return float(ranked.quantile(probability)[0])


class Ranked:
    """Populations, one to a row and each sorted by welfare, that share work between indicators.

    For the Sen index, `values` are welfare divided by the poverty line.
    """

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.values = values
        self.weights = weights
        self._cumulated = _running_totals(weights)
        self._persons = self._cumulated[:, -1]
        self._rows = np.arange(len(values))

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "Ranked":
        """Rank one population, without the units that stand for nobody."""
        values, weights = values[weights > 0], weights[weights > 0]
        order = np.argsort(values, kind="stable")
        return cls(values[None, order], weights[None, order])

    def measure(self, indicator: Indicator) -> Floats:
        """Return each population's value of an indicator that is not additive."""
        with np.errstate(divide="ignore", invalid="ignore"):
            match indicator.kind:
                case "quantile":
                    found = self.quantile(indicator.order)
                case "gini":
                    found = self._gini()
                case "qsr":
                    found = self._share_ratio()
                case "ge":
                    found = self._entropy(indicator.order)
                case "sen":
                    found = self._sen()
                case "fuzzy_monetary":
                    found = self._fuzzy_monetary()
                case _:
                    found = self._custom(indicator)
        return np.where(np.isfinite(found), found, np.nan)

    def quantile(self, probability: float) -> Floats:
        share = probability * self._persons
        first = _count_below(self._cumulated, share * (1 - _TIE))
        second = first
        if (self._cumulated[self._rows, first] < share * (1 + _TIE)).any():
            beyond = _count_below(self._cumulated, share * (1 + _TIE))
            second = np.minimum(beyond, self.values.shape[1] - 1)
        return (self.values[self._rows, first] + self.values[self._rows, second]) / 2

    @cached_property
    def _amounts(self) -> Floats:
        return self.values * self.weights

    @cached_property
    def _cumulated_amounts(self) -> Floats:
        return _running_totals(self._amounts)

    def _gini(self) -> Floats:
        ranks = 2 * _dot(self._amounts, self._cumulated) - _dot(self._amounts, self.weights)
        return ranks / (self._persons * _if_positive(self._amounts.sum(axis=1))) - 1

    def _share_ratio(self) -> Floats:
        richest = _dot(self._amounts, self.values > self.quantile(0.8)[:, None])
        poorest = _dot(self._amounts, self.values <= self.quantile(0.2)[:, None])
        return richest / _if_positive(poorest)

    def _entropy(self, order: float) -> Floats:
        if order == 2:
            mean = self._amounts.sum(axis=1) / self._persons
            return (_dot(self._amounts, self.values) / (self._persons * mean**2) - 1) / 2
        # These take logarithms, so they describe the persons whose welfare is positive.
        is_positive = self.values > 0
        weights, values = self.weights * is_positive, np.where(is_positive, self.values, 1.0)
        persons, amount = weights.sum(axis=1), _dot(weights, values)
        if order == 0:
            return np.log(amount / persons) - _dot(weights, np.log(values)) / persons
        return _dot(weights * values, np.log(values)) / amount - np.log(amount / persons)

    def _sen(self) -> Floats:
        gaps = np.maximum(1 - self.values, 0) * self.weights
        poor = (self.weights * (self.values < 1)).sum(axis=1)
        ranks = poor * gaps.sum(axis=1) - _dot(gaps, self._cumulated - self.weights / 2)
        return np.where(poor > 0, 2 * ranks / (poor * self._persons), 0.0)

    def _fuzzy_monetary(self) -> Floats:
        n = self.values.shape[1]
        ends_tie = np.diff(self.values, axis=1, append=np.inf) > 0
        last = np.minimum.accumulate(np.where(ends_tie, np.arange(n), n)[:, ::-1], axis=1)[:, ::-1]
        amounts = np.take_along_axis(self._cumulated_amounts, last, axis=1)
        richer = 1 - np.take_along_axis(self._cumulated, last, axis=1) / self._persons[:, None]
        return _dot(self.weights * richer, 1 - amounts / amounts[:, -1:]) / self._persons

    def _custom(self, indicator: Indicator) -> Floats:
        if indicator.function is None:
            raise ValueError(f"{indicator.name} is additive, and needs no ranking.")
        try:
            # Indexing by a mask copies, so the function cannot spoil the other indicators.
            return np.array(
                [
                    float(indicator.function(values[weights > 0], weights[weights > 0]))
                    for values, weights in zip(self.values, self.weights, strict=True)
                ]
            )
        except Exception as error:
            raise SettingsError(
                f"The function of the indicator {indicator.name!r} failed with {error!r}. "
                "It must take arrays of welfare and of weights, and return one number."
            ) from error


def _if_positive(totals: Floats) -> Floats:
    """A share of a total that is not positive means nothing."""
    return np.where(totals > 0, totals, np.nan)


def _running_totals(rows: Floats) -> Floats:
    if rows.shape[1] < 1000:
        return np.cumsum(rows, axis=1)
    # NumPy lets other threads run while it sums one row, but not while it sums a few.
    totals = np.empty(rows.shape)
    for row, target in zip(rows, totals, strict=True):
        np.add.accumulate(row, out=target)
    return totals


def _dot(left: Floats, right: Floats | Bools) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def _count_below(rows: Floats, limits: Floats) -> Ints:
    """Count the values under each sorted row's limit."""
    if rows.shape[1] > 2**14:
        return np.array([row.searchsorted(limit) for row, limit in zip(rows, limits, strict=True)])
    is_below = rows < limits[:, None]
    return np.where(is_below[:, -1], rows.shape[1], is_below.argmin(axis=1))


def resolve_lines(specs: Mapping[str, LineSpec], survey: "Survey") -> list[Line]:
    """Return the lines, with each share of the median over persons turned into an amount."""
    # Late, so that reading a pipeline file does not load NumPy.

    lines = []
    for name, spec in specs.items():
        if spec.median is None:
            lines.append(Line(name, spec.value, spec.column))
            continue
        medians = [
            weighted_quantile(welfare, survey.person_weight, 0.5) for welfare in survey.welfares
        ]
        if not (median := min(medians)) > 0:
            raise InputError(
                f"The line {name!r} is a share of the survey's median welfare, which is "
                f"{median:g}. A poverty line must be positive: state it as an amount."
            )
        lines.append(Line(name, spec.median * float(np.mean(medians)), None, spec.median))
    return lines

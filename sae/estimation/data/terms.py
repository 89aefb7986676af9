"""The columns of a design matrix, and how a survey or a census batch fills them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Batch, Floats
from sae.estimation.data.codes import rank_codes

INTERCEPT = "(Intercept)"
# The values of each categorical column of a census batch. A data frame needs none: it holds text.
Categories = Mapping[str, Sequence[str]] | None


@dataclass(frozen=True)
class Term(ABC):
    """A number for each unit, computed from its own row alone. A model is linear in its terms."""

    is_context: bool = field(default=False, kw_only=True)  # a property of the unit's place
    # Of a set of categories or shares, the one that is left out: 1 less the sum of the others.
    base: "Term | None" = field(default=None, kw_only=True, compare=False)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The columns that `values` reads."""

    @abstractmethod
    def values(self, rows: Batch | pd.DataFrame, categories: Categories = None) -> Floats: ...


@dataclass(frozen=True)
class Number(Term):
    """A numeric column as it stands."""

    column: str
    averages: Term | None = field(default=None, kw_only=True)  # if it is a census mean of a term
    # If it is a category's share: the survey's share of that category, and their mean welfare rank.
    standing: tuple[float, float] | None = field(default=None, kw_only=True, compare=False)

    @property
    def name(self) -> str:
        return self.column

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def values(self, rows: Batch | pd.DataFrame, categories: Categories = None) -> Floats:
        return np.asarray(rows[self.column], dtype=np.float64)


@dataclass(frozen=True)
class Category(Term):
    """One for the units of a category, and zero for the others."""

    column: str
    category: str

    @property
    def name(self) -> str:
        return f"{self.column}={self.category}"

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def values(self, rows: Batch | pd.DataFrame, categories: Categories = None) -> Floats:
        wanted: str | int = self.category
        if categories is not None:
            known = list(categories[self.column])
            wanted = known.index(self.category) if self.category in known else -1
        return np.asarray(rows[self.column] == wanted, dtype=np.float64)


@dataclass(frozen=True)
class Hinge(Term):
    """How far a term exceeds a knot. A few of these make a linear spline."""

    term: Term
    knot: float

    @property
    def name(self) -> str:
        return f"max({self.term.name} - {self.knot:.10g}, 0)"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.term.columns

    def values(self, rows: Batch | pd.DataFrame, categories: Categories = None) -> Floats:
        return np.maximum(self.term.values(rows, categories) - self.knot, 0)


@dataclass(frozen=True)
class Product(Term):
    """The interaction of two terms, each taken from its centre.

    Each is first cut to some bounds, since a product would magnify an outlier.
    """

    factors: tuple[Term, Term]
    ranges: tuple[tuple[float, float, float], ...]  # each factor's bounds, and its centre

    @property
    def name(self) -> str:
        return " * ".join(factor.name for factor in self.factors)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for factor in self.factors for column in factor.columns)

    def values(self, rows: Batch | pd.DataFrame, categories: Categories = None) -> Floats:
        first, second = (
            np.clip(factor.values(rows, categories), least, most) - centre
            for factor, (least, most, centre) in zip(self.factors, self.ranges, strict=True)
        )
        return first * second


def expand(
    units: pd.DataFrame,
    numeric: Sequence[str],
    categorical: Sequence[str] = (),
    *,
    keeps_base: bool = False,
) -> list[Term]:
    """Return a term per number, and per category but the first in the codes' order.

    With `keeps_base`, the first of three or more categories has a term too.
    """
    terms: list[Term] = [Number(column) for column in numeric]
    for column in categorical:
        found = rank_codes(units[column])[1]
        if keeps_base and len(found) > 2:
            terms += [Category(column, c) for c in found]
        else:
            terms += [Category(column, c, base=Category(column, found[0])) for c in found[1:]]
    return terms


def design_matrix(units: pd.DataFrame, terms: Sequence[Term]) -> Floats:
    """Return the (n, 1 + terms) matrix of a data frame, intercept first."""
    matrix = np.ones((len(units), 1 + len(terms)), order="F")
    for position, term in enumerate(terms, start=1):
        matrix[:, position] = term.values(units)
    return matrix

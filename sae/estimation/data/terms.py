"""The columns of a design matrix, and how a survey or a census batch fills them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats
from sae.estimation.data.codes import rank_codes
from sae.estimation.data.inputs import Batch

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Term:
    """A numeric covariate, or the indicator of one category of a categorical one."""

    column: str
    category: str | None = None
    is_context: bool = False  # a property of the place, such as a census mean

    @property
    def name(self) -> str:
        return self.column if self.category is None else f"{self.column}={self.category}"


def expand(
    units: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str] = ()
) -> list[Term]:
    """Return a term per number, and per category but the first in the codes' order."""
    terms = [Term(column) for column in numeric]
    for column in categorical:
        terms += [Term(column, category) for category in rank_codes(units[column])[1][1:]]
    return terms


def design_matrix(units: pd.DataFrame, terms: Sequence[Term]) -> Floats:
    """Return the (n, 1 + terms) matrix of a data frame, intercept first."""
    matrix = np.ones((len(units), 1 + len(terms)), order="F")
    for position, term in enumerate(terms, start=1):
        column = units[term.column]
        matrix[:, position] = column if term.category is None else column == term.category
    return matrix


def term_values(batch: Batch, term: Term, categories: Mapping[str, Sequence[str]]) -> Floats:
    """Return one column of a census batch's design matrix."""
    values = batch[term.column]
    if term.category is None:
        return values
    known = list(categories[term.column])
    code = known.index(term.category) if term.category in known else -1
    return (values == code).astype(np.float64)

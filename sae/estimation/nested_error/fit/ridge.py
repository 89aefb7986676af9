"""The terms of a ridge model: all the candidates, and splines and products of the strongest."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.terms import Hinge, Number, Product, Term, design_matrix
from sae.estimation.nested_error.fit.mixed import UNPENALISED
from sae.estimation.nested_error.fit.sample import Basis
from sae.estimation.nested_error.options import NestedErrorOptions

BLOCKS = ("covariates", "splines", "interactions", "context")
N_STRONG = 40  # this many terms get splines, census means and a place in the variance model
_N_CROSSED = 10
_KNOTS = (0.25, 0.5, 0.75, 0.9)
_PRODUCT_RANGE = (0.01, 0.99)
_FEWEST_VALUES = 5  # of a term that gets a spline
_CONSTANT = 1e-12


def varying(units: pd.DataFrame, terms: Sequence[Term]) -> list[Term]:
    design = design_matrix(units, terms)[:, 1:]
    varies = np.ptp(design, axis=0) > _CONSTANT * np.abs(design).max(axis=0)
    return [term for term, is_kept in zip(terms, varies, strict=True) if is_kept]


def ridge_terms(
    units: pd.DataFrame,
    ranked: Sequence[Term],
    context: Sequence[Term],
    options: NestedErrorOptions,
) -> list[Term]:
    """Return the model's terms, given the units' own with the strongest first."""
    values = {term: term.values(units) for term in ranked[:N_STRONG]}
    terms = list(ranked)
    for term, x in values.items() if options.splines else ():
        if len(np.unique(x)) >= _FEWEST_VALUES:
            knots = np.unique(np.quantile(x, _KNOTS))
            terms += [Hinge(term, float(knot)) for knot in knots if x.min() < knot < x.max()]
    ranges = {term: (*np.quantile(x, _PRODUCT_RANGE), x.mean()) for term, x in values.items()}
    for pair in combinations(ranked[:_N_CROSSED], 2) if options.interactions else ():
        terms.append(Product(pair, tuple(ranges[term] for term in pair)))
    own_columns = {column for term in ranked for column in term.columns}
    for term in context:
        source = _source(term)
        is_alone = source is None or source.columns[0] not in own_columns
        if is_alone or (
            source in values and not np.allclose(values[source], term.values(units), 1e-9, 0)
        ):
            terms.append(term)
    return varying(units, terms)


def _source(term: Term) -> Term | None:
    return term.averages if isinstance(term, Number) else None


def block_of(term: Term) -> int:
    return {Hinge: 1, Product: 2}.get(type(term), 3 if term.is_context else 0)


def blocks_of(terms: Sequence[Term], forced: Sequence[Term]) -> tuple[Ints, list[str]]:
    """Return the block of the intercept and of each term, and the names of the blocks in use."""
    used = sorted({block_of(term) for term in terms if term not in forced})
    numbers = [UNPENALISED if term in forced else used.index(block_of(term)) for term in terms]
    return np.array([UNPENALISED, *numbers]), [BLOCKS[block] for block in used]


def scaled_basis(design: Floats, terms: Sequence[Term]) -> Basis:
    """Centre the columns, and put those of one block on one scale, since they share a prior.

    A spline, a product or a census mean takes the scale of the terms that it is made of. So a
    hinge that few units reach, or a mean that hardly varies, gets little say.
    """
    own = dict(zip(terms, design[:, 1:].std(axis=0), strict=True))

    def scale(term: Term) -> float:
        if isinstance(term, Hinge):
            return own[term.term]
        if isinstance(term, Product):
            return own[term.factors[0]] * own[term.factors[1]]
        return own.get(_source(term) or term, own[term])

    scales, centre = np.array([1.0, *map(scale, terms)]), design.mean(axis=0)
    centre[0] = 0.0
    to_design = np.diag(1 / scales)
    to_design[0] -= centre / scales
    return Basis((design - centre) / scales, list(range(len(scales))), to_design)

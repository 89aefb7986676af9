"""Arranges a column's categories by the data, so that their labels cannot sway the selection."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats
from sae.estimation.data.inputs import Survey
from sae.estimation.data.terms import Category, Number, Term
from sae.estimation.selection import SelectionOptions

_COMMON = 0.5  # of the commonest category's share


@dataclass(frozen=True)
class Candidates:
    terms: list[Term]
    design: Floats  # the intercept, then the terms
    families: list[list[int]]  # the design columns of each set of categories that has a reference


def with_references(
    terms: Sequence[Term],
    design: Floats,
    welfare: Floats,
    weights: Floats,
    options: SelectionOptions,
) -> Candidates:
    """Put each set of categories in order of `welfare`, and choose the one that the others imply.

    That is the poorest of the common categories: against a rare one, all others look alike. Of a
    complete set of census shares it is the richest, which comes last and is screened out.
    """
    terms, design, families = list(terms), design.copy(order="K"), []
    for positions in [] if options.method == "none" else list(_sets(terms)):
        members, columns = [terms[at] for at in positions], [at + 1 for at in positions]
        values, base = design[:, columns], members[0].base
        if base is not None:
            members, values = [base, *members], np.column_stack([1 - values.sum(axis=1), values])
            families.append(columns)
        is_free = np.array([not options.forces(term.name) for term in members])
        if len(members) < 3 or not is_free.any():
            continue
        shares = weights @ values / weights.sum()
        means = (weights * welfare) @ values / np.where(shares > 1e-12, shares, np.nan)
        known = [term.standing for term in members if isinstance(term, Number) and term.standing]
        if len(known) == len(members):
            shares, means = np.array(known).T
        order = np.argsort(means, kind="stable").tolist()
        common = [
            at for at in order if is_free[at] and shares[at] >= _COMMON * shares[is_free].max()
        ]
        order.remove(reference := common[-1 if base is None else 0])
        order += [reference] * (base is None)
        design[:, columns] = values[:, order]
        for position, at in zip(positions, order, strict=True):
            terms[position] = members[at]
    return Candidates(terms, design, families)


def _sets(terms: Sequence[Term]) -> Iterator[list[int]]:
    """Yield the positions of the terms with one base, and of each level's shares of a column."""
    found: dict[object, list[int]] = defaultdict(list)
    seen: list[Term] = []
    for position, term in enumerate(terms):
        if term.base is not None:
            found[term.base].append(position)
        elif isinstance(term, Number) and isinstance(term.averages, Category):
            found[term.averages.column, seen.count(term.averages)].append(position)
            seen.append(term.averages)
    yield from found.values()


def standing_of(share: Term, survey: Survey | None) -> tuple[float, float] | None:
    """The sampled units' own categories tell them apart better than their places' shares do."""
    if survey is None or not isinstance(share, Category) or share.column not in survey.units:
        return None
    weights, is_own = survey.person_weight / survey.size, share.values(survey.units)
    if not is_own.any():
        return None
    ranks = pd.Series(survey.welfare).rank().to_numpy()
    return np.average(is_own, weights=weights), np.average(ranks, weights=weights * is_own)

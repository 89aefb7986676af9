"""The survey as the fit sees it: rows in an order of their own, grouped by random effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.codes import rank_codes
from sae.estimation.data.grouping import Key, Nesting, label_rows
from sae.estimation.data.inputs import Survey
from sae.estimation.data.terms import Term, design_matrix
from sae.estimation.nested_error.options import NestedErrorOptions
from sae.estimation.targets import Geography

_NEGLIGIBLE = 1e-6  # of a column's spread: what is left of it is rounding


@dataclass(frozen=True)
class Basis:
    """Orthogonal columns of unit variance, after a column of ones, that span a design matrix."""

    values: Floats  # (n, rank)
    columns: list[int]  # those of the design that the earlier ones do not determine
    to_design: Floats  # turns coefficients of `values` into coefficients of `columns`

    @classmethod
    def of(cls, design: Floats) -> "Basis":
        centre = design.mean(axis=0)
        centre[0] = 0.0
        centred = design - centre
        products = centred.T @ centred / len(design)
        floor = _NEGLIGIBLE**2 * (np.diag(products) + _NEGLIGIBLE**2 * centre**2)
        # Cholesky's steps, passing over each column that has nothing of its own left.
        columns: list[int] = []
        factor = np.zeros_like(products)
        for column in range(len(products)):
            row = products[column] - factor[:column, column] @ factor[:column]
            if (
                row[column] > floor[column]
                and products[column, column] > (1e-12 * centre[column]) ** 2
            ):
                columns.append(column)
                factor[column, column:] = row[column:] / np.sqrt(row[column])
        rotation = np.linalg.inv(factor[np.ix_(columns, columns)])
        values = centred[:, columns] @ rotation
        values[:, 0] = 1.0
        to_design = rotation.copy()
        to_design[0] -= centre[columns] @ rotation
        return cls(values, columns, to_design)


@dataclass(frozen=True)
class Sample:
    """The rows of one fit. Their order depends on their content, never on the file's."""

    rows: Ints  # positions in the survey
    welfare: Floats
    weights: Floats  # ones for an unweighted fit
    survey_weights: Floats  # NaN if it has none
    precision: Floats
    basis: Basis
    terms: tuple[Term, ...]  # without those that `basis` set aside
    # For each effect level, coarse first, its groups: of the next level's groups, or else of rows.
    nestings: tuple[Nesting, ...]
    keys: dict[str, list[Key]]  # each effect level's groups, coarse level first

    @property
    def x(self) -> Floats:
        return self.basis.values

    @property
    def inner(self) -> Nesting:
        """The rows in the groups of the finest effect."""
        return self.nestings[-1]

    @cached_property
    def row_groups(self) -> list[Nesting]:
        """The rows in the groups of each effect level, coarse first."""
        found = [self.inner]
        for nesting in reversed(self.nestings[:-1]):
            found.insert(0, Nesting(nesting.group[found[0].group]))
        return found

    def least_squares(self, y: Floats) -> Floats:
        """Return the weighted least-squares coefficients of each row of `y`."""
        weighted = self.x * self.weights[:, None]
        return y @ weighted @ np.linalg.inv(weighted.T @ self.x)


def build_sample(
    survey: Survey,
    rows: Ints,
    terms: Sequence[Term],
    options: NestedErrorOptions,
    geography: Geography,
) -> Sample:
    units = survey.units if len(rows) == len(survey.units) else survey.units.iloc[rows]
    levels = options.effect_levels(geography)
    group, inner_keys = label_rows(units, geography.path(levels[-1]))
    design = design_matrix(units, terms)
    ones = np.ones(len(rows))
    weights = ones if survey.weight is None else survey.weight[rows]
    precision = ones if options.precision is None else units[options.precision].to_numpy(float)
    order = _content_order(
        units, [group, survey.welfare[rows], *design.T[1:], weights, precision, survey.size[rows]]
    )
    basis = Basis.of(design[order])
    keys, nestings = {levels[-1]: inner_keys}, [Nesting(group[order])]
    for finer, level in pairwise(reversed(levels)):
        parents = [key[: len(geography.path(level))] for key in keys[finer]]
        position = {key: index for index, key in enumerate(dict.fromkeys(parents))}
        keys = {level: list(position), **keys}
        nestings.insert(0, Nesting(np.array([position[key] for key in parents])))
    return Sample(
        rows=rows[order],
        welfare=survey.welfare[rows][order],
        weights=weights[order] / weights[order].mean() if options.uses_weights else ones,
        survey_weights=ones * np.nan if survey.weight is None else weights[order],
        precision=precision[order],
        basis=basis,
        terms=tuple(terms[column - 1] for column in basis.columns[1:]),
        nestings=tuple(nestings),
        keys=keys,
    )


def _content_order(units: pd.DataFrame, keys: list[Floats | Ints]) -> Ints:
    """Sort by the keys, and by every other column where they tie."""
    order = np.lexsort(keys[1::-1])
    if ((np.diff(keys[0][order]) != 0) | (np.diff(keys[1][order]) != 0)).all():
        return order
    # Columns without repeats come last: one of them may be the position in the file.
    others = sorted((rank_codes(units[name])[0] for name in units), key=np.max)
    return np.lexsort([*keys, *others][::-1])

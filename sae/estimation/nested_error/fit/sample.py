"""The survey as the fit sees it: rows in an order of their own, grouped by random effect."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from sae.errors import SettingsError
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.codes import rank_codes
from sae.estimation.data.grouping import Key, Nesting, label_rows, number_combinations
from sae.estimation.data.inputs import Survey
from sae.estimation.data.terms import Term, design_matrix
from sae.estimation.nested_error.options import SURVEY_PSU, NestedErrorOptions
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
    size: Floats
    precision: Floats
    area: Ints  # each row's
    psu: Ints  # each row's, within its area; without PSUs, each row is its own
    basis: Basis
    terms: tuple[Term, ...]  # without those that `basis` set aside
    # For each effect level, coarse first, its groups: of the next level's groups, or else of rows.
    nestings: tuple[Nesting, ...]
    keys: dict[str, list[Key]]  # each effect level's groups; the survey's PSUs have their parent's
    area_level: str

    @property
    def x(self) -> Floats:
        return self.basis.values

    @property
    def inner(self) -> Nesting:
        """The rows in the groups of the finest effect."""
        return self.nestings[-1]

    @property
    def linked_levels(self) -> list[str]:
        """The effect levels that the census has."""
        return [level for level in self.keys if level != SURVEY_PSU]

    @property
    def persons(self) -> Floats:
        """The persons that each row stands for in the fit, up to a common factor."""
        return self.weights * self.size

    @cached_property
    def effective_weights(self) -> Floats:
        """The weights, scaled within each area to add up to its effective sample size."""
        sums, squares = (np.bincount(self.area, self.weights**power) for power in (1, 2))
        return self.weights * (sums / squares)[self.area]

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
    basis_of: Callable[[Floats], Basis] | None = None,
) -> Sample:
    units = survey.units if len(rows) == len(survey.units) else survey.units.iloc[rows]
    levels = options.effect_levels(geography)
    psu = None if survey.psu is None else survey.psu[rows]
    if levels[-1] != SURVEY_PSU:
        group, inner_keys = label_rows(units, geography.path(levels[-1]))
    elif psu is None:
        raise SettingsError(f"`effects` names {SURVEY_PSU}, but the sample is not drawn in PSUs.")
    else:
        parent, parent_keys = label_rows(units, geography.path(levels[-2]))
        group, example = number_combinations([parent, psu])
        inner_keys = [parent_keys[at] for at in parent[example]]
    design = design_matrix(units, terms)
    ones = np.ones(len(rows))
    weights = ones if survey.weight is None else survey.weight[rows]
    precision = ones if options.precision is None else units[options.precision].to_numpy(float)
    order = _content_order(
        units, [group, survey.welfare[rows], *design.T[1:], weights, precision, survey.size[rows]]
    )
    area = label_rows(units, geography.path(geography.area))[0][order]
    basis = (basis_of or Basis.of)(design[order])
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
        size=survey.size[rows][order],
        precision=precision[order],
        area=area,
        psu=np.arange(len(rows)) if psu is None else number_combinations([area, psu[order]])[0],
        basis=basis,
        terms=tuple(terms[column - 1] for column in basis.columns[1:]),
        nestings=tuple(nestings),
        keys=keys,
        area_level=geography.area,
    )


def _content_order(units: pd.DataFrame, keys: list[Floats | Ints]) -> Ints:
    """Sort by the keys, and by every other column where they tie."""
    order = np.lexsort(keys[1::-1])
    if ((np.diff(keys[0][order]) != 0) | (np.diff(keys[1][order]) != 0)).all():
        return order
    # Columns without repeats come last: one of them may be the position in the file.
    others = sorted((rank_codes(units[name])[0] for name in units), key=np.max)
    return np.lexsort([*keys, *others][::-1])

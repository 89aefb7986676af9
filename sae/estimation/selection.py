"""Which candidates enter a model: the lasso, then significance, then variance inflation.

The steps are those of Corral, Himelein, McGee and Molina (2021, section 4.2). All of them work
on the candidates' weighted cross-products, so the rows are read once.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, model_validator

from sae.errors import ModelError, listed
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.execution import stream
from sae.toml_files import Section

Item = TypeVar("Item")
PValues = Callable[[list[int]], Floats]  # design columns, intercept first, to their p-values

_CONSTANT = 1e-12  # a range this small against the column's size is rounding
_COLLINEAR = 1e-10  # the share of a column's variance that others leave unexplained
# A longer dependence comes from having few places, not from an identity such as shares that
# sum to one. The lasso may then still choose among all the columns involved.
_LONGEST_IDENTITY = 12
_PENALTY_RATIOS = np.geomspace(1.0, 1e-4, 100)
_PATH_TYPES = {
    "penalty": float,
    "cv_error": float,
    "cv_error_se": float,
    "n_terms": int,
    "chosen": bool,
}


class SelectionOptions(Section):
    """How covariates are chosen. The name of a method is short for a table with that method."""

    method: Literal["lasso", "none"] = "lasso"
    folds: int = Field(default=20, ge=2)
    rule: Literal["one_se", "min"] = "one_se"
    significance: float = Field(default=0.01, gt=0, le=1)
    max_vif: float = Field(default=3.0, ge=1)
    force: tuple[str, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _accept_a_method(cls, given: Any) -> Any:
        return {"method": given} if isinstance(given, str) else given

    def forces(self, term: str) -> bool:
        """Whether a term stays whatever the data say, by its own name or by its column's."""
        return any(term == name or term.startswith(f"{name}=") for name in self.force)


@dataclass(frozen=True)
class Selection:
    """The design columns that stay, intercept first, and the tables that say why."""

    columns: list[int]
    tables: Mapping[str, pd.DataFrame]

    def kept(self, candidates: Sequence[Item]) -> list[Item]:
        """Filter a list that has one item per candidate."""
        return [candidates[column - 1] for column in self.columns[1:]]


def select_terms(
    design: Floats,
    names: Sequence[str],
    response: Floats,
    options: SelectionOptions,
    *,
    p_values: PValues,
    weights: Floats | None = None,
    groups: NDArray[Any] | None = None,
    families: Sequence[Sequence[int]] = (),
    seed: int = 0,
) -> Selection:
    """Choose the columns of a design matrix.

    Parameters
    ----------
    design : ndarray of shape (n, 1 + candidates)
        The intercept, then the candidates.
    names
        The candidates' names.
    p_values
        Fits the model on some design columns and returns a p-value for each.
    groups : ndarray of shape (n,), optional
        Rows with one label share a fold.
    families
        The design columns of each categorical covariate. They exclude each other, which does
        not count as variance inflation.
    """
    weights = np.ones(len(response)) if weights is None else weights
    _check_finite(design, names, response)
    fixed = [at for at, name in enumerate(names, start=1) if options.forces(name)]
    varies = np.ptp(design, axis=0) > _CONSTANT * np.abs(design).max(axis=0)
    reasons = {column: "constant" for column in range(1, design.shape[1]) if not varies[column]}
    kept = [column for column in dict.fromkeys([*fixed, *range(len(varies))]) if varies[column]]

    is_lasso = options.method == "lasso" and len(response) > 2 and bool(kept)
    folds = np.zeros(len(response), dtype=np.int64)
    if is_lasso:
        folds = _assign_folds(design, response, groups, options.folds, seed)
    products, response_variance = _cross_products(design, response, weights, folds)
    correlation = products.sum(axis=0)

    def set_aside(dropped: Mapping[int, str]) -> None:
        reasons.update(dropped)
        kept[:] = [column for column in kept if column not in dropped]

    path = pd.DataFrame(columns=list(_PATH_TYPES)).astype(_PATH_TYPES)
    if is_lasso:
        held = [column for column in kept if column in fixed]
        set_aside(_collinear(correlation, held, names))
        set_aside(_collinear(correlation, kept, names, longest=_LONGEST_IDENTITY))
        held = [column for column in kept if column in fixed]
        if free := [column for column in kept if column not in fixed]:
            chosen, path = _lasso(products, held, free, options.rule, len(response) // 2)
            path["penalty"] *= np.sqrt(response_variance)
            path[["cv_error", "cv_error_se"]] *= response_variance
            set_aside({column: "dropped by the lasso" for column in free if column not in chosen})
    set_aside(_collinear(correlation, kept, names))
    kept.sort()

    inflation: dict[int, float] = {}
    if is_lasso:
        while worst := _worst(kept, fixed, lambda: p_values([0, *kept])[1:], options.significance):
            set_aside({worst[0]: f"not significant (p = {worst[1]:.3g})"})
        while worst := _worst(
            kept, fixed, lambda: _vif(correlation, kept, families), options.max_vif
        ):
            set_aside({worst[0]: f"VIF above {options.max_vif:g}"})
            inflation[worst[0]] = worst[1]
    inflation.update(zip(kept, _vif(correlation, kept), strict=True))
    why_kept = "selected" if is_lasso else "no selection"
    reasons.update({column: "forced" if column in fixed else why_kept for column in kept})

    candidates = range(1, design.shape[1])
    table = pd.DataFrame(
        {
            "term": pd.array(list(names), dtype="str"),
            "kept": np.isin(candidates, kept),
            "reason": pd.array([reasons[column] for column in candidates], dtype="str"),
            "vif": np.array([inflation.get(column, np.nan) for column in candidates]),
        }
    )
    return Selection([0, *kept], {"selection": table, "lasso_path": path})


def _check_finite(design: Floats, names: Sequence[str], response: Floats) -> None:
    is_finite = [np.isfinite(column).all() for column in (*design.T[1:], response)]
    labels = [*names, "the response"]
    if faulty := [label for label, ok in zip(labels, is_finite, strict=True) if not ok]:
        raise ModelError(f"Missing or infinite values in {listed(faulty)}. Fill or drop them.")


def _assign_folds(
    design: Floats, response: Floats, groups: NDArray[Any] | None, n_folds: int, seed: int
) -> Ints:
    """Deal whole groups to folds, by their labels and never by their position."""
    codes = np.zeros(1, dtype=np.int64) if groups is None else pd.factorize(groups, sort=True)[0]
    if codes.max() < 2:  # too few groups to validate on: deal the rows, ranked by their content
        codes = np.argsort(np.lexsort((*design.T, response)))
    return (stream(seed, "folds").permutation(codes.max() + 1) % n_folds)[codes]


def _cross_products(
    design: Floats, response: Floats, weights: Floats, folds: Ints
) -> tuple[Floats, float]:
    """Return each fold's cross-products of the standardised design and, last, the response."""
    shares = weights / weights.sum()
    centre = np.append(shares @ design, shares @ response)
    centre[0] = 0.0
    products = np.empty((folds.max() + 1, len(centre), len(centre)))
    for fold, product in enumerate(products):
        rows = np.flatnonzero(folds == fold)
        block = np.column_stack([design[rows], response[rows]]) - centre
        block *= np.sqrt(shares[rows, None])
        product[:] = block.T @ block
    variance = np.einsum("fii->i", products)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    return products / np.outer(scale, scale), float(variance[-1])


def _collinear(
    correlation: Floats, columns: Sequence[int], names: Sequence[str], longest: float = np.inf
) -> dict[int, str]:
    """Find the columns that at most `longest` earlier ones determine, by sweeping in order."""
    swept = correlation[np.ix_(columns, columns)]
    basis: list[int] = []
    found = {}
    for position, column in enumerate(columns):
        pivot = swept[position, position]
        if pivot > _COLLINEAR:
            row = swept[position, position:] / pivot
            swept[:, position:] -= np.outer(swept[:, position], row)
            swept[position, position:] = row
            basis.append(position)
            continue
        partners = [names[columns[i] - 1] for i in basis if abs(swept[i, position]) > 1e-4]
        if len(partners) <= longest:
            found[column] = f"collinear with {listed(partners, most=5)}"
    return found


def _lasso(
    products: Floats, held: list[int], free: list[int], rule: str, most_terms: int
) -> tuple[set[int], pd.DataFrame]:
    """Return the free columns that the cross-validated lasso keeps, and its path."""
    order = [0, *held, *free, -1]
    products = products[:, order][:, :, order]
    total, n_held = products.sum(axis=0), 1 + len(held)
    largest = np.abs(_partial_out(total, n_held)[1][:-1, -1]).max()
    penalties = largest * _PENALTY_RATIOS
    is_active = _residual_path(total, n_held, penalties)[n_held:-1] != 0
    n_terms = is_active.sum(axis=0) + len(held)
    # Near saturation the model that follows could not be fitted.
    length = max(1, int(np.logical_and.accumulate(n_terms <= most_terms).sum()))
    penalties = penalties[:length]

    shares = products[:, 0, 0]
    errors = np.empty((len(products), length))
    for fold, left_out in enumerate(products):
        residuals = _residual_path(total - left_out, n_held, penalties)
        errors[fold] = (residuals * (left_out @ residuals)).sum(axis=0) / shares[fold]
    error = shares @ errors
    error_se = np.sqrt(shares @ (errors - error) ** 2 / (len(products) - 1))
    best = int(error.argmin())
    if rule == "one_se":
        best = int(np.argmax(error <= error[best] + error_se[best]))
    values = (penalties, error, error_se, n_terms[:length], np.arange(length) == best)
    chosen = {free[position] for position in np.flatnonzero(is_active[:, best])}
    return chosen, pd.DataFrame(dict(zip(_PATH_TYPES, values, strict=True)))


def _partial_out(product: Floats, n_held: int) -> tuple[Floats, Floats]:
    """Regress the later columns on the first; return the slopes and the residual covariance."""
    across = product[:n_held, n_held:]
    slopes = np.linalg.lstsq(product[:n_held, :n_held], across, rcond=1e-12)[0].astype(np.float64)
    return slopes, (product[n_held:, n_held:] - across.T @ slopes) / product[0, 0]


def _residual_path(product: Floats, n_held: int, penalties: Floats) -> Floats:
    """Return, per penalty, the combination of all columns that is the lasso's residual.

    The first `n_held` columns go unpenalised. The path is piecewise linear, so interpolating
    between its knots is exact.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path_gram

    slopes, covariance = _partial_out(product, n_held)
    with warnings.catch_warnings():
        # A fold may leave columns dependent; the algorithm says so and skips them.
        warnings.simplefilter("ignore", ConvergenceWarning)
        knots, _, coefficients = lars_path_gram(
            covariance[:-1, -1].copy(),
            covariance[:-1, :-1].copy(),
            n_samples=1,
            max_iter=8 * len(covariance),
            alpha_min=penalties[-1],
            method="lasso",
        )
    step = np.interp(-penalties, -knots, np.arange(len(knots)))
    before, after = np.floor(step).astype(int), np.ceil(step).astype(int)
    path = coefficients[:, before] * (1 - step % 1) + coefficients[:, after] * (step % 1)
    path[np.abs(path) < 1e-10] = 0.0
    residuals = np.vstack([-path, np.ones(len(penalties))])
    return np.vstack([-slopes @ residuals, residuals])


def _vif(correlation: Floats, columns: list[int], families: Sequence[Sequence[int]] = ()) -> Floats:
    """Return each column's inflation, over what it would be beside its own family alone."""
    found = np.diag(np.linalg.inv(correlation[np.ix_(columns, columns)])).copy()
    for family in families:
        if len(own := [column for column in columns if column in family]) > 1:
            found[np.isin(columns, own)] /= _vif(correlation, own)
    return found


def _worst(
    columns: list[int], fixed: list[int], measure: Callable[[], Floats], limit: float
) -> tuple[int, float] | None:
    """Return the unforced column whose measure is furthest above the limit, with that measure."""
    is_free = ~np.isin(columns, fixed)
    if not is_free.any():
        return None
    # Rounded, so that a tie goes to the later column whatever the order of the rows.
    values = np.where(is_free, np.nan_to_num(measure(), nan=np.inf), -np.inf).round(9)
    position = len(values) - 1 - int(values[::-1].argmax())
    return (columns[position], float(values[position])) if values[position] > limit else None

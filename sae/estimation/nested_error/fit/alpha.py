"""The alpha model of Elbers, Lanjouw and Lanjouw (2003): unit variances that follow covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats
from sae.estimation.data.terms import INTERCEPT, Number, Term, design_matrix, expand
from sae.estimation.nested_error.fit.sample import Basis, Sample
from sae.estimation.nested_error.model.errors import UnitVariance
from sae.estimation.nested_error.options import FITTED, parse_regressor

_BOUND = 1.05  # times the largest squared residual
_SMALLEST_SHARE = 1e-12


def linear_predictor(coefficients: Floats, columns: Sequence[Floats], n: int) -> Floats:
    """Return the intercept plus the columns' terms, with equal bits for equal rows."""
    total = np.full(n, coefficients[0])
    for coefficient, column in zip(coefficients[1:], columns, strict=True):
        total += coefficient * column
    return total


@dataclass(frozen=True)
class Regressors:
    """Each is a term, or one, times a power of the survey's least-squares fitted value."""

    factors: tuple[tuple[Term | None, int], ...]
    least_squares: Floats

    @property
    def names(self) -> list[str]:
        powers = ("", FITTED, f"{FITTED}^2")
        parts = ((term.name if term else "", powers[power]) for term, power in self.factors)
        return [INTERCEPT, *("*".join(filter(None, both)) for both in parts)]

    def columns(
        self, x: Sequence[Floats], n: int, values: Callable[[Term], Floats]
    ) -> list[Floats]:
        if not any(power for _, power in self.factors):
            return [values(term) for term, _ in self.factors if term]
        fitted = linear_predictor(self.least_squares, x, n)
        return [fitted**power * (values(term) if term else 1.0) for term, power in self.factors]


@dataclass(frozen=True)
class AlphaModel:
    regressors: Regressors
    basis: Basis
    z: Floats  # (1 + regressors, n)
    weights: Floats

    @classmethod
    def of(
        cls, entries: Sequence[str], units: pd.DataFrame, sample: Sample, y: Floats, weights: Floats
    ) -> "AlphaModel":
        """Set the model up; `units` are the sample's rows, in its order."""
        factors: list[tuple[Term | None, int]] = []
        for column, power in map(parse_regressor, entries):
            if column is None:
                factors.append((None, power))
            elif pd.api.types.is_numeric_dtype(units[column]):
                factors.append((Number(column), power))
            else:
                terms = expand(units, [], [column])
                # No constant stands for the first category's product with the fitted value.
                is_bare = (None, power) in map(parse_regressor, entries)
                bases = [term.base for term in terms[:1] if power and not is_bare]
                factors += [(term, power) for term in (*bases, *terms)]
        regressors = Regressors(tuple(factors), sample.basis.to_design @ sample.least_squares(y)[0])
        x = list(design_matrix(units, sample.terms).T[1:])
        columns = regressors.columns(x, len(units), lambda term: term.values(units))
        z = np.array([np.ones(len(units)), *columns])
        basis = Basis.of(z.T)
        kept = tuple(factors[column - 1] for column in basis.columns[1:])
        return cls(replace(regressors, factors=kept), basis, z[basis.columns], weights)

    def _regress(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients, their errors, and the bound, for residuals of variance one."""
        is_used = self.weights > 0
        squares = residuals**2 / residuals[:, is_used].var(axis=1, ddof=1, keepdims=True)
        bound = _BOUND * squares.max(axis=1)
        share = np.maximum(squares / bound[:, None], _SMALLEST_SHARE)
        logits = np.log(share / (1 - share))
        coefficients = logits @ self._influence().T
        return coefficients, logits - coefficients @ self.basis.values.T, bound

    def _influence(self) -> Floats:
        weighted = self.basis.values.T * self.weights
        return np.linalg.pinv(weighted @ self.basis.values, hermitian=True) @ weighted

    @property
    def _small_sample_factor(self) -> float:
        n = int(np.count_nonzero(self.weights))
        return n / max(n - len(self.z), 1)

    def fit(self, residuals: Floats, var_unit: Floats, *, rescale: bool) -> UnitVariance:
        """Fit each row of unit residuals. With `rescale`, the variances average `var_unit`."""
        coefficients, errors, bound = self._regress(residuals)
        noise = errors**2 @ self.weights / self.weights.sum() * self._small_sample_factor
        curve = UnitVariance(bound, coefficients @ self.basis.to_design.T, noise)
        factor = var_unit / curve.at(self.z).mean(axis=1) if rescale else var_unit
        return replace(curve, level=bound * factor)

    def covariance_root(self, residuals: Floats) -> Floats:
        """Return a square root of the sandwich covariance of one response's alpha."""
        scores = self._influence() * self._regress(residuals)[1][0]
        spread, axes = np.linalg.eigh(self._small_sample_factor * scores @ scores.T)
        return self.basis.to_design @ (axes * np.sqrt(np.maximum(spread, 0))) @ axes.T

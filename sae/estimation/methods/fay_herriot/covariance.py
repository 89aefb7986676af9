"""Covariances of area effects that are tied over space, time or indicators.

Rows are laid out in independent blocks, so every matrix has the shape (blocks, size, size), or
(size, size) where all blocks share it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sae.estimation.data.arrays import Floats, Ints

LARGEST_CORRELATION = 0.999
Bounds = list[tuple[float | None, float | None]]
Kernel = Callable[[float, int], list[Floats]]  # a matrix at rho, then so many derivatives


@dataclass(frozen=True)
class Expansion:
    """The covariance's derivatives in the parameters whose estimation adds to the MSE."""

    first: list[Floats]
    second: dict[tuple[int, int], Floats]
    correlations: list[int]  # positions of the parameters that lie within (-1, 1)
    is_biased_by_curvature: bool = False


class Structure(Protocol):
    start: Floats
    bounds: Bounds

    def covariance(self, parameters: Floats) -> tuple[Floats, list[Floats]]:
        """Return the matrix, and its derivative in each parameter."""
        ...

    def expansion(self, parameters: Floats) -> Expansion: ...

    def named(self, parameters: Floats) -> dict[str, float]: ...


@dataclass(frozen=True)
class Component:
    """An effect whose covariance is its variance times a kernel."""

    variance_name: str
    kernel: Kernel
    rho_name: str | None = None
    rho_start: float = 0.5


class SumOfComponents:
    """Parameters: each component's variance in units of `scale`, then the correlations."""

    def __init__(self, components: Sequence[Component], scale: float) -> None:
        self._components, self._scale = components, scale
        with_rho = [i for i, component in enumerate(components) if component.rho_name]
        self._rho_at = {i: len(components) + n for n, i in enumerate(with_rho)}
        variances = [1 / len(components)] * len(components)
        self.start = np.array([*variances, *(components[i].rho_start for i in with_rho)])
        self.bounds: Bounds = [(0.0, None)] * len(components)
        self.bounds += [(-LARGEST_CORRELATION, LARGEST_CORRELATION)] * len(with_rho)

    def _kernels(self, parameters: Floats, order: int) -> list[list[Floats]]:
        rhos = {i: parameters[at] for i, at in self._rho_at.items()}
        return [
            [self._scale * matrix for matrix in component.kernel(rhos.get(i, 0.0), order)]
            for i, component in enumerate(self._components)
        ]

    def covariance(self, parameters: Floats) -> tuple[Floats, list[Floats]]:
        kernels = self._kernels(parameters, 1)
        total = np.sum([parameters[i] * kernel[0] for i, kernel in enumerate(kernels)], axis=0)
        in_rho = [parameters[i] * kernels[i][1] for i in self._rho_at]
        return total, [*(kernel[0] for kernel in kernels), *in_rho]

    def expansion(self, parameters: Floats) -> Expansion:
        kernels = self._kernels(parameters, 2)
        # The published spatial MSE ignores that bias, at little cost. Where two components
        # compete, ignoring it understates the MSE of unsampled areas by a fifth.
        found = Expansion([kernel[0] for kernel in kernels], {}, [], len(kernels) > 1)
        for i, at in self._rho_at.items():
            if parameters[i] > 0 and abs(parameters[at]) < LARGEST_CORRELATION:
                rho = len(found.first)
                found.first.append(parameters[i] * kernels[i][1])
                found.second[i, rho] = found.second[rho, i] = kernels[i][1]
                found.second[rho, rho] = parameters[i] * kernels[i][2]
                found.correlations.append(rho)
        return found

    def named(self, parameters: Floats) -> dict[str, float]:
        found = {}
        for i, component in enumerate(self._components):
            found[component.variance_name] = float(self._scale * parameters[i])
            if component.rho_name:
                rho = parameters[self._rho_at[i]]
                found[component.rho_name] = float(rho) if parameters[i] > 0 else np.nan
        return found


def spatial(weights: sparse.csr_array, area: Ints) -> Component:
    """Simultaneous autoregression: effect = rho W effect + noise. `area` places each row."""
    identity = sparse.eye_array(weights.shape[0])
    square, both = weights.T @ weights, weights + weights.T

    def kernel(rho: float, order: int) -> list[Floats]:
        solve = splu(sparse.csc_array(identity - rho * both + rho**2 * square)).solve
        slope = both - 2 * rho * square
        found = [solve(identity.toarray())]
        found.append(solve(slope @ found[0]))
        if order > 1:
            found.append(2 * solve(slope @ found[1] - square @ found[0]))
        return [matrix[np.ix_(area, area)] for matrix in found]

    return Component("var_area", kernel, "rho_space")


def lasting(size: int) -> Component:
    """An effect that all periods of a block share."""
    return Component("var_area", lambda rho, order: [np.ones((size, size))])


def temporal(area: Ints, step: Ints) -> Component:
    """A stationary first-order autoregression within each area, over whole steps of time."""
    same_area, lags = area[:, None] == area, abs(step[:, None] - step)
    lag = np.arange(lags.max() + 1)

    def kernel(rho: float, order: int) -> list[Floats]:
        level = 1 / (1 - rho**2)
        value = level * rho**lag
        first = level * (lag * rho ** np.maximum(lag - 1, 0) + 2 * rho * value)
        second = lag * (lag - 1) * rho ** np.maximum(lag - 2, 0) + 4 * rho * first + 2 * value
        return [by_lag[lags] * same_area for by_lag in (value, first, level * second)[: order + 1]]

    return Component("var_time", kernel, "rho_time", 0.5 ** (1 / lags[lags > 0].min()))


class Unstructured:
    """Any covariance between the indicators' effects, by its Cholesky factor."""

    def __init__(self, names: Sequence[str], scales: Floats) -> None:
        self._names, self._spread = names, np.sqrt(scales)
        self._lower = np.tril_indices(len(names))
        self.start = np.eye(len(names))[self._lower]
        self.bounds: Bounds = [(None, None)] * len(self.start)

    def _factor(self, parameters: Floats) -> Floats:
        factor = np.zeros((len(self._names),) * 2)
        factor[self._lower] = parameters
        return self._spread[:, None] * factor

    def covariance(self, parameters: Floats) -> tuple[Floats, list[Floats]]:
        factor = self._factor(parameters)
        halves = [self._factor(unit) @ factor.T for unit in np.eye(len(parameters))]
        return factor @ factor.T, [half + half.T for half in halves]

    def expansion(self, parameters: Floats) -> Expansion:
        pairs = combinations_with_replacement(np.diag(self._spread), 2)
        return Expansion([np.outer(a, b) + np.outer(b, a) for a, b in pairs], {}, [])

    def named(self, parameters: Floats) -> dict[str, float]:
        matrix, names = self.covariance(parameters)[0], self._names
        found = {f"var_area[{name}]": float(matrix[i, i]) for i, name in enumerate(names)}
        for i, j in combinations(range(len(names)), 2):
            spread = np.sqrt(matrix[i, i] * matrix[j, j]) or np.nan
            found[f"correlation[{names[i]}, {names[j]}]"] = float(matrix[i, j] / spread)
        return found

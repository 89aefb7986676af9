"""The estimators as the papers state them: dense matrices, and whole simulated censuses."""

from itertools import product

import numpy as np
import pandas as pd

from tests.unit.unit_level.country import LEVELS, LINE, parameters

INDICATORS = ["fgt0", "fgt1", "gini", "mean", "q50"]


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame["x1"], frame["x2"]])


def membership(frame, level, universe=None):
    """Return the matrix that gives each row its group's effect."""

    def keys(rows):
        return rows[list(LEVELS[: LEVELS.index(level) + 1])].agg("/".join, axis=1).to_numpy(str)

    return 1.0 * (keys(frame)[:, None] == np.unique(keys(frame if universe is None else universe)))


def gls(x, y, v):
    inverse = np.linalg.inv(v)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    return covariance @ x.T @ inverse @ y, covariance


def deviance(x, y, v, restricted=True):
    b, covariance = gls(x, y, v)
    r = y - x @ b
    return (
        np.linalg.slogdet(v)[1]
        + r @ np.linalg.solve(v, r)
        - restricted * np.linalg.slogdet(covariance)[1]
    )


def measure(welfare, sizes, domains):
    """Return the (censuses, domains, INDICATORS) values of (censuses, units) welfare."""
    found = []
    for rows in domains:
        persons = np.sort(np.repeat(welfare[:, rows], sizes[rows].astype(int), axis=1), axis=1)
        n, gaps = persons.shape[1], np.maximum(1 - persons / LINE, 0)
        gini = persons @ (2 * np.arange(1, n + 1) - n - 1) / (n * persons.sum(axis=1))
        median = (persons[:, (n - 1) // 2] + persons[:, n // 2]) / 2
        found.append(
            [(gaps > 0).mean(axis=1), gaps.mean(axis=1), gini, persons.mean(axis=1), median]
        )
    return np.array(found).transpose(2, 0, 1)


class Textbook:
    """EB and CensusEB of log income by Monte Carlo, for every area and then the nation."""

    def __init__(self, survey, census, levels=("area",), *, linked=False):
        self.census, self.linked, self.rng = census, linked, np.random.default_rng(1)
        self.rows = pd.Index(census["id"]).get_indexer(survey["id"])
        blocks = [membership(census, level) for level in levels]
        self.x, self.z = design(census), np.hstack(blocks)
        self.level_of = np.repeat(np.arange(len(levels)), [block.shape[1] for block in blocks])
        self.domains = [*census.groupby("area").indices.values(), np.arange(len(census))]
        # REML on a grid of variance ratios.
        rho = np.linspace(0, 0.98, 120 if len(levels) == 1 else 24) ** 2
        steps = rho / (1 - rho)
        self.grid = np.array(list(product(steps, repeat=len(levels))))
        x, z = self.x[self.rows], self.z[self.rows]
        inverse = np.linalg.inv(np.eye(len(x)) + (z * self.grid[:, None, self.level_of]) @ z.T)
        information = x.T @ inverse @ x
        self.to_coefficients = np.linalg.solve(information, x.T @ inverse)
        self.projections = inverse - inverse @ x @ self.to_coefficients
        self.log_dets = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        self.freedom = len(x) - x.shape[1]

    def profile(self, y):
        squares = (self.projections.reshape(-1, len(y)) @ y).reshape(-1, len(y)) @ y
        return self.freedom * np.log(squares) + self.log_dets, squares

    def fit(self, y):
        deviances, squares = self.profile(y)
        best = deviances.argmin()
        var_unit = squares[best] / self.freedom
        return self.to_coefficients[best] @ y, self.grid[best, self.level_of] * var_unit, var_unit

    def parameters_of(self, result):
        *effects, var_unit = parameters(result.tables).filter(like="var_")
        return (
            result.coefficients["estimate"].to_numpy(),
            np.array(effects)[self.level_of],
            var_unit,
        )

    def conditional(self, y, b, var_effects, var_unit):
        z = self.z[self.rows]
        gain = np.linalg.solve(
            (z * var_effects) @ z.T + var_unit * np.eye(len(y)), z * var_effects
        ).T
        return gain @ (y - self.x[self.rows] @ b), np.diag(var_effects) - gain @ z * var_effects

    def simulate(self, y, b, var_effects, var_unit, n):
        mean, covariance = self.conditional(y, b, var_effects, var_unit)
        effects = self.rng.multivariate_normal(
            mean, covariance, n, method="eigh", check_valid="ignore"
        )
        values = (
            self.x @ b + effects @ self.z.T + self.rng.normal(0, var_unit**0.5, (n, len(self.x)))
        )
        if self.linked:
            values[:, self.rows] = y
        return values

    def measure(self, values):
        return measure(
            np.exp(np.atleast_2d(values)), self.census["members"].to_numpy(), self.domains
        )

    def bootstrap_errors(self, truth, replicates, simulations, *, shares_errors=False):
        """Return each replicate's squared errors, less the noise of its simulations."""
        b, var_effects, var_unit = truth
        squared = []
        for _ in range(replicates):
            mean = self.x @ b + self.z @ self.rng.normal(0, np.sqrt(var_effects))
            truth, fresh = self.rng.normal(mean, np.sqrt(var_unit), (2, len(mean)))
            sample = (truth if self.linked or shares_errors else fresh)[self.rows]
            found = self.measure(
                np.vstack([truth, self.simulate(sample, *self.fit(sample), simulations)])
            )
            noise = found[1:].var(axis=0, ddof=1) / simulations
            squared.append((found[1:].mean(axis=0) - found[0]) ** 2 - noise)
        return np.array(squared)

    def posterior_censuses(self, y, n):
        """Draw from the HB posterior, whose prior is flat in rho."""
        deviances, squares = self.profile(y)
        ratio = self.grid[:, 0]
        mass = np.exp((deviances.min() - deviances) / 2) * np.gradient(ratio / (1 + ratio))
        drawn = []
        for at in self.rng.choice(len(mass), n, p=mass / mass.sum()):
            var_unit, mapping = (
                squares[at] / self.rng.chisquare(self.freedom),
                self.to_coefficients[at],
            )
            z = self.z[self.rows]
            noise = self.rng.normal(size=len(y)) + z @ self.rng.normal(
                0, ratio[at] ** 0.5, z.shape[1]
            )
            b = mapping @ (y + np.sqrt(var_unit) * noise)
            drawn.append(
                self.simulate(y, b, np.full(z.shape[1], ratio[at] * var_unit), var_unit, 1)[0]
            )
        return np.array(drawn)

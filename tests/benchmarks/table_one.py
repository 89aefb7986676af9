"""Table 1 of Corral et al. (2021) from plain NumPy, which shares no code with the package.

It checks the figures of `sae simulate corral-2021`, and tries readings of the paper that might
explain why its CensusEB errors are larger.

python -m tests.benchmarks.table_one [POPULATIONS]
"""

import sys

import numpy as np
from scipy.special import ndtr

SLOPES = np.array([3, 0.09, -0.04, -0.09, 0.4, -0.25, 0.1, 0.33])
LOG_LINE = np.log(12)
AREAS, UNITS, SAMPLED = 40, 50, 10


def covariates(rng, clusters):
    shape = (AREAS, clusters, UNITS)
    a, c = np.arange(1, 41)[:, None, None] / 40, np.arange(1, clusters + 1)[:, None] / clusters
    shares = [0.3 + 0.5 * a + 0.2 * c, 0.2, 0.1 + 0.2 * a, 0.5 + 0.3 * a + 0.1 * c, 0.4]
    x = [np.ones(shape), *(rng.random(shape) <= share for share in shares)]
    x.insert(5, np.maximum(1, rng.poisson(3 * (1 - 0.1 * a), shape)))
    return np.stack([*x, rng.random(shape) >= 0.2 + 0.4 * a + 0.1 * c], axis=-1)


def census_eb(x, x_sample, y, rng, simulations):
    """Area effects only; the design is balanced, so least squares and ANOVA nearly give REML."""
    flat = x_sample.reshape(-1, len(SLOPES))
    slopes = np.linalg.solve(flat.T @ flat, flat.T @ y.ravel())
    residuals = (y - x_sample @ slopes).reshape(AREAS, -1)
    var_unit, n = residuals.var(axis=1, ddof=1).mean(), residuals.shape[1]
    var_area = max(residuals.mean(axis=1).var(ddof=1) - var_unit / n, 0)
    shrinkage = var_area / (var_area + var_unit / n)
    means = (x @ slopes).reshape(AREAS, -1) + shrinkage * residuals.mean(axis=1)[:, None]
    var_effect = var_area * (1 - shrinkage)
    if not simulations:
        return ndtr((LOG_LINE - means) / np.sqrt(var_unit + var_effect)).mean(axis=1)
    effects = rng.normal(0, np.sqrt(var_effect), (simulations, AREAS, 1))
    errors = rng.normal(0, np.sqrt(var_unit), (simulations, *means.shape))
    return (means + effects + errors < LOG_LINE).mean(axis=(0, 2))


def armse(sd_area, sd_cluster, populations, *, clusters=10, own_errors=False, simulations=0):
    """Return the ARMSE of the direct and the CensusEB poverty rates.

    With `own_errors`, the sampled units get errors that are not those they have in the census.
    """
    rng = np.random.default_rng(0)
    x = covariates(rng, clusters)
    sample = np.s_[:, :: clusters // 10, :SAMPLED]
    explained, squares = x @ SLOPES, np.zeros((2, AREAS))
    for _ in range(populations):
        effects = rng.normal(0, sd_area, (AREAS, 1, 1))
        means = explained + effects + rng.normal(0, sd_cluster, (AREAS, clusters, 1))
        y = rng.normal(means, 0.5)
        observed = rng.normal(means[sample], 0.5) if own_errors else y[sample]
        direct = (observed < LOG_LINE).mean(axis=(1, 2))
        model = census_eb(x, x[sample], observed, rng, simulations)
        squares += (np.array([direct, model]) - (y < LOG_LINE).mean(axis=(1, 2))) ** 2
    return np.sqrt(squares / populations).mean(axis=1)


if __name__ == "__main__":
    n = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    explained = np.var(covariates(np.random.default_rng(0), 10) @ SLOPES)
    print(f"R²: {explained / (explained + 0.05**2 + 0.1**2 + 0.5**2):.2f}")
    print("ARMSE x 100 of direct and ceb_a, in scenarios 1 to 4")
    for label, options in {
        "as described": {},
        "survey with own errors": {"own_errors": True},
    }.items():
        found = [
            armse(*spreads, n * 10 // clusters, clusters=clusters, **options)
            for clusters in (10, 50)
            for spreads in ((0.05, 0.1), (0.1, 0.05))
        ]
        print(
            f"{label:24}", *(f"{100 * direct:.2f} {100 * model:.2f} |" for direct, model in found)
        )
    for simulations in (50, 0):
        found = armse(0.05, 0.1, n // 5, simulations=simulations)[1]
        print(f"ceb_a in scenario 1, {simulations or 'no'} simulations: {100 * found:.2f}")

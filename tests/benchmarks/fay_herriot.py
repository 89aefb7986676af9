"""Time Fay-Herriot models, from a data frame to the table of estimates."""

import time

import numpy as np

from tests.unit.area_simulation import JOINTLY, country, fit, observe, ring, two_indicators


def report(name, areas, **options):
    start = time.perf_counter()
    fit(areas, **options)
    print(f"{name:<24}{len(areas):>7,} areas {time.perf_counter() - start:6.2f} s")


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    noise = {f"x{i}": rng.normal(size=50_000) for i in range(9)}
    areas = country(50_000).assign(**noise)
    model = {"covariates": ["x", *noise], "levels": ["region", "area"], "population": "persons"}
    fit(observe(country(40), rng), selection="lasso")  # pays for the imports
    report("REML", observe(areas, rng), **model)
    report("REML with the lasso", observe(areas, rng), **model, selection="lasso")
    for transform in ("log", "arcsine", "logit"):
        report(transform, observe(areas, rng, transform), **model, transform=transform)
    report("bivariate", two_indicators(areas, rng), **model, **JOINTLY)
    few = observe(country(1000), rng)
    report("spatial", few, neighbours=ring(few)[0])

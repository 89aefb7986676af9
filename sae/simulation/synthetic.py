"""The places and covariates of a model-based study, which stay the same in every replicate."""

import numpy as np
import pandas as pd

from sae.errors import SettingsError
from sae.estimation.data.arrays import Floats
from sae.estimation.execution import stream
from sae.simulation.sections import PopulationSettings, SimulatedCovariate


def simulated_units(population: PopulationSettings, seed: int) -> pd.DataFrame:
    n_areas, n_clusters = population.areas, population.clusters
    place = np.arange(n_areas * n_clusters).repeat(population.units)
    area, cluster = np.divmod(place, n_clusters)
    units = {"area": _codes(n_areas).take(area), "cluster": _codes(n_clusters).take(cluster)}
    for name, covariate in population.covariates.items():
        mean = (
            covariate.mean
            + covariate.by_area * (area + 1) / n_areas
            + covariate.by_cluster * (cluster + 1) / n_clusters
        )
        values = _draw(name, covariate, mean, stream(seed, "covariate", name))
        units[name] = values if covariate.minimum is None else values.clip(covariate.minimum)
    return pd.DataFrame(units)


def _codes(n: int) -> pd.api.extensions.ExtensionArray:
    """Pad with zeros, so that the codes sort as their numbers do."""
    return pd.array([str(number).zfill(len(str(n))) for number in range(1, n + 1)], dtype="str")


def _draw(
    name: str, covariate: SimulatedCovariate, mean: Floats, rng: np.random.Generator
) -> Floats:
    if covariate.distribution == "normal":
        return rng.normal(mean)
    is_binary = covariate.distribution == "bernoulli"
    if mean.min() < -1e-9 or (is_binary and mean.max() > 1 + 1e-9):
        raise SettingsError(
            f"population.covariates.{name}: its mean runs from {mean.min():g} to {mean.max():g}, "
            f"which a {covariate.distribution} variable cannot have. Change `mean`, `by_area` "
            "or `by_cluster`."
        )
    drawn = rng.random(len(mean)) < mean if is_binary else rng.poisson(mean.clip(0))
    return drawn.astype(np.float64)

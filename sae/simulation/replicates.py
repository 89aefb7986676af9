"""One replicate of a scenario: the task that runs on a thread, a process or a cluster."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.execution import single_threaded_blas, stream
from sae.simulation.methods import Methods
from sae.simulation.world import Blueprint, World

FIGURES = ["estimate", "mse", "lower", "upper"]


@dataclass(frozen=True)
class Outcome:
    """Figures for areas, never for households."""

    truth: Floats  # (indicators, areas)
    figures: Floats  # (indicators, models, FIGURES, areas)
    n_sample: Ints  # (areas,)
    warnings: list[tuple[str, str, str]]  # model, name, message


@dataclass(frozen=True)
class Replicator:
    """Called with a replicate's number. `key` stands for all that the outcomes depend on."""

    key: str
    blueprint: Blueprint

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Replicator) and self.key == other.key

    def __call__(self, replicate: int) -> Outcome:
        world, methods = opened(self)
        scenario, indicators = world.scenario, list(world.targets.indicators)
        welfare, truth = world.welfare_and_truth(replicate)
        draw = world.sample(replicate, welfare)
        seed = int(stream(scenario.seed, "estimators", replicate).integers(2**31))
        names = scenario.model_names
        figures = np.full((len(indicators), len(names), len(FIGURES), truth.shape[1]), np.nan)
        warnings = []
        with single_threaded_blas():
            for name, result in methods.estimate(world.survey(draw, welfare), draw.rows, seed):
                figures[:, names.index(name)] = methods.by_area(
                    result.estimates, indicators, FIGURES
                )
                found = {n.name: n.message for n in result.notes if n.severity == "warning"}
                warnings += [(name, *each) for each in found.items()]
        n_sample = np.diff(draw.rows.searchsorted(world.frame.area_bounds))
        return Outcome(truth, figures, n_sample, warnings)


@lru_cache(maxsize=1)
def opened(replicator: Replicator) -> tuple[World, Methods]:
    """Open the scenario once in each process."""
    world = World(replicator.blueprint)
    return world, Methods(world)

"""What a scenario's replicates share, and the population and sample of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from sae.estimation.data.arrays import Floats
from sae.estimation.data.inputs import SIZE, Survey
from sae.estimation.execution import stream
from sae.estimation.indicators.definitions import Indicator, build_indicators
from sae.estimation.indicators.measures import line_values, measure, resolve_lines, unit_values
from sae.estimation.targets import Targets
from sae.simulation.frame import WELFARE, Frame
from sae.simulation.sampling import Draw, Sampler
from sae.simulation.study import Scenario
from sae.simulation.welfare import WelfareModel


@dataclass(frozen=True)
class Blueprint:
    """All that a worker is sent. The households stay in `folder`."""

    scenario: Scenario
    folder: Path
    model: WelfareModel | None  # None where the census has its own welfare


class World:
    """Random streams are keyed by replicate and not by scenario, so scenarios share their luck."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.scenario, self.frame = blueprint.scenario, Frame(blueprint.folder)
        self._model = blueprint.model
        self._explained = None if self._model is None else self._model.explained(self.frame)
        self._first_welfare = self._draw_welfare(0)
        self._sampler = Sampler(self.frame, self.scenario.sample, self._first_welfare)
        geography, asked = self.frame.geography, self.scenario.indicators
        # A relative line is set once, from the first population, and all methods are told it.
        everyone = Survey(self.frame.places, self._first_welfare, self.frame.columns[SIZE])
        indicators = build_indicators(asked.names, resolve_lines(asked.lines, everyone))
        benchmarks = {m.benchmark.level for m in self.scenario.models.values() if m.benchmark}
        report = tuple(n for n in geography.levels if n in {*benchmarks, geography.area})
        self.targets = Targets(geography, report, indicators)

    @cached_property
    def population(self) -> Floats:
        """The persons in each area."""
        return np.add.reduceat(self.frame.columns[SIZE], self.frame.area_bounds[:-1])

    def welfare_and_truth(self, replicate: int) -> tuple[Floats, Floats]:
        """Return each unit's welfare, and the (indicators, areas) true values."""
        if not self.scenario.redraws_welfare:
            return self._first_welfare, self._first_truth
        welfare = self._draw_welfare(replicate)
        return welfare, true_values(self.frame, welfare, self.targets.indicators)

    def sample(self, replicate: int, welfare: Floats) -> Draw:
        if not self.scenario.redraws_sample:
            return self._first_sample
        return self._sampler.draw(welfare, stream(self.scenario.seed, "sample", replicate))

    def survey(self, draw: Draw, welfare: Floats) -> Survey:
        rows, size = draw.rows, self.frame.columns[SIZE]
        units = self.frame.units(rows)
        return Survey(units, welfare[rows], size[rows], draw.weight, draw.strata, draw.psu)

    def _draw_welfare(self, replicate: int) -> Floats:
        if self._model is None or self._explained is None:
            return self.frame.columns[WELFARE]
        rng = stream(self.scenario.seed, "welfare", replicate)
        return self._model.draw(self.frame, self._explained, rng)

    @cached_property
    def _first_truth(self) -> Floats:
        return true_values(self.frame, self._first_welfare, self.targets.indicators)

    @cached_property
    def _first_sample(self) -> Draw:
        return self._sampler.draw(self._first_welfare, stream(self.scenario.seed, "sample", 0))


def true_values(frame: Frame, welfare: Floats, indicators: Sequence[Indicator]) -> Floats:
    size, starts = frame.columns[SIZE], frame.area_bounds[:-1]
    areas = [slice(*bounds) for bounds in pairwise(frame.area_bounds)]
    truth = np.empty((len(indicators), len(areas)))
    for row, indicator in zip(truth, indicators, strict=True):
        line = np.broadcast_to(line_values(indicator.line, frame.columns), welfare.shape)
        if indicator.is_additive:
            row[:] = np.add.reduceat(size * unit_values(indicator, welfare, line), starts)
            row /= 1 if indicator.kind == "n_poor" else np.add.reduceat(size, starts)
        else:
            row[:] = [measure(indicator, welfare[area], size[area], line[area]) for area in areas]
    return truth

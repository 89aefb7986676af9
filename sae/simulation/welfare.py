"""The nested error model that gives a frame's units their welfare."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sae.estimation.data.arrays import Floats
from sae.estimation.data.terms import Term, term_values
from sae.estimation.nested_error.model.transformations import Log, Transformation
from sae.simulation.frame import CensusMean, Frame
from sae.simulation.sections import ErrorShape, PopulationSettings


@dataclass(frozen=True)
class WelfareModel:
    intercept: float
    slopes: Mapping[Term | CensusMean, float]
    sd_effects: Mapping[str, float]  # by level
    sd_unit: float
    shape: ErrorShape
    transform: Transformation

    @classmethod
    def of(cls, population: PopulationSettings) -> "WelfareModel":
        clusters = {"cluster": population.sd_cluster} if population.clusters > 1 else {}
        return cls(
            population.intercept,
            {Term(name): each.coefficient for name, each in population.covariates.items()},
            {"area": population.sd_area, **clusters},
            population.sd_unit,
            population,
            Log() if population.transform == "log" else Transformation(),
        )

    def explained(self, frame: Frame) -> Floats:
        """Return each unit's x'b."""
        total = np.full(len(frame), self.intercept)
        for term, slope in self.slopes.items():
            if isinstance(term, CensusMean):
                total += slope * frame.add_mean(term)[frame.place]
            else:
                total += slope * term_values(frame.columns, term, frame.categories)
        return total

    def draw(self, frame: Frame, explained: Floats, rng: np.random.Generator) -> Floats:
        effects = np.zeros(len(frame.places))
        for level, sd in self.sd_effects.items():
            parents = frame.parents[level]
            effects += sd * rng.standard_normal(parents[-1] + 1)[parents]
        errors = self.sd_unit * standard_errors(self.shape, len(frame), rng)
        return self.transform.inverse(explained + effects[frame.place] + errors)


def standard_errors(shape: ErrorShape, n: int, rng: np.random.Generator) -> Floats:
    """Draw errors of mean 0 and variance 1. Skewed ones are gamma variates, mirrored if need be."""
    if shape.errors == "student_t":
        freedom = shape.degrees_of_freedom
        return rng.standard_t(freedom, n) * np.sqrt(1 - 2 / freedom)
    if shape.errors == "skewed":
        order = 4 / shape.skewness**2
        return (rng.standard_gamma(order, n) - order) * (shape.skewness / 2)
    return rng.standard_normal(n)

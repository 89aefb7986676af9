"""Chooses a transformation's parameter from the survey."""

from dataclasses import dataclass, field

import numpy as np

from sae.estimation.arrays import Floats
from sae.estimation.transformations import Transformation, parameter_at, transformation
from sae.estimation.unit.gls import Components, Gls
from sae.estimation.unit.likelihood import Likelihood
from sae.estimation.unit.options import WITH_PARAMETER, UnitOptions
from sae.estimation.unit.sample import Sample

_FIRST_GRID = 13
_ZOOMS = 6  # each halves the step; a parabola through the last three points ends the search


@dataclass(frozen=True)
class Choice:
    transform: Transformation
    profile: Floats = field(default_factory=lambda: np.empty((0, 2)))  # parameter, criterion
    is_at_edge: bool = False


def choose_transform(
    sample: Sample,
    likelihood: Likelihood,
    welfare: Floats,
    options: UnitOptions,
    *,
    keep_mean: bool = False,
) -> Choice:
    """Return the transformation that the options fix, or else the one that fits best.

    The criterion is the REML deviance of the transform scaled to a Jacobian of one, or the
    squared skewness of the unit residuals.
    """
    name = options.transform
    if name not in WITH_PARAMETER or options.transform_parameter is not None:
        return Choice(transformation(name, welfare, options.transform_parameter or 0.0))

    def parameters(positions: Floats) -> Floats:
        return parameter_at(name, welfare, positions, keep_mean=keep_mean)

    tried: dict[int, float] = {}  # by position, in steps of the finest grid
    last = (_FIRST_GRID - 1) * 2**_ZOOMS
    wanted, start = list(range(0, last + 1, 2**_ZOOMS)), None
    for zoom in range(_ZOOMS, -1, -1):
        candidates = [transformation(name, welfare, p) for p in parameters(np.array(wanted) / last)]
        values, ratios = _criterion(sample, likelihood, welfare, candidates, options, start)
        tried.update(zip(wanted, values, strict=True))
        start, best = ratios[values.argmin()], min(tried, key=tried.__getitem__)
        step = 2**zoom // 2
        wanted = [position for position in (best - step, best + step) if 0 <= position <= last]
    position = float(best)
    if 0 < best < last and (bend := tried[best - 1] - 2 * tried[best] + tried[best + 1]) > 0:
        position += (tried[best - 1] - tried[best + 1]) / (2 * bend)
    grid = sorted(tried)
    return Choice(
        transformation(name, welfare, float(parameters(np.array(position / last)))),
        np.column_stack([parameters(np.array(grid) / last), [tried[at] for at in grid]]),
        # No shift is the plain logarithm, and no dual power too: neither is an accident of range.
        is_at_edge=best == last or (best == 0 and name.startswith("box_cox")),
    )


def _criterion(
    sample: Sample,
    likelihood: Likelihood,
    welfare: Floats,
    candidates: list[Transformation],
    options: UnitOptions,
    start: Floats | None,
) -> tuple[Floats, Floats]:
    y = np.array([candidate.forward(welfare) for candidate in candidates])
    if start is None:
        start = likelihood.maximise(y[None, len(y) // 2]).ratios
    optimum = likelihood.maximise(y, start)
    profile = optimum.profile
    if options.transform_criterion == "reml":
        slopes = np.array([candidate.log_slope(welfare).mean() for candidate in candidates])
        return profile.deviance - 2 * likelihood.degrees_of_freedom * slopes, optimum.ratios
    gls = Gls(sample, Components.of(optimum), 1 / sample.precision[None])
    residuals = gls.unit_residuals(y - gls.coefficients(y) @ sample.x.T) * np.sqrt(sample.precision)
    residuals -= residuals.mean(axis=1, keepdims=True)
    squares = residuals**2
    return (squares * residuals).mean(axis=1) ** 2 / squares.mean(axis=1) ** 3, optimum.ratios

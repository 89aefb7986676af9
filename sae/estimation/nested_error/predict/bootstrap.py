"""The survey's side of the bootstrap: draw effects and welfare, and fit the model again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sae.estimation.data.arrays import Floats
from sae.estimation.execution import Execution, stream
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.model.parameters import Effect, Parameters, Shape, concatenate
from sae.estimation.nested_error.model.transformations import Transformation

Keys = tuple[str | int, ...]  # of a random stream

_CHUNK_VALUES = 2**18
_UNITS_PER_CLASS = 100
_MOST_CLASSES = 10


@dataclass(frozen=True)
class Resample:
    """Some bootstrap surveys, one to a row, in the sample's order."""

    y: Floats
    mean: Floats  # of `y`, given the effects
    variance: Floats  # (n,)
    errors: Shape


@dataclass(frozen=True)
class Bootstrap:
    truth: Parameters  # the sampled groups' effects are known; the others' are still to be drawn
    refits: Parameters
    unconverged: int
    measured: list[Floats]  # what `measure` returned, chunk by chunk


def run_bootstrap(
    fit: Fit,
    seed: int,
    keys: Keys,
    execution: Execution,
    measure: Callable[[Resample], Floats] | None,
) -> Bootstrap:
    options, sample, components = fit.options, fit.sample, fit.solution.components
    fitted, sd = fit.y - fit.solution.residuals[0], np.sqrt(fit.unit_variances)
    errors, wild, variance = Shape(), None, fit.unit_variances
    if options.bootstrap == "wild":
        wild, errors, ratio = _wild_errors(fit, fitted)
        variance = variance * ratio
    n_outer = len(sample.outer or ())

    def chunk(replicates: range) -> tuple[Parameters, Parameters, int, Floats | None]:
        normals = np.empty((len(replicates), n_outer + len(sample.inner) + len(sd)))
        for replicate, row in zip(replicates, normals, strict=True):
            stream(seed, *keys, "survey", replicate).standard_normal(out=row)
        outer, inner, noise = np.split(normals, [n_outer, n_outer + len(sample.inner)], axis=1)
        total = inner = inner * np.sqrt(components.inner)
        carry = None if sample.outer is None else np.ones_like(inner)
        truth = replace(
            fit.repeated(len(replicates)),
            inner=Effect.given(inner, 0.0, components.inner, carry),
            errors=errors,
        )
        if sample.outer and components.outer is not None:
            outer = outer * np.sqrt(components.outer)
            total = inner + sample.outer.spread(outer)
            truth = replace(truth, outer=Effect.given(outer, 0.0, components.outer))
        mean = fitted + sample.inner.spread(total)
        y = mean + sd * (noise if wild is None else np.copysign(wild, noise))
        measured = None if measure is None else measure(Resample(y, mean, variance, errors))
        return truth, *_refit(fit, y), measured

    size = max(1, _CHUNK_VALUES // len(sd))
    chunks = [
        range(options.replicates)[at : at + size] for at in range(0, options.replicates, size)
    ]
    truths, refits, failures, measured = zip(
        *execution.map("Refitting replicates", chunk, chunks), strict=True
    )
    kept = [values for values in measured if values is not None]
    return Bootstrap(concatenate(truths), concatenate(refits), sum(failures), kept)


def _refit(fit: Fit, y: Floats) -> tuple[Parameters, int]:
    transforms: tuple[Transformation, ...] = (fit.transform,)
    if fit.options.refit_transform:
        welfare = fit.transform.inverse(y)
        transforms = tuple(
            fit.choose(w, keep_mean=fit.transform.has_mean).transform for w in welfare
        )
        y = np.array([t.forward(w) for t, w in zip(transforms, welfare, strict=True)])
    solution = fit.solve(y, near=fit.solution.components)
    return fit.laws(solution, transforms), int(np.count_nonzero(~solution.converged))


def _wild_errors(fit: Fit, fitted: Floats) -> tuple[Floats, Shape, Floats]:
    """Return the rows' standardised residuals, the census errors' law, and the rows' variances.

    A survey row keeps the size of its own residual. A census unit takes a residual of either
    sign from the pool, with the variance of the survey rows whose x'b is like its own.
    """
    residuals = fit.solution.gls.unit_residuals(fit.solution.residuals)[0]
    residuals = residuals / np.sqrt(fit.unit_variances)
    residuals = (residuals - residuals.mean()) / residuals.std()
    n_classes = int(np.clip(len(fitted) // _UNITS_PER_CLASS, 1, _MOST_CLASSES))
    edges = np.quantile(fitted.round(9), np.arange(1, n_classes) / n_classes)
    classes = np.unique(edges.searchsorted(fitted.round(9)), return_inverse=True)[1]
    counts = np.bincount(classes)
    centres, ratios = (np.bincount(classes, values) / counts for values in (fitted, residuals**2))
    ratio = np.interp(fitted, centres, ratios)
    scaled = residuals / np.sqrt(ratio)
    shape = replace(Shape.of(np.concatenate([scaled, -scaled])), fitted=centres, ratio=ratios)
    return residuals, shape, ratio

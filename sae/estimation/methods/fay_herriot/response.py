"""Turns one indicator's direct estimates into the response of a model, with smoothed variances."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sae.errors import ModelError
from sae.estimation.data.arrays import Bools, Floats
from sae.estimation.data.inputs import DirectEstimates
from sae.estimation.direct.variances import AT_BOUND, USABLE, variance_status
from sae.estimation.indicators.definitions import Indicator, is_rate
from sae.estimation.methods.fay_herriot.scales import SCALES, Arcsine, Scale

UNSAMPLED = "unsampled"

FEWEST_TO_SMOOTH = 5
_LAST_STEP = 1e-4
_AREAS_PER_PREDICTOR = 8


@dataclass(frozen=True)
class Response:
    """Direct estimates on the model's scale; NaN where an area's sample cannot be used."""

    values: Floats
    variance: Floats
    status: NDArray[np.str_]  # of the variance as it was given
    parameters: dict[str, float] = field(default_factory=dict)  # of the smoothing

    @property
    def is_used(self) -> Bools:
        return ~np.isnan(self.values)


def raw_response(direct: DirectEstimates, indicator: Indicator, scale: Scale) -> Response:
    """Carry each usable variance to the scale by the delta method."""
    estimate, effective_n = direct.estimate, direct.effective_n
    has_size = (effective_n > 0) & ~np.isnan(estimate)
    with np.errstate(all="ignore"):
        given = np.where(has_size, estimate * (1 - estimate) / effective_n, direct.variance)
        rate = estimate if is_rate(indicator) else None
        status = variance_status(estimate, given, rate=rate, n_psu=direct.n_psu)
        values, variance = scale.forward(estimate), given * scale.derivative(estimate) ** 2
        if isinstance(scale, Arcsine):  # its variance needs no rate, so 0 and 1 do no harm
            variance = np.where(has_size, 0.25 / effective_n, variance)
            status = np.where(has_size & (status == AT_BOUND), USABLE, status)
    status = np.where((status == USABLE) & ~np.isfinite(values), "outside the scale", status)
    status = np.where(np.isnan(estimate), UNSAMPLED, status)
    values, variance = (np.where(status == USABLE, part, np.nan) for part in (values, variance))
    return Response(values, variance, status)


def smoothed_response(
    direct: DirectEstimates,
    indicator: Indicator,
    scale: Scale,
    population: Floats,
    design: Floats | None = None,
    *,
    may_pool: bool = False,
) -> Response:
    """Give every sampled area a variance from its size and, with a `design`, its expected level.

    The level comes from the covariates. The area's own estimate would give more weight to
    rates that are low by chance.
    """
    raw = raw_response(direct, indicator, scale)
    sampled, is_usable = raw.status != UNSAMPLED, raw.is_used
    observed = raw.variance / np.where(direct.bias_factor > 0, direct.bias_factor, 1.0)
    if scale is SCALES["none"]:  # these zeros are real draws; without them the rest run high
        observed = np.where(raw.status == AT_BOUND, 0.0, observed)
    sizes = {"n_sample": direct.n_sample, "n_psu": direct.n_psu}
    sizes = {name: size for name, size in sizes.items() if (size[sampled] > 0).all()}
    if not sizes and (population[sampled] > 0).all():
        sizes = {"population": population}
    if design is not None and is_usable.any():
        sizes["level"] = _expected_level(direct.estimate, design, is_usable, is_rate(indicator))
    predictors = {
        f"log_{name}": np.log(size[sampled])
        for name, size in sizes.items()
        if (size[sampled] > 0).all()
    }
    freedom = np.where(direct.n_psu > 1, direct.n_psu - 1, 1.0)
    variance = np.full(len(sampled), np.nan)
    variance_function = pool if may_pool and 0 < is_usable.sum() < FEWEST_TO_SMOOTH else smooth
    variance[sampled], parameters = variance_function(
        observed[sampled], predictors, freedom[sampled]
    )

    with np.errstate(all="ignore"):
        values = scale.forward(direct.estimate)
        if is_rate(indicator):
            values = np.where(np.isinf(values), scale.forward(_off_bounds(direct, raw)), values)
    values, variance = (np.where(np.isfinite(values), part, np.nan) for part in (values, variance))
    return Response(values, variance, raw.status, parameters)


def _expected_level(estimate: Floats, design: Floats, is_usable: Bools, is_rate: bool) -> Floats:
    sampled = ~np.isnan(estimate)
    fitted = design @ np.linalg.lstsq(design[sampled], estimate[sampled])[0]
    level = np.clip(fitted, *np.quantile(estimate[is_usable], [0.02, 0.98]))
    return level * (1 - level) if is_rate else level


def _off_bounds(direct: DirectEstimates, raw: Response) -> Floats:
    """Move rates inwards by half of an effective unit, so that 0 and 1 have a logit."""
    rate, used = direct.estimate, raw.is_used
    effective_n = np.fmax(direct.effective_n, rate * (1 - rate) / direct.variance)
    size = direct.n_sample if (direct.n_sample[~np.isnan(rate)] > 0).all() else np.ones(len(rate))
    n = size * np.median(effective_n[used] / size[used])
    return (rate * n + 0.5) / (n + 1)


def pool(
    variances: Floats, predictors: Mapping[str, Floats], weights: Floats
) -> tuple[Floats, dict[str, float]]:
    """Like `smooth`, with no slope to estimate: variances fall as one over any sample size."""
    slopes = {"gvf_log_n_sample": -1.0} if "log_n_sample" in predictors else {}
    size = np.exp(predictors.get("log_n_sample", np.zeros(len(variances))))
    known = ~np.isnan(variances)
    of_one_unit = np.average((variances * size)[known], weights=weights[known])
    return of_one_unit / size, {"gvf_intercept": float(np.log(of_one_unit)), **slopes}


def smooth(
    variances: Floats, predictors: Mapping[str, Floats], weights: Floats
) -> tuple[Floats, dict[str, float]]:
    """Fit E(variance) = exp(a + b'predictors); return every row's value, and the coefficients.

    It is a gamma regression, which needs no correction on the way back from logarithms and
    admits variances of zero. NaN marks the rows that only receive a value.
    """
    from scipy.optimize import minimize  # late: every run imports this module, and few smooth

    known = ~np.isnan(variances)
    if (n := int(np.count_nonzero(variances > 0))) < FEWEST_TO_SMOOTH:
        raise ModelError(
            f"smoothing needs {FEWEST_TO_SMOOTH} areas with a usable variance, and there are {n}. "
            'Estimate for larger areas, or set `smooth_variances` to "always" to pool them.'
        )
    varied = [name for name, values in predictors.items() if np.ptp(values[known]) > 1e-9]
    names = varied[: max(1, n // _AREAS_PER_PREDICTOR)]
    centres = np.array([predictors[name][known].mean() for name in names])
    design = np.column_stack([np.ones(len(known)), *(predictors[name] for name in names)])
    design[:, 1:] -= centres
    level = variances[known].mean()
    x, y, shares = design[known], variances[known] / level, weights[known] / weights[known].sum()

    def deviance(slopes: Floats) -> tuple[float, Floats]:
        linear = np.clip(x @ slopes, -50, 50)
        ratio = y * np.exp(-linear)
        return shares @ (ratio + linear), (shares * (1 - ratio)) @ x

    # Bounded, since zeros that all lie at one end would pull a slope to infinity.
    bounds = [(None, None), *[(-3, 3)] * len(names)]
    tolerances = {"ftol": 1e-15, "gtol": 1e-10}
    slopes = minimize(
        deviance, np.zeros(len(bounds)), jac=True, bounds=bounds, options=tolerances
    ).x
    # That search stops wherever rounding hides the slope, so the last digits would vary from run
    # to run. One of Newton's steps settles them.
    is_free = np.array([True, *(abs(slopes[1:]) < 3)])
    curvature = (x.T * shares * y * np.exp(-np.clip(x @ slopes, -50, 50))) @ x
    step = np.linalg.lstsq(curvature[np.ix_(is_free, is_free)], deviance(slopes)[1][is_free])[0]
    if abs(step).max() < _LAST_STEP:
        slopes[is_free] -= step
    intercept = np.log(level) + slopes[0] - slopes[1:] @ centres
    coefficients = {"intercept": intercept, **dict(zip(names, slopes[1:], strict=True))}
    return level * np.exp(design @ slopes), {f"gvf_{k}": float(v) for k, v in coefficients.items()}

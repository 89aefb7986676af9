"""Increasing maps from welfare to the scale on which the model holds, and back."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from sae.errors import ModelError
from sae.estimation.data.arrays import Floats

_LARGEST_LOG = 150.0  # welfare and its square stay finite
_SMALLEST_BASE = 1e-300
_ZERO_POWER = 1e-12


class Transformation:
    """No transformation, and what all others offer.

    `forward` maps welfare under the domain to the lowest value, so a line there has nobody
    below it. `inverse` clamps a value outside `limits` on the side where it fell.
    """

    is_smooth = True

    @property
    def has_mean(self) -> bool:
        """Whether welfare has a finite mean when its transform is normal."""
        return True

    @property
    def limits(self) -> tuple[float, float]:
        """The transformed values that some welfare maps to."""
        return -np.inf, np.inf

    @property
    def parameters(self) -> dict[str, float]:
        return {}

    def forward(self, welfare: Floats) -> Floats:
        return welfare

    def inverse(self, values: Floats) -> Floats:
        return values

    def log_slope(self, welfare: Floats) -> Floats:
        """Return the logarithm of the derivative of `forward`."""
        return np.zeros_like(welfare)

    def partial_moments(
        self, mean: Floats, sd: Floats, limit: Floats | float, highest: int
    ) -> list[Floats] | None:
        """Return E[welfare ** j, for a transform under `limit`] for j from 0 to `highest`.

        The transform is normal. None means that they must be integrated numerically.
        """
        return None


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0))


def _exp(values: Floats) -> Floats:
    return np.exp(np.minimum(values, _LARGEST_LOG))


@dataclass(frozen=True)
class Log(Transformation):
    shift: float = 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return {"transform_parameter": self.shift}

    def forward(self, welfare: Floats) -> Floats:
        return _log(welfare + self.shift)

    def inverse(self, values: Floats) -> Floats:
        welfare = _exp(values)
        welfare -= self.shift
        return welfare

    def log_slope(self, welfare: Floats) -> Floats:
        return -self.forward(welfare)


@dataclass(frozen=True)
class _Power(Transformation):
    power: float
    shift: float = 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return {"transform_parameter": self.power, "transform_shift": self.shift}

    @property
    def _is_log(self) -> bool:
        return abs(self.power) <= _ZERO_POWER


@dataclass(frozen=True)
class BoxCox(_Power):
    @property
    def has_mean(self) -> bool:
        return self.power >= -_ZERO_POWER

    @property
    def limits(self) -> tuple[float, float]:
        if self._is_log:
            return -np.inf, np.inf
        return (-1 / self.power, np.inf) if self.power > 0 else (-np.inf, -1 / self.power)

    def forward(self, welfare: Floats) -> Floats:
        logs = _log(welfare + self.shift)
        values = logs if self._is_log else np.expm1(self.power * logs) / self.power
        return np.where(np.isneginf(logs), -np.inf, values)

    def inverse(self, values: Floats) -> Floats:
        if self._is_log:
            return _exp(values) - self.shift
        with np.errstate(divide="ignore"):
            logs = np.log1p(np.maximum(self.power * values, -1))
        return _exp(np.maximum(logs, np.log(_SMALLEST_BASE)) / self.power) - self.shift

    def log_slope(self, welfare: Floats) -> Floats:
        return (self.power - 1) * _log(welfare + self.shift)


@dataclass(frozen=True)
class Dual(_Power):
    def forward(self, welfare: Floats) -> Floats:
        logs = _log(welfare + self.shift)
        return logs if self._is_log else np.sinh(self.power * logs) / self.power

    def inverse(self, values: Floats) -> Floats:
        logs = values if self._is_log else np.arcsinh(self.power * values) / self.power
        return _exp(logs) - self.shift

    def log_slope(self, welfare: Floats) -> Floats:
        logs = _log(welfare + self.shift)
        return np.log(np.cosh(self.power * logs)) - logs


@dataclass(frozen=True)
class BoxCoxOfLog(Transformation):
    inner: Log
    outer: BoxCox

    @property
    def has_mean(self) -> bool:
        # Welfare grows as exp(y ** (1 / power)), and the normal density falls as exp(-y ** 2).
        return self.outer.power > 0.5

    @property
    def limits(self) -> tuple[float, float]:
        return self.outer.limits

    @property
    def parameters(self) -> dict[str, float]:
        return {
            "transform_parameter": self.outer.power,
            "transform_shift": self.inner.shift,
            "transform_log_shift": self.outer.shift,
        }

    def forward(self, welfare: Floats) -> Floats:
        return self.outer.forward(self.inner.forward(welfare))

    def inverse(self, values: Floats) -> Floats:
        return self.inner.inverse(self.outer.inverse(values))

    def log_slope(self, welfare: Floats) -> Floats:
        return self.outer.log_slope(self.inner.forward(welfare)) + self.inner.log_slope(welfare)


@dataclass(frozen=True, eq=False)
class OrderedQuantile(Transformation):
    """Normal scores of the sample's ranks, joined by lines, with logistic tails beyond them."""

    knots: Floats
    scores: Floats
    tail_scale: float
    is_smooth = False

    @classmethod
    def of(cls, welfare: Floats) -> "OrderedQuantile":
        knots, ties = np.unique(welfare, return_counts=True)
        scores = ndtri((np.cumsum(ties) - ties / 2) / len(welfare))
        return cls(knots, scores, float(welfare.std() * np.sqrt(3) / np.pi))

    def forward(self, welfare: Floats) -> Floats:
        values = np.array(np.interp(welfare, self.knots, self.scores))
        beyond = np.asarray(welfare - np.clip(welfare, self.knots[0], self.knots[-1]))
        is_tail = beyond != 0
        logit = _normal_logit(values[is_tail]) + beyond[is_tail] / self.tail_scale
        values[is_tail] = -np.sign(logit) * ndtri_exp(-np.logaddexp(0, np.abs(logit)))
        return values

    def inverse(self, values: Floats) -> Floats:
        welfare = np.array(np.interp(values, self.scores, self.knots))
        is_tail = (values < self.scores[0]) | (values > self.scores[-1])
        tail = values[is_tail]
        end = np.clip(tail, self.scores[0], self.scores[-1])
        welfare[is_tail] += self.tail_scale * (_normal_logit(tail) - _normal_logit(end))
        return welfare


def _normal_logit(scores: Floats) -> Floats:
    return log_ndtr(scores) - log_ndtr(-scores)


def _positive_shift(least: float) -> float:
    return 1 - least if least <= 0 else 0.0


def transformation(name: str, welfare: Floats, parameter: float = 0.0) -> Transformation:
    """Return the named transformation, shifted where its kind allows to hold all the welfare."""
    least = float(welfare.min())
    shift = _positive_shift(least)
    match name:
        case "log" | "log_shift":
            if least + parameter <= 0:
                raise ModelError(
                    f"Welfare{f' plus {parameter:g}' if parameter else ''} is zero or negative in "
                    f"{np.count_nonzero(welfare + parameter <= 0):,} survey rows, so it has no "
                    'logarithm. Use transform = "log_shift", and let it choose the shift.'
                )
            return Log(parameter)
        case "box_cox":
            return BoxCox(parameter, shift)
        case "box_cox_log":
            return BoxCoxOfLog(
                Log(shift), BoxCox(parameter, _positive_shift(np.log(least + shift)))
            )
        case "dual":
            return Dual(parameter, shift)
        case "ordered_quantile":
            return OrderedQuantile.of(welfare)
    return Transformation()


def parameter_at(name: str, welfare: Floats, position: Floats, *, keep_mean: bool) -> Floats:
    """Map positions in [0, 1] onto the range in which a parameter is sought.

    With `keep_mean`, the range holds only parameters under which mean welfare exists.
    """
    if name != "log_shift":
        with_mean = 0.501 if name == "box_cox_log" else 0.0
        lowest = with_mean if keep_mean or name == "dual" else -1.0
        return lowest + (2 - lowest) * position
    least, spread = float(welfare.min()), float(np.ptp(welfare))
    lowest = _positive_shift(least)
    width = spread / 2 - lowest if spread / 2 > lowest else spread / 2
    # Geometric steps: a small shift matters as much as a large one.
    growth = np.log1p(width / (least + lowest))
    return lowest + (least + lowest) * np.expm1(growth * position)

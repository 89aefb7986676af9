"""The colour classes of maps, which the page and the exported pictures share."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sae.charts.estimates import DIRECT
from sae.charts.labels import PERCENT, Unit
from sae.report.atlas import Atlas, Key

# Cynthia Brewer's sequential schemes. Lightness alone orders them, so colour blindness does not.
_WARM = ("#fff3b8", "#fed98e", "#feb24c", "#ec7014", "#b8440a", "#6e2506")
_COOL = ("#f4fac0", "#c7e9b4", "#7fcdbb", "#41b6c4", "#2c7fb8", "#253494")
_RED = ("#feebe2", "#fcc5c0", "#fa9fb5", "#f768a1", "#c51b8a", "#7a0177")
_PURPLE = ("#e4eef6", "#bfd3e6", "#9ebcda", "#8c96c6", "#8856a7", "#640f6c")
_CV_BREAKS = (0.05, 0.1, 0.166, 0.25, 0.333)


@dataclass(frozen=True)
class Scale:
    """Classes of values. A value that is written like a break falls in the class above it."""

    breaks: list[int]  # in steps of the unit's last digit
    colours: list[str]
    unit: Unit

    @property
    def labels(self) -> list[str]:
        texts = [self.unit.text(at / self.unit.steps) for at in self.breaks]
        return [text.replace(".00%", "%").replace(".0%", "%") for text in texts]

    def colour_of(self, values: np.ndarray) -> list[str]:
        classes = np.searchsorted(self.breaks, np.rint(values * self.unit.steps), side="right")
        return [self.colours[position] for position in classes]


CV_SCALE = Scale([round(cv * PERCENT.steps) for cv in _CV_BREAKS], list(_PURPLE), PERCENT)


def estimate_scales(atlas: Atlas) -> dict[Key, Scale]:
    """Return each view's scale. Models and groups share one, so that their maps can be compared."""
    alike = defaultdict(list)
    for key, view in atlas.views.items():
        alike[key.indicator, key.line, key.level].append(view)
    scales = {}
    for (indicator, _, _), views in alike.items():
        modelled = [view for view in views if view.key.model != DIRECT] or views
        basis = [view for view in modelled if not view.key.group] or modelled
        unit = views[0].unit
        breaks = class_breaks(np.concatenate([view.estimate for view in basis]) * unit.steps)
        scale = Scale(breaks, _spread(_scheme(indicator), len(breaks) + 1), unit)
        scales |= {view.key: scale for view in views}
    return scales


def class_breaks(values: np.ndarray) -> list[int]:
    """Return round numbers that cut the values into classes of about equal count.

    >>> class_breaks(np.arange(0, 620.0))
    [100, 200, 300, 400, 500]
    """
    values = np.rint(values[np.isfinite(values)])
    if not len(values):
        return []
    edges = np.quantile(values, np.linspace(0, 1, min(len(_WARM), len(values)) + 1))
    gaps = np.diff(edges)
    room = np.maximum(np.minimum(gaps[:-1], gaps[1:]), 1)
    step = 10 ** np.floor(np.log10(room))
    step *= np.where(room >= 5 * step, 5, 1)
    breaks = np.unique(np.rint(edges[1:-1] / step) * step)
    return [int(at) for at in breaks if values.min() < at <= values.max()]


def _scheme(indicator: str) -> tuple[str, ...]:
    if indicator == "n_poor":
        return _RED
    return _WARM if indicator.startswith(("fgt", "sen", "fuzzy")) else _COOL


def _spread(colours: tuple[str, ...], n: int) -> list[str]:
    positions = np.linspace(0, len(colours) - 1, n) if n > 1 else [len(colours) / 2]
    return [colours[round(position)] for position in positions]

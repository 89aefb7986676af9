"""Sample designs: simple random, stratified and two-stage, each optionally informative."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae.errors import SettingsError, listed
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.census_table import CensusTable
from sae.estimation.data.grouping import combine_codes, place_names
from sae.simulation.tables import SampleSettings

_FEWEST = 2  # units or PSUs of a stratum whose size is computed: a variance needs two


@dataclass(frozen=True)
class Draw:
    """One sample, in ascending order of the census's rows."""

    rows: Ints
    weight: Floats  # one over the exact chance of selection
    strata: Ints
    psu: Ints | None


def inclusion_chances(sizes: Floats, n: int) -> Floats:
    """Return chances in proportion to size that add up to `n`, with none above one.

    >>> inclusion_chances(np.array([10.0, 1, 3]), 2).tolist()
    [1.0, 0.25, 0.75]
    """
    if n >= len(sizes):
        return np.ones(len(sizes))
    chances = sizes * (n / sizes.sum())
    while chances.max() > 1:
        is_open = chances < 1
        left = n - np.count_nonzero(~is_open)
        chances = np.where(is_open, sizes * (left / sizes[is_open].sum()), 1.0)
    return chances


def select_by_size(sizes: Floats, n: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Return `n` positions and their chances, by systematic selection from a shuffled list."""
    chances = inclusion_chances(sizes, n)
    certain, others = np.flatnonzero(chances == 1), rng.permutation(np.flatnonzero(chances < 1))
    points = rng.random() + np.arange(min(n, len(sizes)) - len(certain))
    hits = np.cumsum(chances[others])[:-1].searchsorted(points, side="right")
    chosen = np.concatenate([certain, others[hits]])
    return chosen, chances[chosen]


def intraclass_correlation(values: Floats, groups: Ints) -> float:
    """Return the one-way analysis-of-variance estimate, or zero if it is negative or undefined."""
    groups = np.unique(groups, return_inverse=True)[1]
    counts = np.bincount(groups)
    n, k = len(values), len(counts)
    if k in (1, n) or np.ptp(values) == 0:
        return 0.0
    means = np.bincount(groups, values) / counts
    between = counts @ (means - values.mean()) ** 2 / (k - 1)
    within = ((values - means[groups]) ** 2).sum() / (n - k)
    typical = (n - counts @ counts / n) / (k - 1)
    return max(float((between - within) / (between + (typical - 1) * within)), 0.0)


def _members(groups: Ints) -> list[Ints]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


class Sampler:
    """Draws samples of one design. `welfare` sets the sizes that a target RSE needs.

    `takes` replaces the settings' sizes: for each stratum, the units to draw in each of its PSUs.
    """

    def __init__(
        self,
        census: CensusTable,
        settings: SampleSettings,
        welfare: Floats,
        takes: Sequence[Ints] | None = None,
    ) -> None:
        self._settings, self._takes = settings, takes
        name = settings.strata
        self._stratum = np.zeros(len(census), np.int64) if name is None else census.groups(name)
        self._names: Sequence[str] = ["all"]
        if name is not None and takes is None:
            is_level = name in census.geography.levels
            self._names = place_names(census.labels(name)) if is_level else census.categories[name]
        self._psu = None
        if settings.design == "two_stage":
            psus = census.groups(settings.psu or census.geography.levels[-1])
            self._psu = combine_codes([self._stratum, psus])
        strata = _members(self._stratum)
        self.sizes = self._sizes(strata, welfare)  # units, or PSUs, to draw in each stratum
        # The groups whose units are drawn: the strata, or the PSUs, which come stratum by stratum.
        self._groups = strata if self._psu is None else _members(self._psu)
        self._n_units = np.array([len(rows) for rows in self._groups], dtype=np.float64)
        self._psus_of = _members(self._stratum[[rows[0] for rows in self._groups]])

    def _sizes(self, strata: list[Ints], welfare: Floats) -> Ints:
        settings = self._settings
        if self._takes is not None:
            return np.array([t.sum() if self._psu is None else len(t) for t in self._takes])
        step = 1 if self._psu is None else settings.per_psu
        if settings.n is not None:
            return np.ceil(self._stated(settings.n) / step).astype(np.int64)
        if settings.fraction is not None:
            sizes = np.rint([settings.fraction * len(rows) / step for rows in strata])
        else:
            sizes = np.ceil([self._needed(rows, welfare) / step for rows in strata])
        return np.clip(sizes, _FEWEST, len(welfare)).astype(np.int64)

    def _stated(self, n: tuple[int, ...] | dict[str, int]) -> Ints:
        if isinstance(n, dict):
            if n.keys() != set(self._names):
                raise SettingsError(f"sample.n must name each stratum: {listed(self._names, 30)}.")
            return np.array([n[name] for name in self._names])
        if len(n) > len(self._names):
            raise SettingsError(f"sample.n lists {len(n)} sizes for {len(self._names)} strata.")
        return np.array(n)[np.arange(len(self._names)) * len(n) // len(self._names)]

    def _needed(self, rows: Ints, welfare: Floats) -> float:
        """Return the units that give a stratum's mean welfare the target standard error."""
        assert self._settings.rse is not None
        values = welfare[rows]
        if not values.mean() > 0:
            raise SettingsError("sample.rse needs a positive mean welfare. Give `n` instead.")
        simple = (values.std() / (values.mean() * self._settings.rse)) ** 2
        if self._psu is None:
            return simple
        correlation = intraclass_correlation(values, self._psu[rows])
        return simple * (1 + (self._settings.per_psu - 1) * correlation)

    def draw(self, welfare: Floats, rng: np.random.Generator) -> Draw:
        if self._psu is None:
            takes = [(rows, n, 1.0) for rows, n in zip(self._groups, self.sizes, strict=True)]
        else:
            takes = []
            for stratum, (psus, n) in enumerate(zip(self._psus_of, self.sizes, strict=True)):
                chosen, chances = select_by_size(self._n_units[psus], n, rng)
                sizes = np.full(len(chosen), self._settings.per_psu)
                if self._takes is not None:  # larger PSUs give more, so that few fall short
                    largest_first = np.argsort(-self._n_units[psus[chosen]], kind="stable")
                    sizes[largest_first] = np.sort(self._takes[stratum])[::-1][: len(chosen)]
                takes += zip((self._groups[p] for p in psus[chosen]), sizes, chances, strict=True)
        rows, weights = [], []
        for members, n, chance in takes:
            chosen, chances = self._within(members, min(n, len(members)), welfare, rng)
            rows.append(members[chosen])
            weights.append(1 / (chance * chances))
        order = np.argsort(drawn := np.concatenate(rows))
        drawn = drawn[order]
        psus_drawn = None if self._psu is None else self._psu[drawn]
        return Draw(drawn, np.concatenate(weights)[order], self._stratum[drawn], psus_drawn)

    def _within(
        self, members: Ints, n: int, welfare: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        if self._settings.informative == 1:
            return rng.choice(len(members), n, replace=False), np.full(n, n / len(members))
        sizes = np.empty(len(members))
        poorest_first = np.argsort(welfare[members], kind="stable")
        sizes[poorest_first] = np.geomspace(self._settings.informative, 1, len(members))
        return select_by_size(sizes, n, rng)

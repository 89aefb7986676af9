"""Benchmarks one indicator's rows, at every level, so that they still add up."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from sae.errors import SettingsError
from sae.estimation.benchmarking.options import BenchmarkOptions
from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.indicators.definitions import Indicator

Cut = tuple[str, ...]  # the key columns that a row fills


class Rows:
    """One indicator's estimates as means over persons, found by the keys that they fill."""

    def __init__(self, table: pd.DataFrame, keys: list[str], *, is_total: bool) -> None:
        self.labels = table[keys].reset_index(drop=True)
        self.population = table["population"].to_numpy(np.float64)
        self.unit = np.maximum(self.population, 1e-100) if is_total else np.ones(len(table))
        self.estimate = table["estimate"].to_numpy(np.float64) / self.unit
        self.mse = table["mse"].to_numpy(np.float64) / self.unit**2
        filled = self.labels.notna().to_numpy() @ (1 << np.arange(len(keys)))
        self.of: dict[Cut, Ints] = {
            tuple(key for i, key in enumerate(keys) if code >> i & 1): np.flatnonzero(
                filled == code
            )
            for code in np.unique(filled)
        }
        self._level = table["level"].to_numpy()

    def whole(self, level: str) -> Cut:
        """Return the cut of a level's rows that no `by` column divides."""
        return min((cut for cut, rows in self.of.items() if self._level[rows[0]] == level), key=len)

    def parents(self, rows: Ints, cut: Cut) -> Ints:
        """Return the row of `cut` that contains each of `rows`."""
        return self.of[cut][find(self.labels.iloc[rows], self.labels.iloc[self.of[cut]], cut)]

    def below(self, cut: Cut, by: Sequence[str]) -> Cut | None:
        """Return the cut with the same `by` columns at the next level, if there is one."""
        finer = (c for c in self.of if set(cut) < set(c) and not (set(c) - set(cut)) & set(by))
        return min(finer, key=len, default=None)

    def weights(self, base: Cut) -> Floats:
        """Return the persons that whole places stand for: more, if their parent has others."""
        weights = self.population.copy()
        chain = sorted((cut for cut in self.of if set(cut) <= set(base)), key=len)
        for above, cut in pairwise(chain):
            rows = self.of[cut]
            parents = self.parents(rows, above)
            persons = np.where(np.isnan(self.estimate[rows]), 0.0, self.population[rows])
            weights[rows] = weights[parents] * Memberships.of(parents, persons).shares
        return weights


def about(table: pd.DataFrame, indicator: Indicator) -> Bools:
    line = table["line"].isna() if indicator.line is None else table["line"] == indicator.line.name
    return ((table["indicator"] == indicator.name) & line).to_numpy()


def find(wanted: pd.DataFrame, among: pd.DataFrame, cut: Cut) -> Ints:
    """Return where each wanted row's keys stand among the others, or -1."""
    if not cut:
        return np.full(len(wanted), len(among) - 1)
    known, asked = (pd.MultiIndex.from_frame(frame[list(cut)]) for frame in (among, wanted))
    return known.get_indexer(asked)


@dataclass(frozen=True)
class _Moves:
    """How the rows of one cut moved, and what that adds to their error."""

    rows: Ints
    place: Ints  # the row of the benchmarked place that contains each
    change: Floats
    covariance: Floats  # of the row's error with the place's


def adjust(
    rows: Rows,
    figure: Floats,
    figure_variance: Floats,
    area: str,
    options: BenchmarkOptions,
    bounds: tuple[float, float],
) -> tuple[Floats, Floats]:
    """Return all rows' estimates and MSEs. The figures are by row, and NaN where there is none."""
    top, base, finest = rows.whole(options.level), rows.whole(area), max(rows.of, key=len)
    values = np.nan_to_num(rows.estimate)  # undefined only where nobody lives

    def move(members: Ints, gap: Floats, groups: Memberships) -> Floats:
        pulls = {"ratio": abs(values), "additive": np.ones(len(values)), "mse_weighted": rows.mse}
        pull = np.where(np.isnan(rows.estimate), 0.0, pulls[options.method])[members]
        if np.isnan(pull).any():
            raise SettingsError('"mse_weighted" needs every MSE. Set `replicates` above 0.')
        moved = share_gap(values[members], gap, pull, groups, bounds)
        return np.where(gap == 0, 0.0, moved - values[members])

    members = rows.of[base]
    place = rows.parents(members, top)
    groups = Memberships.of(place, rows.weights(base)[members])
    gap = np.nan_to_num(figure[place] - groups.mean(values[members]))
    known_mse = np.where(groups.shares > 0, rows.mse[members], 0.0)
    covariance = covariance_with_mean(known_mse, rows.mse[place], groups)
    of_areas = of_cells = _Moves(members, place, move(members, gap, groups), covariance)
    if finest != base:
        cells = rows.of[finest]
        within = np.searchsorted(members, rows.parents(cells, base))
        change = move(
            cells, of_areas.change[within], Memberships.of(within, rows.population[cells])
        )
        of_cells = _Moves(cells, place[within], change, covariance[within])

    estimate, mse = rows.estimate.copy(), rows.mse.copy()
    place_gap = np.zeros(len(values))
    place_gap[place] = gap
    for cut, targets in rows.of.items():
        moves = of_areas if set(cut) <= set(base) else of_cells
        pieces = _pieces(rows, moves, cut)
        shift = np.bincount(pieces["row"], pieces["change"], len(values))[targets]
        estimate[targets] += shift
        if options.independent:
            mse[targets] += _added_by_others(rows, pieces, place_gap, figure_variance)[targets]
        else:
            mse[targets] += shift**2
        if set(cut) <= set(top):  # such a row is a mean of figures, and has their error
            variance = np.where(np.isnan(figure), np.nan, figure_variance)[pieces["place"]]
            own = np.bincount(pieces["row"], pieces["share"] ** 2 * variance, len(values))[targets]
            mse[targets] = np.where(np.isnan(own), mse[targets], own)
    return estimate, np.maximum(mse, 0.0)


def _pieces(rows: Rows, moves: _Moves, cut: Cut) -> pd.DataFrame:
    """Return what each benchmarked place contributes to each row of a cut."""
    parent = rows.parents(moves.rows, cut)
    share = Memberships.of(parent, rows.population[moves.rows]).shares
    parts = pd.DataFrame(
        {
            "row": parent,
            "place": moves.place,
            "share": share,
            "change": share * moves.change,
            "covariance": share * moves.covariance,
        }
    )
    return parts.groupby(["row", "place"], as_index=False).sum(skipna=False)


def _added_by_others(rows: Rows, pieces: pd.DataFrame, gap: Floats, variance: Floats) -> Floats:
    """Return what independent figures add to the MSE: less than zero if they are precise.

    A row's error e becomes e - a (E - f), where E is the error of its place, f that of the
    figure, and a the row's change per unit of gap.
    """
    row, place = pieces["row"].to_numpy(), pieces["place"].to_numpy()
    is_moved = gap[place] != 0
    rate = pieces["change"].to_numpy() / np.where(is_moved, gap[place], np.inf)
    covariance = np.minimum(pieces["covariance"], np.sqrt(rows.mse[row] * rows.mse[place]))
    added = rate**2 * (rows.mse[place] + variance[place]) - 2 * rate * covariance
    return np.bincount(row, np.where(is_moved, added, 0.0), len(gap)).astype(np.float64)


@dataclass(frozen=True)
class Memberships:
    """Members, each in one group with a share of its population."""

    codes: Ints
    shares: Floats

    @classmethod
    def of(cls, codes: Ints, population: Floats) -> "Memberships":
        totals = np.bincount(codes, population)
        return cls(codes, population / np.where(totals > 0, totals, 1.0)[codes])

    def mean(self, values: Floats) -> Floats:
        """Return, for each member, its group's population-weighted mean."""
        return np.bincount(self.codes, self.shares * values).astype(np.float64)[self.codes]


def share_gap(
    values: Floats, gap: Floats, pull: Floats, groups: Memberships, bounds: tuple[float, float]
) -> Floats:
    """Move each group's mean by its gap, and its members in proportion to their `pull`.

    A member stops at a bound and the others take the rest, evenly if none has any pull.

    >>> halves = Memberships(np.array([0, 0]), np.array([0.5, 0.5]))
    >>> rates = np.array([0.25, 0.75])
    >>> share_gap(rates, np.full(2, 0.25), rates, halves, (0, 1)).tolist()
    [0.5, 1.0]
    """
    while True:
        is_free = np.where(gap > 0, values < bounds[1], values > bounds[0])
        active = np.where(groups.mean(pull * is_free) > 0, pull, 1.0) * is_free
        total = groups.mean(active)
        wanted = values + gap * active / np.where(total > 0, total, 1.0)
        values = np.clip(wanted, *bounds)
        gap = groups.mean(wanted - values)
        if not gap.any():  # every other round has pinned one more member to a bound
            return values


def covariance_with_mean(mse: Floats, mse_of_mean: Floats, groups: Memberships) -> Floats:
    """Return the covariance of each member's error with that of its group's mean.

    The members' errors are given the one correlation that explains the MSE of the mean.
    """
    error, own = np.sqrt(mse), groups.shares * mse
    shared = error * groups.mean(error) - own
    most = groups.mean(shared)
    correlation = (mse_of_mean - groups.mean(own)) / np.where(most > 0, most, np.inf)
    return own + np.clip(correlation, 0, 1) * shared

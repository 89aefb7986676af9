"""Measures how the survey's welfare goes with size, with the covariates and with places."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.grouping import place_names, rank_rows
from sae.pipeline.audit.mistakes.units import Terms, Units

_FEWEST_UNITS = 30
_FEWEST_IN_PLACE = 5
_FEWEST_OUTSIDE = 10  # units outside a covariate's commonest value
_FAR = np.log(6)
_SD_OF_MAD = 1.4826


def own_covariates(
    survey: pd.DataFrame, numeric: Sequence[str], coded: Sequence[str]
) -> pd.DataFrame:
    """Return whether each covariate follows from welfare, or from welfare times size, alone."""
    welfare, size = survey["_welfare"].to_numpy(), survey["_size"].to_numpy()
    # To have no income at all may truly be the same as to have no work.
    is_telling = (welfare != 0) | (len(np.unique(welfare)) <= 2)
    survey, welfare, size = survey[is_telling], welfare[is_telling], size[is_telling]
    # Where all have one welfare, the household's total is its size.
    amounts = [_ranks(welfare), _ranks(welfare * size)] if np.ptp(welfare) else []
    rows = []
    for name in (*numeric, *coded):
        codes = pd.factorize(survey[name], sort=True)[0]
        is_known, codes = codes >= 0, codes[codes >= 0]
        if len(codes) >= _FEWEST_UNITS and len(codes) - np.bincount(codes).max() >= _FEWEST_OUTSIDE:
            own = amounts if is_known.all() else [_ranks(ranks[is_known]) for ranks in amounts]
            follows = (_follows(codes, ranks, name in coded) for ranks in own)
            rows.append((name, int(any(follows))))
    return pd.DataFrame(rows, columns=["covariate", "is_welfare"])


def _follows(codes: Ints, ranks: Floats, is_coded: bool) -> bool:
    """Whether the codes cut the ranks into ranges, but for a few that rounding moved."""
    counts = np.bincount(codes)
    if is_coded:
        if len(counts) > len(codes) / 5:  # categories of one unit are ranges, whatever they mean
            return False
        codes = np.argsort(np.argsort(np.bincount(codes, ranks) / counts))[codes]
        counts = np.bincount(codes)
    own = (np.cumsum(counts) - counts / 2)[codes]
    centred = own - own.mean()
    return bool(abs(centred @ ranks) > 0.999 * (centred @ centred))


class LogWelfare:
    """The logarithm of positive welfare, regressed on the covariates within areas."""

    def __init__(self, survey: pd.DataFrame, units: Units, terms: Terms) -> None:
        rows = np.flatnonzero(survey["_welfare"].to_numpy() > 0)
        self._survey, self._terms = survey.iloc[rows], terms
        self._y = np.log(self._survey["_welfare"].to_numpy())
        # Without weights, so that a mistake in them does not pass for one in welfare.
        even = np.full(len(rows), 1 / len(rows))
        cluster = np.unique(units.cluster[rows], return_inverse=True)[1]
        self._units = units = Units(units.x[rows], even, units.area[rows] + 1, cluster)
        x = units.centred()
        # A term may vary only where welfare is not positive.
        self._x = x = x / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        within, self._residuals = x - units.means(units.area, x)[units.area], self._y
        self._find_errors()
        for _ in range(3):  # steps towards a robust fit, since the outliers are what is sought
            tamed = np.clip(self._errors, -2 * self._sd, 2 * self._sd)
            self._residuals = self._residuals - x @ _slopes(within, tamed)
            self._find_errors()

    def _find_errors(self) -> None:
        self._residuals = self._residuals - np.median(self._residuals)
        middles = pd.Series(self._residuals).groupby(self._units.area).transform("median")
        self._errors = self._residuals - middles.to_numpy()
        self._sd = _SD_OF_MAD * np.median(abs(self._errors))

    @staticmethod
    def is_possible(survey: pd.DataFrame) -> bool:
        return survey["_welfare"][survey["_welfare"] > 0].nunique() >= _FEWEST_UNITS

    def summary(self) -> pd.DataFrame:
        n, y = len(self._y), self._y - self._y.mean()
        reach = max(_FAR, 3.5 * self._sd)
        found = {"share_above": np.mean(self._errors > reach)}
        found["share_below"] = np.mean(self._errors < -max(np.log(20), reach))
        most = max(found.values())
        found["sure_share_far"] = most * (n * most >= 10)
        rank = np.linalg.matrix_rank(self._x.T @ self._x) if self._x.size else 0
        found["r2"] = np.nan
        if len(self._terms.names) >= 3 and n >= max(200, 5 * rank):
            left = np.var(y - self._x @ _slopes(self._x, y)) / np.var(y)
            found["r2"] = max(1 - left * (n - 1) / (n - 1 - rank), 0)
        return pd.DataFrame([found | self._size_slope(y)])

    def _size_slope(self, y: Floats) -> dict[str, float]:
        sizes = np.log(self._survey["_size"].to_numpy())
        if np.ptp(sizes) == 0:
            return dict.fromkeys(("slope", "sure_slope"), np.nan)
        sizes -= sizes.mean()
        slope = sizes @ y / (sizes @ sizes)
        scores = sizes * (y - slope * sizes) / sizes.var()
        error = np.sqrt(self._units.variance_of_mean(scores[:, None])[0])
        # Welfare per person or per adult equivalent has a slope from -0.7 to 0.1.
        is_sure = slope - 2.5 * error > 0.1 or slope + 2.5 * error < -0.7
        return {"slope": slope, "sure_slope": slope if is_sure else 0.0}

    def by_place(self, groupings: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """Return the factor by which each place's welfare is off what its covariates suggest."""
        tables = []
        for level, columns in groupings.items():
            is_known = self._survey[list(columns)].notna().all(axis=1).to_numpy()
            known = self._survey.loc[is_known, list(columns)]
            place, first = rank_rows(known, columns), ~known.duplicated().to_numpy()
            found = pd.Series(self._residuals[is_known]).groupby(place).agg(["median", "size"])
            found = found.iloc[place[first]].assign(place=place_names(known, first))
            found = found[found["size"] >= _FEWEST_IN_PLACE]
            # Far more than the median's own error, since clusters differ too.
            margin = 4 * 1.25 * self._sd / np.sqrt(found["size"])
            sure = np.exp(np.maximum(found["median"].abs() - margin, 0))
            found = found.assign(level=level, factor=np.exp(found["median"]), sure_factor=sure)
            tables.append(found.sort_values("sure_factor", ascending=False, kind="stable"))
        return pd.concat(tables)[["level", "place", "factor", "sure_factor"]]

    def partial_correlations(self) -> dict[str, float]:
        """Return how closely each covariate follows the ranks of welfare, given the others."""
        y = _ranks(self._y)
        y = (y - y.mean()) / y.std()
        inverse = np.linalg.inv(self._x.T @ self._x + 1e-3 * np.eye(self._x.shape[1]))
        slopes = inverse @ (self._x.T @ y)
        left = max(np.sum((y - self._x @ slopes) ** 2), 1e-9)
        found = {}
        for name in self._terms.names:
            at = self._terms.of(name)
            own = slopes[at] @ np.linalg.solve(inverse[np.ix_(at, at)], slopes[at])
            found[name] = float(np.sqrt(max(own, 0) / (own + left)))
        return found


def _ranks(values: Floats) -> Floats:
    return pd.Series(values).rank().to_numpy()


def _slopes(x: Floats, y: Floats) -> Floats:
    return np.asarray(np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ y), np.float64)

"""The survey and a sample of the census, as matrices of the same terms."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.grouping import rank_rows

_MOST_CATEGORIES = 12  # of one covariate: the commonest
_RAREST_SHARE = 0.01
_TAIL = 0.002


@dataclass(frozen=True)
class Units:
    x: Floats  # (units, terms); a missing value is the term's mean
    weight: Floats  # they add up to 1
    area: Ints  # -1 where the census lacks it
    cluster: Ints

    def centred(self) -> Floats:
        return self.x - self.weight @ self.x

    def standardised(self) -> Floats:
        """A term that is constant among these units becomes zero."""
        x = self.centred()
        return x / np.sqrt(self.weight @ x**2 + 1e-300)

    def totals(self, groups: Ints, values: Floats, n_groups: int | None = None) -> Floats:
        """Return the weighted sums of (units, columns) values in each group."""
        shape = (n_groups or groups.max() + 1, len(groups))
        adder = sparse.csr_array((self.weight, (groups, np.arange(len(groups)))), shape=shape)
        return adder @ values

    def means(self, groups: Ints, values: Floats, n_groups: int | None = None) -> Floats:
        weights = self.totals(groups, np.ones((len(groups), 1)), n_groups)
        return self.totals(groups, values, n_groups) / np.where(weights > 0, weights, 1)

    def variance_of_mean(self, scores: Floats) -> Floats:
        """Return the sampling variance of each column's weighted mean, which should be zero."""
        by_cluster = (self.totals(self.cluster, scores) ** 2).sum(axis=0)
        return np.maximum(by_cluster, self.weight**2 @ scores**2)

    def take(self, rows: Ints) -> "Units":
        weight = self.weight[rows]
        return replace(
            self,
            x=self.x[rows],
            weight=weight / weight.sum(),
            area=self.area[rows],
            cluster=np.unique(self.cluster[rows], return_inverse=True)[1],
        )


@dataclass(frozen=True)
class Terms:
    """Every category has a term, and so have both values of a number with two."""

    covariates: np.ndarray  # of each term
    categories: list[str | None]

    def of(self, covariate: str) -> Ints:
        return np.flatnonzero(self.covariates == covariate)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.covariates.tolist()))


@dataclass(frozen=True)
class Pair:
    survey: Units
    census: Units
    terms: Terms
    areas: pd.DataFrame  # their codes, in order

    def without(self, covariates: Collection[str]) -> "Pair":
        kept = [at for at, name in enumerate(self.terms.covariates) if name not in covariates]
        survey, census = (
            replace(units, x=units.x[:, kept]) for units in (self.survey, self.census)
        )
        terms = Terms(self.terms.covariates[kept], [self.terms.categories[at] for at in kept])
        return Pair(survey, census, terms, self.areas)

    @classmethod
    def of(
        cls,
        survey: pd.DataFrame,
        census: pd.DataFrame,
        numeric: Sequence[str],
        categorical: Sequence[str],
        area_path: Sequence[str],
        cluster: Ints,
    ) -> "Pair":
        """Both frames have a `_weight`. Numbers lose their far tails, and categories their rare."""
        labels: list[tuple[str, str | None]] = []
        columns: list[list[Floats]] = [[], []]
        for name in (*numeric, *categorical):
            for category, values in _terms_of(survey[name], census[name], name in categorical):
                if all(np.isfinite(v).any() and np.nanstd(v) > 0 for v in values):
                    labels.append((name, category))
                    for found, own in zip(columns, values, strict=True):
                        found.append(np.where(np.isfinite(own), own, np.nanmean(own)))
        path = list(area_path)
        in_census = rank_rows(census, path)
        areas = census[path].iloc[np.unique(in_census, return_index=True)[1]]
        in_survey = pd.MultiIndex.from_frame(areas).get_indexer(
            pd.MultiIndex.from_frame(survey[path])
        )

        def units(frame: pd.DataFrame, x: list[Floats], area: Ints, cluster: Ints) -> Units:
            weight = frame["_weight"].to_numpy(np.float64)
            return Units(
                np.reshape(x, (len(x), len(frame))).T, weight / weight.sum(), area, cluster
            )

        return cls(
            units(survey, columns[0], in_survey, cluster),
            units(census, columns[1], in_census, np.arange(len(census))),
            Terms(np.array([name for name, _ in labels], object), [c for _, c in labels]),
            areas.reset_index(drop=True),
        )


def _terms_of(
    survey: pd.Series, census: pd.Series, is_categorical: bool
) -> list[tuple[str | None, list[Floats]]]:
    both = (survey, census)
    if not is_categorical:
        values = [side.to_numpy(np.float64, na_value=np.nan) for side in both]
        values = [np.where(np.isfinite(side), side, np.nan) for side in values]
        if any(np.isnan(side).all() for side in values):
            return []
        ends = np.array([np.nanmin(values[1]), np.nanmax(values[1])])
        if all((np.isin(side, ends) | np.isnan(side)).all() for side in values):
            return [
                (f"{end:.10g}", [np.where(np.isnan(side), np.nan, side == end) for side in values])
                for end in ends
            ]
        return [(None, [np.clip(v, *np.nanquantile(v, [_TAIL, 1 - _TAIL])) for v in values])]
    coded = [pd.factorize(side) for side in both]
    shares = (
        census.value_counts(normalize=True).sort_index().sort_values(ascending=False, kind="stable")
    )
    return [
        (
            str(category),
            [
                np.where(at < 0, np.nan, at == known.get_indexer([category])[0])
                for at, known in coded
            ],
        )
        for category in shares.index[shares >= _RAREST_SHARE][:_MOST_CATEGORIES]
    ]


def whitening(covariance: Floats, ridge: float) -> Floats:
    """Return the matrix that gives columns unit covariance. A ridge tames those that repeat."""
    scale = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 0) + ridge)

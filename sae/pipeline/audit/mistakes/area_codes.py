"""Finds sampled areas whose covariates are those of another area of the census.

An area's survey means scatter around its census means. Each area is weighed against the others
that its code could stand for: the next codes, those under the same parent, and any.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.grouping import place_names, rank_rows
from sae.pipeline.audit.mistakes.units import Pair, Units, whitening

_FEWEST_AREAS = 5
_MOST_DIRECTIONS = 12
_BLOCK = 500  # areas that are compared with each other
_FREEDOM = 30  # of the errors' t distribution
_ODD = 0.4  # the chance that a single cluster is like another area, though its code is right
_MOST_NAMED = 10
_MEDIAN_SQUARE = 0.455  # of a standard normal


def misplaced_areas(pair: Pair) -> pd.DataFrame:
    """Return one row, with the logarithm of the odds against all the codes being right."""
    survey = pair.survey.take(np.flatnonzero(pair.survey.area >= 0))
    sampled = np.unique(survey.area)
    if len(sampled) < _FEWEST_AREAS or not survey.x.shape[1]:
        return pd.DataFrame()
    seen, expected, noise = _directions(survey, pair.census, len(pair.areas))
    parents = rank_rows(pair.areas, list(pair.areas.columns[:-1]))
    blocks = np.array_split(np.arange(len(pair.areas)), -(-len(pair.areas) // _BLOCK))
    # The design gives a variance of 1. An older census adds to it, and so do wrong codes.
    found = (
        np.median((seen - expected)[sampled] ** 2 / noise[sampled, None], axis=0) / _MEDIAN_SQUARE
    )
    best, right = _Fit(-np.inf, []), -np.inf
    for power in (0, 0.5, 1):
        variance = np.maximum(found, 0.5) ** power
        parts = [
            _Block(block, np.intersect1d(block, sampled), parents, seen, expected, noise, variance)
            for block in blocks
        ]
        right = max(right, sum(part.own.sum() for part in parts))
        best = max(best, _some_wrong(parts), _one_exchange(parts), key=lambda fit: fit.likelihood)
    names = place_names(pair.areas)
    examples = [f"{names[own]} (like {names[other]})" for own, other in best.suspects]
    return pd.DataFrame(
        {
            "log_odds": [max(best.likelihood - right, 0.0)],
            "n_sampled": len(sampled),
            "n_suspects": len(examples),
            "suspects": ", ".join(examples[:_MOST_NAMED]),
        }
    )


def _directions(survey: Units, census: Units, n_areas: int) -> tuple[Floats, Floats, Floats]:
    """Return the areas' survey and census means, and the size of each area's sampling variance.

    The means are of the combinations of terms that best tell areas apart, scaled so that a single
    cluster has a variance of 1.
    """
    # Each source in its own units, so that a covariate's wrong unit does not look like a place's.
    own, theirs = survey.standardised(), census.standardised()
    seen, expected = (
        survey.means(survey.area, own, n_areas),
        census.means(census.area, theirs, n_areas),
    )
    keys, cluster = np.unique(survey.cluster * n_areas + survey.area, return_inverse=True)
    area, shares = keys % n_areas, np.bincount(cluster, survey.weight).astype(np.float64)
    shares /= np.bincount(area, shares)[area]
    noise = np.bincount(area, shares**2, n_areas).astype(np.float64)
    apart = survey.means(cluster, own) - seen[area]
    n_free, n_terms = len(keys) - np.count_nonzero(noise), own.shape[1]
    within = theirs - expected[census.area]
    # Few clusters say little about the covariance between them, so that of units is mixed in.
    of_units = (within.T * census.weight) @ within * np.mean(1 / np.bincount(cluster))
    covariance = (apart.T @ apart + n_terms * 2 * of_units) / (n_free + n_terms)
    white = whitening(covariance + 1e-3 * np.eye(n_terms), 0.05)
    spread = (expected - expected.mean(axis=0)) @ white
    directions = white @ np.linalg.eigh(spread.T @ spread)[1][:, -_MOST_DIRECTIONS:]
    seen, expected = seen @ directions, _shrunk(expected @ directions, within @ directions, census)
    is_sampled = noise > 0
    seen -= np.average((seen - expected)[is_sampled], axis=0, weights=1 / noise[is_sampled])
    return seen, expected, noise


def _shrunk(means: Floats, within: Floats, census: Units) -> Floats:
    """Take the noise out of the census's means, since no survey would follow that part of them."""
    shares = census.weight / np.bincount(census.area, census.weight)[census.area]
    noise = np.bincount(census.area, shares**2)[:, None] * (census.weight @ within**2)
    # The directions were chosen for their spread, which favours those with the most noise.
    chance = noise.mean(axis=0) * (1 + np.sqrt(census.x.shape[1] / len(means))) ** 2
    signal, centre = np.maximum(means.var(axis=0) - chance, 0), means.mean(axis=0)
    return centre + (means - centre) * signal / np.maximum(signal + noise, 1e-300)


class _Block:
    """The log likelihood of each sampled area's means, had they come from each area nearby."""

    def __init__(
        self,
        areas: Ints,
        sampled: Ints,
        parents: Ints,
        seen: Floats,
        expected: Floats,
        noise: Floats,
        variance: Floats,
    ) -> None:
        self.areas, self.sampled, self.at = areas, sampled, sampled - areas[0]
        left, right = seen[sampled] / np.sqrt(variance), expected[areas] / np.sqrt(variance)
        squares = (left**2).sum(axis=1)[:, None] - 2 * left @ right.T + (right**2).sum(axis=1)
        squares = np.maximum(squares, 0) / noise[sampled, None]
        self.all = -(_FREEDOM + len(variance)) / 2 * np.log1p(squares / _FREEDOM)
        self.all -= np.log(variance).sum() / 2
        steps = abs(sampled[:, None] - areas)
        self.is_sibling = (parents[sampled, None] == parents[areas]) & (steps > 0)
        kinds = (self.is_sibling & (steps <= 2), self.is_sibling, steps > 0)
        prior = sum(kind / np.maximum(kind.sum(axis=1, keepdims=True), 1) for kind in kinds)
        prior /= np.maximum(np.sum(prior, axis=1, keepdims=True), 1e-300)
        self.weighted = self.all + np.log(np.maximum(prior, 1e-300))
        self.other = logsumexp(self.weighted, axis=1)
        self.parents = parents[sampled]
        # A few clusters may all lie in an odd corner of their area, which is like somewhere else.
        odd = _ODD * noise[sampled] ** 2
        self.all = np.logaddexp(
            np.log1p(-odd)[:, None] + self.all, (np.log(odd) + self.other)[:, None]
        )
        self.own = self.all[np.arange(len(sampled)), self.at]


class _Fit(NamedTuple):
    likelihood: float
    suspects: list[tuple[int, int]]  # each with the area that it is most like


def _some_wrong(blocks: list[_Block]) -> _Fit:
    """Some share of the codes is wrong, anywhere or in some of the parents alone."""
    own, other, sampled, parents = (
        np.concatenate([getattr(block, name) for block in blocks])
        for name in ("own", "other", "sampled", "parents")
    )
    likest = np.concatenate([block.areas[block.weighted.argmax(axis=1)] for block in blocks])
    ratio, parents = other - own, np.unique(parents, return_inverse=True)[1]
    fits = []
    for groups in (np.arange(len(own)), parents):
        together = np.bincount(groups, np.logaddexp(np.log(0.1), np.log(0.9) + ratio))
        for share in np.geomspace(1 / len(together), 1, 12) * 0.99:
            gain = np.logaddexp(np.log1p(-share), np.log(share) + together).sum()
            is_wrong = (together + np.log(share / (1 - share)) > 0)[groups] & (ratio > 0)
            fits.append((gain, is_wrong))
    gain, is_wrong = max(fits, key=lambda fit: fit[0])
    worst = np.flatnonzero(is_wrong)[np.argsort(-ratio[is_wrong], kind="stable")]
    return _Fit(own.sum() + gain, list(zip(sampled[worst], likest[worst], strict=True)))


def _one_exchange(blocks: list[_Block]) -> _Fit:
    """Two areas under one parent have each other's code."""
    best, n_pairs = _Fit(-np.inf, []), 1
    for block in (block for block in blocks if len(block.sampled)):
        gains = (block.all - block.own[:, None])[:, block.at]
        is_pair = block.is_sibling[:, block.at]
        gains = np.where(is_pair, gains + gains.T, -np.inf)
        n_pairs += int(is_pair.sum()) // 2
        if gains.max() > best.likelihood:
            first, second = block.sampled[list(np.unravel_index(gains.argmax(), gains.shape))]
            best = _Fit(gains.max(), [(first, second), (second, first)])
    total = sum(block.own.sum() for block in blocks)
    return _Fit(total + best.likelihood - np.log(n_pairs), best.suspects)

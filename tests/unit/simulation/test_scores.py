"""The scores and their Monte Carlo errors, against their definitions and repeated studies."""

import numpy as np
import pytest
from scipy.stats import spearmanr

from sae.simulation.scores import Performance, summarise_models


def performance(truth, error, sd=1.0):
    estimate = truth + error
    return Performance(truth, estimate, 0 * error + sd**2, estimate - 2 * sd, estimate + 2 * sd)


def summary(**models):
    return summarise_models(list(models), list(models.values())).set_index("model")


def test_scores_follow_their_definitions_where_estimates_are_missing():
    rng = np.random.default_rng(0)
    truth, error = rng.normal(10, 2, (70, 9)), rng.normal(0.3, 1.2, (70, 9))
    error[rng.random(error.shape) < 0.3] = np.nan
    found = summary(direct=performance(truth, error)).loc["direct"]
    bias, mse = np.nanmean(error, axis=0), np.nanmean(error**2, axis=0)
    expected = {
        "aab": np.abs(bias).mean(),
        "armse": np.sqrt(mse).mean(),
        "relative_bias": bias.mean() / np.nanmean(truth + 0 * error, axis=0).mean(),
        "mse_ratio": 1 / np.nanmean(error**2),
        "coverage": (np.abs(error[~np.isnan(error)]) <= 2).mean(),
        "rank_correlation": np.mean(
            [spearmanr(t + e, t, nan_policy="omit")[0] for t, e in zip(truth, error, strict=True)]
        ),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_monte_carlo_errors_are_the_spread_between_studies():
    rng, truth = np.random.default_rng(0), np.tile(np.linspace(8, 12, 8), (60, 1))
    shapes = ((60, 1), (60, 8), (60, 8))
    first, second = [], []
    for _ in range(80):
        shared, own, other = (rng.normal(0, 0.6, shape) for shape in shapes)
        one, two = (performance(truth, 0.5 + shared + each) for each in (own, other))
        first.append(summary(direct=one, model=two).loc["model"])
        second.append(first[-1]["verdict"] == "worse")
    for score in ("aab", "armse", "mse_ratio", "coverage", "rank_correlation", "against_direct"):
        spread = np.std([row[score] for row in first], ddof=1)
        assert np.mean([row[f"{score}_se"] for row in first]) == pytest.approx(spread, rel=0.25)
    assert np.mean(second) < 0.1  # the two are equally good, so 2.5% is expected


def test_a_small_but_steady_difference_is_told_from_noise():
    rng = np.random.default_rng(0)
    truth, error = rng.normal(10, 2, (2, 40, 20))[0], rng.normal(0, 1, (40, 20))
    found = summary(
        direct=performance(truth, 1.01 * error),
        best=performance(truth, error),
        twin=performance(truth, error),
        failed=performance(truth, np.nan * error),
    )
    assert found["verdict"].tolist() == [
        "worse",
        "best",
        "within noise of the best",
        "not comparable",
    ]
    assert found["rank"].dropna().tolist() == [3, 1, 2]


def test_a_method_cannot_win_by_skipping_the_hard_areas():
    rng = np.random.default_rng(0)
    truth, error = rng.normal(10, 2, (40, 20)), rng.normal(0, 1, (40, 20)) * np.arange(1, 21)
    easy_only = np.where(np.arange(20) < 3, 2 * error, np.nan)
    found = summary(direct=performance(truth, easy_only), model=performance(truth, error))
    assert found["armse"].idxmin() == "direct"
    assert found["verdict"].tolist() == ["worse", "best"]
    assert found.loc["model", "against_direct"] == pytest.approx(0.5)

"""The scores and their Monte Carlo errors, against their definitions and repeated studies."""

import numpy as np
import pytest
from scipy.stats import spearmanr

from sae.simulation.scores import Performance, summarise_models, summarise_splits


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
        "pooled_rmse": np.sqrt(np.nanmean(error**2)),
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
    of_intervals = "coverage", "interval_score"
    for score in ("aab", "armse", "mse_ratio", "rank_correlation", "against_direct", *of_intervals):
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


def uneven(rng, truth):
    """Lopsided intervals of many widths, with some estimates and more intervals missing."""
    estimate = truth + rng.normal(0.3, 1.2, truth.shape)
    estimate[rng.random(truth.shape) < 0.1] = np.nan
    below, above = rng.uniform(0.2, 3, (2, *truth.shape))
    gaps = np.where(rng.random(truth.shape) < 0.2, np.nan, 0)
    return Performance(truth, estimate, below, estimate - below + gaps, estimate + above + gaps)


def by_loop(model, cases):
    scores, widths, hits, errors = [], [], [], {}
    for case in cases:
        truth, lower, upper = model.truth[case], model.lower[case], model.upper[case]
        if not np.isnan(model.estimate[case]):
            errors.setdefault(case[1], []).append(model.estimate[case] - truth)
        if np.isnan(lower):
            continue
        score = upper - lower
        if truth < lower:
            score += 2 / 0.05 * (lower - truth)
        if truth > upper:
            score += 2 / 0.05 * (truth - upper)
        scores.append(score)
        widths.append(upper - lower)
        hits.append(lower <= truth <= upper)
    return {
        "interval_score": np.mean(scores),
        "interval_width": np.mean(widths),
        "coverage": np.mean(hits),
        "armse": np.mean([np.sqrt(np.mean(np.square(each))) for each in errors.values()]),
        "aab": np.mean([abs(np.mean(each)) for each in errors.values()]),
        "share_estimated": sum(map(len, errors.values())) / len(cases),
        "share_with_interval": len(scores) / len(cases),
    }


def test_every_split_and_its_jackknife_equal_a_literal_loop():
    rng = np.random.default_rng(0)
    truth, fifth = rng.normal(10, 2, (12, 15)), rng.permutation(15) % 5 + 1
    is_sampled = rng.random(truth.shape) < np.linspace(0, 1, 15)
    model = uneven(rng, truth)
    found = summarise_splits(["direct"], [model], is_sampled, fifth).set_index("split")
    everywhere = list(np.ndindex(truth.shape))
    splits = {
        "all": everywhere,
        "sampled": [case for case in everywhere if is_sampled[case]],
        "unsampled": [case for case in everywhere if not is_sampled[case]],
        **{f"size_{k}": [case for case in everywhere if fifth[case[1]] == k] for k in range(1, 6)},
    }
    assert list(found.index) == list(splits)
    for name, cases in splits.items():
        expected = by_loop(model, cases) | {"n_areas": len(cases) / 12}
        without = [by_loop(model, [c for c in cases if c[0] != left]) for left in range(12)]
        for score in ("interval_score", "interval_width", "coverage", "armse", "aab"):
            expected[f"{score}_se"] = np.sqrt(11 * np.var([each[score] for each in without]))
        assert found.loc[name, list(expected)].to_dict() == pytest.approx(expected)


def test_interval_scores_are_compared_where_both_models_have_intervals():
    rng = np.random.default_rng(0)
    truth = rng.normal(10, 2, (20, 9))
    models = {"direct": uneven(rng, truth), "other": uneven(rng, truth)}
    both = list(zip(*np.nonzero(~np.isnan(sum(m.lower for m in models.values()))), strict=True))
    expected = {name: by_loop(model, both)["interval_score"] for name, model in models.items()}
    found = summary(**models)
    best = expected[found["rank"].idxmin()]
    ratios = {name: score / best for name, score in expected.items()}
    assert found["interval_score_against_best"].to_dict() == pytest.approx(ratios)


def test_the_interval_score_prefers_honest_intervals_to_wide_and_narrow_ones():
    truth, error = np.random.default_rng(0).normal(0, 1, (2, 50, 40))
    widths = {"narrow": 0.7, "honest": 1, "wide": 1.4, "unbounded": np.inf}
    found = summary(**{name: performance(truth, error, sd) for name, sd in widths.items()})
    assert found["interval_score"].idxmin() == "honest"
    assert found.loc["unbounded", "interval_score"] == np.inf


def test_a_split_without_areas_has_no_rows():
    model = performance(*np.random.default_rng(0).normal(0, 1, (2, 5, 4)))
    found = summarise_splits(["direct"], [model], np.ones((5, 4), bool), np.ones(4, int))
    assert found["split"].tolist() == ["all", "sampled"]

"""Which model is recommended, and what is said of its intervals."""

import numpy as np
import pytest

from sae.simulation.scores import Performance, summarise_splits
from sae.simulation.verdicts import conclude, judge_models, judge_splits

AREAS = np.arange(100)
FIFTH, IS_UNSAMPLED = AREAS // 20 + 1, AREAS % 10 == 0
HONEST = 1.96


def judged(replicates=60, seed=0, **models):
    """Each model is its error's size, and its intervals' half-width in units of that size."""
    truth, error = np.random.default_rng(seed).normal(0, 1, (2, replicates, len(AREAS)))
    figures = []
    for size, reach in models.values():
        estimate, half = truth + size * error, size * reach
        figures.append(Performance(truth, estimate, error**2, estimate - half, estimate + half))
    is_sampled = np.broadcast_to(~IS_UNSAMPLED, truth.shape)
    splits = judge_splits(summarise_splits(list(models), figures, is_sampled, FIFTH))
    summary = judge_models(splits)
    return summary.set_index("model"), " ".join(conclude(summary, splits))


def recommended(summary):
    return summary.index[summary["recommended"]].tolist()


def test_the_most_accurate_model_is_recommended_when_it_covers():
    summary, text = judged(direct=(2, HONEST), model=(1, HONEST))
    assert summary["coverage_verdict"].tolist() == ["adequate", "adequate"]
    assert summary["too_low_in"].isna().all()
    assert recommended(summary) == ["model"]
    assert "For both accuracy and coverage, use model. Its intervals cover 9" in text


def test_low_coverage_loses_the_recommendation_but_not_the_rank():
    summary, text = judged(direct=(2, HONEST), narrow=(1, 1.2), honest=(1.05, HONEST))
    assert summary.loc["narrow", ["rank", "verdict"]].tolist() == [1, "best"]
    assert summary.loc["narrow", "coverage_verdict"] == "too low"
    assert recommended(summary) == ["honest"]
    assert "cover too little: narrow (7" in text
    assert text.endswith("The ARMSE of honest is 5.0% above the lowest.")


@pytest.mark.parametrize(
    ("where", "split", "words"),
    [(IS_UNSAMPLED, "unsampled", "unsampled areas"), (FIFTH == 5, "size_5", "largest fifth")],
)
def test_good_coverage_overall_does_not_hide_a_split(where, split, words):
    summary, text = judged(direct=(2, HONEST), model=(1, np.where(where, 1.3, 3)))
    assert summary.loc["model", "coverage"] > 0.95
    assert summary.loc["model", "too_low_in"] == split
    assert recommended(summary) == ["direct"]
    assert f"% in the {words})" in text
    assert "Its interval score is also" in text


def test_a_split_has_more_room_than_the_whole():
    summary, _ = judged(replicates=200, direct=(1, 1.72))  # covers 91.5%
    assert summary.loc["direct", "too_low_in"] == "all"


def test_when_no_model_covers_the_interval_score_decides_and_the_fault_is_named():
    summary, text = judged(direct=(2, 1.5), narrow=(1, 0.8), nearly=(1.02, 1.6))
    assert recommended(summary) == ["nearly"]
    assert "The best choice is nearly, but its intervals cover too little. No other" in text


def test_a_model_without_intervals_is_never_recommended_silently():
    summary, text = judged(direct=(2, 1.5), model=(1, np.nan))
    assert summary.loc["model", "coverage_verdict"] == "no intervals"
    assert "The best choice is model, but it has no intervals." in text
    summary, _ = judged(direct=(1, np.nan), twin=(1, 1.5))
    assert recommended(summary) == ["twin"]
    summary, text = judged(direct=(2, HONEST), model=(1, np.nan))
    assert recommended(summary) == ["direct"]
    assert "Give model intervals before you rule it out." in text


def test_a_model_cannot_pass_by_leaving_out_hard_intervals():
    summary, text = judged(direct=(1, np.where(IS_UNSAMPLED, np.nan, HONEST)))
    assert summary.loc["direct", "coverage_verdict"] == "incomplete"
    assert "but some of its estimates have no interval" in text


def test_a_model_cannot_be_recommended_by_skipping_areas():
    summary, text = judged(direct=(np.where(IS_UNSAMPLED, np.nan, 2), HONEST), model=(1, 1.2))
    assert summary["coverage_verdict"].tolist() == ["adequate", "too low"]
    assert recommended(summary) == ["model"]
    assert "No other model that estimates as many areas" in text


def test_a_shortfall_within_noise_is_inconclusive_and_said():
    summary, text = judged(replicates=2, direct=(1, 1.6))
    assert summary.loc["direct", "coverage_verdict"] == "inconclusive"
    assert "more replicates are needed" in text


@pytest.mark.parametrize("replicates", [2, 5])
def test_honest_intervals_are_not_condemned_by_a_short_study(replicates):
    for seed in range(10):
        summary, _ = judged(replicates, seed, direct=(1, HONEST))
        assert summary.loc["direct", "coverage_verdict"] != "too low"


def test_nothing_is_recommended_without_estimates():
    summary, text = judged(direct=(np.nan, HONEST))
    assert summary["coverage_verdict"].isna().all()
    assert (recommended(summary), text) == ([], "No method gave an estimate.")

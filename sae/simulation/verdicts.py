"""Judges the models' intervals, and says which model to use.

`verdict` and `rank` speak of accuracy alone. The columns added here weigh coverage too.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sae.errors import listed
from sae.simulation.scores import ALL, SPLITS

# A split has more room: intervals promise 95% on average, and seven splits are looked at.
LEAST_COVERAGE, LEAST_COVERAGE_IN_SPLIT = 0.93, 0.90
LEAST_WITH_INTERVAL = 0.95  # of a model's estimates
TOO_LOW = "too low"

_NO_INTERVALS, _INCOMPLETE = "no intervals", "incomplete"
_INCONCLUSIVE, _ADEQUATE = "inconclusive", "adequate"
_WORST_FIRST = [TOO_LOW, _NO_INTERVALS, _INCOMPLETE, _INCONCLUSIVE, _ADEQUATE]
_PASSING = [_INCONCLUSIVE, _ADEQUATE]


def judge_splits(splits: pd.DataFrame) -> pd.DataFrame:
    """Add `coverage_verdict` to each split's scores. It is empty where there is no estimate."""
    least = np.where(splits["split"] == ALL, LEAST_COVERAGE, LEAST_COVERAGE_IN_SPLIT)
    estimated, with_interval = splits["share_estimated"], splits["share_with_interval"]
    rules = {
        _NO_INTERVALS: splits["coverage"].isna(),
        TOO_LOW: splits["coverage_upper"] < least,
        _INCOMPLETE: with_interval < LEAST_WITH_INTERVAL * estimated,
        _INCONCLUSIVE: splits["coverage"] < least,
    }
    verdicts = pd.Series(np.select(list(rules.values()), list(rules), _ADEQUATE), splits.index)
    return splits.assign(coverage_verdict=verdicts.where(estimated > 0))


def judge_models(splits: pd.DataFrame) -> pd.DataFrame:
    """Return each model's overall row of one indicator's judged splits, with its worst verdict."""
    summary = splits[splits["split"] == ALL].drop(columns=["split", "n_areas"])
    own = [splits[splits["model"] == model] for model in summary["model"]]
    too_low = [rows.loc[rows["coverage_verdict"] == TOO_LOW, "split"] for rows in own]
    summary = summary.assign(
        coverage_verdict=pd.array([_worst(rows) for rows in own], "str"),
        too_low_in=pd.array([" ".join(names) or None for names in too_low], "str"),
    )
    return summary.assign(recommended=summary["model"].isin(_recommended(summary)))


def _worst(splits: pd.DataFrame) -> str | None:
    verdicts = set(splits["coverage_verdict"])
    worst = next((verdict for verdict in _WORST_FIRST if verdict in verdicts), None)
    return _INCOMPLETE if worst == _NO_INTERVALS and splits["coverage"].notna().any() else worst


def _recommended(summary: pd.DataFrame) -> "pd.Series[str]":
    """Return one model's name, or none if nothing was estimated."""
    shares = summary["share_estimated"]
    # As for `best`, a model cannot win by skipping the hard areas or samples.
    rivals = summary[(shares == shares.max()) & (shares > 0)].sort_values("rank", kind="stable")
    is_passing = rivals["coverage_verdict"].isin(_PASSING)
    has_intervals = rivals["share_with_interval"] >= LEAST_WITH_INTERVAL * shares.max()
    if is_passing.any():
        rivals = rivals[is_passing]
    elif (has_intervals & (rivals["verdict"] != "worse")).any():
        # Otherwise only worse models have a score, and their faulty intervals earn them nothing.
        rivals = rivals[has_intervals].sort_values("interval_score", kind="stable")
    return rivals["model"].head(1)


def conclude(summary: pd.DataFrame, splits: pd.DataFrame) -> list[str]:
    """Return paragraphs about one indicator: on accuracy, on coverage, and on what to use."""
    ranked = summary.sort_values("rank", kind="stable")
    if not ranked["recommended"].any():
        return ["No method gave an estimate."]
    parts = _on_accuracy(ranked), _on_coverage(ranked, splits), _advice(ranked, splits)
    return [paragraph for sentences in parts if (paragraph := " ".join(sentences))]


def _on_accuracy(ranked: pd.DataFrame) -> Iterator[str]:
    named = ranked.groupby("verdict")["model"].agg(listed)
    yield f"{named['best']} has the lowest ARMSE."
    if tied := named.get("within noise of the best"):
        yield f"Within noise of it: {tied}."
    if better := named.get("better where it has estimates"):
        yield f"Better, but without estimates for some areas or samples: {better}."
    if len(worse := ranked[ranked["verdict"] == "worse"]):
        excess = zip(worse["model"], worse["against_best"] - 1, strict=True)
        yield f"Worse: {listed((f'{model} (+{by:.1%})' for model, by in excess), 30)}."


def _on_coverage(ranked: pd.DataFrame, splits: pd.DataFrame) -> Iterator[str]:
    verdicts = ranked["coverage_verdict"]
    if len(low := ranked.loc[verdicts == TOO_LOW, "model"]):
        cases = (f"{model} ({_coverage(splits, model, TOO_LOW)})" for model in low)
        yield f"The 95% intervals cover too little: {listed(cases, 30)}."
    if len(some := ranked.loc[verdicts == _INCOMPLETE, "model"]):
        yield f"Some estimates have no interval: {listed(some, 30)}."
    if len(none := ranked.loc[verdicts == _NO_INTERVALS, "model"]):
        yield f"No intervals, so coverage is unknown: {listed(none, 30)}."


def _coverage(splits: pd.DataFrame, model: str, verdict: str) -> str:
    """Give a model's overall coverage, and that of its lowest split with this verdict."""
    own = splits[splits["model"] == model].set_index("split")
    coverage = own["coverage"].to_dict()
    text = f"{coverage[ALL]:.1%} overall"
    lower = own[(own["coverage_verdict"] == verdict) & (own["coverage"] < coverage[ALL])]
    if lower.empty:
        return text
    split = str(lower["coverage"].idxmin())
    return f"{text}, {coverage[split]:.1%} in the {SPLITS[split]}"


def _advice(ranked: pd.DataFrame, splits: pd.DataFrame) -> Iterator[str]:
    (chosen,) = ranked[ranked["recommended"]].to_dict("records")
    model, verdict = chosen["model"], chosen["coverage_verdict"]
    if verdict in _PASSING:
        yield f"For both accuracy and coverage, use {model}."
        yield f"Its intervals cover {_coverage(splits, model, _INCONCLUSIVE)}."
        if verdict == _INCONCLUSIVE:
            yield "That is low, but more replicates are needed to tell it from noise."
    else:
        is_any_passing = ranked["coverage_verdict"].isin(_PASSING).any()
        others = " that estimates as many areas and samples" if is_any_passing else ""
        fault = {
            TOO_LOW: "its intervals cover too little",
            _INCOMPLETE: "some of its estimates have no interval",
            _NO_INTERVALS: "it has no intervals",
        }[verdict]
        yield f"The best choice is {model}, but {fault}."
        yield f"No other model{others} has adequate intervals."
    if chosen["verdict"] == "worse":
        yield f"The ARMSE of {model} is {chosen['against_best'] - 1:.1%} above the lowest."
        best = ranked.iloc[0]
        if best["coverage_verdict"] == _NO_INTERVALS:
            yield f"Give {best['model']} intervals before you rule it out."
        elif (excess := chosen["interval_score_against_best"] - 1) > 0:
            yield f"Its interval score is also {excess:.1%} above that of {best['model']}."

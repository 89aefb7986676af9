"""Turns a scenario's stored replicates into tables and sentences."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae.errors import listed
from sae.estimation.indicators import Indicator
from sae.estimation.results import Note
from sae.simulation.methods import FAILED
from sae.simulation.replicates import FIGURES, Outcome
from sae.simulation.scores import Performance, summarise_models
from sae.simulation.study import Scenario
from sae.simulation.world import World

Outcomes = Callable[[], Iterator[Outcome]]

_FIRST_COLUMNS = [
    *("scenario", "model", "indicator", "aab", "armse", "relative_bias", "mse_ratio", "coverage"),
    *("rank_correlation", "line", "rank", "verdict"),
]


@dataclass(frozen=True)
class Findings:
    """What one scenario showed."""

    name: str
    scenario: Scenario
    indicators: Sequence[Indicator]
    summary: pd.DataFrame  # a row per indicator and model
    areas: pd.DataFrame  # and per area
    facts: str
    notes: Sequence[Note]

    def about(self, table: pd.DataFrame, indicator: Indicator) -> pd.DataFrame:
        is_line = table["line"].fillna("") == (indicator.line_name or "")
        return table[(table["indicator"] == indicator.name) & is_line]

    def title(self, indicator: Indicator) -> str:
        has_many = indicator.line is not None and len(self.scenario.indicators.lines) > 1
        return f"{indicator.name} ({indicator.line_name})" if has_many else indicator.name

    def conclusion(self, indicator: Indicator) -> str:
        rows = self.about(self.summary, indicator).sort_values("rank", kind="stable")
        named = rows.groupby("verdict")["model"].agg(listed)
        if "best" not in named:
            return "No method gave an estimate."
        sentences = [f"{named['best']} has the lowest ARMSE."]
        if tied := named.get("within noise of the best"):
            sentences.append(f"Within noise of it: {tied}.")
        if better := named.get("better where it has estimates"):
            sentences.append(f"Better, but without estimates for some areas or samples: {better}.")
        if len(worse := rows[rows["verdict"] == "worse"]):
            excess = zip(worse["model"], worse["against_best"] - 1, strict=True)
            sentences.append(f"Worse: {listed((f'{m} (+{by:.1%})' for m, by in excess), 30)}.")
        return " ".join(sentences)


def gather(name: str, world: World, outcomes: Outcomes, notes: Sequence[Note]) -> Findings:
    """Read the outcomes once for each indicator, so that only one's figures are in memory."""
    scenario, names = world.scenario, world.scenario.model_names
    n_sample = np.array([outcome.n_sample for outcome in outcomes()])
    places = world.frame.labels(world.targets.geography.area).assign(
        population=world.population, decile=_deciles(world), n_sample=n_sample.mean(axis=0)
    )
    summaries, areas = [], []
    for position, indicator in enumerate(world.targets.indicators):
        truth = np.empty(n_sample.shape)
        figures = np.empty((len(names), len(FIGURES), *n_sample.shape))
        for replicate, outcome in enumerate(outcomes()):
            truth[replicate] = outcome.truth[position]
            figures[:, :, replicate] = outcome.figures[position]
        models = [Performance(truth, *own) for own in figures]
        labels = {"scenario": name, "indicator": indicator.name, "line": indicator.line_name}
        summaries.append(summarise_models(names, models).assign(**labels))
        for model_name, model in zip(names, models, strict=True):
            areas.append(places.join(model.by_area()).assign(model=model_name, **labels))
    summary = _stacked(summaries, _FIRST_COLUMNS).assign(replicates=scenario.replicates)
    facts = (
        f"{scenario.replicates:,} replicates on {len(world.frame):,} units in {len(places):,} "
        f"areas. An average sample has {n_sample.sum(axis=1).mean():,.0f} units, in "
        f"{(n_sample > 0).sum(axis=1).mean():,.0f} areas."
    )
    by_area = _stacked(areas, ["scenario", "model", "indicator", "line"])
    notes = [*notes, *_warnings(outcomes(), scenario.replicates)]
    return Findings(name, scenario, world.targets.indicators, summary, by_area, facts, notes)


def _deciles(world: World) -> pd.Series:
    """Number the areas' deciles of population from 1. Areas of equal size share one."""
    smaller = pd.Series(world.population).rank(method="min") - 1
    return (1 + 10 * smaller // len(smaller)).astype(int)


def _stacked(tables: Sequence[pd.DataFrame], first: Sequence[str]) -> pd.DataFrame:
    table = pd.concat(tables, ignore_index=True).astype({"line": "str"})
    return table[[*first, *table.columns.drop(list(first))]]


def _warnings(outcomes: Iterator[Outcome], replicates: int) -> Iterator[Note]:
    counts: Counter[tuple[str, str]] = Counter()
    examples: dict[tuple[str, str], str] = {}
    for outcome in outcomes:
        for model, name, message in outcome.warnings:
            counts[model, name] += 1
            examples.setdefault((model, name), message)
    for (model, name), count in counts.items():
        what = "could not be fitted" if name == FAILED else "gave a warning"
        message = (
            f"{model} {what} in {count:,} of {replicates:,} replicates: {examples[model, name]}"
        )
        yield Note(name, message, "warning" if name == FAILED else "info")

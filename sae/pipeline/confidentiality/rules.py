"""Primary suppression: which figures rest on too few households' observed welfare."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations

import numpy as np

from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.indicators.definitions import Indicator, Line
from sae.pipeline.confidentiality.households import Observed
from sae.pipeline.confidentiality.partners import Crowd, Dominance, Risk
from sae.pipeline.settings.publishing import ConfidentialitySettings


class Reason(IntEnum):
    """The warehouse has the names in lower case, with spaces."""

    NONE = 0
    FEW_HOUSEHOLDS = 1
    ALL_OR_NONE_POOR = 2
    FEW_POOR = 3
    FEW_NOT_POOR = 4
    FEW_BETWEEN_LINES = 5
    DOMINANCE = 6
    VALUE_OF_A_HOUSEHOLD = 7
    CLOSE_TO_DIRECT = 8
    SMALL_COUNT = 9
    SMALL_POPULATION = 10
    PARTNER = 11
    BENCHMARK = 12
    CAMOUFLAGE = 13

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Family:
    """Indicators that follow from each other, and so are hidden in the same cells."""

    indicators: tuple[Indicator, ...]
    is_sum: bool = True  # whether a cell follows from its parent and its siblings

    @property
    def lines(self) -> list[Line]:
        return list(dict.fromkeys(i.line for i in self.indicators if i.line))


def is_headcount(indicator: Indicator) -> bool:
    return indicator.kind in ("fgt", "n_poor") and indicator.order == 0


class Rules:
    """The rules for the figures that are made from one sample."""

    def __init__(
        self,
        observed: Observed,
        indicators: Sequence[Indicator],
        settings: ConfidentialitySettings,
        population: Floats | None = None,  # given if the others' welfare is predicted
        *,
        is_prediction_known: bool = False,  # whether the sampled households' is released too
    ) -> None:
        self._observed, self._indicators, self._settings = observed, indicators, settings
        self._population, self._is_prediction_known = population, is_prediction_known
        self.is_observed: Bools = observed.households > 0
        if population is not None:
            self.is_observed &= observed.persons > settings.max_sampled_share * population

    def families(self) -> Iterator[Family]:
        """Yield the mean first, since other families build on it."""
        for indicator in sorted(self._indicators, key=lambda i: i.kind != "mean"):
            if indicator.line is None:
                yield Family((indicator,), indicator.kind in ("mean", "ge", "custom"))
        rates = [i for i in self._indicators if is_headcount(i)]
        clusters: list[list[Line]] = []
        for line in Family(tuple(rates)).lines:
            near = [c for c in clusters if any(self._are_close(line, other) for other in c)]
            clusters = [c for c in clusters if c not in near]
            clusters.append([*(other for cluster in near for other in cluster), line])
        for cluster in clusters:
            yield from self._joined([i for i in rates if i.line in cluster])
        yield from self._joined([i for i in self._indicators if i.line and i not in rates])

    def _joined(self, indicators: list[Indicator]) -> Iterator[Family]:
        """A line that is confidential even for the nation goes whole, and spares the others."""
        kept: tuple[Indicator, ...] = ()
        for line in Family(tuple(indicators)).lines:
            own = tuple(i for i in indicators if i.line == line)
            if self.judge(Family(kept + own))[0][0]:
                yield Family(own, is_sum=False)
            else:
                kept += own
        if kept:
            yield Family(kept)

    def _are_close(self, one: Line, other: Line) -> bool:
        a, b = map(self._observed.sample.amounts, (one, other))
        return bool((np.abs(a - b) < self._settings.close_lines * np.maximum(a, b)).any())

    def judge(
        self, family: Family, estimates: Callable[[Indicator], Floats] | None = None
    ) -> tuple[Ints, Risk]:
        """Return each cell's `Reason`, and what its partners must achieve."""
        first, observed = family.indicators[0], self._observed
        everyone = self._crowd(observed.households, self._least(first))
        is_bare = self._is_prediction_known and any(i.is_additive for i in family.indicators)
        if is_bare:  # less the prediction, a sum is that of the sampled households alone
            everyone = Crowd(observed.households, everyone.least)
        faults = [(everyone.is_short(everyone.count), Reason.FEW_HOUSEHOLDS)]
        crowds, dominance = [everyone], None
        for crowd, reason in self._by_lines(family):
            crowds.append(crowd)
            faults.append((crowd.is_short(crowd.count), reason))
        if family.lines and not family.is_sum:
            faults.append((np.ones(len(everyone.count), bool), Reason.PARTNER))
        if not family.lines:
            assert estimates is not None
            faults.append(
                (self._is_one_value(first, estimates(first)), Reason.VALUE_OF_A_HOUSEHOLD)
            )
            if first.kind != "quantile":
                dominance = self._dominance(first, estimates, is_bare=is_bare)
                is_dominated = dominance.largest > dominance.most * dominance.total
                faults.append((is_dominated, Reason.DOMINANCE))
        reasons = np.select([f for f, _ in faults], [int(reason) for _, reason in faults], 0)
        reasons[everyone.count == 0] = Reason.NONE
        return reasons, Risk(reasons > 0, crowds, dominance, observed.shares_households)

    def _crowd(self, count: Floats, least: float, *, may_be_empty: bool = False) -> Crowd:
        if self._population is not None:
            count = np.where(self.is_observed | (self._population == 0), count, np.inf)
        return Crowd(count, least, may_be_empty)

    def _least(self, indicator: Indicator) -> int:
        """Each figure and each MSE is an equation, so there must be more households than those."""
        least = self._settings.min_households
        if indicator.line or indicator.kind in ("mean", "quantile"):
            return least
        n_figures = sum(i.line is None and i.kind != "quantile" for i in self._indicators)
        return max(2 * n_figures + 1, 5 * least if indicator.kind == "qsr" else least)

    def _by_lines(self, family: Family) -> Iterator[tuple[Crowd, Reason]]:
        count, settings = self._observed.count, self._settings
        poor = [self._observed.is_poor(line) for line in family.lines]
        least = settings.min_households
        is_gap = bool(poor) and not is_headcount(family.indicators[0])
        if is_gap:
            least = max(settings.min_poor, 2 * len({i.name for i in family.indicators}) + 1)
        has_mean = any(i.kind == "mean" for i in self._indicators)
        for is_poor in poor:
            if is_gap:
                yield self._crowd(count(is_poor), least), Reason.FEW_POOR
                if has_mean:  # which, less the welfare of the poor, is that of the others
                    yield self._crowd(count(~is_poor), settings.min_households), Reason.FEW_NOT_POOR
            else:
                for side in (is_poor, ~is_poor):
                    yield self._crowd(count(side), 1e-6), Reason.ALL_OR_NONE_POOR
        for one, other in combinations(poor, 2):
            between = self._crowd(count(one != other), least, may_be_empty=True)
            yield between, Reason.FEW_BETWEEN_LINES

    def _is_one_value(self, indicator: Indicator, values: Floats) -> Bools:
        observed = self._observed
        is_uniform = observed.count_equal(observed.mean_welfare()) == observed.households
        if indicator.kind not in ("quantile", "custom"):
            return self.is_observed & is_uniform
        n_equal = observed.count_equal(values)
        # A quantile that is nobody's value is midway between two.
        is_few = (n_equal < self._settings.min_households) & (
            (n_equal > 0) | (indicator.kind == "quantile")
        )
        return self.is_observed & (is_uniform | is_few)

    def _dominance(
        self, indicator: Indicator, estimates: Callable[[Indicator], Floats], *, is_bare: bool
    ) -> Dominance:
        largest, total = self._observed.contributions()
        if (population := self._population) is not None and not is_bare:
            # Where the model's own total is not known, the others are like the nation's sample.
            guess = total + np.maximum(population - self._observed.persons, 0) * (
                (total[0] - largest[0]) / self._observed.persons[0]
            )
            own = np.abs(estimates(indicator)) * population if indicator.kind == "mean" else guess
            total = np.maximum(total, np.where(np.isnan(own), guess, own))
        return Dominance(largest, total, self._settings.max_share)

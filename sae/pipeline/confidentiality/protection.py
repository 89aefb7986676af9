"""Decides which estimates and counts are hidden, and keeps the reasons in the warehouse."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.indicators.definitions import Indicator, modelled
from sae.pipeline.confidentiality import households
from sae.pipeline.confidentiality.cells import Cells
from sae.pipeline.confidentiality.households import Observed
from sae.pipeline.confidentiality.partners import Crowd, Risk, with_partners
from sae.pipeline.confidentiality.rules import Family, Reason, Rules
from sae.pipeline.confidentiality.series import Series
from sae.pipeline.data.survey import targets
from sae.pipeline.job import Job
from sae.spec.specification import BENCHMARKED, DIRECT

_MAP = 20.0  # the cost of a direct cell that takes a model's with it
_SAME = 0.999  # a weight at which a model repeats the direct estimate


def protect(job: Job) -> None:
    """Fill `results.confidential` and `results.confidential_counts`."""
    protection = _Protection(job)
    protection.hide_populations()
    if protection.survey is not None:
        protection.hide_sample_sizes(protection.survey)
        protection.hide_welfare(protection.survey)
    protection.series.store()


class _Protection:
    def __init__(self, job: Job) -> None:
        settings, geography = job.settings, job.settings.geography
        self.rules, self.models = settings.confidentiality, settings.models
        levels, by = geography.reported, settings.indicators.by
        keys = [*(geography.hierarchy.path(levels[-1]) if levels else ()), *by]
        self.census = households.census_counts(job, keys)
        # A table of areas has a row or two for each cell. So may a census that is cut finely.
        listed = self.census
        if any(m.needs.data == "units" and not m.needs.context_only for m in self.models.values()):
            listed = listed.filter(geography.hierarchy.path(geography.area)).drop_duplicates()
        self.lists_households = self.census["_units"].sum() > 2 * len(listed)
        # `[direct]` holds figures that are published already.
        samples = (
            [households.surveyed(job, keys), households.linked(job, keys)]
            if settings.survey
            else []
        )
        parts = [self.census[keys], *(sample.parts for sample in samples if sample)]
        rows = pd.concat([part.astype("str") for part in parts], ignore_index=True)
        self.cells = Cells(rows, geography.hierarchy, levels, by)
        ends = np.cumsum([len(part) for part in parts])
        placed = [
            Observed(sample, self.cells, slice(start, end))
            for sample, start, end in zip(filter(None, samples), ends, ends[1:], strict=False)
        ]
        self.survey, self.linked = (*placed, None, None)[:2]
        self.population = self._of_census("_persons")
        self.series = Series(job, self.cells)
        chosen = settings.release.indicators
        self.indicators = [i for i in targets(job).indicators if not chosen or i.name in chosen]
        self.nothing = np.zeros(len(self.cells), bool)
        # Among equals, the smaller cell goes.
        self.size = 0.01 * self.population / max(self.population[0], 1e-300)

    def _of_census(self, column: str) -> Floats:
        return self.cells.total(slice(len(self.census)), self.census[column].to_numpy(float))

    def _partners(self, risk: Risk, hidden: Bools, cost: Floats | Bools) -> Bools:
        cells = self.cells
        return with_partners(cells.parents, cells.is_finest, risk, hidden, cost + self.size)

    def _hide_count(self, name: str, is_small: Bools, risk: Risk, cost: Floats | Bools) -> Bools:
        hidden = self._partners(risk, self.nothing, cost)
        self.series.counts[name] = _with(is_small * Reason.SMALL_COUNT, hidden, Reason.PARTNER)
        return hidden

    def hide_populations(self) -> None:
        """Estimates go with a population, which follows from how they add up."""
        census = self.census
        if not self.lists_households:
            return
        parts = self.cells.largest(slice(len(census)), census["_parts"].to_numpy(float))
        count = np.maximum(self._of_census("_households"), parts) * (self.population > 0)
        crowd = Crowd(count, self.rules.min_count, may_be_empty=True)
        is_small = crowd.is_short(count) & self.cells.is_named
        is_shared = bool((census["_parts"] > census["_households"] + 1e-9).any())
        risk = Risk(is_small, [crowd], shares_households=is_shared, is_count=True)
        hidden = self._hide_count("population", is_small, risk, self.cells.is_named)
        sums = [i for i in self.indicators if i.is_additive or i.kind in ("ge", "custom")]
        self.series.hide(self.series.models, self.indicators, is_small * Reason.SMALL_POPULATION)
        self.series.hide(self.series.models, sums, hidden * Reason.PARTNER)

    def hide_sample_sizes(self, survey: Observed) -> None:
        """Direct estimates go with a sample's size, which follows from their variance."""
        is_fitted = survey.sample.units["_position"].notna().to_numpy()[:, None]
        counts = (survey.households, survey.count(is_fitted))
        crowds = [Crowd(count, self.rules.min_count, may_be_empty=True) for count in counts]
        is_small = np.any([crowd.is_short(crowd.count) for crowd in crowds], axis=0)
        is_small &= self.cells.is_named
        risk = Risk(is_small, crowds, shares_households=survey.shares_households, is_count=True)
        cost = self.cells.is_named * (0.5 + self.series.shown([DIRECT], self.indicators))
        hidden = self._hide_count("n_sample", is_small, risk, cost)
        self.series.hide([DIRECT], self.indicators, hidden * Reason.PARTNER)

    def hide_welfare(self, survey: Observed) -> None:
        direct = Rules(survey, self.indicators, self.rules)
        keeping = [n for n, model in self.models.items() if model.needs.sampled_units != "unused"]
        sources: dict[tuple[str, ...], Rules] = {(DIRECT,): direct}
        if self.linked is not None and keeping:
            # CensusEB with EB's fit differs from it by the sampled households alone.
            shown = [n for n in self.models if set(_twinned([n])) & set(self.series.models)]
            is_known = self.series.share_a_fit(keeping, [n for n in shown if n not in keeping])
            is_known &= any(name in shown for name in keeping)
            sources[_twinned(keeping)] = Rules(
                self.linked,
                self.indicators,
                self.rules,
                self.population,
                is_prediction_known=is_known,
            )
        of_mean: dict[tuple[str, ...], Bools] = {}
        for family in direct.families():
            # The GE indices add up only with the means, so theirs would give a hidden mean away.
            is_ge = family.indicators[0].kind == "ge"
            hidden = self._hide_family(family, sources, of_mean if is_ge else {})
            if family.indicators[0].kind == "mean":
                of_mean = hidden
        if self.linked is not None:
            self._hide_observed_values(self.linked, _twinned(keeping))

    def _hide_observed_values(self, linked: Observed, models: Sequence[str]) -> None:
        """However few are sampled, a simulation may put a quantile on one of them.

        The ends of HB's interval are single simulations, and all of them may agree.
        """
        ranked = [i for i in self.indicators if i.kind in ("quantile", "custom")]
        bounds = self.series.bounds(models, ranked) if ranked else {}
        for (model, indicator), ends in bounds.items():
            figures = (self.series.estimates([model], indicator), *ends)
            n_equal = np.array([linked.count_equal(figure) for figure in figures])
            is_few = ((n_equal > 0) & (n_equal < self.rules.min_households)).any(axis=0)
            self.series.hide([model], [indicator], np.where(is_few, Reason.VALUE_OF_A_HOUSEHOLD, 0))

    def _hide_family(
        self,
        family: Family,
        sources: dict[tuple[str, ...], Rules],
        start: dict[tuple[str, ...], Bools],
    ) -> dict[tuple[str, ...], Bools]:
        series, indicators = self.series, family.indicators
        judged = {
            models: rules.judge(family, partial(series.estimates, models))
            for models, rules in sources.items()
        }
        costs = {models: series.shown(models, indicators).astype(float) for models in sources}
        benchmarks = {
            name: series.benchmarks(name, indicators)
            for name, model in self.models.items()
            if model.benchmark is not None and model.benchmark.path is None
        }
        # Where most households are linked, the model and the direct estimate are one figure.
        is_one = self.nothing
        for models in list(sources)[1:]:
            is_one = sources[models].is_observed
            costs[DIRECT,] += _MAP * is_one * costs[models]
            if family.lines and not family.is_sum:  # the line is withheld for the survey's sake
                judged[models] = sources[models].judge(Family(indicators))
        costs[DIRECT,] += _MAP * np.any([self.nothing, *benchmarks.values()], axis=0)
        hidden = {m: start.get(m, self.nothing) | judged[m][1].is_confidential for m in sources}
        pending = list(sources)[::-1]
        while pending:
            models = pending.pop(0)
            if family.is_sum or (family.lines and models != (DIRECT,)):
                hidden[models] = self._partners(judged[models][1], hidden[models], costs[models])
            for other in sources:
                if (is_new := is_one & hidden[models] & ~hidden[other]).any():
                    hidden[other] = hidden[other] | is_new
                    pending += [other] * (other not in pending)
        for models in sources:
            reasons = _with(judged[models][0], hidden[models], Reason.PARTNER)
            self._hide(models, indicators, reasons)
        for name, is_benchmark in benchmarks.items():
            # The twin's ratio to its model, in any part of the place, gives the benchmark away.
            is_told = self.cells.overlapping(is_benchmark & hidden[DIRECT,])
            series.hide([BENCHMARKED.format(name)], indicators, is_told * Reason.BENCHMARK)
        self._hide_close_to_direct(family, judged[DIRECT,][0])
        if family.lines:
            self._camouflage(indicators, judged[DIRECT,][0])
        return hidden

    def _hide(self, models: Sequence[str], indicators: Sequence[Indicator], reasons: Ints) -> None:
        self.series.hide(models, indicators, reasons)
        for name, model in self.models.items():
            if name in models and model.benchmark and model.benchmark.level in self.cells.levels:
                # Above that level, a twin adds the same hidden cells up with other factors.
                depth = self.cells.levels.index(model.benchmark.level)
                is_told = self.cells.overlapping((reasons > 0) & (self.cells.depth == depth))
                is_told &= self.cells.depth < depth
                self.series.hide([BENCHMARKED.format(name)], indicators, is_told * Reason.BENCHMARK)

    def _hide_close_to_direct(self, family: Family, direct: Ints) -> None:
        """Hide an area-level model's estimate where it hardly shrinks a confidential one."""
        most = self.rules.max_direct_weight
        limit = np.where(direct == Reason.VALUE_OF_A_HOUSEHOLD, max(most, _SAME), most)
        is_primary = (direct > 0) & (direct != Reason.PARTNER)
        for name in (name for name, model in self.models.items() if model.needs.data == "areas"):
            models = _twinned([name])
            for source in dict.fromkeys(map(modelled, family.indicators)):
                own = [i for i in family.indicators if modelled(i) == source]
                hidden = is_close = is_primary & (self.series.direct_weights(name, source) > limit)
                if source.is_additive:
                    risk = Risk(is_close, [Crowd(self.population, 0)])
                    hidden = self._partners(risk, self.nothing, self.series.shown(models, own))
                reasons = _with(is_close * Reason.CLOSE_TO_DIRECT, hidden, Reason.PARTNER)
                self._hide(models, own, reasons)

    def _camouflage(self, indicators: Iterable[Indicator], direct: Ints) -> None:
        """If only rates of 0% and their partners were marked confidential, the mark would tell."""
        depth = self.cells.depth
        is_alike = np.isin(depth, depth[(direct > 0) & self.cells.is_named])
        for indicator in indicators:
            is_blank = is_alike & ~self.series.shown([DIRECT], [indicator])
            self.series.hide([DIRECT], [indicator], is_blank * Reason.CAMOUFLAGE)


def _twinned(names: Sequence[str]) -> tuple[str, ...]:
    return (*names, *map(BENCHMARKED.format, names))


def _with(reasons: Ints, hidden: Bools, reason: Reason) -> Ints:
    return np.where((reasons == 0) & hidden, reason, reasons)

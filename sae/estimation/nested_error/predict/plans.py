"""Turns a fitted model into each method's predictor, before the census is read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.domains import Places
from sae.estimation.execution import Execution, stream
from sae.estimation.indicators.definitions import Indicator
from sae.estimation.methods import ell
from sae.estimation.nested_error import notes
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.fit.splits import FittedModel, placed, working_on
from sae.estimation.nested_error.predict.additive import Totals, added
from sae.estimation.nested_error.predict.bootstrap import run_bootstrap
from sae.estimation.nested_error.predict.overlap import Overlap
from sae.estimation.nested_error.predict.predictor import SplitPredictor
from sae.estimation.results import Note


@dataclass
class Planner:
    """Makes the plans, and gathers what their bootstrap surveys leave for the census's side."""

    model: FittedModel
    places: Places
    indicators: Sequence[Indicator]
    survey_domains: Ints
    seed: int
    name: str
    execution: Execution
    notes: list[Note] = field(default_factory=list)
    overlap: Totals | None = None
    surveys: Floats | None = None  # (replicates, survey rows) bootstrap welfare

    def plans(self) -> list[SplitPredictor]:
        plans = []
        for position, (split, fit) in enumerate(self.model.fits.items()):
            key = "" if split is None else str(position)  # which no spelling changes
            with working_on(fit.options, split):
                plans.append(self._plan(split, key, fit))
        return plans

    def _plan(self, split: str | None, key: str, fit: Fit) -> SplitPredictor:
        options = fit.options
        regressors = None if fit.alpha is None else fit.alpha.regressors
        plan = SplitPredictor(
            split, key, fit.sample.terms, regressors, self._link(split, fit), fit.law
        )
        generator = stream(self.seed, self.name, "parameters", key)
        if fit.posterior is not None:
            return replace(plan, drawn=fit.posterior.draw(options.draws, fit.transform, generator))
        if options.method == "ell":
            return replace(plan, point=ell.central_law(fit), drawn=ell.draw_laws(fit, generator))
        return self._bootstrapped(plan, fit) if options.replicates else plan

    def _link(self, split: str | None, fit: Fit) -> dict[str, dict[int, int]]:
        sampled: dict[str, dict[int, int]] = {}
        for effect in fit.options.effect_levels(self.model.geography):
            level = effect.level
            keys = fit.sample.keys[level] if effect.must_link else []
            heads = self.places.find(level, keys).tolist()
            sampled[level] = {head: column for column, head in enumerate(heads) if head >= 0}
            if lost := ["/".join(key) for key, head in zip(keys, heads, strict=True) if head < 0]:
                is_below = self.places.depth(level) > self.places.depth(self.places.area)
                self.notes += placed(
                    [notes.unlinked_groups(level, lost, is_below)], fit.options, split
                )
        return sampled

    def _bootstrapped(self, plan: SplitPredictor, fit: Fit) -> SplitPredictor:
        options, survey = fit.options, self.model.survey
        additive = [indicator for indicator in self.indicators if indicator.is_additive]
        keeps_surveys = options.method == "eb" and len(additive) < len(self.indicators)
        overlap = None
        if options.sample_in_census and additive:
            overlap = Overlap(fit, survey, self.survey_domains, additive)
        measure = (lambda resample: fit.transform.inverse(resample.y)) if keeps_surveys else overlap
        bootstrap = run_bootstrap(fit, self.seed, (self.name, plan.stream), self.execution, measure)
        if overlap is not None:
            earlier = [] if self.overlap is None else [self.overlap]
            self.overlap = added([*earlier, overlap.totals(bootstrap.measured)])
        if keeps_surveys:
            if self.surveys is None:
                self.surveys = np.empty((options.replicates, len(survey.welfare)))
            self.surveys[:, fit.sample.rows] = np.concatenate(bootstrap.measured)
        if bootstrap.unconverged:
            note = notes.unconverged_replicates(bootstrap.unconverged, options.replicates)
            self.notes += placed([note], options, plan.split)
        return replace(plan, drawn=bootstrap.truth, refits=bootstrap.refits)

"""The terms that each model of a study may choose from, named as in a pipeline."""

from collections.abc import Sequence

import pandas as pd

from sae.errors import SettingsError, suggestion
from sae.estimation.data.terms import Term
from sae.simulation.frame import CensusMean, Frame
from sae.simulation.study import Scenario


class Candidates:
    def __init__(self, frame: Frame, scenario: Scenario) -> None:
        self._frame, self._context = frame, scenario.covariates.context
        self._forced = scenario.selection.force
        self._terms = [Term(name) for name in scenario.numeric]
        for name in scenario.covariates.categorical:
            self._terms += [Term(name, category) for category in frame.categories[name][1:]]
        every = [Term(name) for name in scenario.numeric]
        for name in scenario.covariates.categorical:
            every += [Term(name, category) for category in frame.categories[name]]
        self.means = [CensusMean(level, t) for level in frame.geography.levels for t in every]
        self._known = [*scenario.numeric, *scenario.covariates.categorical]
        self._known += [mean.name for mean in self.means]
        self._require(self._forced, "selection.force", [term.name for term in self._terms])

    def of_units(
        self, listed: Sequence[str] | None, key: str, *, unit_context: bool = False
    ) -> list[Term]:
        """In the list of a unit-context model, a unit covariate stands for its census means."""
        self._require(listed or (), key)
        terms = [term for term in self._terms if listed is None or term.column in listed]
        named = self._forced if listed is None else listed
        means = [
            mean
            for mean in self.means
            if mean.name in named
            or (
                mean.level in self._context
                and (listed is None or (unit_context and mean.term.column in listed))
            )
        ]
        for mean in means:
            self._frame.add_mean(mean)
        context = [Term(mean.name, is_context=True) for mean in means]
        return context if unit_context else [*terms, *context]

    def of_areas(self, listed: Sequence[str] | None, key: str) -> pd.DataFrame:
        """Return a row per area. A covariate's name stands for its mean there."""
        self._require(listed or (), key)
        geography = self._frame.geography
        path = geography.path(geography.area)
        means = {
            term.name: CensusMean(geography.area, term)
            for term in self._terms
            if listed is None or term.column in listed
        }
        for mean in self.means:
            is_offered = listed is None and mean.level in self._context and mean.level in path[:-1]
            if mean.name in (listed or ()) and mean.level not in path:
                raise SettingsError(f"`{key}`: {mean.name} varies within areas. Leave it out.")
            if is_offered or mean.name in (listed or ()):
                means[mean.name] = mean
        firsts = self._frame.first_places(geography.area)
        values = {name: self._frame.add_mean(mean)[firsts] for name, mean in means.items()}
        return pd.DataFrame(values, index=pd.RangeIndex(len(firsts)))

    def _require(self, names: Sequence[str], key: str, others: Sequence[str] = ()) -> None:
        for name in names:
            if name not in (known := [*self._known, *others]):
                raise SettingsError(
                    f"`{key}` names {name!r}, which is neither a covariate nor a census mean "
                    f"of one. {suggestion(name, known)}"
                )

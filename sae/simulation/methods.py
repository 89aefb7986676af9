"""Runs the pipeline's estimators on one sample."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from sae.errors import ModelError
from sae.estimation.benchmarking.estimator import benchmark_estimates
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.inputs import Areas, DirectEstimates, Survey
from sae.estimation.data.terms import Term
from sae.estimation.direct.estimator import estimate_direct, sampling_correlation
from sae.estimation.execution import Execution
from sae.estimation.indicators.definitions import Indicator, modelled
from sae.estimation.methods.fay_herriot.estimator import estimate_fay_herriot
from sae.estimation.nested_error.method import (
    SelectedTerms,
    fit_unit_model,
    predict,
    select_unit_terms,
)
from sae.estimation.results import Note, Result
from sae.simulation.candidates import Candidates
from sae.simulation.frame import place_keys
from sae.simulation.sections import AreaModel, UnitModel
from sae.simulation.study import BENCHMARKED, DIRECT
from sae.simulation.world import World

FAILED = "failed"


@dataclass(frozen=True)
class _Sample:
    survey: Survey
    rows: Ints
    seed: int


class Methods:
    """The models of a scenario, with their candidate covariates."""

    def __init__(self, world: World) -> None:
        self._world, self._targets, self._scenario = world, world.targets, world.scenario
        self._labels = world.frame.labels(self._targets.geography.area)
        candidates = Candidates(world.frame, self._scenario)
        self._terms: dict[str, list[Term]] = {}
        self._covariates: dict[str, pd.DataFrame] = {}
        for name, model in self._scenario.models.items():
            key = f"models.{name}.covariates"
            if isinstance(model, UnitModel):
                terms = candidates.of_units(model.covariates, key, unit_context=model.unit_context)
                self._terms[name] = terms
            else:
                self._covariates[name] = candidates.of_areas(model.covariates, key)

    def estimate(self, survey: Survey, rows: Ints, seed: int) -> Iterator[tuple[str, Result]]:
        """Yield each model's result. One that cannot be fitted has a note and no estimates."""
        sample, targets = _Sample(survey, rows, seed), self._targets
        needed = dict.fromkeys((*targets.indicators, *map(modelled, targets.indicators)))
        wider = replace(targets, indicators=tuple(needed))
        direct = estimate_direct(survey, wider, self._scenario.variances, seed=seed)
        yield DIRECT, direct
        for name, model in self._scenario.models.items():
            current = name
            try:
                if isinstance(model, UnitModel):
                    result = self._unit_level(name, model, sample)
                else:
                    result = self._area_level(name, model, sample, direct)
                yield name, result
                if model.benchmark is not None:
                    current = BENCHMARKED.format(name)
                    figures = direct.estimates[direct.estimates["level"] == model.benchmark.level]
                    options = model.benchmark
                    yield current, benchmark_estimates(result.estimates, figures, targets, options)
            except ModelError as error:
                yield current, Result(direct.estimates[:0], notes=(Note(FAILED, str(error)),))

    def by_area(
        self, table: pd.DataFrame, indicators: list[Indicator], columns: list[str]
    ) -> Floats:
        """Return the (indicators, columns, areas) values of a table, NaN where it has no row."""
        area = self._area_keys.get_indexer(place_keys(table[list(self._labels)]))
        is_area = (table["level"] == self._targets.geography.area).to_numpy()
        names, lines = (table[key].to_numpy(object, na_value=None) for key in ("indicator", "line"))
        values = table[columns].to_numpy(np.float64, na_value=np.nan)
        found = np.full((len(indicators), len(columns), len(self._labels)), np.nan)
        for own, indicator in zip(found, indicators, strict=True):
            rows = is_area & (names == indicator.name) & (lines == indicator.line_name)
            own[:, area[rows]] = values[rows].T
        return found

    @cached_property
    def _area_keys(self) -> pd.Index:
        return place_keys(self._labels)

    def _unit_level(self, name: str, model: UnitModel, sample: _Sample) -> Result:
        survey, geography, selection = (
            sample.survey,
            self._targets.geography,
            self._scenario.selection,
        )
        terms = self._terms[name]
        self._require_categories(survey, terms)
        selected = SelectedTerms({None: terms}, {}, ())
        if selection.method != "none" or (model.unit_context and not terms):
            selected = select_unit_terms(
                survey, terms, model, selection, geography, seed=sample.seed
            )
        fitted = fit_unit_model(survey, selected, model, geography)
        is_linked = model.method in ("eb", "hb")
        census = self._world.frame.census(sample.rows, survey.welfare, is_linked=is_linked)
        result = predict(
            fitted, census, self._targets, seed=sample.seed, name=name, execution=Execution(1)
        )
        return replace(result, notes=(*selected.notes, *fitted.notes, *result.notes))

    def _require_categories(self, survey: Survey, terms: list[Term]) -> None:
        """A pipeline would stop here too, and not pass the category off as another."""
        for column in dict.fromkeys(term.column for term in terms if term.category is not None):
            if survey.units[column].nunique() < len(self._world.frame.categories[column]):
                raise ModelError(f"The sample lacks a category of {column}. Merge the rare ones.")

    def _area_level(self, name: str, model: AreaModel, sample: _Sample, direct: Result) -> Result:
        indicators = list(dict.fromkeys(map(modelled, self._targets.indicators)))
        table = direct.estimates.join(direct.tables["design_effects"][["n_psu", "bias_factor"]])
        values = self.by_area(
            table, indicators, ["estimate", "mse", "n_sample", "n_psu", "bias_factor"]
        )
        estimates = {
            indicator: DirectEstimates.of(
                estimate, variance=mse, n_sample=n, n_psu=n_psu, bias_factor=bias_factor
            )
            for indicator, (estimate, mse, n, n_psu, bias_factor) in zip(
                indicators, values, strict=True
            )
        }
        covariates = self._covariates[name]
        split = {} if model.split is None else {model.split: self._labels[model.split]}
        areas = Areas(
            self._labels,
            covariates.assign(**split),
            [Term(column) for column in covariates.columns],
            self._world.population,
            estimates,
            correlations=self._correlations(sample.survey, indicators)
            if model.multivariate
            else {},
        )
        return estimate_fay_herriot(
            areas, self._targets, model, self._scenario.selection, seed=sample.seed, name=name
        )

    def _correlations(
        self, survey: Survey, indicators: list[Indicator]
    ) -> dict[tuple[Indicator, Indicator], Floats]:
        additive = [indicator for indicator in indicators if indicator.is_additive]
        pooled = sampling_correlation(
            survey, tuple(self._labels), additive, self._scenario.variances
        )
        return {
            (first, second): np.full(len(self._labels), pooled[i, j])
            for (i, first), (j, second) in combinations(enumerate(additive), 2)
        }

"""A study file: its scenarios, each checked as a whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from sae.errors import SettingsError, listed, suggestion
from sae.estimation.direct.design import DirectOptions
from sae.estimation.selection import SelectionOptions
from sae.estimation.targets import NATIONAL, Geography
from sae.resources import shipped
from sae.simulation import sections
from sae.toml_files import FilePath, Name, Section, checked, read_toml

DIRECT = "direct"
BENCHMARKED = "{}_benchmarked"
PSU = "psu"
_BUILT_IN = ("corral-2021", "molina-2014", "skewed-errors", "informative-sample", "large-sample")
_RESULT_COLUMNS = (
    *("scenario", "model", "level", "indicator", "line", "population", "decile", "n_sample"),
    *("truth", "estimate", "bias", "bias_se", "rmse", "mse", "estimated_mse", "coverage"),
    *("n_estimates", "cv", "lower", "upper", NATIONAL),
)


class _Heading(Section):
    name: Name
    description: str = ""
    output: FilePath
    scenarios: dict[Name, dict[str, Any]] = Field(default_factory=dict)


class Scenario(_Heading):
    """One population, one sample design and the models that compete on them."""

    seed: int = 0
    replicates: Annotated[int, Field(ge=2)] = 200
    population: sections.PopulationSettings | None = None
    census: sections.CensusSettings | None = None
    survey: sections.SurveySettings | None = None
    geography: sections.GeographySettings | None = None
    columns: dict[Name, sections.ColumnSettings] = Field(default_factory=dict)
    psus: sections.PsuSettings | None = None
    hybrid: sections.HybridSettings | None = None
    covariates: sections.CovariateSettings = sections.CovariateSettings()
    selection: SelectionOptions = SelectionOptions()
    variances: DirectOptions = DirectOptions()
    indicators: sections.IndicatorSettings
    sample: sections.SampleSettings
    models: dict[Name, sections.Model] = Field(default_factory=dict)

    @property
    def hierarchy(self) -> Geography:
        if self.geography is not None:
            built = () if self.psus is None else (PSU,)
            return Geography((*self.geography.levels, *built), self.geography.area)
        has_clusters = self.population is not None and self.population.clusters > 1
        return Geography(("area", "cluster") if has_clusters else ("area",), "area")

    @property
    def model_names(self) -> list[str]:
        benchmarked = [name for name, model in self.models.items() if model.benchmark]
        return [DIRECT, *self.models, *map(BENCHMARKED.format, benchmarked)]

    @property
    def numeric(self) -> tuple[str, ...]:
        """The numeric covariates: by default, all those of a simulated population."""
        if self.population is None or "numeric" in self.covariates.model_fields_set:
            return self.covariates.numeric
        return tuple(self.population.covariates)

    @property
    def category_columns(self) -> list[str]:
        """The columns that are read as categories, without the levels that only stratify."""
        splits = [model.split for model in self.models.values()]
        strata = None if self.sample.strata in self.hierarchy.levels else self.sample.strata
        return [n for n in dict.fromkeys((*self.covariates.categorical, *splits, strata)) if n]

    @property
    def positive_columns(self) -> list[str]:
        lines = [line.column for line in self.indicators.lines.values()]
        precisions = [model.precision for model in self._unit_models]
        return [name for name in dict.fromkeys((*lines, *precisions)) if name]

    @property
    def number_columns(self) -> list[str]:
        regressors = [name for model in self._unit_models for name in model.columns().regressors]
        named = dict.fromkeys((*self.numeric, *regressors, *self.positive_columns))
        return [name for name in named if name not in self.category_columns]

    @property
    def redraws_welfare(self) -> bool:
        return self.population is not None or (self.hybrid is not None and self.hybrid.redraw)

    @property
    def redraws_sample(self) -> bool:
        """The papers keep one sample for all the populations of a model-based study."""
        if self.sample.redraw is not None:
            return self.sample.redraw
        return self.population is None or self.sample.informative != 1

    def expressions(self, source: str, names: Sequence[str]) -> dict[str, str]:
        """Return how the "survey" or the "census" spells some columns."""
        return {name: getattr(self.columns.get(name), source, None) or name for name in names}

    @property
    def _unit_models(self) -> list[sections.UnitModel]:
        return [model for model in self.models.values() if isinstance(model, sections.UnitModel)]

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if faults := list(self._source_faults()) or list(self._name_faults()):
            raise ValueError("\n  ".join(faults))
        return self

    def _source_faults(self) -> Iterator[str]:
        if (self.population is None) == (self.census is None):
            yield "Give either [population], for a model-based study, or [census]."
        elif self.census is None:
            for key in ("survey", "geography", "columns", "psus", "hybrid"):
                if getattr(self, key):
                    yield f"[{key}] goes with [census]. A [population] needs none: remove it."
        else:
            if self.geography is None:
                yield "[census] needs [geography], with `levels` and `area`."
            if self.census.welfare is None and (self.hybrid is None or self.survey is None):
                yield "Name `census.welfare`, or add [survey] and [hybrid] to regenerate welfare."
            if self.survey is not None and self.hybrid is None:
                yield "[survey] serves only to fit the model of [hybrid]. Add that table."
        if not (self.redraws_welfare or self.redraws_sample):
            yield "With sample.redraw = false, every replicate would be the same. Remove it."

    def _name_faults(self) -> Iterator[str]:
        levels = self.hierarchy.levels
        for key, level in self._named_levels():
            if level not in levels:
                yield f"`{key}` names {level!r}, which is not a level. {suggestion(level, levels)}"
        above_area = list(takewhile(lambda level: level != self.hierarchy.area, levels))
        columns = [*levels, *self.numeric, *set(self.covariates.categorical) - set(levels)]
        if repeated := {name for name in columns if columns.count(name) > 1}:
            yield f"{listed(sorted(repeated))}: named twice among the levels and covariates."
        used = [*levels, *self.number_columns, *self.category_columns]
        if taken := [n for n in used if n[0] == "_" or (n in levels and n in _RESULT_COLUMNS)]:
            yield f"{listed(taken)}: a reserved name. Give the column another in [columns]."
        for name in self.columns.keys() - used:
            yield f"columns.{name}: no level or covariate has this name. {suggestion(name, used)}"
        for name, model in self.models.items():
            if self.model_names.count(name) > 1:
                yield f"models.{name}: other estimates get this name by themselves. Rename it."
            if isinstance(model, sections.AreaModel) and model.split not in (None, *above_area):
                yield f"models.{name}.split must be a level above the area."
        if self.population is not None:
            known = self.population.covariates
            for name in self.number_columns:
                if name not in known:
                    yield f"The population has no covariate {name!r}. {suggestion(name, known)}"
            for name in self.category_columns:
                if name not in levels:
                    yield f"The population has no category {name!r}. {suggestion(name, levels)}"

    def _named_levels(self) -> Iterator[tuple[str, str]]:
        yield "geography.area", self.hierarchy.area
        yield from (("covariates.context", level) for level in self.covariates.context)
        if self.sample.psu is not None:
            yield "sample.psu", self.sample.psu
        if self.hybrid is not None:
            yield from (("hybrid.effects", level) for level in self.hybrid.effects or ())
        for name, model in self.models.items():
            if model.benchmark is not None and model.benchmark.level != NATIONAL:
                yield f"models.{name}.benchmark", model.benchmark.level
            if isinstance(model, sections.UnitModel):
                yield from ((f"models.{name}.effects", level) for level in model.effects or ())


@dataclass(frozen=True)
class Study:
    name: str
    description: str
    output: Path
    scenarios: Mapping[str, Scenario]


def load_study(
    given: str | Path, only: Sequence[str] = (), *, replicates: int | None = None
) -> Study:
    """Return the study in a file, or the built-in one of that name, with `only` some scenarios."""
    path, folder = Path(given), Path(given).absolute().parent
    if not path.is_file() and str(given) in _BUILT_IN:
        path = shipped("pipelines") / "studies" / f"{given}.toml"
    elif not path.exists() and not path.suffix:
        raise SettingsError(
            f"{given} is neither a file nor a built-in study. {suggestion(str(given), _BUILT_IN)}"
        )
    document = {"name": path.stem, "output": folder / "out" / path.stem}
    document |= read_toml(path, "study file")
    heading = checked(
        _Heading, {k: document[k] for k in document.keys() & _Heading.model_fields}, path
    )
    changes = heading.scenarios or {"main": {}}
    for name in only:
        if name not in changes:
            raise SettingsError(f"{path} has no scenario {name!r}. {suggestion(name, changes)}")
    shared = {key: document[key] for key in document if key not in ("scenarios", "description")}
    length = {} if replicates is None else {"replicates": replicates}
    scenarios = {}
    for name, own in changes.items():
        part = f", scenario {name}" if heading.scenarios else ""
        if misplaced := own.keys() & {"name", "output", "scenarios"}:
            raise SettingsError(f"{path}{part}: move {listed(misplaced)} to the top of the file.")
        scenarios[name] = checked(Scenario, _changed(shared, own) | length, path, part)
    chosen = {name: scenario for name, scenario in scenarios.items() if not only or name in only}
    return Study(heading.name, heading.description, heading.output, chosen)


def _changed(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys replace those of the same table; the table's other keys stay.

    >>> _changed({"sample": {"design": "simple", "n": 5}}, {"sample": {"n": 9}})
    {'sample': {'design': 'simple', 'n': 9}}
    """
    merged = shared | own
    for key in shared.keys() & own.keys():
        if isinstance(shared[key], dict) and isinstance(own[key], dict):
            merged[key] = shared[key] | own[key]
    return merged

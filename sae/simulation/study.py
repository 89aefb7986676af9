"""A study file: its scenarios, each checked as a whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, model_validator

from sae.errors import SettingsError, listed, suggestion
from sae.estimation.targets import NATIONAL
from sae.resources import shipped
from sae.simulation import tables
from sae.spec.specification import Specification
from sae.toml_files import FilePath, Name, Section, checked, read_toml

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


class Scenario(Specification, _Heading):
    """One population, one sample design and the models that compete on them."""

    allows_false_independence = True

    replicates: Annotated[int, Field(ge=2)] = 200
    population: tables.PopulationSettings | None = None
    census: tables.StudyCensus | None = None
    survey: tables.StudySurvey | None = None
    columns: dict[Name, tables.StudyColumn] = Field(default_factory=dict)
    psus: tables.PsuSettings | None = None
    hybrid: tables.HybridSettings | None = None
    sample: tables.SampleSettings

    @property
    def linked_levels(self) -> tuple[str, ...]:
        """A sample is drawn from the census, so all its codes are the census's."""
        return self.geography.levels

    @property
    def category_columns(self) -> list[str]:
        """The columns that are read as categories, without the levels that only stratify."""
        strata = None if self.sample.strata in self.geography.levels else self.sample.strata
        named = (*self.covariates.categorical, *self.text_columns, strata)
        return [name for name in dict.fromkeys(named) if name]

    @property
    def number_columns(self) -> list[str]:
        return [name for name in self.numeric_columns if name not in self.category_columns]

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

    @model_validator(mode="before")
    @classmethod
    def _imply_levels_and_covariates(cls, given: dict[str, Any]) -> dict[str, Any]:
        """A simulated population has its own levels and covariates, and [psus] adds a level."""
        population, geography = given.get("population"), given.get("geography")
        if (population is None) == (given.get("census") is None):
            raise ValueError("Give either [population], for a model-based study, or [census].")
        if population is None:
            if geography is None:
                raise ValueError("[census] needs [geography], with `levels` and `area`.")
            has_levels = isinstance(geography, dict) and isinstance(geography.get("levels"), list)
            if has_levels and "psus" in given:
                return given | {"geography": geography | {"levels": [*geography["levels"], PSU]}}
            return given
        for key in ("survey", "geography", "columns", "psus", "hybrid"):
            if given.get(key):
                raise ValueError(
                    f"[{key}] goes with [census]. A [population] needs none: remove it."
                )
        stated = population if isinstance(population, dict) else {}
        levels = ["area", "cluster"] if stated.get("clusters", 1) != 1 else ["area"]
        covariates, own = given.get("covariates", {}), stated.get("covariates", {})
        if isinstance(covariates, dict) and isinstance(own, dict):
            covariates = {"numeric": list(own)} | covariates
        return given | {"geography": {"levels": levels, "area": "area"}, "covariates": covariates}

    def _faults(self) -> Iterator[str]:
        yield from list(self._source_faults()) or [*super()._faults(), *self._name_faults()]

    def _source_faults(self) -> Iterator[str]:
        if self.census is not None:
            if self.census.welfare is None and (self.hybrid is None or self.survey is None):
                yield "Name `census.welfare`, or add [survey] and [hybrid] to regenerate welfare."
            if self.survey is not None and self.hybrid is None:
                yield "[survey] serves only to fit the model of [hybrid]. Add that table."
        if not (self.redraws_welfare or self.redraws_sample):
            yield "With sample.redraw = false, every replicate would be the same. Remove it."
        if self.geography.report is not None or self.indicators.by or self.indicators.functions:
            yield (
                "A study scores whole areas on the built-in indicators. Remove `geography.report`, "
                "`indicators.by` and `indicators.functions`."
            )
        for name, model in self.models.items():
            if model.needs.time is not None:
                yield f"models.{name}: a study has one period. Remove `time`."
            if model.needs.neighbours is not None:
                yield f"models.{name}: a study file has no boundaries. Remove `neighbours`."
            if model.benchmark is not None and model.benchmark.path is not None:
                yield f"models.{name}.benchmark: the figures come from each sample. Remove `path`."

    def _name_faults(self) -> Iterator[str]:
        levels = self.geography.levels
        if self.sample.psu is not None:
            self.geography.require_level(self.sample.psu, "sample.psu")
        for level in (self.hybrid and self.hybrid.effects) or ():
            self.geography.require_level(level, "hybrid.effects")
        used = [*levels, *self.number_columns, *self.category_columns]
        if taken := [n for n in used if n[0] == "_" or (n in levels and n in _RESULT_COLUMNS)]:
            yield f"{listed(taken)}: a reserved name. Give the column another in [columns]."
        for name in self.columns.keys() - used:
            yield f"columns.{name}: no level or covariate has this name. {suggestion(name, used)}"
        if self.population is not None:
            known = self.population.covariates
            for name in self.number_columns:
                if name not in known:
                    yield f"The population has no covariate {name!r}. {suggestion(name, known)}"
            for name in self.category_columns:
                if name not in levels:
                    yield f"The population has no category {name!r}. {suggestion(name, levels)}"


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

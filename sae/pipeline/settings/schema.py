"""The whole pipeline file, and the rules that tie its tables together."""

from collections.abc import Iterable
from typing import Any, Self

from pydantic import Field, model_validator

from sae.errors import suggestion
from sae.estimation.direct.design import DirectOptions
from sae.estimation.selection import SelectionOptions
from sae.pipeline.settings.area_rules import check_area_rules, with_implied_indicators
from sae.pipeline.settings.audit import AuditSettings, QualitySettings
from sae.pipeline.settings.base import Expression, FilePath, Name, Section
from sae.pipeline.settings.destinations import DeliverySettings, SdmxSettings
from sae.pipeline.settings.models import ModelSettings, UnitModelSettings
from sae.pipeline.settings.operations import RetentionSettings, RevisionSettings
from sae.pipeline.settings.places import GeographySettings
from sae.pipeline.settings.reporting import NameSettings, ReportSettings, check_report
from sae.pipeline.settings.side_files import BenchmarkSettings, NeighbourSettings
from sae.pipeline.settings.source_names import check_source_names
from sae.pipeline.settings.sources import (
    AuxiliarySettings,
    CensusSettings,
    ColumnSettings,
    CrosswalkSettings,
    DirectSettings,
    RecodeSettings,
    SurveySettings,
)
from sae.pipeline.settings.variables import CovariateSettings, IndicatorSettings

DIRECT = "direct"  # the model name of the direct estimates

# Levels and `by` columns stand beside these in the tables of results.
_RESERVED = (
    *("model", "level", "indicator", "line", "estimate", "mse", "cv", "lower", "upper"),
    *("n_sample", "population", "quality", "quality_reason", "n_survey", "n_census", "status"),
    *("split", "part", "effect", "variance", "standardised", "shrinkage", "cooks_distance"),
    *("direct", "direct_variance", "direct_lower", "direct_upper", "z", "is_inside", "is_used"),
    *("model_variance", "synthetic", "residual", "unadjusted", "target", "ratio", "difference"),
    *("n_psu", "design_effect", "effective_n", "bias_factor", "stratum", "rule"),
)


class Settings(Section):
    name: Name
    output: FilePath
    seed: int = 0
    survey: SurveySettings | None = None
    direct: DirectSettings | None = None
    census: CensusSettings
    geography: GeographySettings
    columns: dict[Name, Expression | ColumnSettings] = Field(default_factory=dict)
    recode: dict[Name, RecodeSettings] = Field(default_factory=dict)
    crosswalk: tuple[CrosswalkSettings, ...] = ()
    auxiliary: tuple[AuxiliarySettings, ...] = ()
    sql: FilePath | None = None
    covariates: CovariateSettings = CovariateSettings()
    selection: SelectionOptions = SelectionOptions()
    variances: DirectOptions = DirectOptions()
    indicators: IndicatorSettings
    models: dict[Name, ModelSettings] = Field(default_factory=dict)
    audit: AuditSettings = AuditSettings()
    quality: QualitySettings = QualitySettings()
    report: ReportSettings = ReportSettings()
    sdmx: SdmxSettings = SdmxSettings()
    revisions: RevisionSettings | None = None
    retention: RetentionSettings = RetentionSettings()
    delivery: DeliverySettings | None = None

    @property
    def unit_models(self) -> dict[str, UnitModelSettings]:
        models = self.models.items()
        return {name: model for name, model in models if isinstance(model, UnitModelSettings)}

    @property
    def neighbour_files(self) -> dict[str, NeighbourSettings]:
        given = {name: getattr(model, "neighbours", None) for name, model in self.models.items()}
        return {name: file for name, file in given.items() if isinstance(file, NeighbourSettings)}

    @property
    def benchmark_files(self) -> dict[str, BenchmarkSettings]:
        given = {name: model.benchmark for name, model in self.models.items()}
        return {name: file for name, file in given.items() if file is not None and file.path}

    @property
    def place_names(self) -> NameSettings | None:
        return self.report.names

    @property
    def text_columns(self) -> tuple[str, ...]:
        """The user's columns that hold categories, geography aside."""
        splits = [model.split for model in self.models.values() if model.split]
        named = (*self.covariates.categorical, *self.indicators.by, *splits)
        return _distinct(named, but=self.geography.levels)

    @property
    def numeric_columns(self) -> tuple[str, ...]:
        named = [*self.covariates.numeric, *self.indicators.line_columns, *self.option_columns]
        return _distinct(named, but=(*self.geography.levels, *self.text_columns))

    @property
    def option_columns(self) -> tuple[str, ...]:
        """The columns that unit-level models need beside their covariates."""
        return _distinct(name for m in self.unit_models.values() for name in m.columns().all)

    @property
    def survey_columns(self) -> tuple[str, ...]:
        """The user's columns that the survey must have; for the others, the census is enough."""
        named = [*self.indicators.by, *self.indicators.line_columns, *self.option_columns]
        for model in self.unit_models.values():
            named += [model.split] if model.split else []
            if not model.unit_context:
                named += self.covariates.names if model.covariates is None else model.covariates
                named += self.selection.force
        return tuple(name for name in (*self.text_columns, *self.numeric_columns) if name in named)

    @property
    def linked_levels(self) -> tuple[str, ...]:
        """The levels at which the survey's codes must be the census's."""
        geography = self.geography
        effects = [
            effect.level
            for model in self.unit_models.values()
            for effect in model.effect_levels(geography.hierarchy)
            if effect.must_link
        ]
        context = [*self.covariates.context, *(a.level for a in self.auxiliary if self.unit_models)]
        return geography.down_to(*geography.reported, *context, *effects)

    @property
    def used_levels(self) -> tuple[str, ...]:
        """The levels at which every unit needs a code, linked or not."""
        effects = [level for model in self.unit_models.values() for level in model.effects or ()]
        named = {*self.covariates.categorical, *self.option_columns} & {*self.geography.levels}
        return self.geography.down_to(*self.linked_levels, *effects, *named)

    @property
    def links_units(self) -> bool:
        """Whether some model keeps the sampled units' observed welfare."""
        has_ids = bool(self.survey and self.survey.id and self.census.id)
        is_wanted = any(model.method in ("eb", "hb") for model in self.unit_models.values())
        return is_wanted and (has_ids or not self.census.includes_survey)

    @model_validator(mode="before")
    @classmethod
    def _imply_indicators(cls, given: Any) -> Any:
        return with_implied_indicators(given) if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _has_one_source_of_welfare(self) -> Self:
        if (self.survey is None) == (self.direct is None):
            raise ValueError("Give either a [survey] table or a [direct] table.")
        for name, model in self.unit_models.items():
            if self.survey is None:
                raise ValueError(
                    f"models.{name}: {model.method} needs a [survey]. "
                    'With [direct], use method = "fay_herriot".'
                )
            if model.weighted and not self.survey.weight:
                raise ValueError(f"models.{name}: `weighted` needs `survey.weight`.")
            if model.needs_linked_units and not self.links_units:
                raise ValueError(
                    f"models.{name}: eb must find the sampled units in the census. Set `id` in "
                    "both [survey] and [census], or `includes_survey = false` if the census lists "
                    'only the others, or use method = "census_eb".'
                )
        if DIRECT in self.models:
            raise ValueError(f"The model name {DIRECT!r} is taken by the direct estimates.")
        return self

    @model_validator(mode="after")
    def _names_refer_to_something(self) -> Self:
        for level in self.covariates.context:
            self.geography.require_level(level, "covariates.context")
        for name, model in self.unit_models.items():
            for level in model.effects or ():
                self.geography.require_level(level, f"models.{name}.effects")
        known = (*self.geography.levels, *self.text_columns, *self.numeric_columns)
        for name in self.columns:
            if name not in known:
                raise ValueError(
                    f"columns.{name} defines a column that nothing uses. List it as a level or "
                    f"a covariate, or remove it. {suggestion(name, known)}"
                )
        return self

    @model_validator(mode="after")
    def _sources_name_what_exists(self) -> Self:
        check_source_names(self)
        return self

    @model_validator(mode="after")
    def _indicators_and_models_can_be_estimated(self) -> Self:
        check_area_rules(self)
        return self

    @model_validator(mode="after")
    def _report_shows_what_exists(self) -> Self:
        check_report(self)
        return self

    @model_validator(mode="after")
    def _names_do_not_clash(self) -> Self:
        levels, by = self.geography.levels, self.indicators.by
        rename = "Choose another name, and say in [columns] where it comes from."
        for name in (*levels, *by):
            if name.lower() in _RESERVED:
                raise ValueError(f"The results have a column {name!r} of their own. {rename}")
        for name in (*self.covariates.numeric, *self.indicators.line_columns):
            if name in (*levels, *self.text_columns):
                raise ValueError(f"{name!r} is used both as a number and as a code. {rename}")
        if len({*levels, *by}) < len(levels) + len(by):
            raise ValueError("`indicators.by` repeats a column or names a geography level.")
        seen: dict[str, str] = {}
        for name in (*levels, *self.text_columns, *self.numeric_columns):
            if name.startswith("_"):
                raise ValueError(f"{name!r}: a leading underscore marks our own columns. {rename}")
            if seen.setdefault(name.lower(), name) != name:
                raise ValueError(f"SQL cannot tell {name!r} from {seen[name.lower()]!r}. {rename}")
        return self


def _distinct(names: Iterable[str], but: tuple[str, ...] = ()) -> tuple[str, ...]:
    return tuple(name for name in dict.fromkeys(names) if name not in but)

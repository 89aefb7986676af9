"""The options of a unit-level model, as a pipeline file and the Python functions state them."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from sae.errors import SettingsError, listed, suggestion
from sae.estimation.targets import Geography

Method = Literal["census_eb", "eb", "ell", "hb"]
Transform = Literal[
    "none", "log", "log_shift", "box_cox", "box_cox_log", "dual", "ordered_quantile"
]
Fit = Literal["reml", "ml", "h3", "moments"]

WITH_PARAMETER = ("log_shift", "box_cox", "box_cox_log", "dual")
FITTED = "yhat"  # among the alpha model's regressors, the fitted value

_BOOTSTRAPPED = ("census_eb", "eb")
_FREQUENTIST = (*_BOOTSTRAPPED, "ell")
_METHODS_OF = {
    "heteroskedasticity": _FREQUENTIST,
    "simulations": _FREQUENTIST,
    "unit_context": _FREQUENTIST,
    "refit_transform": _BOOTSTRAPPED,
    "bootstrap": _BOOTSTRAPPED,
    "sample_in_census": ("census_eb",),
    "precision": (*_BOOTSTRAPPED, "hb"),
    "errors": ("ell",),
    "keep_effects": ("ell",),
    "draws": ("hb",),
    "interval": ("hb",),
    "subsample": ("hb",),
}


@dataclass(frozen=True)
class EffectLevel:
    level: str
    must_link: bool  # whether the survey's codes must be the census's


@dataclass(frozen=True)
class OptionColumns:
    """The columns that options name, which both the survey and the census must have."""

    regressors: tuple[str, ...]  # of the alpha model: numbers or categories
    positive: tuple[str, ...]  # precision weights
    categorical: tuple[str, ...]  # the split: a category or a geography level

    @property
    def all(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.regressors, *self.positive, *self.categorical)))


def parse_regressor(entry: str) -> tuple[str | None, int]:
    """Return the column of an alpha-model regressor, and the power of the fitted value in it.

    >>> parse_regressor("rooms"), parse_regressor("rooms * yhat^2"), parse_regressor("yhat")
    (('rooms', 0), ('rooms', 2), (None, 1))
    """
    column, _, factor = (text.strip() for text in entry.rpartition("*"))
    power = {FITTED: 1, f"{FITTED}^2": 2}.get(factor, 0)
    return (column or None, power) if power else (entry, 0)


class UnitOptions(BaseModel):
    """How a unit-level model is fitted, and how it predicts."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Method = "census_eb"
    transform: Transform = "log_shift"
    transform_parameter: Annotated[float, Field(allow_inf_nan=False)] | None = None
    transform_criterion: Literal["reml", "skewness"] = "reml"
    fit: Fit = "reml"
    weighted: bool | None = None  # if the survey has weights
    effects: Annotated[tuple[str, ...], Field(min_length=1, max_length=2)] | None = None
    unit_context: bool = False
    heteroskedasticity: tuple[str, ...] = ()
    precision: str | None = None
    split: str | None = None
    simulations: Annotated[int, Field(ge=2)] = 200
    replicates: Annotated[int, Field(ge=0)] = 200
    refit_transform: bool = False
    bootstrap: Literal["parametric", "wild"] = "parametric"
    sample_in_census: bool = False
    errors: Literal["normal", "empirical"] = "normal"
    keep_effects: bool = False
    draws: Annotated[int, Field(ge=20)] = 1000
    interval: Literal["hpd", "equal_tails"] = "hpd"
    subsample: Annotated[int, Field(ge=10)] | None = None

    @field_validator("effects", "heteroskedasticity", mode="before")
    @classmethod
    def _accept_one_name(cls, given: Any) -> Any:
        if isinstance(given, bool):
            raise ValueError('give a list of names, such as ["a", "b"]')
        return (given,) if isinstance(given, str) else given

    @model_validator(mode="after")
    def _refuse_what_does_not_apply(self) -> "UnitOptions":
        faults = [
            f"`{key}` applies to {listed(methods)}, not to {self.method}: remove it"
            for key, methods in _METHODS_OF.items()
            if self.method not in methods
            and getattr(self, key) != UnitOptions.model_fields[key].default
        ]
        faults += [message for is_broken, message in self._rules() if is_broken]
        if faults:
            raise ValueError("; ".join(faults))
        return self

    def _rules(self) -> list[tuple[object, str]]:
        is_two_fold = len(self.effects or ()) == 2
        is_fixed = self.transform_parameter is not None
        has_parameter = self.transform in WITH_PARAMETER
        is_chosen = has_parameter and not is_fixed
        return [
            (
                is_fixed and not has_parameter,
                f"the transform {self.transform!r} has no parameter: remove `transform_parameter`",
            ),
            (
                self.transform == "dual" and (self.transform_parameter or 0) < 0,
                "the dual transform's `transform_parameter` cannot be negative",
            ),
            (
                self.transform_criterion != "reml" and not is_chosen,
                "`transform_criterion` needs a transform whose parameter is chosen from the data",
            ),
            (
                self.refit_transform and not (is_chosen or self.transform == "ordered_quantile"),
                "`refit_transform` needs a transform that is chosen from the data",
            ),
            (is_two_fold and len(set(self.effects or ())) == 1, "`effects` names a level twice"),
            (
                is_two_fold and self.method not in _BOOTSTRAPPED,
                f"{self.method} takes one level of `effects`; census_eb and eb take two",
            ),
            (
                is_two_fold and self.fit == "h3",
                'two levels of `effects` need fit = "reml" or "ml"',
            ),
            (self.fit == "moments" and self.method != "ell", 'fit = "moments" applies to ell only'),
            (
                self.precision
                and self.method != "hb"
                and (self.heteroskedasticity or self.fit == "h3"),
                '`precision` cannot be combined with `heteroskedasticity` or fit = "h3"',
            ),
        ]

    @property
    def idle_keys(self) -> list[str]:
        """The stated keys that every model takes, but that do nothing under this method."""
        idle = {"ell": ("replicates",), "hb": ("fit", "weighted", "replicates")}
        return [key for key in idle.get(self.method, ()) if key in self.model_fields_set]

    @property
    def needs_linked_units(self) -> bool:
        """Whether the census must mark the sampled units. HB uses the marks if it has them."""
        return self.method == "eb"

    def columns(self) -> OptionColumns:
        regressors = (parse_regressor(entry)[0] for entry in self.heteroskedasticity)
        return OptionColumns(
            regressors=tuple(dict.fromkeys(name for name in regressors if name is not None)),
            positive=() if self.precision is None else (self.precision,),
            categorical=() if self.split is None else (self.split,),
        )

    def effect_levels(self, geography: Geography) -> tuple[EffectLevel, ...]:
        """Return the levels of the random effects, coarse to fine."""
        levels = self.effects or (geography.area,)
        for level in levels:
            if level not in geography.levels:
                raise SettingsError(
                    f"`effects` names {level!r}, which is not a geography level. "
                    + suggestion(level, geography.levels)
                )
        must_link = self.method != "ell" or self.keep_effects
        return tuple(EffectLevel(name, must_link) for name in geography.levels if name in levels)

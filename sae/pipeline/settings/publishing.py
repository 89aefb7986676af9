"""The tables that say how a run is judged, shown, delivered and kept."""

from typing import Annotated, Self

from pydantic import Field, StringConstraints, field_validator, model_validator

from sae.readers.options import ReadOptions
from sae.toml_files import FilePath, Name, Secret, Section

Reason = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class AuditSettings(Section):
    max_missing: float = Field(default=0.05, ge=0, lt=1)
    suites: tuple[FilePath, ...] = ()
    waivers: dict[Name, Reason] = Field(default_factory=dict)  # by "check" or "check:subject"


class QualitySettings(Section):
    caution_cv: float = Field(default=0.166, gt=0)
    suppress_cv: float = Field(default=0.333, gt=0)
    small_error: float = Field(default=0.01, ge=0, lt=1)
    min_population: float = Field(default=0, ge=0)
    min_sample: int = Field(default=3, ge=0)

    @model_validator(mode="after")
    def _bands_are_in_order(self) -> Self:
        if self.caution_cv > self.suppress_cv:
            raise ValueError(
                f"`caution_cv` ({self.caution_cv:g}) is above `suppress_cv` "
                f"({self.suppress_cv:g}). Both are fractions, such as 0.166 and 0.333."
            )
        return self


class ConfidentialitySettings(Section):
    """What must not follow from a release, however reliable it is."""

    enabled: bool = True
    min_households: int = Field(default=3, ge=2, le=1000)
    min_poor: int = Field(default=3, ge=2, le=1000)
    min_count: int = Field(default=3, ge=0, le=1000)
    max_share: float = Field(default=0.75, gt=0, le=1)
    max_sampled_share: float = Field(default=0.5, ge=0, lt=1)
    max_direct_weight: float = Field(default=0.9, gt=0, lt=1)
    close_lines: float = Field(default=0.1, ge=0, le=1)


class ReleaseSettings(Section):
    """What leaves the office. Without a list, everything does."""

    models: tuple[Name, ...] | None = None
    indicators: tuple[Name, ...] | None = None
    error_digits: int | None = Field(default=None, ge=1, le=15)

    @field_validator("models", "indicators")
    @classmethod
    def _names_some(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names == ():
            raise ValueError("the list is empty. Name at least one, or remove the key for all.")
        return names


class NameSettings(ReadOptions):
    """Where the places' names are. Without `path`, they are attributes of the boundaries."""

    path: FilePath | None = None
    dictionary: FilePath | None = None
    columns: dict[Name, Name] = Field(min_length=1)  # by level, the column of names
    codes: dict[Name, Name] = Field(default_factory=dict)  # by level, the column of codes


class ReportSettings(Section):
    title: Name | None = None
    model: Name | None = None
    indicator: Name | None = None
    line: Name | None = None
    maps: tuple[Name, ...] = ()
    names: NameSettings | None = None
    language: Name = "en"
    catalogue: FilePath | None = None

    @model_validator(mode="after")
    def _has_words(self) -> Self:
        if self.language != "en" or self.catalogue:
            from sae.report.language import Language

            Language(self.language, self.catalogue)
        return self


class SdmxSettings(Section):
    agency: str = Field(
        default="SAE", pattern=r"^[A-Za-z][A-Za-z0-9_-]*(\.[A-Za-z][A-Za-z0-9_-]*)*$"
    )
    period: str | None = Field(default=None, pattern=r"^[0-9]{4}(-(S[12]|Q[1-4]|0[1-9]|1[0-2]))?$")
    version: str | None = Field(default=None, pattern=r"^(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*)){1,2}$")


class DeliverySettings(Section):
    postgres: Secret | None = None
    sqlite: FilePath | None = None
    table: str = Field(default="estimates", pattern=r"^([^.]{1,63}\.)?[^.]{1,58}$")

    @model_validator(mode="after")
    def _names_a_database(self) -> Self:
        if self.postgres is None and self.sqlite is None:
            raise ValueError("Give `postgres` (an address) or `sqlite` (a file).")
        if self.sqlite is not None and "." in self.table:
            raise ValueError("SQLite has no schemas. Take the dot out of `table`.")
        return self


class RetentionSettings(Section):
    """Which old runs stay. With neither key, all do."""

    runs: int | None = Field(default=None, ge=1)
    days: int | None = Field(default=None, ge=1, le=100_000)


class RevisionSettings(Section):
    """How far estimates may move from the published run's."""

    max_errors: float = Field(default=2.0, ge=0, allow_inf_nan=False)
    max_share: float = Field(default=0.0, ge=0, lt=1)
    accept_from: Name | None = None

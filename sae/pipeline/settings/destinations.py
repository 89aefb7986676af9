"""The `[sdmx]` and `[delivery]` tables."""

from typing import Self

from pydantic import Field, model_validator

from sae.pipeline.settings.base import FilePath, Secret, Section


class SdmxSettings(Section):
    agency: str = Field(
        default="SAE", pattern=r"^[A-Za-z][A-Za-z0-9_-]*(\.[A-Za-z][A-Za-z0-9_-]*)*$"
    )
    period: str | None = Field(default=None, pattern=r"^\d{4}(-(S[12]|Q[1-4]|0[1-9]|1[0-2]))?$")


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

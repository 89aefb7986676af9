"""The keys that settle how a file is read. Whatever is left out is detected."""

import codecs
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    PositiveInt,
    model_validator,
)

from sae.toml_files import FilePath

Format = Literal[
    "csv",
    "fixed_width",
    "cspro",
    "parquet",
    "stata",
    "spss",
    "spss_portable",
    "sas",
    "sas_transport",
    "spreadsheet",
    "r",
    "duckdb",
    "sqlite",
    "dbase",
]


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding; try 'utf-8' or 'cp1252'") from None
    return codecs.lookup(name).name


Encoding = Annotated[str, AfterValidator(_known_encoding)]


class FixedField(BaseModel):
    """Where a column stands in a fixed-width line. The first character is at 1."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    start: PositiveInt
    width: PositiveInt
    decimals: int = Field(default=0, ge=0)


class ReadOptions(BaseModel):
    """How to read one source."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Format | None = None
    member: str | None = None
    encoding: Encoding | None = None
    delimiter: str | None = Field(default=None, pattern=r"^[\t !#-~]$")
    decimal: Literal[".", ","] | None = None
    thousands: Literal[".", ",", " ", "'", ""] | None = None
    header_row: PositiveInt | None = None
    sheet: str | PositiveInt | None = None
    table: str | None = None
    layout: dict[str, FixedField] | None = None
    dictionary: Path | None = None
    record: str | None = None
    missing: dict[str, list[int | FiniteFloat | str]] = {}
    missing_text: list[str] | None = None

    @model_validator(mode="after")
    def _consistent_reading(self) -> Self:
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError("decimal and thousands must differ")
        if self.layout is not None and self.dictionary is not None:
            raise ValueError("give either layout or dictionary, not both")
        return self


class SourceSettings(ReadOptions):
    """A file, or a pattern of files, and how to read it."""

    path: FilePath
    dictionary: FilePath | None = None

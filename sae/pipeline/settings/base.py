"""What every table of the pipeline file has in common."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    ValidationInfo,
)
from pydantic_core import CoreSchema, core_schema

from sae.errors import SettingsError
from sae.pipeline.settings.environment import expanded, remember_passwords, without_passwords


class Section(BaseModel):
    """A table of the pipeline file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Secret:
    """An address that may hold a password or environment variables. It prints masked.

    Variables are filled in on use, so only whoever connects needs them.
    """

    def __init__(self, written: str) -> None:
        self._written = written

    def reveal(self) -> str:
        try:
            address = expanded(self._written)
        except ValueError as error:
            raise SettingsError(f"{self}: {error}") from None
        remember_passwords(address)
        return address

    def __repr__(self) -> str:
        return without_passwords(self._written)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(
            cls,
            core_schema.str_schema(min_length=1),
            serialization=core_schema.plain_serializer_function_ser_schema(repr),
        )


def _with_variables(value: object) -> object:
    return expanded(value) if isinstance(value, str) else value


def _beside_pipeline_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / path.expanduser()


FilePath = Annotated[Path, BeforeValidator(_with_variables), AfterValidator(_beside_pipeline_file)]
Name = Annotated[str, Field(min_length=1)]
Expression = Annotated[str, Field(min_length=1)]  # a column's name, or DuckDB SQL over columns

"""What every table of the pipeline file has in common."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class Section(BaseModel):
    """A table of the pipeline file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def _beside_pipeline_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / path.expanduser()


FilePath = Annotated[Path, AfterValidator(_beside_pipeline_file)]
Name = Annotated[str, Field(min_length=1)]
Expression = Annotated[str, Field(min_length=1)]  # a column's name, or DuckDB SQL over columns

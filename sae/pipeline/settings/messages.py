"""Turns pydantic's findings into sentences about the pipeline file."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sae.errors import suggestion


def describe(error: ValidationError, root: type[BaseModel], document: dict[str, Any]) -> str:
    """Return one line per fault, each with its key."""
    lines = [_describe_fault(fault, root, document) for fault in error.errors()]
    return "\n".join(f"  {line}" for line in dict.fromkeys(lines))


def _describe_fault(fault: ErrorDetails, root: type[BaseModel], document: dict[str, Any]) -> str:
    place = fault["loc"]
    if fault["type"] == "missing":
        return f"{_dotted(place[:-1], document, place[-1])}: this key is required."
    key = _dotted(place, document)
    if fault["type"] == "extra_forbidden":
        return f"{key}: unknown key. {suggestion(str(place[-1]), _keys_at(root, place[:-1]))}"
    message = fault["msg"].removeprefix("Value error, ").replace("a valid tuple", "a list")
    if fault["type"] != "value_error" and not isinstance(fault["input"], dict):
        message = f"{message}, not {fault['input']!r}."
    return f"{key}: {message}" if key else message


def _dotted(place: tuple[str | int, ...], document: Any, *more: str | int) -> str:
    """Spell a place as the file does, without the steps that pydantic adds for unions."""
    keys = []
    for step in place:
        if isinstance(document, dict) and step in document:
            keys.append(str(step))
        elif isinstance(document, list) and isinstance(step, int):
            keys[-1] += f"[{step + 1}]"
        else:
            continue
        document = document[step]
    return ".".join([*keys, *map(str, more)])


def _keys_at(root: type[BaseModel], place: tuple[str | int, ...]) -> list[str]:
    models = [root]
    for step in place:
        fields = [model.model_fields[str(step)] for model in models if step in model.model_fields]
        models = [found for field in fields for found in _models_in(field.annotation)] or models
    return [field.alias or key for model in models for key, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)

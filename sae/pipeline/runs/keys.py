"""The key of a stage: a hash of everything that its result can depend on."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from sae.pipeline.runs.files import digest_of
from sae.pipeline.runs.inputs import Inputs
from sae.pipeline.runs.manifest import InputFile
from sae.pipeline.runs.software import software_digest
from sae.pipeline.settings.schema import Settings
from sae.pipeline.stages import NEVER_REUSED, STAGES

# SQL whose result can change while its text stays the same.
_LOOKS_OUTSIDE = re.compile(
    r"\b(read_\w+|\w+_scan|glob|now|today|get_current_\w+|random|uuid\w*|gen_random_uuid|age)\s*\("
    r"|\b(current_(date|time|timestamp|localtime\w*)|localtime\w*|attach|tablesample)\b"
    r"|\busing\s+sample\b|\b(from|join)\s+['\"]?[\w./\\:*~ -]*?\.(csv|tsv|parquet|json|gz|duckdb)"
    r"|(?<!distinct )\b(from|join)\s+'"
    r"|\{%[-+]?\s*(include|import|from|extends)\s(?![^%]*\.sql['\"])",
    re.IGNORECASE,
)


def _looks_outside(file: InputFile) -> bool:
    return bool(_LOOKS_OUTSIDE.search(Path(file.path).read_text("utf-8", errors="replace")))


class WatchedSettings:
    """Stands in for the settings, and notes which of them a stage reads."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._names: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._names.add(name)
        return getattr(self._settings, name)

    def take_names(self) -> list[str]:
        """Return the names read since the last call."""
        names, self._names = self._names, set()
        return sorted(names)


class Keys:
    """Each key includes the one before, so a change redoes every later stage as well."""

    def __init__(self, settings: Settings, inputs: Inputs) -> None:
        self._settings = settings
        self._inputs = inputs
        self._digests: dict[str, str] = {}
        users_sql = [file for file in inputs.records if file.setting.split(".")[-1] == "sql"]
        self.first = digest_of([software_digest(), *map(str, users_sql)])
        self._never = set(NEVER_REUSED)
        if any(map(_looks_outside, users_sql)):
            self._never.update(STAGES)
        if any(_looks_outside(file) for file in inputs.records if file.setting == "audit.suites"):
            self._never.add("audit_inputs")
        if _LOOKS_OUTSIDE.search(settings.model_dump_json()):
            self._never.add("harmonise")
        if settings.indicators.functions:  # which may import or read anything
            self._never.add("direct")

    def after(self, previous: str | None, stage: str, names: Iterable[str]) -> str | None:
        """Return the key of a stage that reads these settings, or None if it cannot have one."""
        if previous is None or stage in self._never:
            return None
        return digest_of([previous, stage, *map(self._digest, names)])

    def _digest(self, name: str) -> str:
        if name not in self._digests:
            value = getattr(self._settings, name, None)
            if callable(value):  # a method may read any setting
                value = self._settings
            parts: list[str | bytes] = [name, to_json(value, fallback=repr)]
            self._digests[name] = digest_of([*parts, *self._inputs.named_in(value)])
        return self._digests[name]

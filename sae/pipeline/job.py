"""What a stage is given to work with."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from sae.estimation.execution import Execution
from sae.estimation.results import Note
from sae.pipeline.settings.schema import Settings
from sae.pipeline.warehouse.connection import Warehouse

log = logging.getLogger("sae")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Job:
    """A run in progress."""

    settings: Settings
    pipeline_file: Path
    folder: Path
    scratch: Path  # inside the output folder, since it may hold microdata; removed at the end
    warehouse: Warehouse
    execution: Execution
    _remembered: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def run_id(self) -> str:
        """For the stages that are never reused: any other would keep an earlier run's id."""
        return self.folder.name

    def note(self, note: Note, model: str | None = None) -> None:
        """Tell the user, and keep the remark in `audit.checks`."""
        is_warning = note.severity == "warning"
        message = f"{model}: {note.message}" if model else note.message
        log.log(logging.WARNING if is_warning else logging.INFO, "%s", message)
        self.warehouse.connection.execute(
            "insert into audit.checks (stage, name, model, severity, passed, detail) "
            "values (?, ?, ?, ?, ?, ?)",
            [self.warehouse.stage, note.name, model, note.severity, not is_warning, note.message],
        )

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Share a value between stages. It must be derivable from the warehouse alone."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        value: Value = self._remembered[key]
        return value

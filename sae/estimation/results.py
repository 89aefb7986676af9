"""What every estimator returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from sae.errors import SaeWarning


@dataclass(frozen=True)
class Note:
    """Something the user must be told about a result. It names places, never households."""

    name: str
    message: str
    severity: Literal["warning", "info"] = "warning"


@dataclass(frozen=True)
class Result:
    """Estimates with their errors, and the tables that describe the model behind them.

    Attributes
    ----------
    estimates
        One row per domain, indicator and line: ``level``, the geography levels and ``by``
        columns (null where the row covers all), ``indicator``, ``line``, ``estimate``, ``mse``,
        ``cv``, ``lower``, ``upper``, ``n_sample`` and ``population``.
    tables
        ``coefficients``, ``parameters`` and the method's diagnostics, by name.
    notes
        Warnings and remarks.
    """

    estimates: pd.DataFrame
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    @property
    def coefficients(self) -> pd.DataFrame:
        return self.tables["coefficients"]

    @property
    def parameters(self) -> pd.DataFrame:
        return self.tables["parameters"]

    def announced(self) -> "Result":
        """Raise each warning among the notes as a `SaeWarning`, at a public function's caller."""
        for note in self.notes:
            if note.severity == "warning":
                warnings.warn(note.message, SaeWarning, stacklevel=3)
        return self

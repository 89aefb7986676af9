"""What every estimator returns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import pandas as pd

from sae.errors import SaeWarning, listed

if TYPE_CHECKING:
    from sae.report.charts.figure import Figures


@dataclass(frozen=True)
class Note:
    """Something the user must be told about a result. It names places, never households."""

    name: str
    message: str
    severity: Literal["warning", "info"] = "warning"


def idle_keys_note(keys: Sequence[str], method: str) -> Note:
    quoted = listed(f"`{key}`" for key in keys)
    return Note("keys_without_effect", f"Without effect on the method {method}: {quoted}.", "info")


@dataclass(frozen=True, repr=False)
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

    def summary(self) -> str:
        """Return the estimates in brief, the fit and the notes, as text."""
        from sae.report.charts.model_summary import as_text, digest

        return as_text(digest(self.estimates, self.tables), self._remarks())

    def plots(self, *, direct: "Result | None" = None) -> "Figures":
        """Return the report's charts of this model, by name.

        Parameters
        ----------
        direct
            Direct estimates of the same places, to compare the model with.
        """
        from sae.report.charts.model_summary import result_figures

        return result_figures(self.estimates, self.tables, direct.estimates if direct else None)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from sae.report.charts.model_summary import as_html, digest

        return as_html(digest(self.estimates, self.tables), self._remarks())

    def _remarks(self) -> list[str]:
        return [f"{note.severity.capitalize()}: {note.message}" for note in self.notes]

    def announced(self) -> "Result":
        """Raise each warning among the notes as a `SaeWarning`, at a public function's caller."""
        for note in self.notes:
            if note.severity == "warning":
                warnings.warn(note.message, SaeWarning, stacklevel=3)
        return self

"""A fitted unit-level model: one fit per value of the split."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sae.errors import ModelError
from sae.estimation.data.arrays import Ints
from sae.estimation.data.grouping import label_rows
from sae.estimation.data.inputs import Survey
from sae.estimation.execution import single_threaded_blas
from sae.estimation.nested_error.fit import diagnostics
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.options import UnitOptions
from sae.estimation.results import Note
from sae.estimation.targets import Geography


@dataclass(frozen=True)
class FittedModel:
    survey: Survey
    options: UnitOptions
    geography: Geography
    fits: Mapping[str | None, Fit]
    notes: tuple[Note, ...]

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return _LazyTables(self)


class _LazyTables(Mapping[str, pd.DataFrame]):
    """Builds each table when it is first asked for."""

    def __init__(self, model: FittedModel) -> None:
        self._fits, self._geography = model.fits, model.geography
        self._builders = diagnostics.TABLES | (
            diagnostics.HB_TABLES if model.options.method == "hb" else {}
        )
        self._built: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._built:
            build = self._builders[name]
            with single_threaded_blas():
                tables = {split: build(fit, self._geography) for split, fit in self._fits.items()}
            self._built[name] = stack_by_split(tables)
        return self._built[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._builders)

    def __len__(self) -> int:
        return len(self._builders)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


def stack_by_split(tables: Mapping[str | None, pd.DataFrame]) -> pd.DataFrame:
    stacked = pd.concat(tables.values(), ignore_index=True)
    splits = pd.array(list(tables), dtype="str").repeat([len(table) for table in tables.values()])
    stacked.insert(0, "split", splits)
    return stacked


def split_rows(
    survey: Survey, options: UnitOptions, geography: Geography
) -> dict[str | None, Ints]:
    """Return the survey's rows for each value of the split; a place goes by its whole path."""
    if options.split is None:
        return {None: np.arange(len(survey.welfare))}
    group, keys = label_rows(survey.units, geography.identifying(options.split))
    return {"/".join(key): np.flatnonzero(group == index) for index, key in enumerate(keys)}


def _where(options: UnitOptions, split: str | None) -> str:
    return "" if split is None else f"For {options.split} = {split}: "


def placed(notes: Sequence[Note], options: UnitOptions, split: str | None) -> list[Note]:
    return [replace(note, message=_where(options, split) + note.message) for note in notes]


@contextmanager
def working_on(options: UnitOptions, split: str | None) -> Iterator[None]:
    """Make any failure of the model name its split."""
    try:
        with single_threaded_blas():
            yield
    except ModelError as error:
        raise ModelError(_where(options, split) + str(error)) from None
    except np.linalg.LinAlgError as error:
        raise ModelError(
            f"{_where(options, split)}The model's equations cannot be solved. Drop covariates "
            "that nearly repeat others, or that nearly give welfare."
        ) from error

"""How each family of models reads the warehouse and what it leaves there."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Protocol

import pandas as pd

from sae.errors import SaeError
from sae.estimation.results import Note
from sae.pipeline.job import Job

DIRECT_SETTINGS = ("survey", "geography", "columns", "indicators", "variances", "seed")
# One list for all the models' stages: in a resumed run, any of them may be the first to need
# what they share through `Job.once`.
MODEL_SETTINGS = (
    *DIRECT_SETTINGS,
    *("census", "covariates", "selection", "models", "unit_models"),
    *("text_columns", "linked_levels", "links_units"),
)


class Method(Protocol):
    """A module of this package. Each step may assume only that earlier steps' tables exist."""

    def select(self, job: Job, name: str) -> None: ...
    def fit(self, job: Job, name: str) -> None: ...
    def predict(self, job: Job, name: str) -> None: ...


def for_each_model(job: Job, step: str) -> None:
    for name in job.settings.models:
        family = "unit" if name in job.settings.unit_models else "area"
        method: Method = import_module(f"{__name__}.{family}")
        with blaming(name):
            getattr(method, step)(job, name)


@contextmanager
def blaming(model: str) -> Iterator[None]:
    try:
        yield
    except SaeError as error:
        raise type(error)(f"Model {model!r}: {error}") from error


def record(
    job: Job, model: str, tables: Mapping[str, pd.DataFrame], notes: Iterable[Note] = ()
) -> None:
    """Append a model's tables to those of the schema `model`, and its notes to the audit."""
    for name, table in tables.items():
        labelled = table.copy(deep=False)
        labelled.insert(0, "model", pd.array([model] * len(table), dtype="str"))
        job.warehouse.store(f"model.{name}", labelled)
    for note in notes:
        job.note(note, model)

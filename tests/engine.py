"""Takes a unit-level method through its steps, on inputs that a test or a benchmark has built."""

from collections import defaultdict
from types import SimpleNamespace

from pydantic import TypeAdapter

from sae.estimation.data.terms import Number
from sae.estimation.execution import Execution
from sae.estimation.registry import AnyMethod
from sae.estimation.selection import SelectionOptions
from sae.estimation.targets import Targets


def method(length=None, **keys):
    """Return a method. `length` is its number of replicates, simulations and draws."""
    found = TypeAdapter(AnyMethod).validate_python(keys)
    names = ("replicates", "simulations", "draws")
    counts = [key for key in names if length is not None and found.takes(key)]
    return found.model_copy(update=dict.fromkeys(counts, length))


class Fitted:
    def __init__(self, method, survey, covariates, geography):
        self.method = method
        self.task = SimpleNamespace(
            name="main",
            seed=0,
            survey=survey,
            targets=Targets(geography, (), ()),
            selection=SelectionOptions(method="none"),
        )
        step = method.fit_model(self.task, defaultdict(lambda: list(map(Number, covariates))))
        self.fits, self.tables, self.notes = step.value, step.tables, step.notes

    def predict(self, census, targets, seed=0, execution=None):
        given = {"census": census, "targets": targets, "seed": seed}
        task = SimpleNamespace(**vars(self.task) | given, execution=execution or Execution(1))
        return self.method.predict(task, self.fits)

"""A whole method in one file: least squares of each person's indicator, applied to the census."""

import numpy as np
import pandas as pd

from sae.estimation.data.domains import Domains
from sae.estimation.data.grouping import Adder
from sae.estimation.data.inputs import COUNT, PLACE, SIZE
from sae.estimation.data.terms import INTERCEPT, design_matrix
from sae.estimation.indicators.measures import line_values, unit_values
from sae.estimation.registry import Method, Step, register
from sae.estimation.results import Result


@register
class LeastSquares(Method):
    title = "Least squares"

    method: str = "least_squares"
    relative_error: float = 0.1

    def conflicts(self, targets):
        if not all(indicator.is_additive for indicator in targets.indicators):
            yield "least_squares estimates only means and totals."

    def fit_model(self, task, selected):
        survey, indicators = task.survey, task.targets.indicators
        y = [unit_values(i, survey.welfare, line_values(i.line, survey.units)) for i in indicators]
        slopes = np.linalg.lstsq(design_matrix(survey.units, selected), np.transpose(y))[0]
        names = [INTERCEPT, *(term.name for term in selected)]
        table = pd.DataFrame({"term": names, "estimate": slopes[:, 0]})
        return Step((selected, slopes), {"coefficients": table})

    def predict(self, task, fitted):
        (terms, slopes), census = fitted, task.census
        domains = Domains(census, task.targets)
        columns = [PLACE, SIZE, COUNT, *domains.by, *(c for term in terms for c in term.columns)]
        ids, sums = [], []
        for batch in (batch for part in census.parts for batch in part.batches(columns)):
            persons = batch[SIZE] * batch[COUNT]
            x = [persons, *(persons * term.values(batch, census.categories) for term in terms)]
            add = Adder(domains.ids(batch[PLACE], domains.classes(batch, len(persons))))
            ids.append(add.ids)
            sums.append(add(np.transpose(x)))
        add = Adder(np.concatenate(ids)[None])
        totals = add(np.concatenate(sums))
        means = totals @ slopes / totals[:, :1]
        values = np.full((*means.shape, 4), np.nan)
        for at, indicator in enumerate(task.targets.indicators):
            scale = totals[:, 0] if indicator.kind == "n_poor" else 1
            values[:, at, 0] = scale * means[:, at]
        values[:, :, 1] = (self.relative_error * values[:, :, 0]) ** 2
        return Result(domains.estimates(add.ids, values, totals[:, 0], task.survey))

    def describe(self, facts):
        yield f"The model {facts.name} is a regression of each indicator, without area effects."

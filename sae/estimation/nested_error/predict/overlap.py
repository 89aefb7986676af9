"""Corrects the CensusEB bootstrap for the sampled units being census units too.

The usual bootstrap gives the census errors of its own. But the sampled units' errors are part of
the true value, and the estimate has learnt from them. Which census rows they are does not matter
to a sum, so the survey's own rows stand in for them.
"""

from collections.abc import Sequence

import numpy as np

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.grouping import Adder
from sae.estimation.data.inputs import Survey
from sae.estimation.indicators.definitions import Indicator
from sae.estimation.indicators.measures import line_values, unit_values
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.model.moments import Welfare
from sae.estimation.nested_error.predict.additive import Totals
from sae.estimation.nested_error.predict.bootstrap import Resample


class Overlap:
    """`ids` are the (groupings, survey rows) domains, -1 for rows outside the census."""

    def __init__(
        self, fit: Fit, survey: Survey, ids: Ints, indicators: Sequence[Indicator]
    ) -> None:
        rows = fit.sample.rows
        self._transform, self._indicators = fit.transform, indicators
        self._add, self._size = Adder(ids[:, rows]), survey.size[rows, None]
        columns = {i.line.column for i in indicators if i.line and i.line.column}
        self._lines = {name: survey.units[name].to_numpy(float)[rows] for name in columns}

    def __call__(self, resample: Resample) -> Floats:
        """Return the sampled units' (domains, indicators, 2, replicates) surprise and variance."""
        law = Welfare(self._transform, resample.errors, resample.mean, np.sqrt(resample.variance))
        means, variances = law.moments(self._indicators, self._lines, with_variance=True)
        welfare, found = self._transform.inverse(resample.y), []
        for indicator, mean, variance in zip(self._indicators, means, variances, strict=True):
            surprise = (
                unit_values(indicator, welfare, line_values(indicator.line, self._lines)) - mean
            )
            found.append(
                [self._add(surprise.T * self._size), self._add(variance.T * self._size**2)]
            )
        return np.array(found).transpose(2, 0, 1, 3)

    def totals(self, chunks: Sequence[Floats]) -> Totals:
        """Return what is to be taken off the bootstrap's totals."""
        values = np.concatenate(chunks, axis=3)
        values = values.reshape(*values.shape[:2], -1)
        return Totals(self._add.ids, np.insert(values, 0, 0.0, axis=2))

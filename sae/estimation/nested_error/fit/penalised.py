"""The fit beyond the textbook's: ridge, a model of the variance, censoring and bounded influence.

The mean, the variance and the transformation are fitted in turn, each given the others. Errors come
from draws of all parameters given the sample, because a bootstrap would have to repeat all that.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import log_ndtr, ndtri

from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.inputs import Survey
from sae.estimation.data.terms import Term
from sae.estimation.nested_error.fit.alpha import Regressors
from sae.estimation.nested_error.fit.fitting import (
    Fit,
    Solution,
    check_identified,
    check_inexact,
    check_size,
    unlinking,
)
from sae.estimation.nested_error.fit.gls import Components, Gls
from sae.estimation.nested_error.fit.likelihood import Likelihood
from sae.estimation.nested_error.fit.mixed import UNPENALISED, MixedModel
from sae.estimation.nested_error.fit.ridge import N_STRONG, block_of, blocks_of, scaled_basis
from sae.estimation.nested_error.fit.sample import Basis, Sample, build_sample
from sae.estimation.nested_error.fit.transform_search import Choice, choose_transform
from sae.estimation.nested_error.model.calibrated import Calibrated, at_floor
from sae.estimation.nested_error.model.effects import NestedEffects
from sae.estimation.nested_error.model.errors import LogLinearVariance
from sae.estimation.nested_error.model.parameters import Parameters, concatenate
from sae.estimation.nested_error.options import SURVEY_PSU, NestedErrorOptions
from sae.estimation.targets import Geography

TOLERANCE = 0.01
_ROUNDS = 3
_HUBER = 2.0  # standard deviations, beyond which a residual counts no further
_LARGEST_RATIO = 12.0  # of a squared residual to its variance
_LARGEST_LEVERAGE = 0.8
_VARIANCE_SETS = 20


class PenalisedFit(Fit):
    @classmethod
    def of(
        cls,
        survey: Survey,
        rows: Ints,
        terms: Sequence[Term],
        options: NestedErrorOptions,
        geography: Geography,
        forced: Sequence[Term] = (),
    ) -> "PenalisedFit":
        """Under ridge, only the `forced` terms go without a penalty."""
        basis_of = partial(scaled_basis, terms=terms) if options.ridge else None
        sample = build_sample(survey, rows, terms, options, geography, basis_of)
        return cls(sample, options, forced if options.ridge else terms)

    def __init__(self, sample: Sample, options: NestedErrorOptions, forced: Sequence[Term]) -> None:
        self.sample, self.options, self.alpha = sample, options, None
        # A forced term that the others determine, such as a last category, needs its penalty.
        held = [0, *(at for at, term in enumerate(sample.terms, 1) if term in forced)]
        forced = [sample.terms[held[at] - 1] for at in Basis.of(sample.x[:, held]).columns[1:]]
        self._blocks, self._block_names = blocks_of(sample.terms, forced)
        free = replace(sample, basis=Basis.of(sample.x[:, self._blocks == UNPENALISED]))
        check_size(free)
        check_identified(free)
        own = [
            at
            for at, term in enumerate(sample.terms, 1)
            if block_of(term) == 0 or options.unit_context
        ]
        self._strong = [0, *own[:N_STRONG]]
        plain = replace(sample, basis=Basis.of(sample.x[:, self._strong[: 1 + len(sample.x) // 3]]))
        self.choice = choose_transform(plain, Likelihood(plain), sample.welfare, options)
        self._is_censored = at_floor(sample.welfare) & isinstance(self.transform, Calibrated)
        self.y = self.transform.forward(sample.welfare)
        if isinstance(self.transform, Calibrated):
            self.y[self._is_censored] = -_hazard(np.array(self.transform.threshold))
        else:
            check_inexact(plain, self.y[None])
        self._weights = sample.effective_weights
        self._information, self._log_variance = np.ones(len(self.y)), np.zeros(len(self.y))
        self._variance: MixedModel | None = None
        self._mean = self._fit_in_turn()
        self.solution = self._solution()

    def _fit_in_turn(self) -> MixedModel:
        sample, options = self.sample, self.options
        is_calibrated = isinstance(self.transform, Calibrated)
        rounds = _ROUNDS if is_calibrated or options.robust or options.error_variance else 1
        response, with_psus, start = self.y, self._log_variance, None
        for left in reversed(range(rounds)):
            self._precision = self._information * np.exp(-self._log_variance)
            self._mean = mean = MixedModel(
                sample.x,
                response,
                self._blocks,
                sample.nestings,
                precision=self._precision,
                weights=self._weights,
                adjust=self._adjust,
                tolerance=TOLERANCE,
                start=start,
            )
            start, doubt = mean.variances, sample.inner.spread(mean.doubts[-1])
            leverage = np.minimum(
                self._weights * self._precision * doubt / start.unit, _LARGEST_LEVERAGE
            )
            if left and options.error_variance:
                with_psus = self._fit_variance(
                    (self.y - mean.fitted) ** 2 / (1 - leverage), with_psus
                )
            if is_calibrated:
                self.choice = Choice(
                    Calibrated.of(sample.welfare, sample.persons, *self._of_rows())
                )
            if left:
                self._transform_again(
                    (mean.fitted - leverage * response) / (1 - leverage), doubt / (1 - leverage)
                )
                response = self._bounded(mean, with_psus) if options.robust else self.y
        self._response = response
        return mean

    def _bounded(self, mean: MixedModel, log_variance: Floats) -> Floats:
        """Return Huber's pseudo-observations."""
        limit, residual = (
            _HUBER * np.sqrt(mean.variances.unit * np.exp(log_variance)),
            self.y - mean.fitted,
        )
        bounded = np.clip(residual, -limit, limit) / np.mean(np.abs(residual) < limit)
        return np.where(self._is_censored, self.y, mean.fitted + bounded)

    @cached_property
    def _adjust(self) -> Floats:
        """Census means often drive the area's variance to zero, and the intervals with it."""
        return self._powers() * (self.options.fit == "adjusted_reml")

    def _powers(self) -> Floats:
        """Return 1 for the area and a half above it, but less where there are few groups."""
        linked, area = self.sample.linked_levels, self.sample.area_level
        last = linked.index(area) if area in linked else len(linked) - 1
        powers = [0.5 * (at <= last) + 0.5 * (at == last) for at in range(len(self.sample.keys))]
        return np.clip([(len(groups) - 2) / 4 for groups in self.sample.nestings], 0, powers)

    def _fit_variance(self, squares: Floats, previous: Floats) -> Floats:
        """Take a scoring step of a gamma regression, and return its fitted logarithms.

        The survey's PSUs have an effect in it only to keep their noise out of the areas' effects.
        """
        sample, wanted = self.sample, self.options.error_variance
        ratio = squares * self._information / self._mean.variances.unit / np.exp(previous)
        ratio, ones = np.minimum(ratio, _LARGEST_RATIO), np.ones(len(squares))
        x = sample.x[:, self._regressor_columns]
        self._variance_model = partial(
            MixedModel,
            x,
            previous + ratio / ratio.mean() - 1,
            np.append(UNPENALISED, np.zeros(x.shape[1] - 1, dtype=np.int64)),
            sample.nestings,
            precision=ones,
            weights=ones,
            tolerance=TOLERANCE,
            start=None if self._variance is None else self._variance.variances,
        )
        self._variance = model = self._variance_model(adjust=np.zeros(len(sample.keys)))
        self._log_variance = x @ model.coefficients
        if "places" in wanted:
            self._log_variance += self._linked(model.totals)
        return model.fitted

    @property
    def _regressor_columns(self) -> list[int]:
        return self._strong if "covariates" in self.options.error_variance else [0]

    def _linked(self, by_level: Sequence[Floats]) -> Floats:
        """Give each row the value of its finest group that the census has."""
        level = len(self.sample.linked_levels) - 1
        return self.sample.row_groups[level].spread(by_level[level])

    def _of_rows(self) -> tuple[Floats, Floats]:
        """Return the mean and deviation that each survey row would have as a census row."""
        mean = self._mean
        psus = mean.variances.effects[-1] if SURVEY_PSU in self.sample.keys else 0.0
        centre = self.sample.x @ mean.coefficients + self._linked(mean.totals)
        return centre, np.sqrt(self._error_variances() + psus + self._linked(mean.doubts))

    def _error_variances(self) -> Floats:
        return self._mean.variances.unit * np.exp(self._log_variance)

    def _transform_again(self, others: Floats, doubt: Floats) -> None:
        """Replace each censored unit by the normal observation that would tell the same.

        `others` is each row's mean as the other rows predict it, and `doubt` the variance of that.
        """
        if not isinstance(self.transform, Calibrated):
            return
        errors = self._error_variances()
        sd = np.sqrt(errors + doubt)
        score = (self.transform.threshold - others) / sd
        hazard = _hazard(score)
        learnt = np.clip(hazard * (hazard + score), 1e-6, 1)
        seen = self.transform.forward(self.sample.welfare)
        self.y = np.where(self._is_censored, others - sd * hazard / learnt, seen)
        self._information = np.where(self._is_censored, errors / (sd**2 / learnt - doubt), 1.0)

    def _solution(self) -> Solution:
        mean, sample = self._mean, self.sample
        components = Components(mean.variances.effects[:, None], np.array([mean.variances.unit]))
        unweighted = replace(sample, weights=np.ones(len(self.y)))
        gls = Gls(unweighted, components, 1 / (self._precision * self._weights)[None], mean.priors)
        converged = np.array([mean.converged])
        residuals = self.y - sample.x @ mean.coefficients
        return Solution(
            components, converged, self.point.unit, gls, mean.coefficients[None], residuals[None]
        )

    @property
    def regressors(self) -> Regressors | None:
        if self._variance is None:
            return None
        terms = (self.sample.terms[at - 1] for at in self._regressor_columns[1:])
        return Regressors(tuple((term, 0) for term in terms), np.empty(0))

    @property
    def information(self) -> Floats:
        return self._information

    @property
    def working_residuals(self) -> Floats:
        return self.solution.residuals + self._response - self.y

    @property
    def own_parameters(self) -> dict[str, float]:
        found = dict(
            zip((f"ridge:{n}" for n in self._block_names), self._mean.variances.ridge, strict=True)
        )
        if self._variance is not None and "places" in self.options.error_variance:
            names = (f"var_log_variance:{level}" for level in self.sample.linked_levels)
            found |= zip(names, self._variance.variances.effects, strict=False)
        return found | {
            n.replace("alpha:", "log_variance:"): v for n, v in super().own_parameters.items()
        }

    @cached_property
    def unit_variances(self) -> Floats:
        return self._error_variances()

    @cached_property
    def point(self) -> Parameters:
        found = self._with_variance(self._given(np.zeros((1, len(self._blocks))), None), None)
        if found.variance_effects is None:
            return found
        known = (
            replace(level, variance=0 * level.variance) for level in found.variance_effects.levels
        )
        return replace(found, variance_effects=NestedEffects(tuple(known)))

    def draw(self, n: int, generator: np.random.Generator) -> Parameters:
        """Draw the variances of the census's effects, then all coefficients given them.

        The penalties, the level of the errors' variance and the transformation stay as fitted.
        """
        mean, n_sets = self._mean, min(n, _VARIANCE_SETS)
        errors = mean.log_variance_errors(self._adjust)
        errors[len(self.sample.linked_levels) :] = 0
        scores = ndtri((np.arange(n_sets) + 0.5) / n_sets)
        scores = np.column_stack([generator.permutation(scores) for _ in errors])
        normals = np.array_split(generator.standard_normal((n, len(self._blocks))), n_sets)
        sets = zip(normals, mean.variances.effects * np.exp(errors * scores), strict=True)
        return self._with_variance(concatenate([self._given(*each) for each in sets]), generator)

    def _given(self, normals: Floats, variances: Floats | None) -> Parameters:
        coefficients, effects = self._mean.given(normals, variances)
        unit = LogLinearVariance(np.full(len(normals), self._mean.variances.unit))
        on_terms = coefficients @ self.sample.basis.to_design.T
        return unlinking(Parameters((self.transform,), on_terms, unit, effects), self.sample)

    def _with_variance(
        self, found: Parameters, generator: np.random.Generator | None
    ) -> Parameters:
        if self._variance is None:
            return found
        columns = self._regressor_columns
        shape = (len(found), len(columns))
        if generator is None:
            alpha, effects = self._variance.given(np.zeros(shape))
        else:  # an estimate of zero does not show that all places have the same spread
            doubting = self._variance_model(adjust=self._powers(), start=None)
            alpha, effects = doubting.given(generator.standard_normal(shape))
        # Under ridge the basis is diagonal, and without it triangular: either way, these suffice.
        to_design = self.sample.basis.to_design[np.ix_(columns, columns)]
        found = replace(found, unit=replace(found.unit, alpha=alpha @ to_design.T))
        if "places" not in self.options.error_variance:
            return found
        linked = effects.levels[: len(self.sample.linked_levels)]
        return replace(found, variance_effects=NestedEffects(linked))


def _hazard(score: Floats) -> Floats:
    """Return minus the mean of a standard normal, given that it is below the score."""
    return np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)

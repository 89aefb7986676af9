"""The posterior of Molina, Nandram and Rao (2014), drawn by the chain rule without MCMC.

The prior is 1 / var_unit, flat in the coefficients and in the intraclass correlation rho. Then
rho's posterior is the restricted likelihood, and the rest is inverse gamma and normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from sae.errors import ModelError
from sae.estimation.data.arrays import Floats
from sae.estimation.nested_error.fit.gls import Components, Gls
from sae.estimation.nested_error.fit.likelihood import Likelihood, Profile
from sae.estimation.nested_error.fit.sample import Sample
from sae.estimation.nested_error.model.parameters import Parameters, UnitVariance, concatenate
from sae.estimation.nested_error.model.transformations import Transformation

_EDGE = 1e-4  # rho lies this far inside (0, 1), which makes the posterior proper
_GRID = 200
_NEGLIGIBLE_DEVIANCE = 40.0
_CHUNK = 100


@dataclass(frozen=True)
class CrossValidation:
    residual: Floats
    cpo: Floats


class Posterior:
    def __init__(self, sample: Sample, likelihood: Likelihood, y: Floats) -> None:
        self._sample, self._y = sample, y
        self._freedom = likelihood.degrees_of_freedom
        if self._freedom < 4:
            raise ModelError("HB needs at least four more survey rows than coefficients.")
        sums = likelihood.sums(y[None]).take(np.zeros(_GRID, dtype=np.int64))
        low, high = _EDGE, 1 - _EDGE
        # Each pass narrows the grid to where the mass is, however large the survey.
        for _ in range(3):
            self.step = (high - low) / _GRID
            self.rho = low + self.step * (np.arange(_GRID) + 0.5)
            self._profile: Profile = likelihood.at(self._ratios[:, None], sums)
            deviance = self._profile.deviance
            held = self.rho[deviance < deviance.min() + _NEGLIGIBLE_DEVIANCE]
            low, high = max(held[0] - self.step, _EDGE), min(held[-1] + self.step, 1 - _EDGE)
        self.probability = softmax(-deviance / 2)

    @property
    def _ratios(self) -> Floats:
        return self.rho / (1 - self.rho)

    @property
    def _mean_var_unit(self) -> Floats:
        return self._profile.var_unit * self._freedom / (self._freedom - 2)

    def mean_components(self) -> Components:
        weighted = self.probability * self._mean_var_unit
        return Components(np.array([weighted @ self._ratios]), np.array([weighted.sum()]))

    def coefficient_moments(self) -> tuple[Floats, Floats]:
        """Return the posterior mean and covariance, on the sample's basis."""
        mean = self.probability @ self._profile.coefficients
        apart = self._profile.coefficients - mean
        weighted = self.probability * self._mean_var_unit
        within = np.tensordot(weighted, self._profile.unscaled_covariance, 1)
        return mean, within + (apart.T * self.probability) @ apart

    def draw(self, n: int, transform: Transformation, generator: np.random.Generator) -> Parameters:
        """Draw rho, then the unit variance, then the coefficients; the effects follow later."""
        sample, profile = self._sample, self._profile
        shares = (np.arange(n) + generator.random(n)) / n
        at = np.minimum(np.cumsum(self.probability).searchsorted(shares), _GRID - 1)
        at = generator.permutation(at)
        var_unit = profile.var_unit[at] * self._freedom / generator.chisquare(self._freedom, n)
        normals = generator.standard_normal((n, sample.x.shape[1])) * np.sqrt(var_unit)[:, None]
        roots = np.linalg.cholesky(profile.unscaled_covariance)
        mean_x = sample.inner.means(sample.x.T, sample.precision)
        mean_y = sample.inner.means(self._y, sample.precision)

        def laws(rows: slice) -> Parameters:
            unit = var_unit[rows]
            b = profile.coefficients[at[rows]] + np.matvec(roots[at[rows]], normals[rows])
            gls = Gls(sample, Components(unit * self._ratios[at[rows]], unit), self._relative)
            effects = gls.effects_of_means(mean_y - b @ mean_x)
            return Parameters(
                (transform,), b @ sample.basis.to_design.T, UnitVariance(unit), *effects
            )

        return concatenate([laws(slice(start, start + _CHUNK)) for start in range(0, n, _CHUNK)])

    @property
    def _relative(self) -> Floats:
        return 1 / self._sample.precision[None]

    def cross_validation(self) -> CrossValidation:
        """Predict each row from all the others.

        Given rho that prediction is a Student's t, so nothing is simulated. Leaving a row out
        divides rho's posterior by the row's predictive density.
        """
        sample, freedom = self._sample, self._freedom - 1
        constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi) / 2
        log_total = np.full(len(self._y), -np.inf)
        first, second = np.zeros((2, len(self._y)))
        for ratio, probability, coefficients, var_unit, covariance in zip(
            self._ratios,
            np.maximum(self.probability, np.finfo(float).tiny),
            self._profile.coefficients,
            self._profile.var_unit,
            self._profile.unscaled_covariance,
            strict=True,
        ):
            gls = Gls(sample, Components(np.array([ratio]), np.ones(1)), self._relative)
            centred = gls.unit_residuals(sample.x.T).T
            leverage = gls.own_share() + sample.precision * np.vecdot(centred @ covariance, centred)
            # A row that alone determines a coefficient cannot be predicted from the others.
            free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
            error = gls.unit_residuals((self._y - sample.x @ coefficients)[None])[0] / free
            precision = sample.precision * free
            squares = np.maximum(var_unit * self._freedom - precision * error**2, 1e-12 * var_unit)
            log_density = (
                constant
                + np.log(precision / squares) / 2
                - (freedom + 1) / 2 * np.log1p(precision * error**2 / squares)
            )
            log_weight = np.log(probability) - log_density
            with np.errstate(invalid="ignore"):
                log_total = np.logaddexp(log_total, log_weight)
            share = np.exp(log_weight - log_total)
            first += share * (error - first)
            second += share * (error**2 + squares / precision / (freedom - 2) - second)
        return CrossValidation(first / np.sqrt(second - first**2), np.exp(-log_total))

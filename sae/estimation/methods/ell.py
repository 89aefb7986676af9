"""The parameter draws of Elbers, Lanjouw and Lanjouw (2003)."""

from dataclasses import replace

import numpy as np

from sae.estimation.data.arrays import Floats
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.fit.henderson import ClusterMoments
from sae.estimation.nested_error.model.parameters import Effect, Parameters, Shape


def central_law(fit: Fit) -> Parameters:
    """Return ELL's law at the estimated parameters, with normal errors."""
    components = fit.solution.components
    return replace(fit.law, inner=_effects(fit, fit.solution.coefficients, components.inner))


def draw_laws(fit: Fit, generator: np.random.Generator) -> Parameters:
    """Draw the coefficients, the cluster variance and alpha from their sampling laws."""
    sample, solution, n = fit.sample, fit.solution, fit.options.simulations
    root = np.linalg.cholesky(solution.gls.covariance())
    coefficients = solution.coefficients + generator.standard_normal((n, len(root))) @ root.T
    var_cluster = np.zeros(n)
    if (estimate := float(solution.components.inner[0])) > 0:
        scale = ClusterMoments(sample, fit.y).sampling_variance(estimate) / estimate
        var_cluster = generator.gamma(estimate / scale, scale, n)
    laws = replace(
        fit.repeated(n),
        coefficients=coefficients @ sample.basis.to_design.T,
        inner=_effects(fit, coefficients, var_cluster),
    )
    if fit.alpha is not None and laws.unit.alpha is not None:
        root = fit.alpha.covariance_root(fit.alpha_residuals(fit.y[None], solution.components))
        alpha = laws.unit.alpha + generator.standard_normal((n, len(root))) @ root.T
        laws = replace(laws, unit=replace(laws.unit, alpha=alpha))
    if fit.options.errors == "normal":
        return laws
    groups, residuals = sample.inner, solution.residuals[0]
    means = groups.means(residuals, sample.weights)
    errors = (residuals - groups.spread(means)) / np.sqrt(fit.unit_variances)
    # Taking off a mean of m units leaves a share (m - 1) / m of the variance, and none of one.
    m = groups.spread(groups.counts)
    errors = errors[m > 1] * np.sqrt(m[m > 1] / (m[m > 1] - 1))
    return replace(laws, errors=Shape.of(errors), effect_shape=Shape.of(means))


def _effects(fit: Fit, coefficients: Floats, var_cluster: Floats) -> Effect:
    if not fit.options.keep_effects:
        return Effect.given(np.empty((len(coefficients), 0)), 0.0, var_cluster)
    groups, weights = fit.sample.inner, fit.sample.weights
    means = groups.means(fit.y, weights) - coefficients @ groups.means(fit.sample.x.T, weights)
    return Effect.given(means, 0.0, var_cluster)

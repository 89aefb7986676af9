"""The tables that describe one fit."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Floats
from sae.estimation.data.grouping import Nesting
from sae.estimation.data.terms import INTERCEPT
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.model.parameters import Groups
from sae.estimation.targets import Geography

Builder = Callable[[Fit, Geography], pd.DataFrame]

_ROUNDING = 1e-9


def _text(values: Sequence[str | None]) -> pd.api.extensions.ExtensionArray:
    return pd.array(list(values), dtype="str")


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def coefficients(fit: Fit, geography: Geography) -> pd.DataFrame:
    estimate, se = fit.coefficients_with_errors()
    terms = _text([INTERCEPT, *(term.name for term in fit.sample.terms)])
    return pd.DataFrame({"term": terms, "estimate": estimate, "se": se})


def parameters(fit: Fit, geography: Geography) -> pd.DataFrame:
    sample, solution = fit.sample, fit.solution
    components = solution.components
    values = {"var_area": components.inner[0]}
    if components.outer is not None:
        values = {"var_area": components.outer[0], "var_subarea": components.inner[0]}
    var_effects, var_errors = (
        sum(values.values()),
        np.average(fit.unit_variances, weights=sample.weights),
    )
    explained = float(np.cov(fit.y - solution.residuals[0], aweights=sample.weights, ddof=0))
    total = explained + var_effects + var_errors
    values |= {
        "var_unit": components.unit[0],
        **({} if fit.options.transform == "log" else fit.transform.parameters),
        "converged": solution.converged[0],
        "r2_marginal": explained / total,
        "r2_conditional": (explained + var_effects) / total,
        "intraclass_correlation": var_effects / (var_effects + var_errors),
        "n_sample": len(fit.y),
        "n_groups": len(sample.inner),
        "weighted": np.ptp(sample.weights) > 0,
    }
    if fit.alpha is not None and solution.unit.alpha is not None:
        names = (f"alpha:{name}" for name in fit.alpha.regressors.names)
        values |= zip(names, solution.unit.alpha[0], strict=True)
    return pd.DataFrame(
        {"name": _text(list(values)), "value": np.array(list(values.values()), float)}
    )


def residuals(fit: Fit, geography: Geography) -> pd.DataFrame:
    """Return the unit residuals, which are net of the predicted effects."""
    gls, x = fit.solution.gls, fit.sample.x
    residual = gls.unit_residuals(fit.solution.residuals)[0]
    leverage = gls.own_share() + (gls.unit_residuals(x.T) * gls.influence).sum(axis=0)
    free = np.where(leverage < 1 - _ROUNDING, 1 - leverage, np.nan)
    table = {
        "survey_row": fit.sample.rows,
        "weight": fit.sample.survey_weights,
        "fitted": fit.y - residual,
        "residual": residual,
        "standardised": residual / np.sqrt(fit.unit_variances * free),
        "leverage": leverage,
        "cooks_distance": _distance(fit, gls.influence * residual / free),
    }
    return pd.DataFrame(table).sort_values("survey_row")


def _distance(fit: Fit, changes: Floats) -> Floats:
    """Return Cook's distance of (p, cases) changes in the coefficients."""
    scaled = np.linalg.inv(fit.solution.gls.covariance()) @ changes
    return (scaled * changes).sum(axis=0) / len(changes)


def effects(fit: Fit, geography: Geography) -> pd.DataFrame:
    """Return each sampled group's own effect; an inner one is net of its outer group's."""
    sample, law, gls = fit.sample, fit.law, fit.solution.gls
    mean, variance = law.inner.mean[0, :-1], law.inner.variance[0, :-1]
    levels = [(sample.inner, mean, variance, law.inner.variance[0, -1])]
    if sample.outer and law.outer is not None:
        total = law.effect_moments(Groups(np.arange(len(mean)), sample.outer.group))[0][0]
        outer_mean, outer_variance = law.outer.mean[0, :-1], law.outer.variance[0, :-1]
        passed_down = gls.shrinkage[0] ** 2 * sample.outer.spread(outer_variance)
        own = total - sample.outer.spread(outer_mean)
        rows = Nesting(sample.inner.spread(sample.outer.group))
        levels = [
            (rows, outer_mean, outer_variance, law.outer.variance[0, -1]),
            (sample.inner, own, variance + passed_down, levels[0][3]),
        ]
    tables = []
    for (level, keys), (rows, mean, variance, prior) in zip(
        sample.keys.items(), levels, strict=True
    ):
        codes = dict(zip(geography.path(level), zip(*keys, strict=True), strict=True))
        table = {
            "level": _text([level] * len(keys)),
            **{name: _text(codes.get(name, [None] * len(keys))) for name in geography.levels},
            "n_sample": rows.counts,
            "effect": mean,
            "variance": variance,
            "standardised": _ratio(mean, np.sqrt(np.maximum(prior - variance, 0))),
            "shrinkage": 1 - variance / prior if prior > 0 else np.zeros(len(keys)),
            "cooks_distance": _distance(fit, _changes_without(fit, rows)),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables)


def _changes_without(fit: Fit, groups: Nesting) -> Floats:
    """Return how the coefficients move when each group is left out, at fixed variances."""
    gls, x = fit.solution.gls, fit.sample.x
    residual = gls.unit_residuals(fit.solution.residuals)[0]
    pulls = gls.solve(groups.sums(x.T * gls.row_weights[0] * residual))
    changes = np.full(pulls.shape, np.nan)
    for group, (start, count) in enumerate(zip(groups.starts, groups.counts, strict=True)):
        rows = slice(start, start + count)
        rest = np.eye(len(pulls)) - gls.influence[:, rows] @ x[rows]
        if abs(np.linalg.det(rest)) > _ROUNDING:  # else the group alone fixes a coefficient
            changes[:, group] = np.linalg.solve(rest, pulls[:, group])
    return changes


def transform_profile(fit: Fit, geography: Geography) -> pd.DataFrame:
    return pd.DataFrame(fit.choice.profile, columns=["parameter", "criterion"])


def rho_posterior(fit: Fit, geography: Geography) -> pd.DataFrame:
    assert fit.posterior is not None
    return pd.DataFrame(
        {"rho": fit.posterior.rho, "density": fit.posterior.probability / fit.posterior.step}
    )


def cross_validation(fit: Fit, geography: Geography) -> pd.DataFrame:
    assert fit.posterior is not None
    table = {"survey_row": fit.sample.rows, **vars(fit.posterior.cross_validation())}
    return pd.DataFrame(table).sort_values("survey_row")


TABLES: dict[str, Builder] = {
    build.__name__: build
    for build in (coefficients, parameters, residuals, effects, transform_profile)
}


HB_TABLES: dict[str, Builder] = {
    build.__name__: build for build in (rho_posterior, cross_validation)
}

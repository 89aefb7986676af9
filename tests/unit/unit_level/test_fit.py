"""The fit against dense linear algebra and numerical integration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln
from scipy.stats import skew

from sae.errors import ModelError
from sae.estimation.nested_error.fit.henderson import henderson
from tests.unit.unit_level.country import country, fit, note_names, parameters
from tests.unit.unit_level.textbook import design, deviance, gls, membership

SIZES = [1, 2, 3, 5, 8, 13, 4, 6, 9, 7, 5, 3]
SURVEY = country(SIZES, SIZES, sd_area=0.4, sd_psu=0.3)[0]
X, Y, Z, W = (
    design(SURVEY),
    SURVEY["y"].to_numpy(),
    membership(SURVEY, "area"),
    SURVEY["w"].to_numpy(),
)


def covariance(survey, levels, variances, precision=1.0):
    blocks = (membership(survey, level) for level in levels)
    effects = sum(v * z @ z.T for v, z in zip(variances, blocks, strict=False))
    return effects + np.eye(len(survey)) * variances[-1] / np.asarray(precision)


def variances(model):
    found = parameters(model.tables)
    return found[found.index.str.startswith("var")].to_numpy()


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    levels=st.sampled_from(
        [("area",), ("psu",), ("area", "psu"), ("state", "area"), ("state", "area", "psu")]
    ),
    method=st.sampled_from(["reml", "ml"]),
    precision=st.sampled_from([None, "precision"]),
    sd=st.sampled_from([0, 0.3, 3]),
)
def test_the_likelihood_is_maximised(seed, levels, method, precision, sd):
    survey = country(SIZES, SIZES, seed=seed, sd_area=sd, sd_psu=0.2)[0]
    model = fit(survey, effects=levels, fit=method, precision=precision)
    x, y, known = design(survey), survey["y"].to_numpy(), survey[precision] if precision else 1.0
    parts = np.array([covariance(survey, levels, unit, known) for unit in np.eye(len(levels) + 1)])

    def criterion(values):
        return deviance(x, y, np.tensordot(values, parts, 1), method == "reml")

    bounds = [(0, None)] * len(levels) + [(1e-3, None)]
    best = minimize(criterion, np.full(len(parts), 0.2), bounds=bounds)
    assert criterion(variances(model)) <= best.fun + 1e-9
    assert parameters(model.tables)["converged"] == 1
    b, spread = gls(x, y, np.tensordot(variances(model), parts, 1))
    assert_allclose(model.tables["coefficients"]["estimate"], b, rtol=1e-8)
    assert_allclose(model.tables["coefficients"]["se"], np.sqrt(np.diag(spread)), rtol=1e-8)


def test_two_fold_effects_equal_dense_conditioning():
    model = fit(SURVEY, effects=("area", "psu"), precision="precision")
    var_area, var_psu, _ = found = variances(model)
    assert min(found) > 0
    v, psus = (
        covariance(SURVEY, ("area", "psu"), found, SURVEY["precision"]),
        membership(SURVEY, "psu"),
    )
    z, prior = np.hstack([Z, psus]), np.repeat([var_area, var_psu], [Z.shape[1], psus.shape[1]])
    gain = np.linalg.solve(v, z * prior).T
    mean, spread = gain @ (Y - X @ gls(X, Y, v)[0]), np.diag(prior) - gain @ z * prior
    assert_allclose(model.tables["effects"]["effect"], mean, atol=1e-10)
    assert_allclose(model.tables["effects"]["variance"], np.diag(spread), atol=1e-10)

    # Every sampled PSU, then one not sampled in the first area, then one in an unsampled area.
    parent, n = (psus.T @ Z).argmax(axis=1), psus.shape[1]
    groups = [np.array([*parent, 0, -1]), np.array([*range(n), -1, -1])]
    total = np.vstack(
        [np.hstack([np.eye(Z.shape[1])[parent], np.eye(n)]), np.eye(len(mean))[0], 0 * mean]
    )
    expected = total @ spread @ total.T + np.diag([0] * n + [var_psu, var_psu + var_area])
    effects = model.fits[None].point.effects
    assert_allclose(
        np.vstack(effects.moments(groups)), [total @ mean, np.diag(expected)], atol=1e-10
    )
    # A draw is linear in its normals, so unit vectors give its exact covariance.
    outer, inner = np.hsplit(np.eye(Z.shape[1] + 1 + n + 2), [Z.shape[1] + 1])
    root = effects.draw(groups, [outer[:, groups[0]], inner]) - total @ mean
    assert_allclose(root.T @ root, expected, atol=1e-10)


def test_henderson_equals_the_method_of_fitting_constants():
    survey = SURVEY.assign(x2=SURVEY.groupby("area")["x2"].transform("mean"))
    x = design(survey)
    outside_x, outside_both = (
        np.eye(len(Y)) - a @ np.linalg.pinv(a) for a in (x, np.hstack([x, Z]))
    )
    var_unit = Y @ outside_both @ Y / np.trace(outside_both)
    var_area = (Y @ outside_x @ Y - np.trace(outside_x) * var_unit) / np.trace(Z.T @ outside_x @ Z)
    assert_allclose(variances(fit(survey, fit="h3")), [var_area, var_unit], rtol=1e-10)


def test_weighted_henderson_is_unbiased():
    sample, rng = fit(SURVEY, weight="w", fit="h3").fits[None].sample, np.random.default_rng(0)
    y = rng.normal(0, 2, (20_000, len(SIZES)))[:, sample.inner.group] + rng.normal(
        size=(20_000, len(Y))
    )
    for found, truth in zip(henderson(sample, y + 3 * sample.x[:, 1]), (4, 1), strict=True):
        assert found.mean() == pytest.approx(truth, abs=4 * found.std() / np.sqrt(len(y)))


def alpha_model(residuals, z, var_unit, weights):
    squares = residuals**2 * var_unit / residuals.var(ddof=1)
    bound = 1.05 * squares.max()
    logits = np.log(squares / (bound - squares))
    alpha = gls(z, logits, np.diag(1 / weights))[0]
    noise = np.average((logits - z @ alpha) ** 2, weights=weights) * len(z) / (len(z) - z.shape[1])
    d = np.exp(z @ alpha)
    return alpha, bound * d / (1 + d) + noise / 2 * bound * d * (1 - d) / (1 + d) ** 3


@pytest.mark.parametrize("regressors", [(), ("x1", "sex*yhat", "x2 * yhat^2")])
def test_weighted_gls_and_the_alpha_model_equal_their_dense_form(regressors):
    model = fit(SURVEY, weight="w", fit="h3", heteroskedasticity=regressors)
    var_area, var_unit = variances(model)
    unit, totals, squares = np.full(len(Y), var_unit), W @ Z, W**2 @ Z
    if regressors:
        yhat = X @ gls(X, Y, np.diag(1 / W))[0]
        shrunk = (
            (W * (Y - yhat)) @ Z / totals * var_area / (var_area + var_unit * squares / totals**2)
        )
        residuals = Y - yhat - Z @ shrunk
        slopes = [(SURVEY["sex"] == sex) * yhat for sex in "fm"]
        z = np.column_stack([X[:, :2], *slopes, X[:, 2] * yhat**2])
        alpha, unit = alpha_model(residuals - residuals.mean(), z, var_unit, W)
        unit *= var_unit / unit.mean()
        assert_allclose(parameters(model.tables).filter(like="alpha:"), alpha, rtol=1e-8)
    working = np.diag(unit / W) + var_area * (Z * totals / squares) @ Z.T
    b, bread = gls(X, Y, working)
    half = bread @ X.T @ np.linalg.inv(working)
    se = np.sqrt(np.diag(half @ (np.diag(unit) + var_area * Z @ Z.T) @ half.T))
    assert_allclose(
        model.tables["coefficients"][["estimate", "se"]], np.column_stack([b, se]), rtol=1e-8
    )
    share = Z.T * W / unit / ((W / unit) @ Z)[:, None]
    gamma = var_area / (var_area + squares / totals / ((W / unit) @ Z))
    effects = model.tables["effects"]
    assert_allclose(effects["effect"], gamma * (share @ (Y - X @ b)), atol=1e-10)
    assert_allclose(
        effects["variance"], var_area - gamma**2 * (var_area + share**2 @ unit), atol=1e-10
    )


def test_weighted_two_fold_residuals_are_orthogonal_to_the_covariates():
    residuals = fit(SURVEY, weight="w", effects=("area", "psu")).tables["residuals"]["residual"]
    assert_allclose(X.T @ (W * residuals), 0, atol=1e-9)


def test_ell_fits_by_its_own_moments():
    survey = SURVEY[SURVEY["area"] != "a000"]
    x, y, z, w = (
        design(survey),
        survey["y"].to_numpy(),
        membership(survey, "area"),
        survey["w"].to_numpy(),
    )
    u, n, share = y - x @ gls(x, y, np.diag(1 / w))[0], z.sum(axis=0), w @ z / w.sum()
    means, within = (w * u) @ z / (w @ z), u - z @ (u @ z / n)
    noise = within**2 @ z / (n * (n - 1))
    var_area = (share @ (means - share @ means) ** 2 - share * (1 - share) @ noise) / (
        share @ (1 - share)
    )
    var_unit = np.average(u**2, weights=w) * len(u) / (len(u) - 3) - var_area
    model = fit(survey, weight="w", method="ell", fit="moments", heteroskedasticity=["x1"])
    assert_allclose(variances(model), [var_area, var_unit], rtol=1e-10)
    found = model.fits[None]
    assert_allclose(
        found.unit_variances, alpha_model(within, x[:, :2], var_unit, w)[1][found.sample.rows]
    )


@pytest.mark.parametrize("options", [{}, {"fit": "h3"}, {"effects": ("area", "psu")}])
def test_equal_weights_change_nothing(options):
    weighted, plain = fit(SURVEY.assign(w=7.3), weight="w", **options), fit(SURVEY, **options)
    for name, column in (
        ("coefficients", "estimate"),
        ("coefficients", "se"),
        ("effects", "effect"),
    ):
        assert_allclose(weighted.tables[name][column], plain.tables[name][column], atol=1e-12)


@pytest.mark.parametrize("levels", [("area",), ("area", "psu")])
def test_influence_equals_leaving_rows_out(levels):
    model = fit(SURVEY, effects=levels, precision="precision")
    v = covariance(SURVEY, levels, variances(model), SURVEY["precision"])
    b, spread = gls(X, Y, v)

    def distance(is_out):
        change = b - gls(X[~is_out], Y[~is_out], v[np.ix_(~is_out, ~is_out)])[0]
        return change @ np.linalg.solve(spread, change) / 3

    residuals, areas = model.tables["residuals"], model.tables["effects"].query("level == 'area'")
    assert_allclose(residuals["cooks_distance"], list(map(distance, np.eye(len(Y), dtype=bool))))
    assert_allclose(areas["cooks_distance"], list(map(distance, Z.T > 0)))
    inverse = np.linalg.inv(v)
    projection = inverse - inverse @ X @ spread @ X.T @ inverse
    assert_allclose(residuals["standardised"], projection @ Y / np.sqrt(np.diag(projection)))


def test_the_hb_posterior_and_cross_validation_equal_numerical_integration():
    tables = fit(SURVEY, method="hb", precision="precision").tables
    unit = np.diag(1 / SURVEY["precision"].to_numpy())

    def evidence(rho, rows, y=Y):
        """The density of some rows, with the coefficients and the unit variance integrated out."""
        v = (unit + rho / (1 - rho) * Z @ Z.T)[np.ix_(rows, rows)]
        (b, spread), half = gls(X[rows], y[rows], v), (len(rows) - 3) / 2
        r = y[rows] - X[rows] @ b
        dets = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(v)[1]
        return np.exp(dets / 2 + gammaln(half) - half * np.log(np.pi * r @ np.linalg.solve(v, r)))

    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, weights, everyone = (nodes + 1) / 2, weights / 2, np.arange(len(Y))

    def integral(rows, y=Y):
        return weights @ [evidence(rho, rows, y) for rho in nodes]

    posterior = tables["rho_posterior"][::10]
    expected = [evidence(rho, everyone) / integral(everyone) for rho in posterior["rho"]]
    assert_allclose(posterior["density"], expected, rtol=1e-4)
    mass = weights * [evidence(rho, everyone) / integral(everyone) for rho in nodes]
    means = [gls(X, Y, unit + rho / (1 - rho) * Z @ Z.T)[0] for rho in nodes]
    assert_allclose(tables["coefficients"]["estimate"], mass @ means, rtol=1e-5)
    for row in (0, 20):
        rest, found = integral(np.delete(everyone, row)), tables["cross_validation"].iloc[row]
        assert found["cpo"] == pytest.approx(integral(everyone) / rest, rel=1e-4)
        values = np.linspace(-2, 8, 31)
        density = [integral(everyone, np.where(everyone == row, value, Y)) for value in values]
        sd = np.sqrt(np.cov(values, aweights=density, ddof=0))
        assert found["residual"] == pytest.approx(
            (Y[row] - np.average(values, weights=density)) / sd, rel=1e-3
        )


@pytest.mark.parametrize(
    ("name", "inverse", "truth"),
    [
        ("log_shift", lambda y: np.exp(y) - 8, 8),
        ("box_cox", lambda y: (1 + 0.5 * y) ** 2, 0.5),
        ("box_cox_log", lambda y: np.exp((1 + 0.8 * y) ** 1.25), 0.8),
        ("dual", lambda y: np.exp(np.arcsinh(0.6 * y) / 0.6), 0.6),
    ],
)
def test_the_transform_parameter_is_recovered(name, inverse, truth):
    survey = country([100] * 40, [100] * 40)[0]
    survey["income"] = inverse(survey["y"])
    tables = fit(survey, transform=name).tables
    assert parameters(tables)["transform_parameter"] == pytest.approx(truth, rel=0.15)
    profile = tables["transform_profile"]
    assert profile["parameter"][profile["criterion"].idxmin()] == pytest.approx(truth, rel=0.15)
    symmetric = fit(survey, transform=name, transform_criterion="skewness").tables["residuals"]
    assert skew(symmetric["residual"]) == pytest.approx(0, abs=1e-4)


def test_constant_and_collinear_terms_are_set_aside_by_name():
    survey = SURVEY.assign(
        constant=0.1, twin=SURVEY["x1"] - 2 * SURVEY["x2"], far=SURVEY["w"] + 1e7
    )
    model = fit(survey, covariates=["constant", "x1", "x2", "twin", "far"])
    assert "terms: constant, twin." in model.notes[0].message
    expected = fit(survey, covariates=["x1", "x2", "w"]).tables["coefficients"]["estimate"]
    assert_allclose(model.tables["coefficients"]["estimate"][1:], expected[1:], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"fit": "ml"}, {"fit": "h3"}, {"method": "ell", "fit": "moments"}]
)
def test_a_variance_of_zero_is_a_result(options):
    survey = SURVEY.assign(income=np.exp(3 + Y - SURVEY.groupby("area")["y"].transform("mean")))
    model = fit(survey, covariates=[], **options)
    assert parameters(model.tables)["var_area"] == 0
    assert "zero_variance" in note_names(model)
    assert (model.tables["effects"]["effect"] == 0).all()


@pytest.mark.parametrize(
    ("survey", "options", "message"),
    [
        (SURVEY.assign(income=SURVEY["income"] - 10), {}, "Use transform = .log_shift"),
        (SURVEY.assign(income=5.0), {}, "same in every survey row"),
        (SURVEY.assign(income=np.exp(SURVEY["x1"])), {}, "give welfare exactly"),
        (SURVEY.head(4), {}, "4 rows are too few"),
        (SURVEY.drop_duplicates("area"), {}, "Every sampled area has one unit"),
        (SURVEY.assign(area="a", state="s"), {}, "variance of the area effects cannot"),
        (
            SURVEY.assign(psu="1"),
            {"effects": ("area", "psu")},
            "variance of the psu effects cannot",
        ),
        (SURVEY.assign(sex=["f"] + ["m"] * (len(Y) - 1)), {"split": "sex"}, "For sex = f: "),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(survey, options, message):
    with pytest.raises(ModelError, match=message):
        fit(survey, **options)

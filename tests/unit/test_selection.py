import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr
from sklearn.linear_model import Lasso

from sae.errors import ModelError
from sae.estimation.selection import SelectionOptions, select_terms


def select(x, y, *, weights=None, groups=None, names=None, **options):
    design = np.column_stack([np.ones(len(y)), x])

    def p_values(columns):
        chosen = design[:, columns]
        slopes = np.linalg.lstsq(chosen, y)[0]
        variance = np.sum((y - chosen @ slopes) ** 2) / (len(y) - len(columns))
        return 2 * ndtr(
            -abs(slopes) / np.sqrt(variance * np.diag(np.linalg.inv(chosen.T @ chosen)))
        )

    names = names or [f"x{i}" for i in range(x.shape[1])]
    settings = SelectionOptions(**options)
    return select_terms(
        design, names, y, settings, p_values=p_values, weights=weights, groups=groups
    )


def reasons(selection):
    return selection.tables["selection"].set_index("term")["reason"].to_dict()


def sample(seed=0, n=600, p=8):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    return rng, x, 3 + x[:, 0] - 0.7 * x[:, 2] + rng.normal(size=n)


def test_finds_the_true_terms_whatever_their_units():
    _, x, y = sample()
    assert select(x * [1e-6, 1, 1e6, 1, 1, 1, 1, 1] + 5, y).columns == [0, 1, 3]


@pytest.mark.parametrize("rule", ["one_se", "min"])
def test_path_equals_literal_cross_validation_over_whole_groups(rule):
    rng, x, y = sample(n=200, p=5)
    weights, groups = rng.uniform(1, 5, 200), rng.integers(0, 6, 200)
    path = select(x, y, weights=weights, groups=groups, rule=rule).tables["lasso_path"]
    z = x / np.sqrt(np.diag(np.cov(x.T, aweights=weights, ddof=0)))
    for row in path.iloc[[3, 20, 60]].itertuples():
        errors, shares = [], []
        for group in range(6):
            out = groups == group
            fit = Lasso(row.penalty, tol=1e-12).fit(z[~out], y[~out], weights[~out])
            errors.append(np.average((y[out] - fit.predict(z[out])) ** 2, weights=weights[out]))
            shares.append(weights[out].sum())
        assert row.cv_error == pytest.approx(np.average(errors, weights=shares), rel=1e-6)
        spread = np.cov(errors, aweights=shares, ddof=0)
        assert row.cv_error_se == pytest.approx(np.sqrt(spread / 5), rel=1e-5)
    best = path.loc[path.cv_error.idxmin()]
    limit = best.cv_error + (best.cv_error_se if rule == "one_se" else 0)
    assert path.penalty[path.chosen].item() == path.penalty[path.cv_error <= limit].max()


@pytest.mark.parametrize("method", ["lasso", "none"])
def test_constant_and_collinear_columns_are_named(method):
    _, x, y = sample(p=5)
    x[:, 3], x[:, 4] = 0.1, 2 * x[:, 0] - x[:, 1] + 7
    found = reasons(select(x, y, method=method))
    assert (found["x3"], found["x4"]) == ("constant", "collinear with x0, x1")
    assert found["x1"] == ("no selection" if method == "none" else "dropped by the lasso")


def test_insignificant_terms_leave_after_the_lasso():
    _, x, y = sample(p=30)
    loose, strict = select(x, y, rule="min", significance=1), select(x, y, rule="min")
    gone = set(loose.columns) - set(strict.columns)
    assert gone
    assert all(reasons(strict)[f"x{column - 1}"].startswith("not significant") for column in gone)


def test_vif_is_that_of_the_auxiliary_regression():
    rng, x, _ = sample(n=3000, p=3)
    x[:, 1] = x[:, 0] + 0.5 * x[:, 1]
    y = x.sum(axis=1) + 0.1 * rng.normal(size=3000)
    table = select(x, y).tables["selection"]
    (dropped,) = np.flatnonzero(~table.kept)
    others = np.column_stack([np.ones(3000), np.delete(x, dropped, axis=1)])
    unexplained = np.linalg.lstsq(others, x[:, dropped])[1].item() / 3000
    assert table.reason[dropped] == "VIF above 3"
    assert table.vif[dropped] == pytest.approx(x[:, dropped].var() / unexplained)
    assert select(x, y, max_vif=10).columns == [0, 1, 2, 3]


def test_forced_terms_and_whole_categoricals_stay():
    _, x, y = sample(p=6)
    names = ["a", "b", "c", "school=1", "school=2", "f"]
    selection = select(x, y, names=names, force=("school", "elsewhere", "b"))
    assert selection.kept(names) == names[:5]
    assert reasons(selection)["school=2"] == "forced"


def test_more_candidates_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 100))
    assert select(x, 3 * x[:, 90] + 0.3 * rng.normal(size=40)).columns == [0, 91]


def test_degenerate_inputs():
    _, x, y = sample(n=30, p=3)
    assert select(x[:, :0], y).columns == [0]
    assert select(x, np.ones(30)).columns == [0]
    x[4, 1] = np.nan
    with pytest.raises(ModelError, match="x1"):
        select(x, y)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.booleans())
def test_row_order_does_not_matter(seed, is_grouped):
    rng, x, y = sample(seed, n=80, p=6)
    weights, groups, order = rng.uniform(1, 9, 80), rng.integers(0, 30, 80), rng.permutation(80)
    first, second = (
        select(x[i], y[i], weights=weights[i], groups=groups[i] if is_grouped else None, folds=5)
        for i in (np.arange(80), order)
    )
    assert first.columns == second.columns
    np.testing.assert_allclose(*(s.tables["lasso_path"].cv_error for s in (first, second)), 1e-9)

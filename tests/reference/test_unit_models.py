"""The unit-level estimators against R: emdi 2.2.3, sae 1.3 and lme4 1.1-31."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae
from sae.estimation.indicators.measures import weighted_quantile

AUSTRIAN_LINE = 10885.33
AUSTRIAN_CASES = {
    "log": {"transform": "log"},
    "log_shift": {"transform": "log_shift"},
    "box_cox": {"transform": "box_cox"},
    "dual": {"transform": "dual"},
    "log_weighted": {"transform": "log", "weight": "weight"},
    "log_by_eqsize": {"transform": "log", "size": "eqsize"},
}


def wide(result, level, value="estimate"):
    rows = result.estimates[result.estimates["level"] == level]
    return rows.pivot(index=level, columns="indicator", values=value)


def fitted_values(result):
    return pd.concat(
        [
            result.coefficients.set_index("term")["estimate"],
            result.parameters.set_index("name")["value"],
        ]
    )


@pytest.fixture(scope="module")
def austria(reference):
    survey, census = (pd.read_csv(reference / "austria" / f"{n}.csv") for n in ("survey", "census"))
    for frame in (survey, census):
        frame["genderfemale"] = frame["gender"] == "female"
    covariates = ["genderfemale", *survey.loc[:, "eqsize":"tax_adj"]]
    columns = {"welfare": "eqIncome", "area": "district", "covariates": covariates}
    return lambda **options: sae.census_eb(
        survey, census, lines=AUSTRIAN_LINE, **columns, **options
    )


def interpolated_quantile(share, welfare, weights):
    welfare, position = np.sort(welfare), share * (len(welfare) - 1)
    low = int(position)
    return welfare[low] + (position - low) * (welfare[low + 1] - welfare[low])


def ratio_of_means(welfare, weights):
    """emdi's share ratio, for equal weights."""
    low, high = (weighted_quantile(welfare, weights, share) for share in (0.2, 0.8))
    return welfare[welfare > high].mean() / welfare[welfare <= low].mean()


@pytest.mark.parametrize("case", ["log", "log_shift", "box_cox", "dual"])
def test_austrian_fit_matches_emdi(reference, austria, case):
    expected = pd.read_csv(reference / "austria/expected/reml_fit.csv").query("case == @case")
    expected = expected.set_index("term")["value"]
    parameter = expected.pop("parameter")
    options = {"transform": case, "replicates": 0}
    if case != "log":
        chosen = fitted_values(austria(**options))["transform_parameter"]
        assert chosen == pytest.approx(parameter, rel=1e-3)  # emdi's search gives three digits
        options["transform_parameter"] = parameter
    found = fitted_values(austria(**options))[expected.index]
    assert_allclose(found[:-2], expected[:-2], rtol=1e-5)
    assert_allclose(found[-2:], expected[-2:], rtol=1e-4)


def emdi_estimates(reference, case):
    expected = pd.read_csv(reference / "austria/expected/census_eb.csv").query("case == @case")
    return expected.set_index("district").drop(columns="case")


@pytest.mark.parametrize("case", AUSTRIAN_CASES)
def test_austrian_estimates_match_emdi(reference, austria, case):
    expected = emdi_estimates(reference, case)
    result = austria(indicators=["mean", "fgt0", "fgt1"], **AUSTRIAN_CASES[case])
    found, mse = (wide(result, "district", v).loc[expected.index] for v in ("estimate", "mse"))
    assert_allclose(found["fgt0"], expected["fgt0"], atol=0.006)
    assert_allclose(found["mean"], expected["mean"], rtol=0.01)
    if AUSTRIAN_CASES[case]["transform"] == "log":
        assert_allclose(found["fgt1"], expected["fgt1"], atol=0.002)
    # In units of the error of emdi's 2,000 simulations, whose variance the MSE approximates.
    scores = (found - expected[found.columns]) / np.sqrt(mse / 2000)
    assert (np.sqrt((scores**2).mean()) < 1.3).all()


@pytest.mark.parametrize("case", AUSTRIAN_CASES)
def test_austrian_gini_and_quantiles_match_emdi(reference, austria, case):
    expected = emdi_estimates(reference, case)
    # Ours has the same definition where emdi weights. Elsewhere emdi interpolates.
    shares = {"q10": 0.1, "q90": 0.9} if case != "log_by_eqsize" else {}
    functions = {name: partial(interpolated_quantile, share) for name, share in shares.items()}
    result = austria(
        indicators=[name for name in ("gini", "q10", "q50", "q90") if name not in functions],
        functions=functions | ({"qsr": ratio_of_means} if case == "log" else {}),
        replicates=0,
        **AUSTRIAN_CASES[case],
    )
    found = wide(result, "district").loc[expected.index]
    errors = found / expected[found.columns] - 1
    # One simulation is off by 7% to 15% in a typical district, and 200 by 0.5% to 1%.
    assert (np.sqrt((errors**2).mean()) < 0.015).all()
    assert (errors.mean().abs() < 3 * 0.015 / np.sqrt(len(errors))).all()


def test_austrian_mse_matches_emdi(reference, austria):
    expected = pd.read_csv(reference / "austria/expected/census_eb_log_mse.csv", index_col=0)
    result = austria(indicators=list(expected), transform="log")
    ratio = wide(result, "district", "mse").loc[expected.index, expected.columns] / expected
    # Each ratio has about 15% of noise, and emdi's 50 simulations add 2% to its MSE.
    assert_allclose(ratio.mean(), 0.98, atol=3 * 0.15 / np.sqrt(len(ratio)) + 0.02)
    assert (ratio.std() < 0.2).all()


@pytest.fixture(scope="module")
def california(reference):
    files = ("census", "survey_stratified", "survey_two_stage", "expected/fit")
    return {name: pd.read_csv(reference / "california" / f"{name}.csv") for name in files}


def fit_california(california, survey, **options):
    return sae.census_eb(
        california[survey],
        california["census"],
        welfare="api00",
        area="cnum",
        covariates=["meals", "ell", "stype"],
        lines=600,
        transform="none",
        **options,
    )


@pytest.mark.parametrize(
    ("case", "survey", "options"),
    [
        ("stratified_reml", "survey_stratified", {}),
        ("stratified_ml", "survey_stratified", {"fit": "ml"}),
        (
            "census_two_fold_reml",
            "census",
            {"levels": ["cnum", "dnum"], "effects": ["cnum", "dnum"]},
        ),
    ],
)
def test_californian_fit_matches_lme4(california, case, survey, options):
    result = fit_california(california, survey, replicates=0, **options)
    expected = california["expected/fit"].query("case == @case").set_index("term")
    expected = expected.rename(index={"stypeH": "stype=H", "stypeM": "stype=M"})
    coefficients = result.coefficients.set_index("term")
    assert_allclose(coefficients["estimate"], expected["value"][coefficients.index], rtol=1e-5)
    assert_allclose(coefficients["se"], expected["se"][coefficients.index], rtol=1e-4)
    variances = expected["value"].drop(coefficients.index)
    assert_allclose(fitted_values(result)[variances.index], variances, rtol=1e-4)


@pytest.mark.parametrize(
    ("survey", "direct"), [("survey_stratified", 0.215), ("survey_two_stage", 0.268)]
)
def test_californian_rates_have_under_half_of_the_direct_error(california, survey, direct):
    found = wide(fit_california(california, survey, replicates=0), "cnum")["fgt0"]
    census = california["census"]
    truth = (census["api00"] < 600).groupby(census["cnum"].astype(str)).mean()
    sampled = california[survey]["cnum"].astype(str).unique()
    assert np.sqrt(((found - truth)[sampled] ** 2).mean()) < direct / 2


@pytest.fixture(scope="module")
def spain(reference):
    survey = pd.read_csv(reference / "spain/survey.csv")
    counts = pd.read_csv(reference / "spain/non_sampled_counts.csv")
    return lambda method: method(
        survey,
        counts,
        welfare="income",
        area="prov",
        covariates=list(counts.columns[1:-1]),
        lines=6477.48,
        count="count",
        includes_survey=False,
        unmatched="fit_only",
        transform_parameter=3500,
    )


def test_spanish_eb_matches_r_sae(reference, spain):
    result = spain(sae.eb)
    fit = pd.read_csv(reference / "spain/expected/reml_fit.csv", index_col="term")["value"]
    fit = fit.rename({"intercept": "(Intercept)"})
    assert_allclose(fitted_values(result)[fit.index[:-2]], fit[:-2], rtol=1e-5)
    assert_allclose(fitted_values(result)[fit.index[-2:]], fit[-2:], rtol=1e-4)
    expected = pd.read_csv(
        reference / "spain/expected/eb.csv", dtype={"prov": str}, index_col="prov"
    )
    found, mse = (wide(result, "prov", value).loc[expected.index] for value in ("estimate", "mse"))
    # Three standard errors of R's 4,000 simulations.
    assert (
        np.abs(found - expected)[["fgt0", "fgt1"]] < 3 * np.sqrt(mse[["fgt0", "fgt1"]] / 4000)
    ).all(axis=None)
    assert (
        wide(result, "prov", "n_sample").loc[expected.index, "fgt0"] == expected["n_sample"]
    ).all()
    # 300 and 200 replicates leave 13% of noise in each ratio, and 6% in their mean.
    ratio = mse["fgt0"] / expected["fgt0_mse"]
    assert_allclose(ratio, 1, atol=3 * 0.13)
    assert ratio.mean() == pytest.approx(1, abs=3 * 0.06)


def test_spanish_hb_is_close_to_eb(spain):
    bayes, best = (wide(spain(method), "prov")["fgt0"] for method in (sae.hb, sae.eb))
    assert_allclose(bayes, best, atol=3 * 0.05 / np.sqrt(1000))  # the largest posterior sd is 0.05


def test_corn_eblup_matches_r_sae(reference):
    counties = pd.read_csv(reference / "textbook/corn_counties.csv").rename(
        columns={
            "CountyIndex": "County",
            "MeanCornPixPerSeg": "CornPix",
            "MeanSoyBeansPixPerSeg": "SoyBeansPix",
        }
    )
    result = sae.eblup(
        pd.read_csv(reference / "textbook/corn_segments.csv"),
        counties,
        welfare="CornHec",
        area="County",
        covariates=["CornPix", "SoyBeansPix"],
        count="PopnSegments",
    )
    expected = pd.read_csv(reference / "textbook/expected/corn_eblup.csv", dtype={"county": str})
    assert_allclose(
        wide(result, "County").loc[expected["county"], "mean"], expected["estimate"], rtol=1e-5
    )
    variances = ["var_area", "var_unit"]
    assert_allclose(
        fitted_values(result)[variances], expected.loc[0, variances].astype(float), rtol=1e-4
    )

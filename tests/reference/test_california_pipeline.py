"""The shipped California pipeline, from the raw files, against R and against the truth."""

import shutil

import numpy as np
import pandas as pd
import pytest

import sae
from sae.resources import shipped


def run_california(reference, folder, **replacements):
    shutil.copytree(reference / "california", folder / "data" / "california")
    text = (shipped("pipelines") / "california.toml").read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    (folder / "california.toml").write_text(text)
    return sae.run(folder / "california.toml")


@pytest.fixture(scope="module")
def runs(reference, tmp_path_factory):
    two_stage = {"survey_stratified": "survey_two_stage", 'strata = "stype"': 'psu = "dnum"'}
    return {
        "stratified": run_california(reference, tmp_path_factory.mktemp("stratified")),
        "two_stage": run_california(reference, tmp_path_factory.mktemp("two_stage"), **two_stage),
    }


def by_county(run, model, indicator):
    rows = run.estimates.query("model == @model and indicator == @indicator and level == 'county'")
    return rows.set_index(rows["county"].astype(int))


def test_the_fit_is_that_of_lme4(runs, reference):
    expected = pd.read_csv(reference / "california/expected/fit.csv")
    expected = expected.query("case == 'stratified_reml'").set_index("term")
    coefficients = runs["stratified"].table("model.coefficients")
    terms = coefficients["term"].str.replace("=", "")
    assert len(terms) == 5
    np.testing.assert_allclose(coefficients["estimate"], expected.loc[terms, "value"], rtol=1e-5)
    np.testing.assert_allclose(coefficients["se"], expected.loc[terms, "se"], rtol=1e-4)
    variances = ["var_area", "var_unit"]
    parameters = runs["stratified"].table("model.parameters").set_index("name")["value"]
    np.testing.assert_allclose(parameters[variances], expected.loc[variances, "value"], rtol=1e-4)


@pytest.mark.parametrize("design", ["stratified", "two_stage"])
@pytest.mark.parametrize("indicator", ["mean", "fgt0"])
def test_direct_estimates_are_those_of_the_survey_package(runs, reference, design, indicator):
    expected = pd.read_csv(reference / "california/expected/direct.csv")
    expected = expected.query("survey == @design").set_index("cnum")
    found = by_county(runs[design], "direct", indicator).loc[expected.index]
    np.testing.assert_allclose(found["estimate"], expected[indicator], rtol=1e-10, atol=1e-12)
    # Where R prints an error of zero, we publish none.
    error = expected[f"{indicator}_se"].where(expected[f"{indicator}_se"] > 1e-10)
    np.testing.assert_allclose(np.sqrt(found["mse"]), error, rtol=1e-8)


@pytest.mark.parametrize("design", ["stratified", "two_stage"])
def test_census_eb_more_than_halves_the_error_of_direct(runs, reference, design):
    census = pd.read_csv(reference / "california/census.csv")
    truth = (census["api00"] < 600).groupby(census["cnum"]).mean()
    direct = by_county(runs[design], "direct", "fgt0")["estimate"]
    modelled = by_county(runs[design], "main", "fgt0")["estimate"]
    assert sorted(modelled.index) == sorted(truth.index)

    def rmse(estimates):
        return np.sqrt(((estimates - truth)[direct.index] ** 2).mean())

    assert rmse(modelled) < rmse(direct) / 2


@pytest.mark.parametrize("design", ["stratified", "two_stage"])
def test_the_audit_passes_with_no_waiver(runs, design):
    checks = runs[design].table("audit.checks")
    critical = checks[checks["severity"] == "critical"]
    assert len(critical) > 5
    assert critical["passed"].all()

"""Direct estimates against R's survey 4.1-1 and laeken 0.5.2."""

import numpy as np
import pandas as pd
import pytest

import sae


@pytest.mark.parametrize(
    ("name", "design"), [("stratified", {"strata": "stype"}), ("two_stage", {"psu": "dnum"})]
)
def test_california_matches_survey(reference, name, design):
    survey = pd.read_csv(reference / f"california/survey_{name}.csv")
    expected = pd.read_csv(reference / "california/expected/direct.csv", dtype={"cnum": str})
    expected = expected[expected.survey == name].set_index("cnum")
    result = sae.direct(survey, welfare="api00", area="cnum", weight="pw", lines=600, **design)
    for indicator in ("mean", "fgt0"):
        found = result.estimates[result.estimates.indicator == indicator].set_index("cnum")
        found, error = found.loc[expected.index], expected[f"{indicator}_se"]
        np.testing.assert_allclose(found.estimate, expected[indicator], rtol=1e-10)
        np.testing.assert_allclose(np.sqrt(found.mse), error.where(error > 1e-9), rtol=1e-9)


def test_austria_matches_laeken(reference):
    survey = pd.read_csv(reference / "austria/survey.csv")
    expected = pd.read_csv(reference / "austria/expected/direct_by_state.csv", index_col="state")
    # Vienna's 200 equal weights reach every quantile exactly, where we take the midpoint.
    # Rounding hides those ties from laeken, and this nudge hides them from us.
    survey.loc[survey.eqIncome[survey.state == "Vienna"].idxmax(), "weight"] *= 1 + 1e-8
    result = sae.direct(
        survey, welfare="eqIncome", area="state", weight="weight", indicators=list(expected)
    )
    found = result.estimates.pivot(index="state", columns="indicator", values="estimate")
    np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-9)

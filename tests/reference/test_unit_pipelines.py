"""The shipped unit-level pipelines, from the raw files, against emdi 2.2.3 and R's sae 1.3."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.reference.test_area_pipelines import run


def wide(estimates, model, level, value="estimate"):
    rows = estimates[(estimates["model"] == model) & (estimates["level"] == level)]
    return rows.pivot(index=level, columns="indicator", values=value)


def test_austria_matches_emdi(reference, tmp_path):
    estimates = run("austria", "austria", reference, tmp_path).estimates
    cases = pd.read_csv(
        reference / "austria/expected/census_eb.csv", index_col=["case", "district"]
    )
    for model, case in (("main", "box_cox"), ("pseudo_eb", "log_weighted")):
        expected = cases.loc[case]
        found = wide(estimates, model, "district").loc[expected.index]
        assert_allclose(found["fgt0"], expected["fgt0"], atol=0.006)
        assert_allclose(found["mean"], expected["mean"], rtol=0.01)


def test_spain_matches_r_sae(reference, tmp_path):
    estimates = run("spain", "spain", reference, tmp_path).estimates
    expected = pd.read_csv(
        reference / "spain/expected/eb.csv", dtype={"prov": str}, index_col="prov"
    )
    # The posterior sd is at most 0.05; R has 4,000 simulations, and HB 1,000 draws.
    for model, noise in (("eb", 1 / 4000), ("hb", 1 / 4000 + 1 / 1000)):
        found, mse = (wide(estimates, model, "province", v)["fgt0"] for v in ("estimate", "mse"))
        assert_allclose(found[expected.index], expected["fgt0"], atol=3 * 0.05 * np.sqrt(noise))
        assert (mse / expected["fgt0_mse"]).mean() == pytest.approx(1, abs=3 * 0.06)
    persons = wide(estimates, "eb", "province", "population")["fgt0"].sum()
    assert persons == 713_301 + expected["n_sample"].sum()

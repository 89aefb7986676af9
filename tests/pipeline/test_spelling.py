"""The same data give the same estimates and errors, however their codes are spelt."""

import pytest
from pandas.testing import assert_frame_equal

import sae
from tests.pipeline.tiny import country, write_pipeline

DRAWS = {"transform": "log", "replicates": 3, "simulations": 3}
MODELS = {
    "main": {"effects": ["district", "psu"], "split": "sex", **DRAWS},
    "areas": {
        "method": "fay_herriot",
        "transform": "log",
        "covariates": ["rooms"],
        "replicates": 3,
    },
}


def run_spelt(folder, number, names):
    def respelt(frame):
        return frame.assign(
            state=frame["state"].map(dict(zip(["north", "south", "west"], names, strict=True))),
            district=(frame["district"].astype(int) + 5).map(number.format),
            psu=(frame["psu"].astype(int) + 7).map(number.format),
            sex=frame["sex"].map({"f": 9, "m": 10}).map(number.format),
            school=frame["school"]
            .map({"none": 5, "primary": 10, "secondary": 15})
            .map(number.format),
        )

    path = write_pipeline(
        folder,
        [respelt(frame) for frame in country()],
        survey={"strata": "district"},
        census={"size": None},
        selection={"method": "lasso", "folds": 4},
        indicators={"names": ["mean", "gini"], "by": ["sex"]},
        variances={"replicates": 10},
        models=MODELS,
    )
    return sae.run(path)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run_spelt(tmp_path_factory.mktemp("plain"), "{}", ["north", "South", "west"])


def test_strata_that_share_a_code_across_states_stay_apart(plain):
    survey = country()[0].assign(stratum=lambda rows: rows["state"] + rows["district"])
    design = {"weight": "weight", "size": "members", "strata": "stratum", "psu": "psu"}
    expected = sae.direct(survey, welfare="income", area="state", indicators=["mean"], **design)
    found = plain.estimates.query("model == 'direct' and indicator == 'mean'")
    assert found["mse"].iloc[0] == pytest.approx(expected.estimates["mse"][0])


def test_a_size_in_one_file_only_is_reported(plain):
    assert len(plain.sql("from audit.checks where name = 'size_in_one_file'")) == 1


def test_padding_and_letter_case_change_no_number(plain, tmp_path):
    padded = run_spelt(tmp_path / "padded", "{:03}", ["NORTH", "south", "West"])
    for table in ("results.estimates", "model.coefficients", "model.lasso_path"):
        found, expected = (run.table(table).select_dtypes("number") for run in (plain, padded))
        assert_frame_equal(found, expected, rtol=1e-9)
    districts = plain.estimates.query("model == 'main'")["district"].dropna().unique()
    assert districts.tolist() == [str(code) for code in range(6, 14)]

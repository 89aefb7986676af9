"""A method that one file registers works everywhere, with no other edit."""

import importlib
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae
from sae.estimation import registry
from sae.estimation.execution import Execution
from sae.simulation.runner import run_study
from sae.simulation.study import load_study
from tests.conformance.fronts import ThreeWays, on_frames

TOY = {"method": "least_squares", "relative_error": 0.05, "covariates": ["age"]}


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    sys.modules.pop("tests.conformance.toy", None)
    importlib.import_module("tests.conformance.toy")
    yield ThreeWays(tmp_path_factory.mktemp("toy"), {"main": TOY | {"benchmark": "national"}})
    del registry._METHODS["least_squares"]


def test_it_gives_the_same_numbers_in_all_three_front_ends(toy):
    slope, intercept = np.polyfit(toy.survey["age"], toy.survey["income"], 1)
    persons = toy.census.assign(years=toy.census["age"] * toy.census["members"])
    totals = persons.groupby(["state", "district"])[["years", "members"]].sum()
    means = intercept + slope * totals["years"] / totals["members"]
    found = toy.of_pipeline("main")
    assert_allclose(found[0, :2], [means, (0.05 * means) ** 2])
    assert_allclose(toy.of_study("main"), found)
    assert_allclose(toy.of_frames(**TOY, context=()), found)
    assert_allclose(toy.of_study("main_benchmarked"), toy.of_pipeline("main_benchmarked"))


def test_the_report_has_its_sentence(toy):
    page = (toy.run.path / "report.html").read_text("utf-8")
    assert "The model main is a regression of each indicator" in page
    assert "Least squares" in page
    public = (toy.run.path / "release/report.html").read_text("utf-8")
    assert "The method is called “Least squares”." in public


def test_a_study_scores_it_in_other_processes(toy):
    (scores,) = run_study(load_study(toy.study_file, replicates=2), Execution(2))
    assert scores.summary.query("model == 'main'")["armse"].notna().all()


def test_its_keys_and_limits_are_checked(toy):
    with pytest.raises(sae.SettingsError, match="Did you mean 'relative_error'"):
        on_frames(toy.survey, toy.census, method="least_squares", relative_eror=1)
    with pytest.raises(sae.SettingsError, match="applies to least_squares, not to census_eb"):
        on_frames(toy.survey, toy.census, relative_error=1)
    with pytest.raises(sae.SettingsError, match="only means and totals"):
        on_frames(toy.survey, toy.census, method="least_squares", indicators=["gini"])

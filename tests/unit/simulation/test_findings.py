"""Short runs of the built-in studies, which must show what the papers found."""

from dataclasses import replace

import numpy as np
import pytest

from sae.estimation.execution import Execution
from sae.simulation.runner import run_study
from sae.simulation.study import load_study

pytestmark = pytest.mark.slow


def poverty_rates(folder, name, only, replicates, *, bootstrap=0):
    """Return each scenario's scores for FGT0, with a shorter bootstrap than the study's."""
    study, scenarios = load_study(name, only, replicates=replicates), {}
    for key, scenario in study.scenarios.items():
        models = {
            name: model.model_copy(update={"replicates": bootstrap})
            for name, model in scenario.models.items()
        }
        indicators = scenario.indicators.model_copy(update={"names": ("fgt0",)})
        scenarios[key] = scenario.model_copy(update={"models": models, "indicators": indicators})
    findings = run_study(replace(study, output=folder, scenarios=scenarios), Execution(1))
    return [found.summary.set_index("model") for found in findings]


@pytest.fixture(scope="module")
def table_one(tmp_path_factory):
    return poverty_rates(tmp_path_factory.mktemp("corral"), "corral-2021", ["1", "2"], 20)


def test_two_fold_and_area_effects_nearly_tie_and_are_best(table_one):
    # The closed form in tests/benchmarks/table_one.py gives these two figures.
    for scores, independent in zip(table_one, (0.0230, 0.0243), strict=True):
        assert set(scores["armse"].nsmallest(2).index) == {"ceb_ac", "ceb_a"}
        assert scores.loc[["ceb_ac", "ceb_a"], "against_best"].max() < 1.02
        found = scores.loc["ceb_a"]
        assert found["armse"] == pytest.approx(independent, abs=3 * found["armse_se"])
        assert scores.loc["direct", "armse"] == pytest.approx(0.0404, rel=0.1)


def test_cluster_effects_and_ell_suffer_most_when_area_effects_are_large(table_one):
    first, second = table_one
    growth = second["armse"] / first["armse"]
    assert set(growth.nlargest(2).index) == {"ceb_c", "ell_c"}
    assert growth[["ceb_c", "ell_c"]].min() > 1.3
    assert second["armse"].idxmax() == "ell_c"


def test_unit_context_models_are_biased_where_census_eb_shows_only_noise(table_one):
    for scores in table_one:
        excess = scores["aab"] / scores["aab_noise"]
        assert excess[["ceb_a", "ceb_ac"]].max() < 1.4  # the ratio has 12% of noise
        context = scores.loc[["uc_ceb_a", "uc_ceb_ac"]]
        assert (context["relative_bias"] > 4 * context["relative_bias_se"]).all()
        # What is left of CensusEB's noise after the paper's 10,000 populations.
        floor = scores.loc["ceb_a", "aab_noise"] * np.sqrt(20 / 10_000)
        assert ((context["aab"] - context["aab_noise"]) > 20 * floor).all()


def test_hb_and_eb_are_practically_the_same(tmp_path):
    for scores in poverty_rates(tmp_path, "molina-2014", [], 8):
        assert scores.loc[["eb", "hb"], "against_best"].max() < 1.01
        assert scores.loc["hb", "against_direct"] < 0.85
        assert scores.loc["hb", "coverage"] == pytest.approx(0.945, abs=0.03)


def test_the_log_shift_removes_most_of_the_bias_of_a_skewed_population(tmp_path):
    (scores,) = poverty_rates(tmp_path, "skewed-errors", ["skewed"], 10)
    assert scores.loc["log", "verdict"] == "worse"
    assert abs(scores.loc["log_shift", "relative_bias"]) < scores.loc["log", "relative_bias"] / 2


def test_weights_remove_the_bias_of_an_informative_sample(tmp_path):
    (scores,) = poverty_rates(tmp_path, "informative-sample", ["informative"], 10)
    weighted, unweighted = scores.loc["weighted"], scores.loc["unweighted"]
    assert abs(weighted["relative_bias"]) < 3 * weighted["relative_bias_se"]
    assert unweighted["relative_bias"] > 0.3
    assert unweighted["against_direct"] > 1 > weighted["against_direct"]


def test_sample_in_census_takes_the_excess_off_the_bootstrap(tmp_path):
    (scores,) = poverty_rates(tmp_path, "large-sample", ["fifth"], 20, bootstrap=10)
    usual, corrected = scores.loc["usual"], scores.loc["corrected"]
    assert usual["mse_ratio"] > 1.1
    assert usual["mse_ratio"] / corrected["mse_ratio"] > 1.15
    assert corrected["mse_ratio"] == pytest.approx(1, abs=3 * corrected["mse_ratio_se"])

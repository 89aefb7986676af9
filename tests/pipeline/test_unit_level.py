"""Every unit-level estimator in one pipeline file, against the data-frame functions."""

import warnings

import pytest
from pandas.testing import assert_frame_equal

import sae
from tests.pipeline.tiny import LINE, country, write_pipeline

pytestmark = pytest.mark.slow

BOOTSTRAP = {"replicates": 4, "simulations": 4}
TWO_FOLD = {"effects": ["district", "psu"], **BOOTSTRAP}
MODELS = {
    "census_eb": {"method": "census_eb", **BOOTSTRAP},
    "eb": {"method": "eb", "transform": "dual", "bootstrap": "wild", **BOOTSTRAP},
    "h3": {
        "method": "census_eb",
        "fit": "h3",
        "heteroskedasticity": ["school", "age*yhat"],
        **BOOTSTRAP,
    },
    "two_fold": {"method": "census_eb", "sample_in_census": True, **TWO_FOLD},
    "two_fold_eb": {"method": "eb", "transform": "ordered_quantile", **TWO_FOLD},
    "by_state": {"method": "census_eb", "split": "state", "effects": ["psu"], **BOOTSTRAP},
    "by_sex": {"method": "census_eb", "split": "sex", "refit_transform": True, **BOOTSTRAP},
    "ell": {"method": "ell", "effects": ["psu"], "errors": "empirical", "simulations": 10},
    "modified_ell": {"method": "ell", "keep_effects": True, "fit": "moments", **BOOTSTRAP},
    "hb": {"method": "hb", "precision": "members", "draws": 20, "fit": "ml", "weighted": True},
}
ASKED = {"indicators": ["mean", "fgt1", "gini"], "by": ["sex"]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = write_pipeline(
        tmp_path_factory.mktemp("every"),
        indicators={"names": ASKED["indicators"], "by": ASKED["by"]},
        models={"main": None, **MODELS},
    )
    return sae.run(path)


@pytest.mark.parametrize("model", MODELS)
def test_the_pipeline_equals_the_function(run, model, monkeypatch):
    # Random streams are keyed by the model's name, which the functions do not take.
    monkeypatch.setattr("sae.api.estimation.MODEL", model)
    options = dict(MODELS[model])
    with warnings.catch_warnings(action="ignore", category=sae.SaeWarning):
        expected = getattr(sae, options.pop("method"))(
            *country(),
            welfare="income",
            area="district",
            levels=["state", "district", "psu"],
            covariates=["age", "rooms", "school"],
            weight="weight",
            size="members",
            id="id",
            lines={"national": LINE},
            **ASKED,
            **options,
        ).estimates
    keys = ["level", "state", "district", "sex", "indicator"]
    numbers = ["estimate", "mse", "lower", "upper", "n_sample", "population"]
    found, expected = (
        rows.sort_values(keys)[numbers].reset_index(drop=True)
        for rows in (run.estimates.query("model == @model"), expected)
    )
    assert_frame_equal(found, expected, check_dtype=False, rtol=1e-8)


def test_the_warehouse_describes_each_model(run):
    for table in ("coefficients", "parameters", "residuals", "effects"):
        assert set(run.table(f"model.{table}")["model"]) == set(MODELS)
    assert len(run.table("model.cross_validation")) == len(country()[0])
    warned = run.sql("select model from audit.checks where name = 'ell_variance' order by model")
    assert warned["model"].tolist() == ["ell", "modified_ell"]
    idle = run.sql("select model, detail from audit.checks where name = 'keys_without_effect'")
    assert {model: detail.split(": ")[-1] for model, detail in idle.to_numpy()} == {
        "modified_ell": "`replicates`.",
        "hb": "`fit`, `weighted`.",
    }
    assert run.sql("from duckdb_columns() where schema_name = 'model' and comment is null").empty


def test_a_unit_context_model_selects_among_census_means_alone(tmp_path):
    path = write_pipeline(
        tmp_path,
        covariates={"context": ["psu"]},
        selection={"method": "lasso", "rule": "min"},
        models={"context": {"method": "census_eb", "unit_context": True, **TWO_FOLD}},
    )
    run = sae.run(path)
    terms = run.table("model.selection").groupby("model")["term"].agg(set)
    assert terms["context"] == {term for term in terms["main"] if term.startswith("psu_")}
    assert (
        run.sql("from audit.checks where name = 'unit_context_bias'")["model"].item() == "context"
    )

"""A short run of the design-based study on California's schools."""

from dataclasses import replace

from sae.estimation.execution import Execution
from sae.resources import shipped
from sae.simulation.runner import run_study
from sae.simulation.study import load_study


def test_every_model_beats_the_direct_estimator(reference, tmp_path, monkeypatch):
    monkeypatch.setenv("SAE_REFERENCE_DATA", str(reference))
    study = load_study(
        shipped("pipelines") / "studies/california.toml", ["stratified"], replicates=5
    )
    (found,) = run_study(replace(study, output=tmp_path), Execution(1))
    scores = found.summary.query("indicator == 'fgt0' and model != 'direct'").set_index("model")
    assert (scores["share_estimated"] == 1).all()
    assert (scores["against_direct"] < 0.8).all()
    assert (scores["against_direct"].drop("fay_herriot") < 0.5).all()

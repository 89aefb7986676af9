"""The shipped area-level pipelines, from the raw files to a release, against R's sae and emdi."""

import shutil

import numpy as np
import pandas as pd
import pytest

import sae
from sae.resources import shipped


def run(name, country, reference, folder):
    shutil.copytree(reference / country, folder / "data" / country)
    return sae.run(shutil.copy(shipped("pipelines") / f"{name}.toml", folder))


def districts(estimates, model):
    return estimates.query("model == @model and level == 'district'").set_index("district")


@pytest.fixture(scope="module")
def ghana(reference, tmp_path_factory):
    return run("ghana", "ghana", reference, tmp_path_factory.mktemp("ghana"))


def test_ghana_matches_sae_on_the_usable_districts(ghana, reference):
    expected = pd.read_csv(reference / "ghana/expected/fh_reml.csv", dtype={"district": str})
    found = districts(ghana.estimates, "main").loc[expected.district]
    np.testing.assert_allclose(found.estimate, expected.estimate.clip(0), rtol=1e-4)
    np.testing.assert_allclose(found.mse, expected.mse, rtol=1e-4)


def test_ghana_releases_every_district(ghana):
    release = pd.read_csv(ghana.path / "release/estimates.csv")
    for model in ("main", "main_benchmarked", "smoothed"):
        assert len(districts(release, model)) == 216
        found = districts(ghana.estimates, model)
        assert (found.estimate.between(0, 1) & (found.mse > 0)).all()
    assert districts(ghana.estimates, "direct").mse.agg(["size", "count"]).tolist() == [214, 182]
    used = ghana.table("model.shrinkage").groupby("model").is_used.sum()
    assert used.to_dict() == {"main": 182, "smoothed": 214}
    listed = ghana.sql("from audit.checks where name = 'direct_estimates_unused'").detail.item()
    assert "32 sampled areas" in listed


def test_ghana_adds_up_to_the_ten_regions(ghana, reference):
    path = reference / "ghana/direct_glss7_region.dta"
    regions = pd.read_stata(path, convert_categoricals=False)
    found = districts(ghana.estimates, "main_benchmarked").astype({"region": int})
    sums = (
        found.eval("poor = estimate * population").groupby("region")[["poor", "population"]].sum()
    )
    np.testing.assert_allclose(sums.poor / sums.population, regions.dir_fgt0, rtol=1e-7)


def test_austria_matches_emdi_and_finds_neighbours_in_the_boundaries(reference, tmp_path):
    austria = run("austria_areas", "austria", reference, tmp_path)
    expected = pd.read_csv(reference / "austria/expected/fh.csv").query("case == 'reml'")
    found = districts(austria.estimates, "main").loc[expected.district]
    np.testing.assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-5)
    links = austria.sql("select district, neighbour[1] as neighbour from model.neighbours")
    assert links.district.nunique() == 94
    assert links.neighbour[links.district == "Graz (Stadt)"].tolist() == ["Graz-Umgebung"]
    fits = austria.sql("from model.parameters where name = 'log_likelihood' order by model")
    assert fits.value[1] > fits.value[0]

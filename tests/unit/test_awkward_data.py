"""Data that once gave a wrong number without a word, and arguments of the wrong type."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import sae
from sae.errors import InputError, ModelError
from sae.estimation.indicators.definitions import parse_indicator
from sae.estimation.indicators.measures import measure
from sae.estimation.methods.fay_herriot.scales import Logit
from tests.pipeline.tiny import LINE, country

SURVEY, CENSUS = country()
PLACES = {"area": "district", "levels": ["state", "district", "psu"]}
ASKED = {"welfare": "income", "indicators": ["mean"], **PLACES}
MODEL = {**ASKED, "covariates": ["age", "rooms", "school"], "replicates": 0}


@pytest.mark.filterwarnings("ignore::sae.SaeWarning")
@pytest.mark.parametrize("unit", [1, 100])
def test_a_heap_of_zeros_does_not_draw_the_shift_to_nothing(unit):
    survey = SURVEY.assign(income=unit * SURVEY["income"].where(SURVEY.index % 4 > 0, 0))
    national = sae.census_eb(survey, CENSUS, **MODEL).estimates["estimate"][0]
    assert national == pytest.approx(0.75 * unit * CENSUS["income"].mean(), rel=0.1)


def test_too_many_zeros_for_any_shift_are_refused():
    survey = SURVEY.assign(income=SURVEY["income"].where(SURVEY.index % 2 > 0, 0))
    with pytest.raises(ModelError, match="is 0 in 50%"):
        sae.census_eb(survey, CENSUS, **MODEL)


def test_each_split_must_have_sampled_its_categories():
    survey = SURVEY[(SURVEY["state"] != "west") | (SURVEY["school"] != "primary")]
    with pytest.raises(InputError, match="primary in west"):
        sae.census_eb(survey, CENSUS, **MODEL, split="state", selection="lasso")


def test_a_wild_census_value_is_reported():
    census = CENSUS.assign(age=CENSUS["age"].where(CENSUS.index > 0, 9999))
    with pytest.warns(sae.SaeWarning, match="richest unit: north/01\\."):
        sae.census_eb(SURVEY, census, **MODEL)


@pytest.mark.filterwarnings("ignore::sae.SaeWarning")
def test_a_split_keeps_apart_places_that_share_a_code():
    census = CENSUS[CENSUS["district"] < "07"]
    options = MODEL | {
        "covariates": ["age"],
        "split": "district",
        "effects": "psu",
        "transform": "log",
    }
    together = sae.census_eb(SURVEY, census, **options).estimates
    alone = sae.census_eb(*(f[f["state"] == "west"] for f in (SURVEY, census)), **options).estimates
    assert_allclose(*(e.loc[e["state"] == "west", "estimate"] for e in (together, alone)))


def test_an_area_level_split_keeps_them_apart_too():
    state, district, town = np.indices((2, 2, 3)).reshape(3, -1)
    mean = 100 * state + 10 * district + 5 * town
    towns = pd.DataFrame({"state": state, "district": district, "town": town, "mean": mean, "v": 1})
    levels = ["state", "district", "town"]
    found = sae.fay_herriot(
        towns, area="town", levels=levels, estimate="mean", variance="v", split="district"
    )
    assert_allclose(found.coefficients["estimate"], [5, 15, 105, 115])


@pytest.mark.parametrize("design", [{"psu": "psu"}, {"strata": "district", "psu": "psu"}])
def test_strata_and_psus_that_are_levels_are_unique_within_their_parents(design):
    district = SURVEY["state"] + SURVEY["district"]
    survey = SURVEY.assign(own_district=district, own_psu=district + SURVEY["psu"])
    own = {key: f"own_{column}" for key, column in design.items()}
    assert_frame_equal(*(sae.direct(survey, **ASKED, **each).estimates for each in (design, own)))


def test_psu_numbers_that_start_again_are_reported():
    with pytest.warns(sae.SaeWarning, match="three areas or more"):
        sae.direct(SURVEY, **ASKED | {"levels": ["state", "district"]}, psu="psu")


def test_a_sample_count_is_not_passed_off_as_the_number_of_poor():
    result = sae.direct(SURVEY, **ASKED | {"indicators": ["n_poor"]}, lines=LINE)
    assert result.estimates["estimate"].isna().all()
    assert [note.name for note in result.notes] == ["total_needs_weights"]


@pytest.mark.parametrize(("name", "least"), [("qsr", -1), ("gini", -20)])
def test_a_share_of_a_negative_total_is_undefined(name, least):
    assert np.isnan(measure(parse_indicator(name), [least, 2, 3, 4, 5], np.ones(5)))


@pytest.mark.parametrize("spread", [0, 0.2, 1, 4])
def test_the_logit_s_expectation_equals_a_fine_sum(spread):
    mean, z = np.linspace(-6, 6, 13), np.linspace(-9, 9, 2001)
    expected = np.average(expit(mean[:, None] + spread * z), axis=1, weights=np.exp(-(z**2) / 2))
    assert_allclose(Logit().expectation(mean, np.full(13, spread**2)), expected, atol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"welfare": []},
        {"welfare": [["income"]]},
        {"weight": SURVEY["weight"]},
        {"covariates": 3},
        {"indicators": [1]},
        {"functions": ["median"]},
        {"threads": "2"},
        {"count": "nobody"},
    ],
)
def test_unusable_arguments_get_our_own_error(change):
    with pytest.raises(sae.SaeError):
        sae.census_eb(SURVEY, CENSUS.assign(nobody=0), **MODEL | change)

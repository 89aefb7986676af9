"""Sample designs, against their inclusion probabilities and the paper's formula for the size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sae.errors import SettingsError
from sae.estimation.data.frames import census_from_frame
from sae.estimation.targets import Geography
from sae.simulation.population import standard_errors
from sae.simulation.sampling import Sampler, intraclass_correlation, select_by_size
from sae.simulation.sources import build_psus
from sae.simulation.tables import ErrorShape, SampleSettings
from tests.unit.simulation.studies import census


@pytest.fixture(scope="module")
def frame():
    geography = Geography(("state", "mun", "ea"), "mun")
    return census_from_frame(census(areas=6), geography, numeric=["income"], categorical=["kind"])


def draws(frame, times=1, **design):
    welfare, rng = frame.columns["income"], np.random.default_rng(0)
    sampler = Sampler(frame, SampleSettings(**design), welfare)
    return [sampler.draw(welfare, rng) for _ in range(times)]


@pytest.mark.parametrize(
    "design",
    [
        {"design": "simple", "fraction": 0.2},
        {"design": "stratified", "strata": "kind", "n": {"a": 20, "b": 60, "c": 150}},
        {"design": "stratified", "strata": "mun", "n": 40, "informative": 5},
        {"design": "two_stage", "strata": "state", "n": 50},
        {"design": "two_stage", "strata": "mun", "n": 80, "per_psu": 20, "informative": 0.3},
    ],
)
def test_each_weight_is_one_over_the_chance_of_selection(frame, design):
    n, counts, chance = 300, np.zeros(len(frame)), np.zeros(len(frame))
    for draw in draws(frame, n, **design):
        assert (np.diff(draw.rows) > 0).all()
        counts[draw.rows] += 1
        chance[draw.rows] = 1 / draw.weight
    is_open = chance < 1 - 1e-9
    assert (counts[~is_open] == n).all()
    scores = (counts - n * chance)[is_open] / np.sqrt(n * chance * (1 - chance))[is_open]
    assert abs(scores.mean()) < 0.1
    assert scores.std() == pytest.approx(1, abs=0.2)


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=30), st.integers(1, 35))
def test_selection_by_size_never_repeats_a_unit(sizes, n):
    chosen, chances = select_by_size(np.array(sizes, float), n, np.random.default_rng(n))
    assert len(set(chosen)) == len(chosen) == min(n, len(sizes))
    assert ((chances > 0) & (chances <= 1)).all()


def test_an_informative_sample_holds_too_many_poor_until_it_is_weighted(frame):
    poor = frame.columns["income"] < np.median(frame.columns["income"])
    samples = draws(frame, 100, design="simple", n=200, informative=4)
    assert np.mean([poor[d.rows].mean() for d in samples]) == pytest.approx(2 / 3, abs=0.01)
    weighted = [np.average(poor[d.rows], weights=d.weight) for d in samples]
    assert np.mean(weighted) == pytest.approx(0.5, abs=0.012)


def test_two_stage_sizes_follow_the_target_rse_and_the_design_effect(frame):
    (draw,) = draws(frame, design="two_stage", strata="state", rse=0.15)
    for state in range(3):
        rows = frame.groups("state") == state
        welfare = frame.columns["income"][rows]
        effect = 1 + 9 * intraclass_correlation(welfare, frame.place[rows])
        needed = (welfare.std() / welfare.mean() / 0.15) ** 2 * effect
        in_state = draw.strata == state
        assert in_state.sum() == 10 * max(2, np.ceil(needed / 10))
        assert (np.unique(draw.psu[in_state], return_counts=True)[1] == 10).all()
        assert_allclose(draw.weight[in_state], rows.sum() / in_state.sum())


def test_the_intraclass_correlation_is_the_share_of_variance_between_groups():
    rng = np.random.default_rng(0)
    groups = np.arange(4000).repeat(rng.integers(2, 20, 4000))
    values = rng.normal(0, 1, 4000)[groups] + rng.normal(0, 2, len(groups))
    assert intraclass_correlation(values, groups) == pytest.approx(0.2, abs=0.02)


def test_a_list_of_sizes_is_shared_among_the_strata_in_order(frame):
    (draw,) = draws(frame, design="stratified", strata="mun", n=[5, 7, 9])
    assert np.bincount(draw.strata).tolist() == [5, 5, 7, 7, 9, 9]
    with pytest.raises(SettingsError, match="each stratum: a, b, c"):
        draws(frame, design="stratified", strata="kind", n={"a": 5})


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 50)), min_size=1, max_size=60))
def test_psus_never_split_a_piece_and_come_near_the_target(pieces):
    places, sizes = np.array(pieces).T
    place, piece = places.repeat(sizes), np.arange(len(sizes)).repeat(sizes)
    psu = build_psus(place, piece, 30) + 1000 * place
    for each in np.unique(psu):
        members = np.unique(piece[psu == each])
        assert (psu == each).sum() == sizes[members].sum()
        assert len(members) == 1 or (sizes[members].max() <= 30 and sizes[members].sum() < 60)
    for each in np.unique(place):
        assert (np.unique(psu[place == each], return_counts=True)[1] < 15).sum() <= 1


@pytest.mark.parametrize(
    ("shape", "skewness", "kurtosis"),
    [
        ({}, 0, 3),
        ({"errors": "student_t", "degrees_of_freedom": 10}, 0, 4),
        ({"errors": "skewed", "skewness": -1}, -1, 4.5),
    ],
)
def test_errors_have_the_stated_moments(shape, skewness, kurtosis):
    errors = standard_errors(ErrorShape(**shape), 400_000, np.random.default_rng(0))
    moments = [np.mean(errors**power) for power in (1, 2, 3, 4)]
    assert_allclose(moments, [0, 1, skewness, kurtosis], rtol=0.03, atol=0.03)

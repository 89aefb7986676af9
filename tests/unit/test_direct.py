import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sae
from sae.errors import InputError, SaeWarning, SettingsError

DESIGN = {"welfare": "y", "area": "area", "weight": "w", "strata": "stratum", "psu": "psu"}


def draw(rng, n_areas=12, psus=8, units=6):
    """A clustered sample of areas that all have the same distribution of welfare."""
    psu = np.repeat(np.arange(n_areas * psus), units)
    return pd.DataFrame(
        {
            "area": psu // psus,
            "psu": psu,
            "stratum": psu % 3,
            "w": rng.uniform(5, 15, n_areas * psus)[psu],
            "members": rng.integers(1, 6, len(psu)),
            "sex": rng.choice(["f", "m"], len(psu)),
            "y": np.exp(rng.normal(0, 0.25, n_areas * psus)[psu] + rng.normal(0, 0.5, len(psu))),
        }
    )


def at(table, level="area"):
    return table[table.level == level].reset_index(drop=True)


def textbook_variance(survey, scores, single="certainty"):
    totals = scores.groupby([survey.stratum, survey.psu]).sum()
    variance = 0.0
    for _, z in totals.groupby(level=0):
        if len(z) > 1:
            variance += len(z) * z.var()
        elif single == "adjust":
            variance += (z.item() - totals.mean()) ** 2
    return variance


@pytest.mark.parametrize("rule", ["adjust", "certainty", "average"])
def test_variances_equal_the_textbook_sum_under_each_single_psu_rule(rule):
    survey = draw(np.random.default_rng(1))
    survey.loc[survey.psu == 0, "stratum"] = 9
    asked = {"indicators": ["fgt1", "n_poor"], "lines": 1.0, "size": "members", "by": ["sex"]}
    with pytest.warns(SaeWarning, match="only one PSU, in 0"):
        result = sae.direct(survey, **DESIGN, **asked, single_psu=rule)
    gap, poor = result.estimates.query("area == '0' and sex == 'f'").itertuples()
    persons = survey.w * survey.members * ((survey.area == 0) & (survey.sex == "f"))
    values = np.maximum(1 - survey.y, 0)
    scale = 4 / 3 if rule == "average" else 1
    scores = persons * (values - gap.estimate) / persons.sum()
    assert gap.estimate == pytest.approx(np.average(values, weights=persons))
    assert gap.mse == pytest.approx(scale * textbook_variance(survey, scores, rule))
    assert poor.estimate == pytest.approx(persons @ (survey.y < 1))
    expected = textbook_variance(survey, persons * (survey.y < 1), rule)
    assert poor.mse == pytest.approx(scale * expected)
    assert result.tables["single_psu_strata"][["area", "n_sample"]].values.tolist() == [["0", 6]]


def test_single_psu_strata_can_be_refused():
    survey = draw(np.random.default_rng(1))
    survey.loc[survey.psu == 20, "stratum"] = 9
    with pytest.raises(InputError, match="one PSU, in 2"):
        sae.direct(survey, **DESIGN, lines=1, single_psu="fail")


def test_no_area_is_published_as_perfectly_precise():
    survey = draw(np.random.default_rng(2), n_areas=4)
    survey.loc[survey.area == 0, ["psu", "stratum"]] = 0
    survey.loc[survey.area == 1, "y"] += 1
    survey.loc[survey.area == 2, "y"] = 0.1
    result = sae.direct(survey, **DESIGN, lines=1, indicators=["fgt0", "mean", "q50"])
    status = at(result.tables["design_effects"]).status
    assert status[:4].tolist() == ["one PSU", "rate of 0 or 1", "rate of 0 or 1", "usable"]
    assert status[4:].tolist() == ["one PSU", "usable", "zero variance", "usable"] * 2
    for column in ("mse", "cv", "lower", "upper"):
        assert at(result.estimates)[column].notna().tolist() == (status == "usable").tolist()


def test_a_simple_random_sample_has_design_effect_one():
    survey = draw(np.random.default_rng(3)).assign(equal=20)
    asked = {"indicators": ["mean", "n_poor", "gini"], "lines": 1, "replicates": 2000}
    result = sae.direct(survey, welfare="y", area="area", weight="equal", report=[], **asked)
    effects = result.tables["design_effects"]
    np.testing.assert_allclose(effects.design_effect[:2], 1)
    np.testing.assert_allclose(effects.effective_n[:2], len(survey))
    assert effects.design_effect[2] == pytest.approx(1, abs=0.15)  # three Monte Carlo errors


def test_variances_are_within_a_tenth_of_the_truth_over_repeated_samples():
    # The areas are alike and independent, so each is one replicate.
    survey = draw(np.random.default_rng(4), n_areas=1500, psus=40, units=4)
    asked = {"indicators": ["mean", "fgt0", "gini", "q50"], "lines": 0.8, "replicates": 40}
    estimates = at(sae.direct(survey, **DESIGN, **asked).estimates).groupby("indicator")
    np.testing.assert_allclose(estimates.mse.mean() / estimates.estimate.var(), 1, atol=0.1)


@pytest.mark.parametrize("is_own_stratum", [False, True])
def test_bias_factor_measures_the_shortfall_with_two_psus(is_own_stratum):
    survey = draw(np.random.default_rng(5), n_areas=6000, psus=2, units=2)
    survey["stratum"] = survey.area * is_own_stratum
    result = sae.direct(survey.assign(y=np.log(survey.y)), **DESIGN, indicators=["mean"])
    estimates, factor = at(result.estimates), at(result.tables["design_effects"]).bias_factor
    assert factor.max() == pytest.approx(1 if is_own_stratum else 0.5, abs=1e-3)
    assert (estimates.mse / factor).mean() == pytest.approx(estimates.estimate.var(), rel=0.07)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["psu", None]))
def test_row_order_and_the_scale_of_weights_do_not_matter(seed, psu):
    survey = draw(np.random.default_rng(seed), n_areas=3)
    asked = {**DESIGN, "psu": psu, "indicators": ["fgt2", "sen", "qsr"], "lines": 1}
    other = survey.sample(frac=1, random_state=seed).eval("w = 4 * w")
    first, second = (sae.direct(s, **asked, replicates=20).estimates for s in (survey, other))
    pd.testing.assert_frame_equal(first.iloc[:, :-1], second.iloc[:, :-1], rtol=1e-10)


@pytest.fixture
def known():
    survey = draw(np.random.default_rng(6), n_areas=4)
    cells = pd.DataFrame({"area": np.repeat(range(5), 2), "sex": ["f", "m"] * 5})
    return survey, cells.assign(population=[100, 200, 300, 400, 250, 350, 500, 90, 10, 30])


def test_horvitz_thompson_divides_by_the_known_population(known):
    survey, cells = known
    asked = {"indicators": ["mean"], "method": "horvitz_thompson", "population": cells}
    estimates = at(sae.direct(survey, **DESIGN, **asked).estimates)
    scores = survey.w * survey.y * (survey.area == 1) / 700
    assert estimates.area.tolist() == ["0", "1", "2", "3"]
    assert estimates.estimate[1] == pytest.approx(scores.sum())
    assert estimates.mse[1] == pytest.approx(textbook_variance(survey, scores))


def test_synthetic_and_composite_follow_their_definitions(known):
    survey, cells = known
    asked = {**DESIGN, "indicators": ["mean"], "population": cells, "poststrata": ["sex"]}
    synthetic = at(sae.direct(survey, **asked, method="synthetic").estimates).estimate
    composite = at(sae.direct(survey, **asked, method="composite").estimates).estimate
    means = (survey.w * survey.y).groupby(survey.sex).sum() / survey.w.groupby(survey.sex).sum()
    sizes = cells.population.to_numpy().reshape(5, 2)
    np.testing.assert_allclose(synthetic, sizes @ means / sizes.sum(axis=1))
    weights = survey.w.groupby(survey.area).sum()
    own = (survey.w * survey.y).groupby(survey.area).sum() / weights
    trust = np.minimum(weights / sizes.sum(axis=1)[:4], 1)
    np.testing.assert_allclose(composite[:4], trust * own + (1 - trust) * synthetic[:4])
    assert composite[4] == synthetic[4]


@pytest.mark.parametrize("method", ["synthetic", "composite"])
def test_synthetic_and_composite_mse_against_known_truth(method):
    rng = np.random.default_rng(7)
    survey = draw(rng, n_areas=3000, psus=4, units=2)
    effects = rng.normal(0, 0.4, 6000)
    survey["y"] = 9 + np.log(survey.y) + effects[survey.area] + (survey.sex == "f")
    cells = pd.DataFrame({"area": np.repeat(range(6000), 2), "sex": ["f", "m"] * 6000})
    asked = {"population": cells.assign(population=55), "poststrata": ["sex"], "method": method}
    found = at(sae.direct(survey, **DESIGN, indicators=["mean"], **asked).estimates)
    found["error"] = (found.estimate - 9.5 - effects[found.area.astype(int)]) ** 2
    means = found.groupby(found.n_sample > 0)[["mse", "error"]].mean()
    np.testing.assert_allclose(means.mse / means.error, 1, atol=0.1)


def test_faults_in_the_population_are_named(known):
    survey, cells = known
    asked = {**DESIGN, "indicators": ["mean"], "method": "synthetic", "poststrata": ["sex"]}
    with pytest.raises(InputError, match="units in area 2"):
        sae.direct(survey, **asked, population=cells[cells.area != 2])
    with pytest.raises(InputError, match="nobody in the post-strata m"):
        sae.direct(survey[survey.sex == "f"], **asked, population=cells)
    with pytest.raises(SettingsError, match="needs a `population`"):
        sae.direct(survey, **asked)
    with pytest.raises(SettingsError, match="gini is neither"):
        sae.direct(survey, **{**asked, "indicators": ["gini"]}, population=cells)


def test_intervals_equal_the_one_sample_t_interval():
    survey = draw(np.random.default_rng(3), psus=4).assign(y=lambda t: t.y + 5)
    asked = {"welfare": "y", "area": "area", "strata": "area", "indicators": ["mean"]}
    psu_means = survey.groupby(["area", "psu"]).y.mean().groupby("area")
    for psu, samples in (("psu", psu_means), (None, survey.groupby("area").y)):
        found = at(sae.direct(survey, **asked, psu=psu).estimates).set_index("area")
        for area, values in samples:
            expected = stats.ttest_1samp(values, 0).confidence_interval()
            assert found.loc[str(area), ["lower", "upper"]].tolist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::sae.errors.SaeWarning")
@pytest.mark.parametrize(
    ("strata", "rule", "expected"),
    [
        ("aabb cccc", "adjust", [2, 3, 5]),  # within the areas
        ("aaaa aaaa", "adjust", [3, 3, 7]),  # around them
        ("abcd abcd", "adjust", [3, 3, 4]),  # across them, where PSUs less strata would be 0
        ("aabc bcdd", "adjust", [2, 2, 4]),
        ("abcd eeee", "adjust", [3, 3, 6]),  # single PSUs, which deviate from a common mean
        ("abcd eeee", "certainty", [1, 3, 3]),
    ],
)
def test_degrees_of_freedom_follow_the_strata(strata, rule, expected):
    survey = draw(np.random.default_rng(4), n_areas=2, psus=4)
    survey["stratum"] = np.array(list(strata.replace(" ", "")))[survey.psu]
    result = sae.direct(survey, **DESIGN, indicators=["mean", "gini"], single_psu=rule)
    table = result.estimates.join(result.tables["design_effects"].degrees_of_freedom)
    for _, rows in table.sort_values("area").groupby("indicator"):
        assert rows.degrees_of_freedom.tolist() == expected
        reach = stats.t.ppf(0.975, expected) * np.sqrt(rows.mse)
        np.testing.assert_allclose(rows.upper, rows.estimate + reach)


@pytest.mark.parametrize("method", ["horvitz_thompson", "composite"])
def test_estimators_with_known_populations_use_the_degrees_of_freedom(method):
    survey = draw(np.random.default_rng(5), psus=3).assign(stratum=0)
    people = survey.groupby("area").w.sum().reset_index(name="population")
    result = sae.direct(survey, **DESIGN, indicators=["mean"], method=method, population=people)
    found = at(result.estimates)
    np.testing.assert_allclose(found.upper - found.estimate, 4.302653 * np.sqrt(found.mse), 1e-6)


@pytest.mark.parametrize("psus", [2, 4, 8])
def test_intervals_cover_with_few_psus(psus):
    survey = draw(np.random.default_rng(6), n_areas=3000, psus=psus)
    survey = survey.assign(y=np.log(survey.y) + 20, stratum=survey.area, w=1.0)
    found = at(sae.direct(survey, **DESIGN, indicators=["mean"]).estimates)
    covered = (found.lower <= 20) & (found.upper >= 20)
    assert covered.mean() == pytest.approx(0.95, abs=0.012)  # three binomial standard errors

"""Each indicator against its definition, and the summaries around it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sae.api.arguments import target_tables, validated
from sae.errors import InputError, SettingsError
from sae.estimation.data.inputs import Survey
from sae.estimation.indicators.definitions import Indicator, Line, build_indicators, parse_indicator
from sae.estimation.indicators.measures import measure, resolve_lines, weighted_quantile
from sae.estimation.results import summarise
from sae.estimation.targets import Geography, Targets
from sae.spec.specification import Specification

LINE = 10.0
samples = st.lists(st.tuples(st.integers(1, 30), st.integers(1, 4)), min_size=1, max_size=25)


def line_specs(lines):
    tables = target_tables("area", None, None, (), ["mean"], lines, None)
    return validated(Specification, tables).indicators.lines


def gini(y):
    return np.abs(y[:, None] - y).mean() / (2 * y.mean())


def quantile(y, share):
    return np.quantile(y, share, method="averaged_inverted_cdf")


def sen(y):
    if not len(poor := y[y < LINE]):
        return 0.0
    gap = 1 - poor.mean() / LINE
    return len(poor) / len(y) * (gap + (1 - gap) * gini(poor))


DEFINITIONS = {
    "mean": np.mean,
    "n_poor": lambda y: (y < LINE).sum(),
    "fgt0": lambda y: (y < LINE).mean(),
    "fgt1.5": lambda y: ((1 - y[y < LINE] / LINE) ** 1.5).sum() / len(y),
    "gini": gini,
    "q25": lambda y: quantile(y, 0.25),
    "q50": np.median,
    "qsr": lambda y: y[y > quantile(y, 0.8)].sum() / y[y <= quantile(y, 0.2)].sum(),
    "ge0": lambda y: np.log(y.mean() / y).mean(),
    "ge1": lambda y: (y / y.mean() * np.log(y / y.mean())).mean(),
    "ge2": lambda y: y.var() / y.mean() ** 2 / 2,
    "sen": sen,
    "fuzzy_monetary": lambda y: np.mean(
        [(y > own).mean() * y[y > own].sum() / y.sum() for own in y]
    ),
}


@given(samples, st.sampled_from([0.1, 1.0, 7.3]))
def test_a_weight_acts_as_that_many_persons(sample, scale):
    welfare, weights = np.array(sample).T
    persons = np.repeat(welfare, weights).astype(float)
    for name, definition in DEFINITIONS.items():
        found = measure(parse_indicator(name), welfare, weights * scale, LINE)
        expected = definition(persons) * (scale if name == "n_poor" else 1)
        assert found == pytest.approx(expected, abs=1e-12), name


def test_units_that_stand_for_nobody_are_ignored():
    assert weighted_quantile([1, 2, 9], [1, 0, 1], 0.5) == 5
    assert np.isnan(measure(parse_indicator("gini"), [1, 2], [0, 0]))


def test_entropy_leaves_out_welfare_without_a_logarithm():
    for name in ("ge0", "ge1"):
        found = measure(parse_indicator(name), [-1, 0, 2, 5], [1] * 4)
        assert found == pytest.approx(DEFINITIONS[name](np.array([2.0, 5.0])))


def test_each_unit_may_have_its_own_line():
    indicator = replace(parse_indicator("sen"), line=Line("own", column="line"))
    found = measure(indicator, [2, 12, 30], [1, 1, 1], [10, 20, 20])
    assert found == pytest.approx(sen(np.array([2.0, 6.0, 15.0])))


def test_a_failing_function_is_named():
    with pytest.raises(SettingsError, match=r"'mine' failed with ZeroDivisionError"):
        measure(Indicator("mine", "custom", function=lambda y, w: 1 / 0), [1], [1])


def test_a_relative_line_uses_the_median_over_persons():
    survey = Survey(pd.DataFrame(), np.array([10.0, 20, 30]), np.array([1.0, 1, 5]))
    lines = resolve_lines(line_specs({"a": 5, "b": {"median": 0.5}, "c": {"column": "z"}}), survey)
    assert lines == [Line("a", 5), Line("b", 15), Line("c", column="z")]
    with pytest.raises(InputError, match="median welfare, which is -30"):
        resolve_lines(line_specs({"b": {"median": 0.5}}), replace(survey, welfare=-survey.welfare))


@pytest.mark.parametrize("line", [0, -1, True, "5", np.inf, {}, {"median": 0.6, "column": "z"}])
def test_a_malformed_line_is_refused(line):
    with pytest.raises(SettingsError, match=r"lines\.z"):
        line_specs({"z": line})


@pytest.mark.parametrize(
    ("name", "estimate", "is_signed", "interval"),
    [
        ("fgt0", 0.5, False, [0, 1]),
        ("n_poor", 2.0, False, [0.04, 3]),
        ("mean", 1.0, False, [0, 2.96]),
        ("mean", 1.0, True, [-0.96, 2.96]),
        ("q10", -1.0, False, [-2.96, 0.96]),
    ],
)
def test_intervals_stay_inside_the_range(name, estimate, is_signed, interval):
    targets = Targets(Geography(("area",), "area"), (), build_indicators([name], [Line("z", 1)]))
    row = {"level": "national", "indicator": name, "line": None, "n_sample": 1, "population": 3}
    table = pd.DataFrame([row | {"estimate": estimate, "mse": 1.0}])
    found = summarise(table, targets, has_negative_welfare=is_signed).iloc[0]
    assert [found["lower"], found["upper"]] == pytest.approx(interval, abs=1e-4)
    assert (found["estimate"], found["cv"]) == (estimate, 1 / abs(estimate))

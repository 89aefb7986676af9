"""Places, strata, PSUs and categories keep their identity, or the run says what happened."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sae.estimation.data.codebook import Labels
from sae.estimation.data.matching import Coded, match
from sae.pipeline.data.survey import direct_survey
from tests.pipeline.audited import audited
from tests.pipeline.cased import figure, run_case
from tests.pipeline.harmonised import column, harmonised, remarks
from tests.pipeline.tiny import country

LEVELS = {"levels": ["state", "mun"], "area": "mun"}
DISTRICTS = "level = 'district'"
MERGE = {"41": "4", "42": "4"}


def files(survey, census):
    rows = [place.replace("/", ",") for place in survey.split(";")]
    return {
        "survey.csv": "|".join(["state,mun,income", *(f"{row},5" for row in rows)]),
        "census.csv": "state,mun|" + census.replace("/", ",").replace(";", "|"),
    }


def places(warehouse, side):
    return ";".join(
        map("/".join, zip(*(column(warehouse, side, n) for n in LEVELS["levels"]), strict=True))
    )


def faults(warehouse):
    return set(warehouse.rows("select term, fault from audit.key_codes where n_faults > 0"))


def test_a_recode_of_regions_keeps_their_districts_apart(cases, tmp_path):
    run = run_case(cases, "recode-merges-districts", tmp_path, through="results")
    assert figure(run, "main", "fgt0", DISTRICTS, "count(*)") == 24
    assert figure(run, "main", "fgt0", "district = '41/1'") == pytest.approx(0.385, abs=5e-4)
    assert figure(run, "main", "fgt0", "district = '42/1'") == pytest.approx(0.217, abs=5e-4)
    assert "41 + 42" in remarks(run.job.warehouse)["places_merged"]


def test_a_crosswalk_links_a_district_whose_namesake_is_not_sampled(cases, tmp_path):
    run = run_case(cases, "crosswalk-half-sampled", tmp_path, through="results")
    assert figure(run, "main", "fgt0", DISTRICTS, "count(*)") == 24
    assert figure(run, "main", "fgt0", "district = '41/1'", "n_sample") > 0
    assert figure(run, "main", "fgt0", "district = '42/1'", "n_sample") == 0


def test_area_codes_that_a_float_has_rounded_block(cases, tmp_path):
    run = run_case(cases, "float-area-codes", tmp_path, through="audit_inputs")
    assert "codes_keep_digits: Found codes of survey.district" in run.error
    waiver = {"waivers": {"codes_keep_digits": "They are round numbers."}}
    run = run_case(cases, "float-area-codes", tmp_path / "b", through="audit_inputs", audit=waiver)
    assert not run.error


def test_areas_that_are_numbered_differently_match_by_label(cases, tmp_path):
    run = run_case(cases, "labels-drift-areas", tmp_path, through="results")
    assert figure(run, "main", "fgt0", "district = '13'") == pytest.approx(0.305, abs=5e-4)
    assert figure(run, "main", "fgt0", "district = '15'") == pytest.approx(0.607, abs=5e-4)
    assert figure(run, "main", "fgt0", "district = '16'", "n_sample") == 0


@pytest.mark.parametrize(
    ("survey", "census", "recode", "expected"),
    [
        # One parent takes in the other, and the survey writes its codes differently.
        ("041/01;041/02", "41/1;41/2;42/1", {"42": "41"}, ("41/41/1;41/2", "41/41/1;41/2;41/42/1")),
        ("42/1", "41/1;42/1", MERGE, ("4/42/1", "4/41/1;4/42/1")),
        (
            "Region A/1",
            "Region A/1;Region B/1",
            {"Region A": "Region", "Region B": "Region"},
            ("Region/Region A/1", "Region/Region A/1;Region/Region B/1"),
        ),
        # These only give one parent one name.
        ("Mexco/1", "Mexco/1;México/1", {"Mexco": "México"}, ("México/1", "México/1;México/1")),
        ("CDMX/1;DF/1", "DF/1", {"CDMX": "DF"}, ("DF/1;DF/1", "DF/1")),
    ],
)
def test_a_recode_merges_only_what_it_names(tmp_path, survey, census, recode, expected):
    maps = {"state": {"survey": recode, "census": recode}}
    warehouse = harmonised(tmp_path, files(survey, census), geography=LEVELS, recode=maps)
    assert (places(warehouse, "survey"), places(warehouse, "census")) == expected


def test_areas_can_be_merged_on_purpose_and_that_is_told(tmp_path):
    given = files("41/1;42/1", "41/1;41/2;42/1;42/3") | {"x.csv": "a,b,c,d|41,1,4,1|42,1,4,1"}
    crosswalk = {"path": "x.csv", "old": {"state": "a", "mun": "b"}}
    crosswalk["new"] = {"state": "c", "mun": "d"}
    both = [crosswalk | {"source": side} for side in ("survey", "census")]
    warehouse = harmonised(tmp_path, given, geography=LEVELS, crosswalk=both)
    assert places(warehouse, "census") == "4/1;41/2;4/1;42/3"
    assert "level mun: 41/1 + 42/1" in remarks(warehouse)["places_merged"]
    recode = {"mun": {"census": {"2": "1"}}}
    warehouse = harmonised(tmp_path, given, geography=LEVELS, recode=recode)
    assert places(warehouse, "census") == "41/1;41/1;42/1;42/3"
    assert "41/1 + 41/2" in remarks(warehouse)["places_merged"]


def test_a_recode_can_tell_letter_case_apart(tmp_path):
    maps = {side: {"a1": "x", "A1": "y"} for side in ("survey", "census")}
    given = files("1/A1", "1/a1;1/A1")
    warehouse = harmonised(tmp_path, given, geography=LEVELS, recode={"mun": maps})
    assert (places(warehouse, "survey"), places(warehouse, "census")) == ("1/y", "1/x;1/y")


@pytest.mark.parametrize(
    ("census", "columns", "fault", "remark"),
    [
        ("41/1;41/2;42/1;42/2", {"state": "state // 10"}, ("census.state", "pooled"), None),
        ("41/1;41/2;42/3;42/4", {"state": "state // 10"}, None, "places_merged"),
        ("1/11;11/1", {"state": "1", "mun": "state || mun"}, ("census.mun", "joined"), None),
        ("1/101;2/1", {"state": "1", "mun": "100 * state + mun"}, ("census.mun", "joined"), None),
        ("1/11;11/1", {"state": "1", "mun": "concat_ws('-', state, mun)"}, None, None),
        ("1/2;1/3", {"mun": "mun // 2"}, None, "places_merged"),
        ("1/1001;1/1002", {"state": "mun / 1000"}, None, "fractional_codes"),
        ("1/1001;1/1002;1/2001", {"state": "mun // 1000", "mun": "mun % 1000"}, None, None),
    ],
)
def test_an_expression_that_merges_or_splits_places_is_named(
    tmp_path, census, columns, fault, remark
):
    given = files(census.partition(";")[0], census)
    warehouse = harmonised(tmp_path, given, geography=LEVELS, columns=columns)
    assert faults(warehouse) == ({fault} if fault else set())
    assert remarks(warehouse).keys() == ({remark} if remark else set())


def test_rounding_blocks_only_the_codes_that_need_the_lost_digits(tmp_path):
    code = np.array([410_100_500, 420_200_500], dtype=np.float32)
    table = pd.DataFrame({"code": code, "ea": code, "kind": code, "income": 5})
    table.to_parquet(tmp_path / "both.parquet")
    warehouse = harmonised(
        tmp_path,
        survey={"path": "both.parquet", "strata": "code // 10000000", "psu": "ea"},
        census={"path": "both.parquet"},
        columns={"mun": {"survey": "code // 100000", "census": "code % 1000"}},
        covariates={"categorical": ["kind"]},
    )
    assert faults(warehouse) == {("survey.psu", "rounded"), ("census.mun", "rounded")}


def groups_of(codes):
    return pd.factorize(pd.Series(list(codes)))[0].tolist()


@pytest.mark.parametrize(
    ("strata", "parts"),
    [
        ("District", ["state", "district"]),
        pytest.param("copy", ["state", "district"], marks=pytest.mark.slow),
        pytest.param("district || sex", ["state", "district", "sex"], marks=pytest.mark.slow),
        pytest.param("sex", ["sex"], marks=pytest.mark.slow),
    ],
)
def test_strata_are_told_apart_within_the_places_where_they_restart(tmp_path, strata, parts):
    survey, census = country()
    survey["copy"] = "D" + survey["district"]
    run = audited(tmp_path, (survey, census), through="context", survey={"strata": strata})
    expected = groups_of(survey[parts].itertuples(index=False, name=None))
    assert groups_of(direct_survey(run.job).strata) == expected


@pytest.mark.slow
def test_a_crosswalk_neither_splits_nor_merges_strata_and_psus(tmp_path):
    survey, census = country()
    tmp_path.joinpath("x.csv").write_text("a,b,c,d,e\nnorth,01,1,south,01\nwest,02,2,south,01\n")
    crosswalk = {"path": "x.csv", "old": {"state": "a", "district": "b", "psu": "c"}}
    crosswalk["new"] = {"state": "d", "district": "e"}
    changes = {"survey": {"strata": "district"}, "crosswalk": [crosswalk]}
    found = direct_survey(audited(tmp_path, (survey, census), through="context", **changes).job)
    for codes, parts in ((found.strata, []), (found.psu, ["psu"])):
        rows = survey[["state", "district", *parts]].itertuples(index=False, name=None)
        assert groups_of(codes) == groups_of(rows)


def labelled(source, labels, codes=None):
    counts = {(str(code),): 1 for code in codes or labels}
    return Coded(source, ("kind",), counts, {"kind": Labels(labels)})


@given(
    names=st.permutations(["Ash", "Birch", "Cedar", "Elm", "Fir", "Oak"]),
    n_sampled=st.integers(2, 6),
    n_renamed=st.integers(0, 1),
)
def test_a_label_never_matches_a_code_that_has_another_of_the_labels(names, n_sampled, n_renamed):
    theirs = dict(enumerate(sorted(names), start=1))
    ours = dict(enumerate(names[:n_sampled], start=1))
    spelt = {code: f"{name} tree" if code <= n_renamed else name for code, name in ours.items()}
    found = match(labelled("survey", spelt), labelled("census", theirs)).paths
    is_renumbered = any(theirs[code] != ours[code] for code in ours if code > n_renamed)
    for code, name in ours.items():
        matched = {str(key): label for key, label in theirs.items()}.get(found[(str(code),)][0])
        if code > n_renamed:
            assert matched == name
        elif is_renumbered:
            assert matched is None


def test_a_code_without_a_label_does_not_join_one_that_a_label_has_taken():
    survey = labelled("survey", {1: "Rural"}, codes=[1, 2])
    found = match(survey, labelled("census", {1: "Urban", 2: "Rural"}))
    assert found.paths == {("1",): ("2",), ("2",): ("no label (2)",)}


def test_categories_match_by_label_unless_the_user_has_aligned_them(tmp_path):
    table = pd.DataFrame({"mun": [1, 2], "roof": [1, 2], "income": 5.0})
    for name, order in (("s", ["a", "b"]), ("c", ["b", "a"])):
        labels = {key: dict(enumerate(order, start=1)) for key in ("mun", "roof")}
        table.to_stata(tmp_path / f"{name}.dta", value_labels=labels)
    sides = {"survey": {"path": "s.dta"}, "census": {"path": "c.dta"}}
    sides["covariates"] = {"categorical": ["roof"]}
    aligned = {
        "recode": {"roof": {"survey": {"1": "2", "2": "1"}}},
        "crosswalk": [{"path": "x.csv", "old": {"mun": "a"}, "new": {"mun": "b"}}],
    }
    for changes in ({}, aligned):
        warehouse = harmonised(tmp_path, {"x.csv": "a,b|1,2|2,1"}, **sides, **changes)
        assert [column(warehouse, "survey", name) for name in ("mun", "roof")] == [["2", "1"]] * 2


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("roof::integer", "2134"),
        ("nullif(roof, 9)", "2134"),
        ("case roof when 1 then 2 when 2 then 1 else roof end", "2134"),
        ("roof + 0", "1234"),
    ],
)
def test_an_expression_that_changes_no_code_keeps_the_labels(tmp_path, expression, expected):
    table = pd.DataFrame({"mun": 1, "roof": [1, 2, 3, 4], "income": 5.0})
    for name, order in (("s", "abcd"), ("c", "bacd")):
        table.to_stata(tmp_path / f"{name}.dta", value_labels={"roof": dict(enumerate(order, 1))})
    warehouse = harmonised(
        tmp_path,
        survey={"path": "s.dta"},
        census={"path": "c.dta"},
        covariates={"categorical": ["roof"]},
        columns={"roof": {"survey": expression, "census": "roof"}},
    )
    assert "".join(column(warehouse, "survey", "roof")) == expected


@pytest.mark.parametrize("psu", ["mun * 1e17 + ea", "(mun * 10 ^ 9 + ea)::float"])
def test_psus_that_floating_arithmetic_merges_block(tmp_path, psu):
    given = {"survey.csv": "mun,ea,income|1,1,5|1,2,5", "census.csv": "mun|1"}
    assert faults(harmonised(tmp_path, given, survey={"psu": psu})) == {("survey.psu", "joined")}


def test_psus_that_differ_in_letter_case_are_kept_apart_as_the_warning_says(tmp_path):
    given = {"survey.csv": "mun,ea,income|1,a1,5|1,A1,5", "census.csv": "mun|1"}
    said = remarks(harmonised(tmp_path, given, survey={"psu": "ea"}))["spellings_merged"]
    assert 'psu = "hex(ea)"' in said
    warehouse = harmonised(tmp_path, given, survey={"psu": "hex(ea)"})
    assert len(set(column(warehouse, "survey", "_psu"))) == 2


@pytest.mark.parametrize("design", [{"strata": "st", "psu": "st || ea"}, {"strata": "st * urban"}])
def test_design_codes_that_are_shared_without_harm_pass(tmp_path, design):
    survey = "mun,st,ea,urban,income|1,1,11,0,5|1,11,1,0,5"
    given = {"survey.csv": survey, "census.csv": "mun|1"}
    assert not faults(harmonised(tmp_path, given, survey=design))

import json

import pandas as pd
import pytest
import shapely

from sae.errors import AuditError, InputError, SettingsError
from sae.pipeline.harmonise.inputs import detected
from tests.pipeline.harmonised import column, harmonised, remarks

TWO_LEVELS = {"levels": ["state", "mun"]}
FILES = {
    "survey.csv": "id,state,mun,income|1,1,7,10|2,1,8,20|3,2,7,30",
    "census.csv": "id,state,mun|001,01,007|002,01,008|003,02,007|004,02,009",
}


def test_only_used_columns_are_read_and_codes_take_the_censuss_spelling(tmp_path):
    warehouse = harmonised(tmp_path, FILES, geography=TWO_LEVELS)
    assert warehouse.columns("raw.census") == ["_row", "state", "mun"]
    assert warehouse.rows("select state, mun, _welfare, _weight, _id from harmonised.survey") == [
        ("01", "007", 10, 1, None),
        ("01", "008", 20, 1, None),
        ("02", "007", 30, 1, None),
    ]
    changed = "select found, code, n_rows from audit.changed_codes where column_name = 'mun'"
    assert sorted(warehouse.rows(changed)) == [("7", "007", 2), ("8", "008", 1)]


def test_the_census_is_stored_by_place_and_keeps_rows_without_one(tmp_path):
    warehouse = harmonised(tmp_path, FILES | {"census.csv": "mun,x|8,a|,b|7,c|8,d"})
    assert warehouse.rows("select mun, _place, _row from harmonised.census") == [
        ("7", 0, 3),
        ("8", 1, 1),
        ("8", 1, 4),
        (None, None, 2),
    ]


def test_long_ids_link_without_passing_through_a_float(tmp_path):
    ids = [f"9007199254740993123{n}" for n in (1, 2)]
    files = {
        "survey.csv": f"id,mun,income|{ids[0]},1,5|{ids[1]},1,6|1.2E+20,1,7",
        "census.csv": f"id,mun|0{ids[1]},1|0{ids[0]},1",
    }
    sides = {"survey": {"id": "id"}, "census": {"id": "id"}}
    warehouse = harmonised(tmp_path, files, **sides, models={"main": {"method": "eb"}})
    assert column(warehouse, "survey", "_id") == [f"0{ids[0]}", f"0{ids[1]}", "1.2E+20"]
    assert "survey.csv, row 3, column 'id'" in remarks(warehouse)["digits_lost"]


def test_an_expression_gets_each_column_as_the_type_that_it_needs(tmp_path):
    files = {
        "survey.csv": 'geo;n;income;size|01007;1;"1.000,5";3|12008;2;20;4',
        "census.csv": "geo,Hh Size|1007,3.0|12008,4.0",
    }
    columns = {
        "state": {"survey": "geo // 1000", "census": "left(geo, -3)"},
        "mun": {"survey": "geo % 1000", "census": "right(geo, 3)"},
        "half": {"survey": "size // 2", "census": '"hh size" // 2 -- rounds down'},
    }
    warehouse = harmonised(
        tmp_path,
        files,
        survey={"welfare": "income / n"},
        geography=TWO_LEVELS,
        columns=columns,
        covariates={"numeric": ["half"]},
    )
    expected = [("1", "007", 1), ("12", "008", 2)]
    for side in ("survey", "census"):
        assert warehouse.rows(f"select state, mun, half from harmonised.{side}") == expected
    assert column(warehouse, "survey", "_welfare") == [1000.5, 10]
    assert detected(warehouse)["survey"][0]["decimal"] == {"income": ","}


@pytest.mark.parametrize(
    ("welfare", "error", "message"),
    [
        ("incme", InputError, r"survey\.csv: has no column 'incme'.* Did you mean 'income'"),
        ("income / /", SettingsError, "neither a column of .* nor a DuckDB expression"),
        ("1); drop table raw.survey; select (1", SettingsError, "neither a column"),
        ("lnn(income)", SettingsError, "cannot be computed: .*lnn"),
        ("sum(income)", SettingsError, "cannot be computed"),
        ("note * 2", InputError, "row 2, column 'note': '1O' is not a number"),
        (
            "note::double",
            InputError,
            r"survey\.csv, row 2: The survey's welfare, 'note::double', f",
        ),
    ],
)
def test_a_faulty_expression_is_explained(tmp_path, welfare, error, message):
    files = FILES | {"survey.csv": "mun,income,note|7,10,5|7,20,1O|8,5,6"}
    with pytest.raises(error, match=message):
        harmonised(tmp_path, files, survey={"welfare": welfare})


def test_a_column_that_a_side_does_not_need_may_be_absent(tmp_path):
    files = FILES | {"census.csv": "mun,psu,rooms|7,1,3|8,1,4"}
    changes = {"geography": {"levels": ["mun", "psu"]}, "covariates": {"numeric": ["rooms"]}}
    warehouse = harmonised(tmp_path, files, **changes, models=None)
    assert warehouse.rows("select distinct psu, rooms from harmonised.survey") == [(None, None)]
    with pytest.raises(InputError, match=r"survey\.csv: has no column 'rooms'"):
        harmonised(tmp_path, files, **changes)


def test_an_id_listed_as_categorical_is_refused(tmp_path):
    census = "|".join(["id,mun", *(f"{n},7" for n in range(501))])
    with pytest.raises(InputError, match=r"census\.csv: 'id' has more than 500 categories"):
        harmonised(tmp_path, FILES | {"census.csv": census}, covariates={"categorical": ["id"]})


def test_labels_missing_codes_and_recodes_align_a_stata_survey_with_text(tmp_path):
    survey = pd.DataFrame({"mun": [1, 2, 2], "roof": [1, 3, 99], "income": [1, 2, 3]})
    labels = {"mun": {1: "LEÓN", 2: "Tula"}, "roof": {1: "Tiles", 3: "Straw"}}
    survey.to_stata(tmp_path / "s.dta", value_labels=labels, variable_labels={"roof": "Techo"})
    warehouse = harmonised(
        tmp_path,
        {"census.csv": "mun,roof|León,tiles|Tula,palm|Tula,reed"},
        survey={"path": "s.dta", "missing": {"roof": [99]}},
        covariates={"categorical": ["roof"]},
        recode={"roof": {"survey": {"Straw": "soft"}, "census": {"palm": "soft", "reed": "soft"}}},
    )
    assert warehouse.rows("select mun, roof from harmonised.survey") == [
        ("León", "tiles"),
        ("Tula", "soft"),
        ("Tula", None),
    ]
    assert warehouse.rows("from audit.missing_values") == [("survey", "roof", "99", 1)]
    assert ("survey", "roof", None, "Techo") in warehouse.rows("from meta.labels")


ROSTER = "hh,age,head|01,40,1|01,9,0|02,70,1|03,30,1|03,31,0|03,2,0|09,50,1"
ROLL_UP = """
with people as (
    select hh::integer as id, count(*) as members, max(age) filter (head = 1) as head_age
    from roster group by all
)
select survey.*, members, head_age from survey left join people using (id); -- él; done
"""


def joined(folder, sql, **survey):
    survey |= {"sql": "survey.sql", "files": {"roster": {"path": "roster.csv"}}}
    return harmonised(folder, FILES | {"roster.csv": ROSTER, "survey.sql": sql}, survey=survey)


def test_a_roster_is_rolled_up_by_the_users_sql(tmp_path):
    warehouse = joined(tmp_path, ROLL_UP, welfare="income / members", size="members")
    assert warehouse.rows("select _welfare, _size from harmonised.survey") == [
        (5, 2),
        (20, 1),
        (10, 3),
    ]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("max(sex) filter (head)", ["female", "male"]),
        ("first(case when head then roster.sex end)::integer", ["female", "male"]),
        ("3 - max(sex)", ["1", "2"]),
    ],
)
def test_labels_follow_a_column_that_the_sql_renames_but_not_one_it_computes(
    tmp_path, expression, expected
):
    roster = pd.DataFrame({"id": [1, 2], "sex": [2, 1], "head": 1})
    roster.to_stata(tmp_path / "roster.dta", value_labels={"sex": {1: "Male", 2: "Female"}})
    files = {
        "survey.csv": "id,mun,income|1,7,5|2,7,6",
        "census.csv": "mun,head_sex|7,male|7,female",
        "survey.sql": "select survey.*, h.sex as head_sex from survey join "
        f"(select id, {expression} as sex from roster group by id) as h using (id)",
    }
    survey = {"sql": "survey.sql", "files": {"roster": {"path": "roster.dta"}}}
    warehouse = harmonised(tmp_path, files, survey=survey, covariates={"categorical": ["head_sex"]})
    assert column(warehouse, "survey", "head_sex") == expected
    assert ("no_code_matches" in remarks(warehouse)) == (expected == ["1", "2"])


@pytest.mark.parametrize(
    ("sql", "error", "message"),
    [
        ("select s.* from survey s join roster on id = hh", AuditError, "multiplied 2 rows.*row 1"),
        ("from survey where id <> 2", AuditError, "lost 1 rows, the first being .*row 2"),
        (
            "select s.* from survey s join roster on id = hh and age < 35 and age <> 2",
            AuditError,
            "multiplied 1 rows.* lost 1 rows",
        ),
        (
            "select s.* from survey s full join roster on id = hh and head",
            AuditError,
            "added 4 rows",
        ),
        ("select mun, income from survey", SettingsError, "needs the column `_row`"),
        ("select *, 2 * income as income from survey", SettingsError, "two columns named 'income'"),
        ("from survey, roster where hh < 2", SettingsError, "row 1, column 'hh': '01'.*::integer"),
        ("select * fro survey", SettingsError, r"survey\.sql: syntax error"),
        ("from survey, read_csv('roster.csv')", SettingsError, "opens a file by itself"),
        ("drop table raw.census", SettingsError, "must hold one query"),
    ],
)
def test_a_join_that_changes_the_rows_or_fails_is_stopped(tmp_path, sql, error, message):
    with pytest.raises(error, match=message):
        joined(tmp_path, sql)


def test_a_misspelt_column_gets_a_suggestion_from_all_of_a_sides_files(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'income'"):
        joined(tmp_path, ROLL_UP, welfare="incme / members")


def test_a_pattern_that_catches_the_other_sides_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"survey\.csv would be read as part of both"):
        harmonised(tmp_path, FILES, census={"path": "*.csv"})


def test_rows_may_be_left_out_on_purpose_and_orphans_are_reported(tmp_path):
    files = {"people.csv": ROSTER.replace("hh", "id"), "a.sql": "from survey where id <> 2"}
    people = {"people": {"path": "people.csv", "key": ["id"]}}
    survey = {"sql": "a.sql", "files": people, "allow_fewer_rows": True}
    warehouse = harmonised(tmp_path, FILES | files, survey=survey)
    assert column(warehouse, "survey", "_row") == [1, 3]
    assert "left out 1 of 3" in remarks(warehouse)["join_keeps_rows"]
    assert "people.csv, row 7, have" in remarks(warehouse)["join_unmatched_keys"]


CROSSWALK = {"path": "moves.csv", "old": {"state": "s", "mun": "was"}, "new": {"mun": "now"}}


def test_a_crosswalk_moves_the_surveys_places(tmp_path):
    files = FILES | {"moves.csv": "s,was,now|02,07,9|02,07,09"}
    warehouse = harmonised(tmp_path, files, geography=TWO_LEVELS, crosswalk=[CROSSWALK])
    assert column(warehouse, "survey", "mun") == ["007", "008", "009"]
    files = FILES | {"moves.csv": "s,was,now|2,7,9|2,7,7"}
    with pytest.raises(InputError, match=r"moves\.csv: 2/7 goes to both"):
        harmonised(tmp_path, files, geography=TWO_LEVELS, crosswalk=[CROSSWALK])


def test_merging_census_places_does_not_merge_their_psus(tmp_path):
    files = {"census.csv": "state,mun,psu|1,07,1|1,08,1|1,08,2", "moves.csv": "s,was,now|1,8,7"}
    warehouse = harmonised(
        tmp_path,
        FILES | files,
        geography={"levels": ["state", "mun", "psu"]},
        crosswalk=[CROSSWALK | {"source": "census"}],
    )
    assert column(warehouse, "census", "mun") == ["07"] * 3
    assert column(warehouse, "census", "psu") == ["1/07/1", "1/08/1", "2"]


LIGHTS = {"path": "lights.csv", "level": "mun", "columns": ["lights"]}


def test_auxiliary_tables_attach_at_any_level(tmp_path):
    files = {
        "lights.csv": "state,mun,lights|2,9,4|2,7,3|1,8,2|1,7,1|3,1,0",
        "rain.csv": "code;mm|1;10,5|2;20",
    }
    rain = {"path": "rain.csv", "level": "state", "codes": {"state": "code"}}
    auxiliary = [
        LIGHTS,
        rain | {"columns": {"rain": "mm * 2"}},
        LIGHTS | {"columns": {"again": "lights"}},
    ]
    warehouse = harmonised(tmp_path, FILES | files, geography=TWO_LEVELS, auxiliary=auxiliary)
    assert warehouse.rows("from harmonised.auxiliary_state") == [("01", 21), ("02", 40)]
    assert warehouse.rows("from harmonised.auxiliary_mun")[2:] == [
        ("02", "007", 3, 3),
        ("02", "009", 4, 4),
    ]
    assert "census lacks: 3/1" in remarks(warehouse)["places_not_in_census"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("state,mun,lights|1,7,1|1,8,|2,7,3", "has no 'lights' for 01/008, 02/009"),
        ("state,mun,lights|1,7,1|1,07,2", "rows 1 and 2 are both for 01/007"),
        ("mun,lights|7,1", "7 names 2 places"),
    ],
)
def test_an_auxiliary_table_needs_one_value_per_place(tmp_path, rows, message):
    with pytest.raises(InputError, match=rf"lights\.csv: {message}"):
        harmonised(tmp_path, FILES | {"lights.csv": rows}, geography=TWO_LEVELS, auxiliary=[LIGHTS])


def test_boundaries_take_the_censuss_codes_and_keep_those_that_match_nothing(tmp_path):
    features = [
        {"properties": {"M": code}, "geometry": shapely.box(code, 0, code + 1, 1).__geo_interface__}
        for code in (8, 9, 12)
    ]
    files = FILES | {"map.geojson": json.dumps({"features": features})}
    geography = TWO_LEVELS | {"boundaries": {"path": "map.geojson", "mun": "M"}}
    warehouse = harmonised(tmp_path, files, geography=geography)
    rows = warehouse.rows("select state, mun, is_matched, geometry from harmonised.boundaries")
    assert [(*row[:3], shapely.from_wkb(row[3]).bounds[0]) for row in rows] == [
        ("01", "008", True, 8),
        ("02", "009", True, 9),
        (None, "12", False, 12),
    ]
    assert "01/007, 02/007" in remarks(warehouse)["places_without_boundaries"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"recode": {"mum": {"survey": {"1": 2}}}}, "recode.mum .* Did you mean 'mun'"),
        ({"auxiliary": [LIGHTS | {"level": "state"}]}, "`auxiliary.level` names 'state'"),
        ({"auxiliary": [LIGHTS | {"columns": ["Mun"]}]}, "'Mun', which is taken"),
        ({"crosswalk": [CROSSWALK]}, "`crosswalk` names 'state'"),
        ({"survey": {"files": {"a": {"path": "a.csv"}}}}, "Set `sql`"),
        ({"census": {"encoding": "ansii"}}, "not an encoding"),
        ({"geography": {"boundaries": {"path": "a.shp", "muni": "M"}}}, "Did you mean 'mun'"),
    ],
)
def test_settings_that_name_nothing_are_refused(tmp_path, changes, message):
    with pytest.raises(SettingsError, match=message):
        harmonised(tmp_path, FILES, **changes)


def test_direct_estimates_get_the_censuss_codes(tmp_path):
    files = FILES | {"rates.csv": "mun,rate,se|7.0,0.5,0.5|8.0,0.25,"}
    direct = {"path": "rates.csv", "indicator": "fgt0", "estimate": "rate", "variance": "se ^ 2"}
    warehouse = harmonised(tmp_path, files, survey=None, direct=direct, models=None)
    assert warehouse.rows("select mun, _estimate, _variance, _n_sample from harmonised.direct") == [
        ("007", 0.5, 0.25, None),
        ("008", 0.25, None, None),
    ]

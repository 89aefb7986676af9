"""Pipelines whose files were once misread, taken through the read and harmonise stages."""

import shutil
import tomllib

import pytest

from tests.pipeline.harmonised import column, harmonised, remarks


@pytest.fixture
def case(cases, tmp_path):
    def run(name):
        shutil.copytree(cases / "files" / name, tmp_path, dirs_exist_ok=True)
        settings = tomllib.loads((tmp_path / "pipeline.toml").read_text(encoding="utf-8"))
        return harmonised(tmp_path, **settings)

    return run


def test_three_decimals_after_spaces_between_thousands(case):
    welfare = column(case("space-thousands-three-decimals"), "survey", "_welfare")
    assert sum(welfare) / len(welfare) == pytest.approx(756.1296, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("missing-by-label-ignored", "9"), ("cspro-negative-special-zero-filled", "-09")],
)
def test_missing_codes_by_label_and_with_zeros(case, name, spelling):
    warehouse = case(name)
    counted = "select spelling, n_rows from audit.missing_values where source = 'census'"
    assert warehouse.rows(counted) == [(spelling, 12)]
    assert warehouse.rows("select count(*) from harmonised.census where rooms is null") == [(12,)]


def test_an_old_stata_file_in_cyrillic(case):
    warehouse = case("stata13-codepage-garbled")
    assert {"Ош", "Нарын", "Иссык-Куль", "Джалал-Абад"} <= set(
        column(warehouse, "census", "region")
    )
    assert "census.dta is not UTF-8 and was read as cp1251" in remarks(warehouse)["reading"]


def test_a_cspro_database_in_a_zip_file(case):
    warehouse = case("cspro-csdb")
    assert column(warehouse, "census", "rooms") == [2, 1, 3]


def test_a_key_with_points_does_not_make_thousands_of_joined_weights(tmp_path):
    files = {
        "survey.csv": "hh,mun,income|1.002.003,1,10.125|1.002.004,1,20.250",
        "weights.csv": "hh,w|1.002.003,123.456|1.002.004,98.500",
        "census.csv": "mun|1|1",
        "survey.sql": "select survey.*, w from survey join weights using (hh)",
    }
    joined = {"weights": {"path": "weights.csv", "key": ["hh"]}}
    survey = {"sql": "survey.sql", "files": joined, "weight": "w"}
    warehouse = harmonised(tmp_path, files, survey=survey)
    assert sorted(column(warehouse, "survey", "_weight")) == [98.5, 123.456]
    assert sorted(column(warehouse, "survey", "_welfare")) == [10.125, 20.25]

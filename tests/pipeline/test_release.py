"""The release's tables: the same figures in every form, with suppression and text intact."""

import csv
import re
from urllib.parse import unquote

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pysdmx.io import get_datasets, read_sdmx

import sae
from sae.pipeline.delivery.sdmx import code_of
from tests.pipeline.tiny import country, write_pipeline

STATES = {"north": "=1+1", "south": "L'Aquila\"; -- <b>&", "west": "São Tomé"}
VALUES = ["estimate", "mse", "cv", "lower", "upper"]
KEYS = ["model", "level", "state", "district", "psu", "sex", "indicator", "line"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    frames = [frame.replace({"state": STATES}) for frame in country()]
    path = write_pipeline(
        tmp_path_factory.mktemp("release"),
        frames,
        indicators={"by": ["sex"], "lines": {"extreme": 400}},
        sdmx={"agency": "XX1", "period": "2025"},
    )
    return sae.run(path)


@pytest.fixture(scope="module")
def expected(run):
    estimates = run.estimates
    is_suppressed = estimates["quality"] == "suppressed"
    assert estimates.loc[is_suppressed, "estimate"].notna().any()
    estimates.loc[is_suppressed, VALUES] = None
    return estimates


def test_parquet_is_the_warehouse_without_suppressed_values(run, expected):
    released = pd.read_parquet(run.path / "release" / "estimates.parquet")
    pd.testing.assert_frame_equal(released[VALUES], expected[VALUES])
    assert released[KEYS].fillna("").to_numpy().tolist() == (
        expected[KEYS].fillna("").to_numpy().tolist()
    )


def test_csv_has_the_same_figures_and_no_formula(run, expected):
    path = run.path / "release" / "estimates.csv"
    pd.testing.assert_frame_equal(pd.read_csv(path)[VALUES], expected[VALUES])
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["state"] for row in rows} == {"", "'=1+1", STATES["south"], STATES["west"]}
    assert {row["district"] for row in rows} == {"", *(f"0{code}" for code in range(1, 9))}


def test_an_sdmx_library_reads_the_data_by_its_structure(run, expected):
    folder = run.path / "release"
    read_sdmx(folder / "estimates.sdmx.xml", validate=True)
    (dataset,) = get_datasets(folder / "estimates.sdmx.csv", folder / "estimates.sdmx.xml")
    assert dataset.structure.short_urn == "DataStructure=XX1:SAE_TINY(1.0)"
    data, components = dataset.data, dataset.structure.components
    assert set(data.columns) == {component.id for component in components}
    assert not data.duplicated([dimension.id for dimension in components.dimensions]).any()
    assert set(data["TIME_PERIOD"]) == {"2025"}

    def names(column):
        return [
            *map({code.id: code.name for code in components[column].enumeration}.get, data[column])
        ]

    places = expected[["state", "district"]].itertuples(index=False)
    paths = [" / ".join(part for part in place if isinstance(part, str)) for place in places]
    assert names("REF_AREA") == [path or "Total" for path in paths]
    assert names("BY_SEX") == expected["sex"].fillna("Total").tolist()
    assert names("INDICATOR") == expected["indicator"].tolist()
    for column, source in {"OBS_VALUE": "estimate", "MSE": "mse", "UPPER_BOUND": "upper"}.items():
        found = pd.to_numeric(data[column], errors="coerce").astype(float)
        assert found.tolist() == pytest.approx(expected[source].tolist(), nan_ok=True)
    assert (data["OBS_STATUS"] == "Q").tolist() == (expected["quality"] == "suppressed").tolist()


@given(st.text(min_size=1))
def test_any_text_has_a_valid_sdmx_code_of_its_own(text):
    code = code_of(text)
    assert re.fullmatch(r"[A-Za-z0-9$][A-Za-z0-9_$-]*", code)
    assert unquote(code.replace("$", "%")) == text

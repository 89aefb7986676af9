"""The release's tables: the same figures in every form, with suppression and text intact."""

import csv
import re
from urllib.parse import unquote
from xml.etree import ElementTree

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pysdmx.io import get_datasets, read_sdmx

import sae
from sae.pipeline.delivery.sdmx import code_of, write_sdmx
from sae.pipeline.settings.loading import load_settings
from tests.pipeline.harmonised import write_files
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
    reasons = run.table("results.suppressions")[[*KEYS, "suppression_kind"]]
    estimates = estimates.merge(reasons, "left", KEYS)
    is_suppressed = estimates["suppression_kind"].notna()
    assert is_suppressed[estimates["quality"] == "suppressed"].all()
    assert estimates.loc[is_suppressed, "estimate"].notna().any()
    estimates.loc[is_suppressed, [*VALUES, "quality"]] = [None] * len(VALUES) + ["suppressed"]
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
    assert re.fullmatch(r"DataStructure=XX1:SAE_TINY\(1\.\d+\)", dataset.structure.short_urn)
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
    for code, kind in {"N": "unreliable", "C": "confidential"}.items():
        is_kind = expected["suppression_kind"] == kind
        assert is_kind.any()
        assert (data["CONF_STATUS"] == code).tolist() == is_kind.tolist()


def in_sdmx(folder, places=("1", "2"), reasons=None, by=(), **changes):
    """Write a release of some places. Return its data, and the version of each artefact."""
    settings = load_settings(write_files(folder, **changes))
    settings = settings.model_copy(
        update={"indicators": settings.indicators.model_copy(update={"by": by})}
    )
    labels = {
        "model": "main",
        "level": "mun",
        "mun": places,
        "indicator": "fgt0",
        "line": "national",
    }
    figures = dict.fromkeys([*VALUES, "n_sample", "population"], 1.0)
    flags = {"quality": "suppressed" if reasons else "ok", "_withheld": reasons}
    write_sdmx(pd.DataFrame(labels | dict.fromkeys(by, "a") | figures | flags), settings, folder)
    structure = folder / "estimates.sdmx.xml"
    artefacts = ElementTree.parse(structure).iterfind(".//*[@version]")
    versions = {artefact.get("id"): artefact.get("version") for artefact in artefacts}
    references = re.findall(r"=SAE:(\w+)\((.*?)\)", structure.read_text(encoding="utf-8"))
    data = pd.read_csv(folder / "estimates.sdmx.csv")
    references += re.findall(r"SAE:(\w+)\((.*?)\)", data["STRUCTURE_ID"][0])
    assert set(references) == set(versions.items())
    return data, versions


def test_versions_follow_the_code_lists_unless_one_is_given(tmp_path):
    _, before = in_sdmx(tmp_path, name="map")
    assert in_sdmx(tmp_path, reasons=["not estimated"] * 2, name="map")[1] == before
    _, after = in_sdmx(tmp_path, ("1", "2", "3"), name="map")
    assert {key for key in before if before[key] != after[key]} == {
        "SAE_MAP",
        "CL_SAE_MAP_REF_AREA",
    }
    assert set(in_sdmx(tmp_path, sdmx={"version": "1.0"})[1].values()) == {"1.0"}


def test_names_in_other_scripts_have_ids_of_their_own(tmp_path):
    def structure(name):
        return in_sdmx(tmp_path, name=name)[0]["STRUCTURE_ID"][0].partition("(")[0]

    names = [
        "Ош",
        "Нарын",
        "Ош 2020",
        "Нарын 2020",
        "2020",
        "贫困",
        "فقر",
        "map ๑",
        "map ๒",
        "é",
        "è",
    ]
    assert len(set(map(structure, names))) == len(names)
    assert structure("México-2015") == "SAE:SAE_M_XICO_2015"  # as first released
    both = in_sdmx(tmp_path, by=("пол", "возраст"), name="Ош")[0].filter(like="BY_")
    read_sdmx(tmp_path / "estimates.sdmx.xml", validate=True)
    assert list(in_sdmx(tmp_path, by=("возраст",))[0].filter(like="BY_")) == list(both)[1:]


def test_confidentiality_follows_the_reason_for_suppression(tmp_path):
    codes = {"confidential": "C", "unreliable": "N", "not estimated": "F", None: "F"}
    data, _ = in_sdmx(tmp_path, list("abcd"), list(codes))
    assert data["CONF_STATUS"].tolist() == list(codes.values())


@given(st.text(min_size=1))
def test_any_text_has_a_valid_sdmx_code_of_its_own(text):
    code = code_of(text)
    assert re.fullmatch(r"[A-Za-z0-9$][A-Za-z0-9_$-]*", code)
    assert unquote(code.replace("$", "%")) == text

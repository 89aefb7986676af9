"""Austria's report, with real boundaries, in a browser."""

import json

import pytest
import shapely

from tests.pipeline import browser as pages
from tests.reference.test_area_pipelines import run

pytestmark = pytest.mark.slow


def test_austrias_report_shows_its_warehouse(reference, tmp_path):
    with pages.chromium() as browser:
        austria = run("austria", "austria", reference, tmp_path)
        with pages.opened(browser, austria.path / "report.html") as page:
            assert page.locator("#picture.map [data-place]").count() == 94
            for model, indicator, level in (
                ("main", "fgt0", "district"),
                ("pseudo_eb", "mean", "state"),
                ("direct", "mean", "district"),
            ):
                for control, value in (
                    ("model", model),
                    ("indicator", indicator),
                    ("level", level),
                ):
                    page.select_option(f"#{control}", value)
                expected = pages.released(austria, model, indicator, level)
                pages.assert_table_shows(page, expected)
                pages.assert_map_shows(page, expected)
            page.fill("#search", "scharding")
            assert list(pages.table_of(page).index) == ["Upper Austria/Schärding"]

    features = json.loads((austria.path / "release/estimates_state.geojson").read_bytes())
    states = [shapely.geometry.shape(feature["geometry"]) for feature in features["features"]]
    assert len(states) == 9
    assert shapely.coverage_is_valid(states)
    assert not shapely.get_num_interior_rings(shapely.get_parts(shapely.union_all(states))).any()

"""Simplifying, dissolving, projecting and colouring."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from sae.charts.labels import COUNT
from sae.report.pictures import Picture
from sae.report.scales import Scale, class_breaks
from sae.report.shapes import prepare_shapes, simplified
from tests.pipeline.mapped import wavy_grid


def prepared(shapes, states=None):
    frame = pd.DataFrame(
        {
            "state": states or "s",
            "area": [str(number) for number in range(len(shapes))],
            "geometry": shapely.to_wkb(shapes),
            "is_matched": True,
        }
    )
    return prepare_shapes(frame, {"state": ["state"], "area": ["state", "area"]})


def holes(shapes):
    return shapely.get_num_interior_rings(shapely.get_parts(shapely.union_all(shapes))).sum()


@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_simplifying_leaves_no_gaps_even_where_borders_were_drawn_twice(jitter):
    rng = np.random.default_rng(0)
    cells = wavy_grid(3, 3, points_per_side=400)
    rings = shapely.get_coordinates(cells).reshape(9, -1, 2)[:, :-1]
    simple = simplified(shapely.polygons(rings + rng.uniform(-jitter, jitter, rings.shape)))
    assert shapely.get_num_coordinates(simple).sum() < shapely.get_num_coordinates(cells).sum() / 3
    assert shapely.coverage_is_valid(simple)
    assert holes(simple) == 0
    np.testing.assert_allclose(shapely.area(simple), shapely.area(cells), rtol=0.005)


def test_areas_dissolve_into_one_polygon_for_their_state():
    table = prepared(wavy_grid(2, 3), ["a"] * 3 + ["b"] * 3).set_index("level")
    states, areas = (shapely.from_geojson(table["geojson"][level]) for level in ("state", "area"))
    assert [state.geom_type for state in states] == ["Polygon"] * 2
    assert states[1].equals(shapely.union_all(areas[3:]))


def test_a_country_across_the_180th_meridian_is_drawn_in_one_piece():
    west, east = shapely.box(179, -17, 180, -16), shapely.box(-180, -17, -179, -16)
    table = prepared([west, east]).query("level == 'area'")
    assert table["x_max"].to_list() == pytest.approx([10_000, 20_000], rel=0.01)
    assert table["y_max"].max() == pytest.approx(10_000 / np.cos(np.radians(16.5)), rel=0.02)


@pytest.mark.parametrize("has_hole", [True, False])
def test_an_enclave_stays_visible_whichever_way_its_rings_run(has_hole):
    city, land = shapely.box(1, 1, 2, 2, ccw=False), shapely.box(0, 0, 3, 3, ccw=False)
    table = prepared([city, land - city if has_hole else land]).query("level == 'area'")
    places = list(zip(table["outline"], ["#ff0000", "#0000ff"], strict=True))
    scale = Scale([1], ["#ff0000", "#0000ff"], COUNT)
    extent = table["x_max"].max(), table["y_max"].max()
    picture = Picture("Title \x01", "Subtitle", "", scale, places, [places[1][0]], extent)
    image = Image.open(BytesIO(picture.png()))
    assert image.getpixel((image.width // 2, image.height // 2)) == (255, 0, 0)
    assert image.getpixel((image.width // 4, image.height // 2)) == (0, 0, 255)


@given(st.lists(st.integers(-(10**9), 10**9) | st.just(np.nan), max_size=60))
def test_breaks_rise_and_leave_neither_end_class_empty(values):
    values = np.array(values, dtype=float)
    breaks = class_breaks(values)
    assert breaks == sorted(set(breaks))
    assert len(breaks) <= 5
    assert all(np.nanmin(values) < at <= np.nanmax(values) for at in breaks)

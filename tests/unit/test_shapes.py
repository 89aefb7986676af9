"""Simplifying, dissolving, projecting and colouring."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pyproj import Transformer

from sae.charts.labels import COUNT
from sae.readers.boundaries import read_boundaries
from sae.report.pictures import Picture
from sae.report.scales import Scale, class_breaks
from sae.report.shapes import prepare_shapes, simplified
from tests.pipeline.mapped import wavy_grid, write_boundaries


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


FIJI = Transformer.from_crs("OGC:CRS84", "EPSG:3460", always_xy=True)
SPELLINGS = {
    "0 to 360": lambda x, y: (x % 360, y),
    "-180 to 180": lambda x, y: ((x + 180) % 360 - 180, y),
    "-360 to 0": lambda x, y: (x - 360, y),
    "EPSG:3460": FIJI.transform,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=6)
@given(west=st.floats(172.5, 180))
def test_shapes_are_cut_at_180_in_files_and_whole_on_maps(tmp_path_factory, spelling, west):
    cells = wavy_grid(3, 3, points_per_side=10)
    cells[4] -= cells[4].centroid.buffer(0.7)
    cells = shapely.transform(cells, lambda points: points + np.array([west - 10, -60]))
    path = tmp_path_factory.mktemp("fiji") / "a.json"
    write_boundaries(
        path, [{}] * 9, shapely.transform(cells, SPELLINGS[spelling], interleaved=False)
    )
    crs = spelling if spelling.startswith("EPSG") else None
    shapes = read_boundaries(path, [], crs=crs)["geometry"].to_numpy()
    table = prepared(shapes)
    exported = shapely.from_geojson(table["geojson"])
    for found, tolerance in ((shapes, 1e-6), (exported[1:], 0.02)):
        np.testing.assert_allclose(shapely.area(found), shapely.area(cells), rtol=tolerance)
    for found in (shapes, exported):
        left, _, right, _ = shapely.bounds(shapely.get_parts(found)).T
        assert left.min() >= -180
        assert right.max() <= 180
        assert (right - left).max() < 9
        assert shapely.is_valid(found).all()
    assert shapely.is_ccw(shapely.get_exterior_ring(shapely.get_parts(exported))).all()
    # No seam is drawn, and the map is the one that the country would have anywhere else.
    elsewhere = prepared(shapely.transform(cells, lambda points: points - np.array([90, 0])))
    assert table["outline"].str.count("z").tolist() == elsewhere["outline"].str.count("z").tolist()
    np.testing.assert_allclose(table[["x_max", "y_max"]], elsewhere[["x_max", "y_max"]], atol=150)


def test_greenwich_in_0_to_360_and_shapes_that_do_go_round_the_globe(tmp_path):
    across = shapely.Polygon([(359, 5), (1, 5), (1, 6), (359, 6)])
    polar = shapely.Polygon([(-180, -90), *((x, -70) for x in range(-180, 181, 90)), (180, -90)])
    band = shapely.box(-180, 0, 180, 1)
    write_boundaries(tmp_path / "a.json", [{}] * 3, [across, polar, band])
    found = read_boundaries(tmp_path / "a.json", [])["geometry"]
    assert shapely.equals(found, [shapely.box(-1, 5, 1, 6), polar, band]).all()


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

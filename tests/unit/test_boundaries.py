import json
import sqlite3
import struct
import zipfile
from contextlib import closing

import numpy as np
import pytest
import shapefile
import shapely
from pyproj import CRS

from sae.errors import InputError
from sae.readers.boundaries import read_boundaries

SQUARE = shapely.box(10, 45, 11, 46)
MERCATOR = CRS.from_epsg(3857)


def in_mercator(degrees):
    longitude, latitude = np.radians(degrees).T
    return 6_378_137 * np.column_stack([longitude, np.log(np.tan(np.pi / 4 + latitude / 2))])


PROJECTED = shapely.transform(SQUARE, in_mercator)


def geojson(folder, shape=SQUARE, **members):
    features = [
        {"properties": {"MUN": 7.0, "Name": "León"}, "geometry": shape.__geo_interface__},
        {"properties": {"MUN": 8}, "geometry": None},
    ]
    (folder / "areas.geojson").write_text(json.dumps({"features": features, **members}))
    return folder / "areas.geojson"


def projected_geojson(folder):
    return geojson(folder, PROJECTED, crs={"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}})


def esri(folder):
    with shapefile.Writer(folder / "areas", encoding="cp1252") as writer:
        writer.field("MUN", "N")
        writer.field("Name", "C")
        writer.record(7, "León")
        writer.shape(PROJECTED.__geo_interface__)
    (folder / "areas.prj").write_text(MERCATOR.to_wkt("WKT1_ESRI"))
    return folder / "areas.shp"


def zipped(folder):
    esri(folder)
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for path in folder.glob("areas.*"):
            archive.write(path, f"maps/{path.name}")
    return folder / "all.zip"


def geopackage(folder):
    blob = b"GP\0\x03" + struct.pack("<i4d", 3857, *PROJECTED.bounds) + PROJECTED.wkb
    with closing(sqlite3.connect(folder / "areas.gpkg")) as database, database:
        database.execute("create table gpkg_spatial_ref_sys (srs_id, definition)")
        database.execute("insert into gpkg_spatial_ref_sys values (3857, ?)", [MERCATOR.to_wkt()])
        database.execute("create table gpkg_geometry_columns (table_name, column_name, srs_id)")
        database.execute("insert into gpkg_geometry_columns values ('areas', 'geom', 3857)")
        database.execute("create table areas (MUN, Name, geom)")
        database.execute("insert into areas values (7, 'León', ?)", [blob])
    return folder / "areas.gpkg"


@pytest.mark.parametrize("save", [geojson, projected_geojson, esri, zipped, geopackage])
def test_every_format_gives_codes_as_text_and_shapes_in_degrees(save, tmp_path):
    frame = read_boundaries(save(tmp_path), ["mun", "name"])
    assert frame[["mun", "name"]].to_numpy().tolist() == [["7", "León"]]
    assert shapely.hausdorff_distance(frame["geometry"][0], SQUARE) < 1e-9


def test_a_projection_that_is_not_stated_must_be_given(tmp_path):
    path = geojson(tmp_path, PROJECTED)
    with pytest.raises(InputError, match=r"not degrees.* Set `crs`"):
        read_boundaries(path, ["MUN"])
    assert read_boundaries(path, [], crs="EPSG:3857")["geometry"][0].area == pytest.approx(1)


def test_a_shape_that_crosses_itself_is_repaired(tmp_path):
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    assert read_boundaries(geojson(tmp_path, bow_tie), [])["geometry"][0].area == 2


def test_faults_name_the_file_and_the_remedy(tmp_path):
    with pytest.raises(InputError, match=r"no attribute 'muni'\. Did you mean 'MUN'"):
        read_boundaries(geojson(tmp_path), ["muni"])
    with pytest.raises(InputError, match="holds no polygons"):
        read_boundaries(geojson(tmp_path, shapely.Point(1, 2)), [])
    path = esri(tmp_path)
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"areas\.shp: its \.dbf file"):
        read_boundaries(path, [])

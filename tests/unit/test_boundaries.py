import gzip
import json
import socketserver
import sqlite3
import struct
import threading
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapefile
import shapely
from pyogrio import raw
from pyproj import CRS

from sae.errors import InputError
from sae.readers.boundaries import read_boundaries
from sae.readers.boundaries.polygons import repaired
from tests.pipeline.harmonised import harmonised, remarks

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


def with_gdal(path, shapes=(PROJECTED,), columns=None, **options):
    columns = columns or {"MUN": np.array([7], "int32"), "Name": np.array(["León"], object)}
    options = {"crs": "EPSG:3857", "geometry_type": "Polygon"} | options
    raw.write(path, shapely.to_wkb(shapes), list(columns.values()), list(columns), **options)
    return path


def geopackage(folder):
    """Beside the areas, it has a layer of points, which cannot be meant."""
    with_gdal(folder / "areas.gpkg", [PROJECTED.centroid], layer="towns", geometry_type="Point")
    return with_gdal(folder / "areas.gpkg", layer="areas")


def geodatabase(folder):
    return with_gdal(folder / "areas.gdb", driver="OpenFileGDB")


def flatgeobuf(folder):
    return with_gdal(folder / "areas.fgb")


def kml(folder):
    return with_gdal(folder / "areas.kml", driver="KML")


def packed(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.read_bytes() if isinstance(content, Path) else content)
    return path


def kmz(folder):
    return packed(folder / "areas.kmz", {"doc.kml": kml(folder)})


def zipped_geodatabase(folder):
    return packed(folder / "a.zip", {f"a.gdb/{p.name}": p for p in geodatabase(folder).iterdir()})


def zip_in_a_zip(folder):
    return packed(folder / "outer.zip", {"shapes/inner.zip": zipped(folder), "README.txt": "-"})


def gzipped(folder):
    (folder / "a.json.gz").write_bytes(gzip.compress(geojson(folder).read_bytes()))
    return folder / "a.json.gz"


def folder_with_a_shapefile(folder):
    return esri(folder).parent


def without_index(folder):
    esri(folder).with_suffix(".shx").unlink()
    return folder / "areas.shp"


def in_capitals(folder):
    for path in list(esri(folder).parent.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    return folder / "AREAS.SHP"


def written(path, document, encoding="utf-8"):
    path.write_text(json.dumps(document, ensure_ascii=False), encoding=encoding)
    return path


def feature(shape=SQUARE, **properties):
    return {"type": "Feature", "properties": properties, "geometry": shape.__geo_interface__}


def one_feature_a_line(folder):
    lines = [feature(MUN=7, Name="León"), feature(shapely.Point(1, 2), MUN=8)]
    (folder / "a.geojsonl").write_text("\n".join(map(json.dumps, lines)))
    return folder / "a.geojsonl"


def utf16(folder):
    return written(folder / "a.json", {"features": [feature(MUN=7, Name="León")]}, "utf-16")


def with_a_stray_line(folder):
    return geojson(
        folder, shapely.GeometryCollection([SQUARE, shapely.LineString([(0, 0), (1, 1)])])
    )


def esri_json(folder):
    ring = shapely.get_coordinates(PROJECTED).tolist()
    area = {"attributes": {"MUN": 7, "Name": "León"}, "geometry": {"rings": [ring]}}
    stated = {"wkid": 102100}
    return written(folder / "a.json", {"spatialReference": stated, "features": [area]})


def topojson(folder):
    area = {"type": "Polygon", "arcs": [[0, ~1]], "properties": {"MUN": 7, "Name": "León"}}
    document = {
        "type": "Topology",
        "transform": {"scale": [0.5, 0.25], "translate": [9, 44]},
        "arcs": [[[2, 4], [2, 0], [0, 4]], [[2, 4], [0, 4], [2, 0]]],
        "objects": {
            "areas": {"type": "GeometryCollection", "geometries": [area, {"type": None}]},
            "coast": {"type": "LineString", "arcs": [0]},
        },
    }
    return written(folder / "a.topojson", document)


@pytest.mark.parametrize(
    "save",
    [
        *(geojson, projected_geojson, gzipped, one_feature_a_line, utf16, with_a_stray_line),
        *(esri, zipped, zip_in_a_zip, folder_with_a_shapefile, without_index, in_capitals),
        *(geopackage, geodatabase, zipped_geodatabase, flatgeobuf, kml, kmz, esri_json, topojson),
    ],
)
def test_every_format_gives_codes_as_text_and_shapes_in_degrees(save, tmp_path):
    path = save(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    frame = read_boundaries(path, ["mun", "name"])
    assert sorted(tmp_path.rglob("*")) == before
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


KYRGYZ = ["Ош", "Нарын", "Баткен", "Джалал-Абад"]
POLISH = ["Łódź", "Śląsk", "Kraków", "Gdańsk"]


def squares(folder, names, encoding="utf-8"):
    """Write a shapefile whose n-th square starts at longitude n."""
    for old in folder.glob("areas.*"):
        old.unlink()
    with shapefile.Writer(folder / "areas", encoding=encoding) as writer:
        writer.field("mun", "N")
        writer.field("name", "C")
        for number, name in enumerate(names):
            writer.record(number, name)
            writer.shape(shapely.box(number, 0, number + 1, 1).__geo_interface__)
    (folder / "areas.cpg").unlink(missing_ok=True)
    return folder / "areas.shp"


def patch(path, position, byte):
    content = bytearray(path.read_bytes())
    content[position] = byte
    path.write_bytes(content)


@pytest.mark.parametrize("deleted", [[0], [1], [1, 2], [3]])
def test_codes_stay_on_their_shapes_after_deleted_records(tmp_path, deleted):
    table = squares(tmp_path, "abcd").with_suffix(".dbf")
    start, length = struct.unpack_from("<HH", table.read_bytes(), 8)
    for row in deleted:
        patch(table, start + row * length, ord("*"))
    frame = read_boundaries(tmp_path / "areas.shp", ["mun"])
    kept = [number for number in range(4) if number not in deleted]
    assert frame["mun"].astype(int).tolist() == kept
    assert shapely.bounds(frame["geometry"])[:, 0].tolist() == kept


@pytest.mark.parametrize(
    ("names", "encoding", "cpg", "driver", "stated"),
    [
        (POLISH, "iso8859-2", "88592", 0, None),
        (POLISH, "cp852", None, 0x64, None),
        (KYRGYZ, "cp1251", "ANSI 1251", 0x57, None),
        (KYRGYZ, "cp866", None, 0x65, None),
        (KYRGYZ, "utf-8", None, 0x57, None),
        (KYRGYZ, "koi8-r", "1252", 0, "koi8-r"),
    ],
)
def test_a_declared_or_stated_encoding_is_used(tmp_path, names, encoding, cpg, driver, stated):
    path, warnings = squares(tmp_path, names, encoding), []
    patch(path.with_suffix(".dbf"), 29, driver)
    if cpg:
        path.with_suffix(".cpg").write_text(cpg)
    archive = packed(tmp_path / "all.zip", {p.name: p for p in tmp_path.glob("areas.*")})
    for file in (path, archive):
        frame = read_boundaries(file, ["name"], encoding=stated, warn=warnings.append)
        assert frame["name"].tolist() == names
    assert not warnings


@pytest.mark.parametrize("kind", ["shp", "json"])
def test_otherwise_one_guess_serves_the_whole_file_with_a_warning(tmp_path, kind):
    path = squares(tmp_path, KYRGYZ, "cp1251")
    features = [feature(mun=number, name=name) for number, name in enumerate(KYRGYZ)]
    written(tmp_path / "areas.json", {"features": features}, "cp1251")
    frame = read_boundaries(path.with_suffix(f".{kind}"), ["name"], warn=len)
    assert frame["name"].tolist() == KYRGYZ

    def remark(**keys):
        files = {"survey.csv": "mun,income|0,1|1,2", "census.csv": "mun|0|1|2|3"}
        geography = {"boundaries": {"path": f"areas.{kind}", **keys}}
        return remarks(harmonised(tmp_path, files, geography=geography)).get("reading", "")

    assert "was read as cp1251" in remark()
    assert not remark(encoding="cp1251")


def test_long_codes_and_the_primary_key_are_attributes_like_any(tmp_path):
    columns = {"code": np.array([2**60 + 1, 0])}
    options = {"field_mask": [np.array([False, True])], "layer_options": {"FID": "número"}}
    path = with_gdal(tmp_path / "a.gpkg", [PROJECTED] * 2, columns, **options)
    frame = read_boundaries(path, ["code", "número"]).fillna("")
    assert frame[["code", "número"]].to_numpy().tolist() == [[str(2**60 + 1), "1"], ["", "2"]]


def test_a_hole_is_a_hole_whichever_way_it_is_wound(tmp_path):
    rings = [shapely.box(*box, ccw=False).exterior.coords for box in ((0, 0, 3, 3), (1, 1, 2, 2))]
    with shapefile.Writer(tmp_path / "areas") as writer:
        writer.field("mun", "N")
        for hole in (rings[1], rings[1][::-1]):
            writer.record(1)
            writer.poly([list(rings[0]), list(hole)])
    assert shapely.area(read_boundaries(tmp_path / "areas.shp", [])["geometry"]).tolist() == [8, 8]


def test_layers_are_chosen_by_name_through_folders_and_archives(tmp_path):
    def layer(code):
        return json.dumps({"features": [feature(MUN=code)]})

    with_gdal(tmp_path / "a.gpkg", layer="old", columns={"MUN": np.array([4])})
    members = {"north/areas.json": layer(1), "south/areas.json": layer(2)}
    members["both.gpkg"] = with_gdal(tmp_path / "a.gpkg", layer="new")
    members["more.zip"] = packed(tmp_path / "b.zip", {"x.json": layer(5), "y.json": layer(6)})
    path = packed(tmp_path / "all.zip", members)
    for name, code in {"south/areas": "2", "both/old": "4", "more/y": "6"}.items():
        assert read_boundaries(path, ["MUN"], layer=name)["MUN"].tolist() == [code]
    with pytest.raises(InputError, match=r"both, north/areas, south/areas\. Set `layer`"):
        read_boundaries(path, [])
    with pytest.raises(InputError, match=r"all\.zip/both\.gpkg: holds more than one layer"):
        read_boundaries(path, [], layer="both")
    with pytest.raises(InputError, match="has no layer 'roads'"):
        read_boundaries(geopackage(tmp_path), [], layer="roads")


def test_a_shapefile_whose_parts_disagree_is_refused(tmp_path):
    short = squares(tmp_path, "abc").with_suffix(".dbf").read_bytes()
    path = squares(tmp_path, "abcd")
    path.with_suffix(".dbf").write_bytes(short)
    for _ in ("with an index", "without"):
        with pytest.raises(InputError, match=r"has 4 shapes, but its \.dbf file has 3 rows"):
            read_boundaries(path, [])
        path.with_suffix(".shx").unlink(missing_ok=True)
    for suffix in (".shp", ".dbf"):
        part = squares(tmp_path, "abcd").with_suffix(suffix)
        part.write_bytes(part.read_bytes()[:-30])
        with pytest.raises(InputError, match="cut short"):
            read_boundaries(path, [])


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.tab", b"!table\n!version 300", "is a MapInfo table"),
        ("a.gml", b"<?xml version='1.0'?><ogr:FeatureCollection/>", "is a GML document"),
        ("a.geojson", b"<!DOCTYPE html><html>", "is an HTML page"),
        ("a.shp", b"version https://git-lfs.github.com/spec/v1", "is a Git LFS pointer"),
        ("a.zip", b"Rar!\x1a\x07\0", "is a RAR archive"),
        ("a.rds", gzip.compress(b"X\n", mtime=0), "is a table in the format 'r'"),
        ("a.xlsx", b"PK\x03\x04", "is a table in the format 'spreadsheet'"),
        ("a.dbf", b"\x03", "Name its .shp file"),
        ("a.json", b'{"type": "Polygon", "coordinates": []}', "is JSON without features"),
        ("a.gpkg", b"", "is empty"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(tmp_path, name, content, said):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{said}"):
        read_boundaries(tmp_path / name, [])


@pytest.fixture
def listener():
    """The address of a server on loopback, and a list of those who called it."""
    callers = []
    with socketserver.TCPServer(("127.0.0.1", 0), lambda *call: callers.append(call)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_address[1]}/a.json", callers
        server.shutdown()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_file_makes_no_call_and_opens_no_other_file(tmp_path, listener):
    (address, callers), other = listener, esri(tmp_path)
    link = {"type": "link", "properties": {"href": address}}
    linked = written(
        tmp_path / "a.json", {"type": "FeatureCollection", "crs": link, "features": [feature()]}
    )
    assert len(read_boundaries(linked, [])) == 1
    for source in (address, f"/vsicurl/{address}", other):
        virtual = f"<OGRVRTLayer name='areas'><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer>"
        virtual = f"<OGRVRTDataSource>{virtual}</OGRVRTDataSource>"
        for name in ("v.vrt", "v.shp", "v.gpkg", "v.fgb", "v.json", "v.kml"):
            (tmp_path / name).write_text(virtual)
            with pytest.raises(InputError, match="Export the boundaries"):
                read_boundaries(tmp_path / name, [])
        path = with_gdal(tmp_path / "a.gpkg", layer="areas", layer_options={"SPATIAL_INDEX": "NO"})
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(
                "update gpkg_spatial_ref_sys set definition = ?, organization = ''", [address]
            )
            database.execute("drop table areas")
            database.execute("pragma writable_schema = on")
            database.execute(
                "insert into sqlite_master values ('table', 'areas', 'areas', 0, ?)",
                [f"CREATE VIRTUAL TABLE areas USING VirtualOGR('{source}')"],
            )
        with pytest.raises(InputError):
            read_boundaries(path, [])
        path.unlink()
    assert not callers
    assert pyogrio.get_gdal_config_option("CPL_VSIL_CURL_ALLOWED_FILENAME") is None
    # Left to itself, GDAL does both.
    assert len(raw.read(tmp_path / "v.shp", columns=[])[2]) == 1
    raw.read(linked)
    assert callers


def test_the_deleted_county_of_a_real_shapefile(cases):
    path = cases / "files/shapefile-deleted-record/nc.shp"
    frame = read_boundaries(path, ["NAME", "AREA"])
    assert len(frame) == 99
    assert frame["NAME"][:3].tolist() == ["Ashe", "Alleghany", "Currituck"]
    np.testing.assert_allclose(
        shapely.area(frame["geometry"]), frame["AREA"].astype(float), atol=1e-3
    )


def test_the_language_driver_and_the_multisurface_that_gdal_wrote(cases):
    frame = read_boundaries(cases / "files/shapefile-ldid-garbled/kg.shp", ["name"])
    assert frame["name"].tolist() == KYRGYZ
    shapes = read_boundaries(cases / "files/gpkg-multisurface/ms.gpkg", ["c"])["geometry"]
    assert [shape.equals(shape.envelope) for shape in shapes] == [True] * 3


def test_real_topojson_and_a_real_zip_in_a_zip(cases):
    folder = cases / "files/boundaries-topojson-nested-zip"
    frame = read_boundaries(folder / "londonBoroughs.json", ["id"])
    _, _, shapes, (names, *_) = raw.read(folder / "londonBoroughs.json")
    assert frame["id"].tolist() == names.tolist()
    assert len(frame) == 33
    by_gdal = repaired(shapely.from_wkb(shapes))
    assert shapely.hausdorff_distance(frame["geometry"], by_gdal).max() < 1e-9
    areas = read_boundaries(folder / "nhgis0972_shape_small.zip", ["GISJOIN"])
    assert areas["GISJOIN"].is_unique
    assert shapely.box(-125, 24, -66, 50).contains(areas["geometry"]).all()

"""Reads boundaries from GeoJSON, a shapefile or a GeoPackage, in longitude and latitude."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

from sae.errors import InputError, listed, suggestion
from sae.readers.files import explained_failure, unpacked
from sae.readers.formats.databases import open_sqlite
from sae.readers.names import find, identifier
from sae.readers.part import File, cell_text, choose
from sae.readers.text import decoded

GEOMETRY = "geometry"
_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)


class _Layer(NamedTuple):
    attributes: list[dict[str, Any]]
    shapes: list[Any]
    crs: str | None


def read_boundaries(
    path: Path, attributes: Sequence[str], *, layer: str | None = None, crs: str | None = None
) -> pd.DataFrame:
    """Return a row per feature: the attributes as text, and `geometry` in WGS84.

    `layer` picks one of several in a zip file or GeoPackage. `crs`, such as "EPSG:32630",
    stands in for the projection that the file states or lacks. Features with no shape are left
    out, and shapes that cross themselves are repaired.
    """
    file = File(path, str(path))
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    with explained_failure(file):
        found = _read(file, layer)
        shapes = np.array(found.shapes, dtype=object)
        if not np.any(shapely.get_dimensions(shapes) == 2):
            raise InputError(f"{path}: holds no polygons. Name a file of areas' boundaries.")
        has_shape = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        shapes = _in_wgs84(shapely.force_2d(shapes[has_shape]), crs or found.crs, file)
    known = list(dict.fromkeys(name for row in found.attributes for name in row))
    columns = {}
    for name in attributes:
        if (key := find(name, known)) is None:
            raise InputError(f"{path}: has no attribute {name!r}. {suggestion(name, known)}")
        texts = (cell_text(row.get(key)) for row in found.attributes)
        columns[name] = pd.array([(text or "").strip() or None for text in texts], "str")[has_shape]
    is_invalid = ~shapely.is_valid(shapes)
    shapes[is_invalid] = shapely.make_valid(
        shapes[is_invalid], method="structure", keep_collapsed=False
    )
    return pd.DataFrame(columns | {GEOMETRY: shapes})


def _read(file: File, layer: str | None) -> _Layer:
    match file.path.suffix.lower():
        case ".geojson" | ".json":
            return _geojson(file)
        case ".gpkg":
            return _geopackage(file, layer)
        case ".shp":
            beside = (p for p in file.path.parent.iterdir() if p.stem == file.path.stem)
            return _shapefile(file, {path.suffix.lower(): path for path in beside})
        case ".zip" | ".gz":
            return _archived(file, layer)
    raise InputError(f"{file.name}: boundaries must be in a {listed(_SUFFIXES)} or .zip file.")


def _archived(archive: File, layer: str | None) -> _Layer:
    def of_one_layer(names: list[str]) -> list[str]:
        layers = [Path(name).stem for name in names if name.lower().endswith(_SUFFIXES)]
        chosen = layers[0] if len(layers) == 1 else choose(archive, "layer", layer, layers)
        return [name for name in names if Path(name).stem == chosen]

    with tempfile.TemporaryDirectory() as scratch:
        files = unpacked(archive.path, Path(scratch), member=None, choose=of_one_layer)
        paths = {file.path.suffix.lower(): file.path for file in files}
        if ".shp" in paths:
            return _shapefile(archive, paths)
        return _read(next((f for f in files if f.path.suffix in _SUFFIXES), files[0]), layer)


def _geojson(file: File) -> _Layer:
    data = file.path.read_bytes()
    document = json.loads(decoded(data, json.detect_encoding(data)))
    if not isinstance(document, dict) or "features" not in document:
        raise InputError(f"{file.name}: is not a GeoJSON FeatureCollection. Export it as one.")
    features = document["features"]
    return _Layer(
        [
            ({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {})
            for feature in features
        ],
        [shape(feature["geometry"]) if feature.get("geometry") else None for feature in features],
        (document.get("crs") or {}).get("properties", {}).get("name"),
    )


def _shapefile(file: File, paths: dict[str, Path]) -> _Layer:
    import shapefile

    if ".dbf" not in paths:
        raise InputError(f"{file.name}: its .dbf file, which holds the codes, is not beside it.")
    encoding = _declared_encoding(paths[".cpg"]) if ".cpg" in paths else None

    def text(value: Any) -> Any:
        return decoded(value.encode("latin-1"), encoding) if isinstance(value, str) else value

    with paths[".shp"].open("rb") as shp, paths[".dbf"].open("rb") as dbf:
        features = shapefile.Reader(shp=shp, dbf=dbf, encoding="latin-1").shapeRecords()
    return _Layer(
        [{text(k): text(v) for k, v in f.record.as_dict().items()} for f in features],
        [shape(f.shape) if f.shape.points else None for f in features],
        paths[".prj"].read_text(encoding="latin-1") if ".prj" in paths else None,
    )


def _declared_encoding(path: Path) -> str | None:
    name = path.read_text(encoding="latin-1").strip().removeprefix("ANSI ")
    try:
        "".encode(name)
    except LookupError:
        return None
    return name


def _geopackage(file: File, layer: str | None) -> _Layer:
    with open_sqlite(file.path) as database:
        layers = {
            table: (column, None if definition == "undefined" else definition)
            for table, column, definition in database.execute(
                "select table_name, column_name, definition from gpkg_geometry_columns "
                "join gpkg_spatial_ref_sys using (srs_id)"
            )
        }
        table = choose(file, "layer", layer, list(layers))
        cursor = database.execute(f"select * from {identifier(table)}")
        names = [column[0] for column in cursor.description]
        rows = [dict(zip(names, row, strict=True)) for row in cursor]
    column, crs = layers[table]
    blobs = [row.pop(column) for row in rows]
    # Each value is a header of 8 bytes, an optional bounding box, then well-known binary.
    bodies = [blob and blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :] for blob in blobs]
    return _Layer(rows, [shapely.from_wkb(body) for body in bodies], crs)


def _in_wgs84(shapes: np.ndarray, crs: str | None, file: File) -> np.ndarray:
    if crs is not None and not crs.endswith(("CRS84", ":4326")):
        from pyproj import Transformer, exceptions

        try:
            transformer = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        except exceptions.ProjError:
            raise InputError(
                f"{file.name}: its projection is not known. Set `crs`, such as 'EPSG:32630'."
            ) from None
        shapes = shapely.transform(shapes, transformer.transform, interleaved=False)
    west, south, east, north = shapely.total_bounds(shapes)
    if not (-360 <= west <= east <= 360 and -90.001 <= south <= north <= 90.001):
        raise InputError(
            f"{file.name}: its coordinates are not degrees, and it does not state their "
            "projection rightly. Set `crs`, such as 'EPSG:32630'."
        )
    return shapes

"""Reads the boundary formats that are text: GeoJSON, TopoJSON, Esri's JSON and KML."""

import json
import re
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely
from shapely.geometry import shape

from sae.readers.boundaries.polygons import Layer, joined

_BETWEEN_VALUES = re.compile(r"[\s\x1e]*")


def json_document(text: str) -> dict[str, Any]:
    """Return a file's object. Features on their own, in a list or one a line, are gathered."""
    values, end = [], 0
    while (start := _BETWEEN_VALUES.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        value, end = json.JSONDecoder(strict=False).raw_decode(text, start)
        values += value if isinstance(value, list) else [value]
    if values and all(isinstance(v, dict) and v.get("type") == "Feature" for v in values):
        return {"features": values, "crs": values[0].get("crs")}
    return values[0] if len(values) == 1 and isinstance(values[0], dict) else {}


def geojson(document: dict[str, Any]) -> Layer:
    features = document["features"]
    shapes = [_shape(feature.get("geometry")) for feature in features]
    return Layer.of_rows(list(map(_properties, features)), shapes, _stated_crs(document))


def _shape(geometry: dict[str, Any] | None) -> shapely.Geometry | None:
    if not geometry:
        return None
    if geometry.get("type") not in ("Polygon", "MultiPolygon"):
        return shape(geometry)
    # `shape` would look at each point in Python.
    parts = geometry["coordinates"] or []
    polygons = [
        shapely.Polygon(_points(rings[0]), list(map(_points, rings[1:])))
        for rings in ([parts] if geometry["type"] == "Polygon" else parts)
        if rings and rings[0]
    ]
    return joined(polygons)


def _points(ring: list[list[float]]) -> np.ndarray:
    return np.array([[point[0] for point in ring], [point[1] for point in ring]], float).T


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    return ({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {})


def _stated_crs(document: dict[str, Any]) -> str | None:
    crs = document.get("crs") or {}
    if isinstance(crs, str):
        return crs
    stated = crs.get("properties") or {}
    return f"EPSG:{stated['code']}" if "code" in stated else stated.get("name")


def topojson(document: dict[str, Any], choose: Callable[[list[str]], str]) -> Layer:
    """Shapes are lists of arcs, which neighbours share. `~n` is arc n backwards."""
    arcs = [_points(arc) for arc in document.get("arcs", ())]
    if grid := document.get("transform"):
        arcs = [arc.cumsum(axis=0) * grid["scale"] + grid["translate"] for arc in arcs]

    def ring(numbers: list[int]) -> np.ndarray:
        pieces = [arcs[number] if number >= 0 else arcs[~number][::-1] for number in numbers]
        points = np.vstack([pieces[0][:1], *(piece[1:] for piece in pieces)])
        return np.vstack([points, *[points[:1]] * (4 - len(points))])  # a tiny one may collapse

    def polygons(geometry: dict[str, Any]) -> list[list[list[int]]]:
        if geometry.get("type") == "GeometryCollection":
            return [rings for part in geometry["geometries"] for rings in polygons(part)]
        own = {"Polygon": [geometry.get("arcs")], "MultiPolygon": geometry.get("arcs")}
        return [rings for rings in own.get(geometry.get("type", "")) or () if rings]

    layers = {name: layer for name, layer in document["objects"].items() if polygons(layer)}
    chosen = layers[choose(list(layers))] if layers else {}
    features = chosen.get("geometries", [chosen])
    shapes = [
        joined([shapely.Polygon(ring(r[0]), list(map(ring, r[1:]))) for r in polygons(feature)])
        for feature in features
    ]
    return Layer.of_rows(list(map(_properties, features)), shapes, _stated_crs(document))


def esri_json(document: dict[str, Any]) -> Layer:
    features, stated = document["features"], document.get("spatialReference") or {}
    shapes = []
    for feature in features:
        rings = (feature.get("geometry") or {}).get("rings", ())
        polygons = [shapely.Polygon(_points(ring)) for ring in rings]
        # Its rings come in any order. A place inside an even number of them is in a hole.
        valid = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
        shapes.append(reduce(shapely.symmetric_difference, valid) if polygons else None)
    code = stated.get("latestWkid") or stated.get("wkid")
    crs = f"{'EPSG' if code < 32768 else 'ESRI'}:{code}" if code else stated.get("wkt")
    return Layer.of_rows([feature.get("attributes") or {} for feature in features], shapes, crs)


def kml(text: str) -> Layer:
    places = ElementTree.fromstring(text).findall(".//{*}Placemark")
    shapes = [joined(list(_kml_polygons(place))) for place in places]
    return Layer.of_rows([dict(_kml_attributes(place)) for place in places], shapes, None)


def _kml_attributes(place: ElementTree.Element) -> Iterator[tuple[str, str | None]]:
    for field in place.iterfind(".//{*}SimpleData"):
        yield field.get("name", ""), field.text
    for field in place.iterfind(".//{*}Data"):
        yield field.get("name", ""), field.findtext("{*}value")
    if (name := place.findtext("{*}name")) is not None:
        yield "name", name


def _kml_polygons(place: ElementTree.Element) -> Iterator[shapely.Polygon]:
    for polygon in place.iterfind(".//{*}Polygon"):
        texts = [
            re.sub(r"\s*,\s*", ",", ring.text or "")
            for side in ("outer", "inner")
            for ring in polygon.iterfind(f"{{*}}{side}BoundaryIs//{{*}}coordinates")
        ]
        rings = [[tuple(map(float, p.split(",")[:2])) for p in text.split()] for text in texts]
        yield shapely.Polygon(rings[0], rings[1:])

"""What each format gives, and the sound polygons that are made of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely


class Layer(NamedTuple):
    attributes: dict[str, list[Any]]  # by name, a value for each shape
    shapes: Sequence[shapely.Geometry | None]
    crs: str | None

    @classmethod
    def of_rows(cls, rows: list[dict[str, Any]], shapes: list[Any], crs: str | None) -> "Layer":
        names = dict.fromkeys(name for row in rows for name in row)
        return cls({name: [row.get(name) for row in rows] for name in names}, shapes, crs)


def polygons_of(shapes: np.ndarray) -> np.ndarray:
    """Leave out points and lines, which clipping leaves behind. A shape with no more is None."""
    kept = shapes.copy()
    kept[(shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)] = None
    is_mixed = shapely.get_type_id(kept) == shapely.GeometryType.GEOMETRYCOLLECTION
    for position in np.flatnonzero(is_mixed):
        parts = shapely.get_parts(polygons_of(shapely.get_parts(kept[position])))
        kept[position] = joined(parts) if len(parts) else None
    return kept


def joined(polygons: Sequence[shapely.Polygon] | np.ndarray) -> shapely.Geometry:
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(list(polygons))


def repaired(shapes: np.ndarray) -> np.ndarray:
    shapes, is_invalid = shapes.copy(), ~shapely.is_valid(shapes)
    shapes[is_invalid] = shapely.make_valid(
        shapes[is_invalid], method="structure", keep_collapsed=False
    )
    return shapes

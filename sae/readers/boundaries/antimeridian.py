"""Shapes across the 180th meridian: cut there in files (RFC 7946, 3.1.9), and whole on a map."""

import numpy as np
import shapely

from sae.readers.boundaries.polygons import joined, polygons_of, repaired

_ROUNDING = 1e-7  # of a degree: a centimetre
_WIDEST_COUNTRY = 300  # degrees; anything wider is the world, which has no better seam


def unwrapped(shapes: np.ndarray) -> np.ndarray:
    """Take each edge the short way round the globe: from 179 to 181, not back to -179."""
    west, _, east, _ = shapely.total_bounds(shapes)
    if max(-west, east) < 179 and east - west <= 180:
        return shapes
    shapes = shapely.transform(shapes, _snapped)
    west, _, east, _ = shapely.bounds(shapes).T
    for position in np.flatnonzero(east - west > 180):
        shapes[position] = joined([_unwrapped(p) for p in shapely.get_parts(shapes[position])])
    return shapes


def _snapped(points: np.ndarray) -> np.ndarray:
    """Mend what rounding did to a cut, which would leave a gap or a sliver."""
    is_on_seam = np.abs(np.abs(points[:, 0]) - 180) < _ROUNDING
    points[is_on_seam, 0] = points[is_on_seam, 0].round()
    return points


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    for ring in rings:
        turns = np.r_[0, np.round(np.diff(ring[:, 0]) / 360).cumsum()]
        longitude = ring[:, 0] - 360 * turns
        if turns[-1] or not np.ptp(longitude):
            return polygon  # it does go round the globe, as Antarctica does
        if ring is not rings[0]:
            longitude += 360 * np.round((rings[0][:, 0].mean() - longitude.mean()) / 360)
        ring[:, 0] = longitude
    return shapely.Polygon(rings[0], rings[1:]) if rings else polygon


def cut(shapes: np.ndarray) -> np.ndarray:
    """Bring shapes between -180 and 180, in two parts where they cross."""
    shapes = shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    for position in np.flatnonzero((west < -180) | (east > 180)):
        parts, (whole,) = [], repaired(shapes[[position]])
        for middle in (0, 360, -360):
            inside = whole.intersection(shapely.box(middle - 180, -91, middle + 180, 91))
            parts += list(_moved(shapely.get_parts(polygons_of(np.array([inside]))), -middle))
        shapes[position] = shapely.union_all(parts)
    return shapes


def in_one_piece(shapes: np.ndarray) -> np.ndarray:
    """Continue a country past 180 degrees east, if it lies on both sides, and heal the cuts."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    west, _, east, _ = shapely.bounds(parts).T
    shift = np.where(west < 0, 360, 0)
    width = np.nanmax(east) - np.nanmin(west)
    shifted_width = np.nanmax(east + shift) - np.nanmin(west + shift)
    if width <= 180 or shifted_width >= min(width, _WIDEST_COUNTRY):
        return shapes
    parts[shift > 0] = _moved(parts[shift > 0], 360)
    shapes = shapes.copy()
    for position in np.unique(owner[shift > 0]):
        shapes[position] = shapely.union_all(repaired(parts[owner == position]))
    return shapes


def _moved(shapes: np.ndarray, degrees: float) -> np.ndarray:
    return shapely.transform(shapes, lambda points: points + np.array([degrees, 0]))

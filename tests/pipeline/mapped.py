"""Boundaries for test countries."""

import json

import numpy as np
import shapely


def wavy_grid(n_rows, n_columns, points_per_side=40):
    """Return cells, row by row, whose winding borders are shared exactly."""
    side = np.arange(points_per_side)
    still = np.zeros_like(side)
    ring = np.concatenate(
        [
            np.c_[side, still],
            np.c_[still + points_per_side, side],
            np.c_[points_per_side - side, still + points_per_side],
            np.c_[still, points_per_side - side],
        ]
    )
    corners = np.indices((n_rows, n_columns)).reshape(2, -1).T[:, ::-1] * points_per_side
    points = (corners[:, None] + ring) / points_per_side
    points += 0.08 * np.sin(5 * points[..., ::-1]) + 0.01 * np.sin(31 * points[..., ::-1])
    return shapely.polygons(points * 8 / max(n_rows, n_columns) + [10, 40])


def write_boundaries(path, properties, shapes):
    features = [
        {"type": "Feature", "properties": own, "geometry": shapely.geometry.mapping(shape)}
        for own, shape in zip(properties, shapes, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))

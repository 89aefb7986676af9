"""An invented island, cut into states and municipalities."""

from itertools import product

import numpy as np
import pandas as pd
import shapely
from scipy.cluster.vq import kmeans2

from sae.estimation.arrays import Floats

_SYLLABLES = (
    ("Al", "Bel", "Cor", "Dor", "El", "Fen", "Gar", "Is", "Lum", "Mir", "Nor", "Os", "Pel", "Sar"),
    ("a", "e", "i", "o", "ane", "eri", "ima", "olu", "uva", "ari", "ene", "ove"),
    ("da", "lia", "mar", "na", "rón", "sa", "tán", "via", "zo", "les", "nte", "co"),
)
_DEGREES_PER_UNIT = 2.5
_CENTRE = (-25.0, -8.0)  # open ocean


def municipalities(n_states: int, n_municipalities: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return each municipality's codes, names, position and shape, in order of the codes."""
    coast = _coast(rng)
    centres = _spread(coast, n_municipalities, rng)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=coast, ordered=True)
    shapes = shapely.intersection(shapely.get_parts(cells), coast)
    state = kmeans2(centres, n_states, minit="++", rng=rng)[1]
    names = rng.choice(
        ["".join(parts) for parts in product(*_SYLLABLES)], n_municipalities + n_states, False
    )
    places = pd.DataFrame(
        {
            "state": state + 1,
            "state_name": names[state],
            "name": names[n_states:],
            "x": centres[:, 0],
            "y": centres[:, 1],
            "geometry": shapely.transform(shapely.segmentize(shapes, 0.012), _to_degrees),
        }
    ).sort_values(["state", "name"], ignore_index=True)
    places.insert(1, "municipality", places.groupby("state").cumcount() + 1)
    return places


def smooth_field(places: pd.DataFrame, rng: np.random.Generator) -> Floats:
    """Return a standardised value per place that is alike between neighbours."""
    waves = rng.normal(0, 2.5, (2, 8))
    field = np.sin(places[["x", "y"]].to_numpy() @ waves + rng.uniform(0, 2 * np.pi, 8)).sum(1)
    return (field - field.mean()) / field.std()


def _coast(rng: np.random.Generator) -> shapely.Polygon:
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    harmonics = np.arange(2, 30)[:, None]
    phases = rng.uniform(0, 2 * np.pi, harmonics.shape)
    radius = 1 + (0.3 / harmonics**1.3 * np.sin(harmonics * angle + phases)).sum(0)
    return shapely.Polygon(np.column_stack([1.35 * radius * np.cos(angle), radius * np.sin(angle)]))


def _spread(land: shapely.Polygon, n: int, rng: np.random.Generator) -> Floats:
    """Return points on the land, none very close to another."""
    points = rng.uniform(land.bounds[:2], land.bounds[2:], (12 * n, 2))
    points = points[shapely.contains_xy(land, *points.T)]
    return kmeans2(points, points[:n], iter=2, minit="matrix")[0]


def _to_degrees(points: Floats) -> Floats:
    """Bend straight borders, and move the island onto the globe."""
    bends = 0.012 * np.sin(23 * points[:, ::-1]) + 0.004 * np.sin(71 * points[:, ::-1])
    return ((points + bends) * _DEGREES_PER_UNIT + _CENTRE).round(4)

"""An invented country: its municipalities, its households and a sample of them."""

from itertools import product

import numpy as np
import pandas as pd
import shapely
from scipy.cluster.vq import kmeans2
from scipy.special import expit

from sae.estimation.data.arrays import Floats

_SYLLABLES = (
    ("Al", "Bel", "Cor", "Dor", "El", "Fen", "Gar", "Is", "Lum", "Mir", "Nor", "Os", "Pel", "Sar"),
    ("a", "e", "i", "o", "ane", "eri", "ima", "olu", "uva", "ari", "ene", "ove"),
    ("da", "lia", "mar", "na", "rón", "sa", "tán", "via", "zo", "les", "nte", "co"),
)
_DEGREES_PER_UNIT = 2.5
_CENTRE = (-25.0, -8.0)  # open ocean

EDUCATION = ("none", "primary", "secondary", "tertiary")
_PLACE = ["state", "municipality", "psu"]
_HOUSEHOLDS_PER_PSU = 90
_SAMPLED_PER_PSU = 12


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


def households(places: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return every household, with its true monthly income per person."""
    n_psus = np.clip(rng.lognormal(2.0, 0.65, len(places)).round().astype(int), 3, 60)
    development = 0.6 * smooth_field(places, rng) + 0.5 * np.log(n_psus / 8)
    place_of_psu = np.repeat(np.arange(len(places)), n_psus)
    psu_development = development[place_of_psu] + rng.normal(0, 0.35, len(place_of_psu))
    psu = np.repeat(
        np.arange(len(place_of_psu)), rng.poisson(_HOUSEHOLDS_PER_PSU, len(place_of_psu))
    )
    place, n = place_of_psu[psu], len(psu)
    standing = psu_development[psu] + rng.normal(0, 0.8, n)
    units = pd.DataFrame(
        {
            "state": places["state"].to_numpy()[place],
            "municipality": places["municipality"].to_numpy()[place],
            "psu": psu - (np.cumsum(n_psus) - n_psus)[place] + 1,
            "members": 1 + rng.poisson(np.exp(1.05 - 0.15 * standing)),
            "head_age": rng.triangular(18, 42, 90, n).astype(int),
            "head_is_woman": rng.random(n) < 0.28,
            "education": np.digitize(standing + rng.normal(0, 0.8, n), [-1.0, 0.4, 1.6]),
            "rooms": 1 + rng.poisson(np.exp(0.7 + 0.25 * standing)),
            "electricity": rng.random(n) < expit(1.8 + 1.2 * standing),
            "internet": rng.random(n) < expit(-0.8 + 1.1 * standing),
        }
    )
    units["children"] = rng.binomial(units["members"] - 1, expit(-0.1 - 0.2 * standing))
    effects = rng.normal(0, 0.07, len(places))[place] + rng.normal(0, 0.04, psu[-1] + 1)[psu]
    log_income = _expected_log_income(units) + 0.12 * development[place] + effects
    units["income"] = np.maximum(np.exp(log_income + rng.normal(0, 0.4, n)) - 150, 0)
    return units


def _expected_log_income(units: pd.DataFrame) -> pd.Series:
    return (
        6.95
        - 0.05 * units["members"]
        - 0.25 * units["children"] / units["members"]
        + 0.003 * units["head_age"]
        + np.array([0, 0.12, 0.3, 0.6])[units["education"]]
        + 0.18 * np.log(units["rooms"])
        + 0.15 * units["electricity"]
        + 0.22 * units["internet"]
    )


def two_stage_sample(
    units: pd.DataFrame, psus_per_state: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw PSUs at random in each state, then households in each PSU, and weight them."""
    psus = units.groupby(_PLACE).size().rename("n_households").reset_index()
    psus["n_psus"] = psus.groupby("state")["psu"].transform("size")
    drawn = psus.sample(frac=1, random_state=rng).groupby("state").head(psus_per_state)
    n_drawn = drawn.groupby("state")["psu"].transform("size")
    drawn["weight"] = drawn["n_psus"] / n_drawn * drawn["n_households"] / _SAMPLED_PER_PSU
    listed = units.merge(drawn[[*_PLACE, "weight"]], on=_PLACE)
    return listed.groupby(_PLACE).sample(_SAMPLED_PER_PSU, random_state=rng).reset_index(drop=True)


def roster(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return a row per person, with the household's position. Person 1 is the head."""
    persons = sample.loc[sample.index.repeat(sample["members"])].reset_index(names="household")
    number, n = persons.groupby("household").cumcount() + 1, len(persons)
    is_head, is_child = number == 1, number > persons["members"] - persons["children"]
    age = np.where(is_child, rng.integers(0, 15, n), rng.integers(15, 75, n))
    return pd.DataFrame(
        {
            "household": persons["household"],
            "person": number,
            "age": np.where(is_head, persons["head_age"], age),
            "is_woman": np.where(is_head, persons["head_is_woman"], rng.random(n) < 0.55),
            "education": np.where(is_head, persons["education"], rng.integers(0, 4, n) * ~is_child),
        }
    )

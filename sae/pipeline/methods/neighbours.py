"""The links of a spatial model, from a file of links or from the boundaries."""

import numpy as np
import pandas as pd
from scipy import sparse

from sae.errors import listed
from sae.estimation.data.grouping import place_names
from sae.estimation.methods.fay_herriot.neighbours import adjoining, neighbour_matrix
from sae.estimation.results import Note
from sae.pipeline.job import Job
from sae.pipeline.methods import record
from sae.pipeline.settings.models import AreaModelSettings
from sae.pipeline.settings.side_files import NeighbourSettings
from sae.pipeline.warehouse.templates import identifiers


def store_links(job: Job, name: str, model: AreaModelSettings) -> None:
    """Leave the model's links in `model.neighbours`."""
    path = job.settings.geography.area_path
    areas = job.warehouse.frame(f"select {identifiers(path)} from design.areas order by all")
    if isinstance(model.neighbours, NeighbourSettings):
        weights = matrix(job, name, areas, "harmonised")
    else:
        weights = _from_boundaries(job, areas)
    weights.eliminate_zeros()
    links = weights.tocoo()
    table = areas.iloc[links.row].assign(
        neighbour=areas.iloc[links.col].to_numpy().tolist(), weight=links.data
    )
    islands = place_names(areas, np.bincount(links.row, minlength=len(areas)) == 0)
    message = f"{len(islands):,} areas have no neighbour, and count as islands: {listed(islands)}."
    record(job, name, {"neighbours": table}, [Note("islands", message)] if islands else [])


def matrix(job: Job, name: str, areas: pd.DataFrame, schema: str = "model") -> sparse.csr_array:
    """Return a model's stored weights between `areas`. Links without weights hold both ways."""
    links = job.warehouse.frame(f"from {schema}.neighbours where model = ?", [name])
    others = pd.DataFrame(list(map(list, links["neighbour"])), columns=areas.columns)
    weights = None if links["weight"].isna().all() else links["weight"].to_numpy()
    return neighbour_matrix(areas, links[list(areas)], others, weights)


def _from_boundaries(job: Job, areas: pd.DataFrame) -> sparse.csr_array:
    import shapely

    features = job.warehouse.frame(
        f"select {identifiers(areas.columns)}, geometry from harmonised.boundaries where is_matched"
    )
    features = features.merge(areas.assign(_area=np.arange(len(areas))))
    shapes = shapely.from_wkb([bytes(shape) for shape in features["geometry"]])
    return adjoining(shapes, features["_area"].to_numpy(), len(areas))

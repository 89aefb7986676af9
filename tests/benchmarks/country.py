"""Writes a large simulated country as Parquet, a few areas at a time, with its pipeline file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w

from sae.demo.country import municipalities
from sae.demo.files import write_boundaries
from tests.pipeline.tiny import merged

FOLDER = Path(".bench")
LINE = 900.0
_HOUSEHOLDS_PER_PSU = 240
_SAMPLED_PER_PSU = 10
_VALUES_PER_CHUNK = 10_000_000


@dataclass(frozen=True)
class Country:
    households: int = 3_900_000
    areas: int = 1_865
    sampled: int = 23_500
    covariates: int = 10
    largest_area: int = 0  # households of the first area, if it is to stand out

    @property
    def folder(self):
        return FOLDER.absolute() / "-".join(map(str, vars(self).values()))

    @property
    def names(self):
        return [f"x{number}" for number in range(1, self.covariates + 1)]

    def pipeline(self, name="pipeline", **changes):
        """Write the data once, and a pipeline file with the changes."""
        if not (self.folder / "survey.parquet").exists():
            self._write()
        settings = {
            "output": f"out/{name}",
            "survey": {
                "path": "survey.parquet",
                "welfare": "income",
                "weight": "weight",
                "size": "members",
                "strata": "state",
                "psu": "psu",
            },
            "census": {"path": "census.parquet", "size": "members"},
            "geography": {"levels": ["state", "area", "psu"], "area": "area"},
            "covariates": {"numeric": self.names},
            "indicators": {"lines": {"national": LINE}},
            "models": {"main": {"method": "census_eb"}},
        }
        if (self.folder / "boundaries.geojson").exists():
            boundaries = {"path": "boundaries.geojson", "state": "ENT", "area": "MUN"}
            settings["geography"]["boundaries"] = boundaries
        path = self.folder / f"{name}.toml"
        path.write_text(tomli_w.dumps(merged(settings, changes)))
        return path

    def _write(self):
        rng = np.random.default_rng(0)
        self.folder.mkdir(parents=True, exist_ok=True)
        psus = self._psus(self._places(rng), rng)
        chunk = psus["size"].cumsum() // (_VALUES_PER_CHUNK // self.covariates)
        samples, writer = [], None
        for _, some in psus.groupby(chunk):
            units = self._households(some, rng)
            samples.append(units[units.pop("is_sampled")])
            table = pa.Table.from_pandas(units.drop(columns=["income", "weight"]), None, False)
            writer = writer or pq.ParquetWriter(self.folder / "census.parquet", table.schema)
            writer.write_table(table, row_group_size=122_880)
        writer.close()
        pd.concat(samples).to_parquet(self.folder / "survey.parquet", index=False)

    def _places(self, rng):
        if self.areas > 1_950:  # more than the invented landscape has names for
            state, area = np.divmod(np.arange(self.areas), -(-self.areas // 32))
            return pd.DataFrame({"state": state + 1, "municipality": area + 1})
        places = municipalities(32, self.areas, rng)
        write_boundaries(places, self.folder / "boundaries.geojson")
        return places

    def _psus(self, places, rng):
        shares = rng.lognormal(0, 0.6, self.areas)
        sizes = 12 + rng.multinomial(
            self.households - self.largest_area - 12 * self.areas, shares / shares.sum()
        )
        sizes[0] += self.largest_area
        n_psus = -(-sizes // _HOUSEHOLDS_PER_PSU)
        area = np.repeat(np.arange(self.areas), n_psus)
        number = np.arange(len(area)) - (np.cumsum(n_psus) - n_psus)[area]
        size = sizes[area] // n_psus[area] + (number < sizes[area] % n_psus[area])
        n_drawn = self.sampled // _SAMPLED_PER_PSU
        return pd.DataFrame(
            {
                "state": places["state"].to_numpy()[area],
                "area": places["municipality"].to_numpy()[area],
                "psu": number + 1,
                "size": size,
                "first_id": np.cumsum(size) - size,
                "standing": rng.normal(0, 0.3, self.areas)[area],
                "effect": rng.normal(0, 0.12, self.areas)[area] + rng.normal(0, 0.04, len(area)),
                "is_drawn": rng.permutation(len(area)) < n_drawn,
                "weight": len(area) / n_drawn * size / _SAMPLED_PER_PSU,
            }
        )

    def _households(self, psus, rng):
        of = psus.loc[psus.index.repeat(psus["size"])].reset_index(names="psu_row")
        n, number, standing = len(of), of.groupby("psu_row").cumcount(), of["standing"].to_numpy()
        # Continuous, yes-or-no and skewed covariates in turn. The first ten matter.
        draws = (
            lambda: standing + rng.normal(size=n),
            lambda: (standing + rng.normal(size=n) > 0.3).astype(np.int8),
            lambda: rng.poisson(np.exp(0.3 * standing)).astype(np.int8),
        )
        x = {name: draws[position % 3]() for position, name in enumerate(self.names)}
        slopes = (0.2, 0.25, -0.1, 0.1, -0.15, 0.08, -0.1, 0.2, 0.05, 0.1)
        expected = 7 + sum(
            slope * values for slope, values in zip(slopes, x.values(), strict=False)
        )
        return pd.DataFrame(
            {
                "id": of["first_id"] + number,
                **of[["state", "area", "psu", "weight"]],
                "members": 1 + rng.poisson(2.7, n),
                **x,
                "income": np.exp(expected + of["effect"] + rng.normal(0, 0.5, n)),
                "is_sampled": of["is_drawn"] & (number < _SAMPLED_PER_PSU),
            }
        )

"""Invents the small country of the stored runs, and writes it in the formats that sae reads.

The tests take these files from the archive, so no change in NumPy's generators can move them.
"""

import json
import sqlite3
import zipfile
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyreadstat
import rdata

PLACE = ["region", "district"]


def write_country(folder):
    folder.mkdir()
    rng = np.random.default_rng(1)
    census = _census(rng)
    survey = _survey(census, rng)
    districts = _districts(census, survey, rng)
    census.to_parquet(folder / "census.parquet")
    survey.to_parquet(folder / "survey.parquet")
    districts.to_parquet(folder / "districts.parquet")
    _write_office_spellings(folder, census, survey)
    _write_side_files(folder, districts, rng)
    _write_formats(folder, districts[PLACE], rng)


def _census(rng):
    """Four regions of six districts, each with four enumeration areas of unequal size."""
    ea = np.repeat(np.arange(96), rng.integers(14, 24, 96))
    district, n = ea // 4, len(ea)
    census = pd.DataFrame(
        {
            "hid": np.arange(1, n + 1),
            "region": np.array(["east", "north", "south", "west"])[district // 6],
            "district": [f"{code % 6 + 1:02d}" for code in district],
            "ea": [str(code % 4 + 1) for code in ea],
            "place": [f"p{code:02d}" for code in district],
            "block": np.arange(n) // 5,
            "members": rng.integers(1, 7, n),
            "rooms": 1 + rng.poisson(rng.uniform(1, 3.5, 24)[district]),
            "age": rng.integers(20, 80, n),
            "school": rng.choice(["none", "primary", "secondary"], n, p=[0.3, 0.4, 0.3]),
            "sex": rng.choice(["f", "m"], n),
            "roof": rng.integers(1, 4, n),
            "exposure": rng.uniform(0.5, 2, n).round(2),
            "own_line": 900.0 + 50 * (district // 6),
            "copies": rng.integers(1, 4, n),
        }
    )
    log_income = (
        6.3
        + 0.15 * census["rooms"]
        + 0.12 * census.groupby("place")["rooms"].transform("mean")
        - 0.07 * census["members"]
        + census["school"].map({"none": 0, "primary": 0.2, "secondary": 0.45})
        + rng.normal(0, 0.22, 24)[district]
        + rng.normal(0, 0.14, 96)[ea]
        + rng.normal(0, 0.3 + 0.03 * census["members"])
    )
    return census.assign(income=(np.exp(log_income) - 40).round(2))


def _survey(census, rng):
    """One district of each region has no sample."""
    frame = census[(census["district"] != "06") & (census["ea"] != "4")]
    survey = frame.groupby(["place", "ea"]).sample(6, random_state=rng).sort_index()
    weight = len(census) / len(survey) * rng.uniform(0.6, 1.4, len(survey))
    cluster = survey["place"] + "-" + survey["ea"]
    # One stratum has a single PSU, so that the rules for such strata differ.
    stratum = survey["region"].mask(cluster == "p00-1", "capital")
    return survey.assign(weight=weight.round(3), cluster=cluster, stratum=stratum)


def _districts(census, survey, rng):
    districts = census.groupby([*PLACE, "place"], as_index=False).agg(
        rooms=("rooms", "mean"),
        members=("members", "mean"),
        age=("age", "mean"),
        units=("hid", "size"),
        persons=("members", "sum"),
    )
    sampled = survey.assign(poor=survey["income"] < 1000).groupby("place", as_index=False)
    direct = sampled.agg(mean=("income", "mean"), fgt0=("poor", "mean"), n=("hid", "size"))
    districts = districts.merge(direct, how="left")
    districts["fgt0"] = districts["fgt0"].clip(0.05, 0.95)
    districts["mean_var"] = (districts["mean"] * rng.uniform(0.07, 0.13, 24)) ** 2
    districts["fgt0_var"] = districts["fgt0"] * (1 - districts["fgt0"]) / rng.uniform(20, 40, 24)
    districts["cov"] = -0.4 * np.sqrt(districts["mean_var"] * districts["fgt0_var"])
    districts["effective"] = districts["n"] * rng.uniform(0.7, 1, 24)
    districts["coast"] = np.arange(24) % 2
    return districts


def _write_office_spellings(folder, census, survey):
    """The same households as an office holds them: other names, other codes, several files."""
    households = survey.drop(columns="age").rename(columns={"district": "dist"})
    households["sex"] = households["sex"].map({"f": 2, "m": 1})
    households["region"] = households["region"].replace("west", "old west")
    households.to_stata(folder / "households.dta", write_index=False)
    survey[["hid", "age"]].to_csv(folder / "heads.csv", index=False)
    listed = census.drop(columns="income").rename(columns={"rooms": "ROOMS_N"})
    listed["school"] = listed["school"].replace("none", "no school")
    listed.loc[[5, 500], "ROOMS_N"] = 99
    listed.to_csv(folder / "census.csv.gz", index=False)
    moves = pd.DataFrame({"before": ["old west"], "after": ["west"]})
    moves.to_csv(folder / "moves.csv", index=False)
    census[~census["hid"].isin(survey["hid"])].to_parquet(folder / "unsampled.parquet")
    census[["hid", "age"]].to_parquet(folder / "census_heads.parquet")


def _write_side_files(folder, districts, rng):
    features = []
    for position, row in districts.iterrows():
        x, y = 10 + position % 6, position // 6
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        names = {"REG": row["region"], "DIST": row["district"], "NAME": f"Town {position}"}
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": names, "geometry": geometry})
    shapes = json.dumps({"type": "FeatureCollection", "features": features})
    (folder / "districts.geojson").write_text(shapes)

    places = districts[PLACE]
    others = places.shift(-1).set_axis(["neighbour_region", "neighbour"], axis=1)
    links = places.join(others).dropna().assign(km=rng.integers(1, 9, 23))
    links.to_csv(folder / "links.csv", index=False)
    names = places.set_axis(["r", "d"], axis=1).assign(label=[f"Town {i}" for i in range(24)])
    names.to_csv(folder / "names.csv", index=False)
    figures = {"reg": places["region"].unique(), "rate": [0.4, 0.35, 0.45, 0.3], "var": 0.0004}
    pd.DataFrame(figures).to_csv(folder / "figures.csv", index=False)

    years = districts.merge(pd.DataFrame({"year": [2021, 2022, 2023]}), how="cross")
    years["fgt0"] = (years["fgt0"] + rng.normal(0, 0.13, 72)).clip(0.03, 0.97)
    years.to_parquet(folder / "years.parquet")


def _write_formats(folder, places, rng):
    """A figure for each district, once in each format."""

    def table():
        return places.assign(x=rng.uniform(1000, 9000, 24).round(1))

    with zipfile.ZipFile(folder / "tables.zip", "w") as archive:
        rows = [
            f"{region};{district};{x:_.1f};s/d".replace(".", ",").replace("_", ".")
            for region, district, x in table().to_numpy()
        ]
        text = "\n".join(["Año 2020", "region;district;x;note", *rows, ""])
        archive.writestr("figures.txt", text.encode("cp1252"))
        archive.writestr("other.txt", "a,b\n1,2\n")
    lines = [f"D{r:<5}{d}{round(x * 10):05d}" for r, d, x in table().to_numpy()]
    (folder / "fixed.dat").write_text("\n".join([*lines, ""]))
    items = [
        {"name": "region", "start": 2, "length": 5, "contentType": "alpha"},
        {"name": "district", "start": 7, "length": 2, "contentType": "alpha"},
    ]
    figure = {"name": "x", "start": 9, "length": 5, "decimals": 1}
    record = {"name": "DISTRICT", "recordType": "D", "items": [figure]}
    levels = [{"ids": {"items": items}, "records": [record]}]
    dictionary = {"recordType": {"start": 1, "length": 1}, "levels": levels}
    (folder / "fixed.dcf").write_text(json.dumps(dictionary))
    with pd.ExcelWriter(folder / "book.xlsx", engine="openpyxl") as book:
        for sheet in ("old", "new"):
            table().to_excel(book, sheet_name=sheet, index=False)
    table().to_stata(folder / "table.dta", write_index=False)
    pyreadstat.write_sav(table(), folder / "table.sav")
    pyreadstat.write_xport(table(), folder / "table.xpt")
    rdata.write_rds(folder / "table.rds", table().astype(dict.fromkeys(PLACE, object)))
    with closing(sqlite3.connect(folder / "tables.sqlite")) as connection:
        for name in ("old", "new"):
            table().to_sql(name, connection, index=False)
    with duckdb.connect(folder / "tables.duckdb") as connection:
        connection.from_df(table()).create("figures")

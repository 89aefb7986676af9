"""On random countries, no file of the release gives a confidential figure away."""

import json
import re
import shutil
import zipfile

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from sae.pipeline.confidentiality import protection
from sae.pipeline.stages import publication
from tests.pipeline.attacker import KEYS, disclosures, random_country, write_country
from tests.pipeline.audited import run_through
from tests.pipeline.mapped import wavy_grid, write_boundaries

pytestmark = pytest.mark.slow
COLUMNS = ["model", *KEYS, "indicator", "line", "estimate", "n_sample", "population"]
SDMX = {
    **{"MODEL": "model", "BY_SEX": "sex", "BY_TENURE": "tenure", "INDICATOR": "indicator"},
    **{"POVERTY_LINE": "line", "OBS_VALUE": "estimate", "SAMPLE_SIZE": "n_sample"},
    "POPULATION": "population",
}
# Every value that the release withholds becomes another.
FALSIFY = """
    update results.estimates as e
    set estimate = e.estimate / 3 + 0.01, mse = e.mse / 7, cv = e.cv / 2, lower = 0, upper = 1
    from results.release as r
    where r.estimate is null and {same};
    update results.estimates as e
    set n_sample = coalesce(r.n_sample, 77), population = coalesce(r.population, 7777)
    from results.release as r where {same}
"""


def published(folder, seed):
    survey, census = random_country(seed)
    places = census[["state", "district"]].drop_duplicates().to_dict("records")
    write_boundaries(folder / "map.geojson", places, wavy_grid(4, 8, 3)[: len(places)])
    boundaries = {"path": "map.geojson", "state": "state", "district": "district"}
    path = write_country(
        folder, (survey, census), geography={"boundaries": boundaries}, report={"maps": ["mean"]}
    )
    run = run_through(path, "exports")
    assert not run.error
    return run, survey, census


def from_geojson(path, like):
    """Return a file's properties as rows. Their names are made of the labels of `like`."""
    places = pd.DataFrame(f["properties"] for f in json.loads(path.read_bytes())["features"])
    series = like[["model", "indicator", "line", "sex", "tenure"]].drop_duplicates()
    tables, unread = [], set(places) - {"state", "district", "name", "population"}
    for row in series.to_dict("records"):
        words = [row["model"], row["indicator"], row["line"]]
        words += [f"{key}_{row[key]}" for key in ("sex", "tenure") if pd.notna(row[key])]
        if (name := "_".join(filter(pd.notna, words))) in places:
            tables.append(places.filter(["state", "district"]).assign(**row, estimate=places[name]))
            parts = places[[f"{name}_{part}" for part in ("lower", "upper", "cv")]]
            assert parts[places[name].isna()].isna().all(axis=None)
            unread -= {name, *parts, f"{name}_quality"}
    assert not unread
    return pd.concat([*tables, places.filter(["state", "district", "population"])])


def every_figure(folder):
    """Return the rows of all the files that hold tables, together."""
    parquet = pd.read_parquet(folder / "estimates.parquet")
    sdmx = pd.read_csv(folder / "estimates.sdmx.csv", na_values=["_T", "_Z"]).rename(columns=SDMX)
    sdmx[["state", "district"]] = sdmx["REF_AREA"].str.split("@", expand=True)
    tables = [parquet, pd.read_csv(folder / "estimates.csv")]
    tables += [pd.read_excel(folder / "estimates.xlsx", engine="calamine")]
    for table in tables:
        blank = table[table["estimate"].isna()]
        assert blank[["mse", "cv", "lower", "upper"]].isna().all(axis=None)
    blank = sdmx[sdmx["estimate"].isna()]
    assert blank[["MSE", "CV", "LOWER_BOUND", "UPPER_BOUND"]].isna().all(axis=None)
    tables += [sdmx, *(from_geojson(path, parquet) for path in folder.glob("*.geojson"))]
    assert len(tables) == 6
    rows = pd.concat(table.reindex(columns=COLUMNS) for table in tables)
    rows = rows.astype(dict.fromkeys(COLUMNS[:-3], "str") | dict.fromkeys(COLUMNS[-3:], float))
    return rows.groupby(COLUMNS[:-3], dropna=False, as_index=False).max()


def contents(folder):
    """Return each file's bytes, less the time at which a workbook was made."""
    found = {}
    for path in (path for path in folder.rglob("*") if path.is_file()):
        found[path.name] = re.sub(rb"<mes:Prepared>.*?<", b"", path.read_bytes())
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as book:
                found[path.name] = [book.read(n) for n in book.namelist() if n.startswith("xl/")]
    return found


@settings(
    max_examples=2,
    deadline=None,
    derandomize=True,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.integers(100, 10**6))
def test_nothing_confidential_follows_from_any_file(tmp_path_factory, seed):
    folder = tmp_path_factory.mktemp("country")
    run, survey, census = published(folder, seed)
    figures = every_figure(folder / "release")
    assert figures.groupby("model")["estimate"].count()[["direct", "main"]].min() > 20
    assert list(disclosures(figures, survey, census)) == []

    # The page, the pictures and the notes cannot tell what they do not depend on.
    before = contents(folder / "release")
    assert {name.rpartition(".")[2] for name in before} >= {"html", "png", "svg", "xlsx"}
    labels = ["model", *KEYS, "indicator", "line"]
    same = " and ".join(f"e.{key} is not distinct from r.{key}" for key in labels)
    run.job.warehouse.connection.execute(FALSIFY.format(same=same))
    shutil.rmtree(folder / "release" / "maps")
    (folder / "release" / "report.html").unlink()
    run.run("exports", "exports")
    after = contents(folder / "release")
    assert [name for name in before if before[name] != after[name]] == []


def test_the_attack_succeeds_without_partners(tmp_path, monkeypatch):
    monkeypatch.setattr(protection, "with_partners", lambda *given: given[2].is_confidential)
    monkeypatch.setattr(publication, "_check_disclosure", lambda job: None)
    survey, census = random_country(0)
    release = run_through(write_country(tmp_path, (survey, census)), "release")
    found = {found[0] for found in disclosures(release.sql("from results.release"), survey, census)}
    assert found >= {"mean", "gap", "linked", "population", "n_sample"}

"""The page for the public, from a warehouse that holds nothing but a release and boundaries."""

import itertools
import json
import re
from xml.etree import ElementTree

import duckdb
import numpy as np
import pandas as pd
import pytest
import shapely

from sae.estimation.registry import method_names
from sae.pipeline.settings.loading import load_settings
from sae.report import public_methods
from sae.report.atlas import Atlas
from sae.report.exports import geojson_files, map_pictures
from sae.report.language import TEMPLATE, Language
from sae.report.methods import methods_text
from sae.report.public import public_page
from sae.report.shapes import prepare_shapes
from sae.report.tables import Tables
from tests import messages
from tests.pipeline import browser as pages
from tests.pipeline.mapped import wavy_grid
from tests.pipeline.tiny import write_pipeline

FIGURES = ["estimate", "lower", "upper", "cv"]
FIRST = "model == 'main' and line == 'national' and level == 'district' and sex.isna()"


def release(n_districts=12):
    """Two states. The first district is confidential, counts and all; the second is unreliable."""
    places = [("district", s, str(d)) for s in ("=1+1", "south") for d in range(n_districts)]
    places += [("state", "=1+1", None), ("state", "south", None), ("national", None, None)]
    rows = itertools.product(["main", "direct"], places, [None, "f"], ["national", "low"])
    frame = pd.DataFrame(
        [(model, *place, sex, line) for model, place, sex, line in rows],
        columns=["model", "level", "state", "district", "sex", "line"],
    )
    rate = np.random.default_rng(0).uniform(0.1, 0.7, len(frame))
    frame = frame.assign(indicator="fgt0", estimate=rate, lower=rate - 0.06, upper=rate + 0.07)
    frame = frame.assign(cv=0.03 / rate, n_sample=30.0, population=12_345.0)
    frame["quality"] = np.where(frame["cv"] > 0.166, "caution", "ok")
    frame["withheld"] = frame["district"].map({"0": "confidential", "1": "unreliable"})
    frame.loc[frame["withheld"].notna(), [*FIGURES, "quality"]] = [np.nan] * 4 + ["suppressed"]
    frame.loc[frame["district"].isin(["0", "2"]), ["n_sample", "population"]] = np.nan
    return frame


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    path = write_pipeline(
        tmp_path_factory.mktemp("public"),
        (pd.DataFrame(), pd.DataFrame()),
        geography={"levels": ["state", "district"]},
        indicators={"lines": {"low": {"median": 0.6}}, "by": ["sex"]},
        models={"kept_back": {"method": "hb"}},
        report={"model": "kept_back", "indicator": "mean"},
    )
    return json.loads(load_settings(path).model_dump_json())


def atlas_of(settings, rows=None, language=None, *, is_mapped=True):
    rows, connection = release() if rows is None else rows, duckdb.connect()
    connection.execute("create schema results; create schema report")
    connection.from_df(rows).create("results.release")
    connection.execute(
        "create table results.lines as select 'low' as line, 543.21::double as value"
    )
    if is_mapped:
        places = rows.query("level == 'district'")[["state", "district"]].drop_duplicates()
        cells = shapely.to_wkb(wavy_grid(2, len(places) // 2, points_per_side=3))
        paths = {"state": ["state"], "district": ["state", "district"]}
        shapes = prepare_shapes(places.assign(geometry=cells, is_matched=True), paths)
        connection.from_df(shapes).create("report.shapes")
    return Atlas(Tables(connection), settings, language, is_public=True)


def written(folder, atlas):
    files = ["estimates.csv", "estimates.geojson"]
    page = public_page(atlas, files, dict(map_pictures(atlas)))
    (folder / "report.html").write_text(page, "utf-8")
    return folder / "report.html"


def first_view(rows):
    found = rows.query(FIRST)
    return found.set_index(found["state"] + "/" + found["district"])


@pytest.fixture(scope="module")
def browser():
    with pages.chromium() as browser:
        yield browser


def test_blank_cells_stay_blank_and_say_why(browser, settings, tmp_path):
    with pages.opened(browser, written(tmp_path, atlas_of(settings))) as page:
        pages.assert_table_shows(page, first_view(release()))
        reasons = pages.table_of(page)["reason"]
        assert list(reasons[["south/0", "south/1", "south/2"]]) == [
            *("confidential", "too imprecise", "")
        ]
        page.check("[value=poor]")
        poor = pages.table_of(page)
        assert list(poor.loc["south/2", ["estimate", "quality"]]) == ["", "Suppressed"]
        rate = first_view(release())["estimate"]["south/3"]
        pages.assert_written(poor["estimate"]["south/3"], rate * 12_345)
        assert not page.locator("#translation").count()


def test_what_is_not_released_is_not_named(settings):
    atlas = atlas_of(settings | {"release": {"indicators": ["fgt0"]}})
    maps = dict(map_pictures(atlas))
    texts = [
        public_page(atlas, [], maps),
        *methods_text(atlas),
        *dict(geojson_files(atlas)).values(),
    ]
    assert list(maps) == ["fgt0_national", "fgt0_national_cv", "fgt0_low", "fgt0_low_cv"]
    assert not re.search(
        r"kept_back|Bayes|[Mm]ean welfare|poverty gap| \(543|_n_poor", " ".join(texts)
    )
    assert all("(about 540)" in text for text in texts[:2])


@pytest.mark.parametrize("rows", [release().head(0), release().query("withheld.notna()")])
def test_a_release_without_a_figure_still_has_its_page(settings, rows):
    page = public_page(atlas_of(settings, rows.drop(columns="withheld"), is_mapped=False), [], {})
    assert "No estimate can be published." in page


@pytest.mark.parametrize(
    ("tag", "width", "is_mapped"),
    [
        ("fr", 320, True),
        pytest.param("es", 1366, False, marks=pytest.mark.slow),
        pytest.param("en", 1366, True, marks=pytest.mark.slow),
        pytest.param("pt", 320, False, marks=pytest.mark.slow),
    ],
)
def test_the_page_passes_axe_and_fits_the_screen(
    browser, settings, tmp_path, tag, width, is_mapped
):
    report = written(tmp_path, atlas_of(settings, None, Language(tag), is_mapped=is_mapped))
    with pages.opened(browser, report, width) as page:
        page.click("#more")
        page.focus("#picture [tabindex='0']")  # so that the tooltip is judged too
        assert pages.accessibility_faults(page) == []
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.evaluate("(s => s.scrollWidth - s.clientWidth)(rows.closest('.scroll'))") == 0
        assert page.get_attribute("html", "lang") == tag
        assert page.locator("#translation").count() == (tag != "en")


def test_the_keyboard_reaches_everything(browser, settings, tmp_path):
    with pages.opened(browser, written(tmp_path, atlas_of(settings))) as page:

        def tab_to(selector):
            for _ in range(30):
                page.keyboard.press("Tab")
                if page.evaluate("s => document.activeElement.matches(s)", selector):
                    return
            pytest.fail(f"Tab does not reach {selector}")

        tab_to("#line")
        page.keyboard.press("ArrowDown")
        assert page.inner_text("#view-title") == "Poverty rate, low line"
        page.keyboard.press("ArrowUp")
        tab_to("#zoom button")
        for _ in range(3):
            page.keyboard.press("Enter")
        tab_to("[data-place]")
        page.keyboard.press("ArrowDown")
        second = first_view(release())["estimate"].nlargest(2).iloc[1]
        pages.assert_written(page.inner_text("#tip strong"), second)
        page.keyboard.press("End")
        assert page.inner_text("#tip strong") == "Suppressed"
        place, picture = (page.locator(part).bounding_box() for part in (":focus", "#picture"))
        assert 0 < place["x"] + place["width"] / 2 - picture["x"] < picture["width"]
        page.keyboard.press("Tab")
        assert page.evaluate("document.activeElement.id") == "search"
        tab_to("#more")
        page.keyboard.press("Enter")
        assert page.evaluate("document.activeElement.sectionRowIndex") == 20
        tab_to("#downloads a")


def test_a_french_phone_shows_a_tapped_place_and_saves_the_table(browser, settings, tmp_path):
    report = written(tmp_path, atlas_of(settings, None, Language("fr")))
    expected = first_view(release()).sort_values("estimate", ascending=False)
    with pages.opened(browser, report, 360, has_touch=True, is_mobile=True) as page:
        for _ in range(2):
            page.tap("#picture [data-place]")
            rate = f"{100 * expected['estimate'].iloc[0]:.1f}\u00a0%".replace(".", ",")
            assert page.is_visible("#tip")
            assert page.text_content("#tip strong") == rate
        assert pages.table_of(page)["population"]["south/3"] == "12\u202f345"
        with page.expect_download() as saving:
            page.tap("#save")
        saved = pd.read_csv(saving.value.path(), sep=";", decimal=",", index_col="Code")
    assert set(saved["Fait partie de"]) == {"'=1+1", "south"}
    saved.index = saved.index.str.lstrip("'")
    found = saved.loc[expected.index].iloc[:, 2:6]
    np.testing.assert_allclose(found, 100 * expected[FIGURES], atol=0.0501)


def test_every_word_comes_from_the_catalogue(browser, settings, tmp_path):
    """With each message replaced by a mark, only the office's names and formats' names are left."""
    catalogue = "".join(
        f"msgid {json.dumps(m.id, ensure_ascii=False)}\n"
        f'msgstr "§ {" ".join(re.findall(r"{[a-z]+}", m.id))}"\n'
        for m in messages.read(TEMPLATE)
        if m.id and not m.context
    )
    (tmp_path / "own.po").write_text(catalogue, "utf-8")
    atlas = atlas_of(settings, None, Language("ar", tmp_path / "own.po"))
    texts = [
        text
        for _, picture in map_pictures(atlas)
        for text in ElementTree.fromstring(picture.svg()).itertext()
    ]
    with pages.opened(browser, written(tmp_path, atlas)) as page:
        assert page.get_attribute("html", "dir") == "rtl"
        for level in ("district", "national"):  # a map, and ranked intervals
            page.select_option("#level", level)
            page.focus("#picture [tabindex='0']")
            texts += [
                page.inner_text("body"),
                *page.locator("option, label > span").all_text_contents(),
            ]
            texts += page.eval_on_selector_all("[aria-label]", "all => all.map(e => e.ariaLabel)")
    assert set(re.findall("[a-z]+", " ".join(texts).lower())) == {
        *("tiny", "main", "direct", "state", "district", "south", "national", "low", "sex", "f"),
        *("estimates", "csv", "geojson", "png", "svg"),
    }


@pytest.mark.parametrize("method", sorted(public_methods.METHODS))
def test_each_method_is_described_and_a_new_one_gets_a_fallback(settings, method, monkeypatch):
    model = {"method": method, "split": "state", "benchmark": None}
    atlas = atlas_of(settings | {"models": {"main": model}}, None, Language("es"), is_mapped=False)
    text = " ".join(public_methods.model_text(atlas, "main"))
    assert "El método es" in text
    assert method in method_names()
    assert ("las estimaciones directas" in text) == (method == "fay_herriot")
    monkeypatch.setattr(public_methods, "METHODS", {})
    text = " ".join(public_methods.model_text(atlas, "main"))
    assert re.match(
        r"Un modelo estadístico relaciona .* El método se llama «\w.*» *\. Se ajustó", text
    )


def test_rounded_figures_get_no_false_digit(browser, settings, tmp_path):
    rows = release().assign(estimate=0.4, lower=0.275, upper=0.5, cv=0.13, quality="ok")
    atlas = atlas_of(settings | {"release": {"error_digits": 1}}, rows, Language("pt"))
    with pages.opened(browser, written(tmp_path, atlas)) as page:
        row = pages.table_of(page).loc["south/3", ["estimate", "interval", "cv"]]
        assert list(row) == ["40%", "27,5% a 50%", "13%"]
        assert page.inner_text(".headlines dd").split() == ["40%", "27,5%", "a", "50%"]
        assert "arredondados" in page.inner_text("#methods")
    assert "rounded" in methods_text(atlas)[0]
    assert "rounded" not in methods_text(atlas_of(settings))[0]


def test_an_unsampled_place_leaves_no_hole_in_a_direct_map(settings):
    tables = atlas_of(settings).tables
    tables.connection.execute("delete from results.release where model = 'main' or district = '3'")
    atlas = Atlas(tables, settings, is_public=True)
    picture = dict(map_pictures(atlas))["fgt0_national"]
    assert len(picture.places) == 24
    assert "No value" in picture.svg()
    features = json.loads(dict(geojson_files(atlas))["estimates.geojson"])["features"]
    found = pd.DataFrame([feature["properties"] for feature in features])
    found = found.set_index(["state", "district"])["direct_fgt0_national"]
    rows = release().query(FIRST.replace("main", "direct")).set_index(["state", "district"])
    expected = rows["estimate"].mask(rows.index.isin(["3"], "district"))
    pd.testing.assert_series_equal(found.sort_index(), expected.sort_index(), check_names=False)


def test_a_shift_that_gives_away_the_lowest_welfare_stays_in_the_office(settings):
    model = settings["models"]["main"] | {"transform": "log_shift", "transform_parameter": None}
    atlas = atlas_of(settings | {"models": {"main": model}}, is_mapped=False)
    atlas.tables.connection.execute(
        "create schema model; create table model.parameters as "
        "select 'main' as model, 'transform_parameter' as name, 1 + 731.2::double as value; "
        "create table results.estimates as select *, '' as quality_reason from results.release"
    )
    for is_public in (True, False):
        shown = Atlas(Tables(atlas.tables.connection), atlas.settings, is_public=is_public)
        assert ("732.2" in " ".join(methods_text(shown))) != is_public


def test_long_names_neither_hide_the_flags_nor_lose_their_start(browser, settings, tmp_path):
    rows = release().replace({"district": {"3": "W" * 70}})
    report = written(tmp_path, atlas_of(settings, rows, is_mapped=False))
    with pages.opened(browser, report, 900) as page:
        pages.table_of(page)
        assert page.evaluate("(s => s.scrollWidth - s.clientWidth)(rows.closest('.scroll'))") == 0
        starts = page.eval_on_selector_all("[data-place] text", "ts => ts.map(t => t.getBBox().x)")
        assert min(starts) > -1


def test_the_number_of_poor_without_its_rate_is_an_indicator_to_choose(browser, settings, tmp_path):
    rows = pd.concat([release().assign(indicator=name) for name in ("n_poor", "mean")])
    with pages.opened(browser, written(tmp_path, atlas_of(settings, rows))) as page:
        page.select_option("#indicator", "n_poor")
        page.check("[value=cv]")
        assert page.inner_text("#view-title").startswith("Number of poor, national line: coeff")

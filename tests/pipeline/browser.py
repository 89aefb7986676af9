"""Opens reports in headless Chromium, and compares what they show with the warehouse."""

import os
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest

_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
_CELLS = """rows => rows.map(row => [
    row.dataset.code, ...[...row.cells].slice(0, -1).map(cell => cell.textContent),
    ...[...row.lastChild.children].map(part => part.textContent),
])"""
_COLUMNS = [
    *("code", "place", "estimate", "interval", "_", "cv", "sample", "population"),
    *("quality", "reason"),
]
_PUBLIC_FLAGS = {
    "Acceptable": "ok",
    "Caution": "caution",
    "Suppressed": "suppressed",
    "No value": "missing",
}


@contextmanager
def chromium():
    names = (os.environ.get("SAE_CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        pytest.skip("Chromium is not on PATH, and SAE_CHROMIUM does not name it")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_QUIET)
        yield browser
        browser.close()


@contextmanager
def opened(browser, report, width=1366, **device):
    """Yield a drawn page. On leaving, it must have complained of nothing and asked for nothing."""
    page = browser.new_page(viewport={"width": width, "height": 768}, offline=True, **device)
    faults, address = [], report.resolve().as_uri()
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == address or faults.append(request.url))
    page.goto(address)
    for needed, ready in (("#data", "explorer"), (".drawing", "charts")):
        if page.locator(needed).count():
            page.wait_for_selector(f"body[data-{ready}]")
    yield page
    page.close()
    assert faults == []


def table_of(page):
    """Return the whole table of places, as text by code."""
    while page.is_visible("#more"):
        page.click("#more")
    rows = page.eval_on_selector_all("#rows tr", _CELLS)
    return pd.DataFrame(rows, columns=_COLUMNS).set_index("code")


def assert_written(text, value):
    """Check that a figure is the value, rounded at its last digit."""
    if pd.isna(value):
        assert text == ""
        return
    digits = text.rstrip("%").replace(",", "")
    scale = 100 if text.endswith("%") else 1
    assert abs(float(digits) - value * scale) <= 0.5000001 * 10 ** -len(digits.partition(".")[2])


def released(run, model, indicator, level, where="true"):
    """Return the release's rows by the codes that the page gives them."""
    levels = ", ".join(run.manifest["settings"]["geography"]["levels"])
    return run.sql(
        f"select concat_ws('/', {levels}) as code, * from results.release "
        f"where model = ? and indicator = ? and level = ? and {where}",
        [model, indicator, level],
    ).set_index("code")


def assert_table_shows(page, expected):
    table = table_of(page).replace({"quality": _PUBLIC_FLAGS})
    if page.locator("#internal").count():  # the office sees the counts that the release hides
        table.loc[expected.index[expected["n_sample"].isna()], "sample"] = ""
        table.loc[expected.index[expected["population"].isna()], "population"] = ""
    assert len(expected)
    assert sorted(table.index[table["quality"] != "missing"]) == sorted(expected.index)
    for code, row in expected.iterrows():
        shown = table.loc[code]
        lower, _, upper = shown["interval"].partition(" to ")
        texts = shown["estimate"], lower, upper, shown["cv"], shown["sample"], shown["population"]
        values = row[["estimate", "lower", "upper", "cv", "n_sample", "population"]]
        for text, value in zip(texts, values, strict=True):
            assert_written(text, value)
        assert shown["quality"] == row["quality"]


def assert_map_shows(page, expected, column="estimate"):
    """Check each place's colour against the legend, as a reader would."""
    colours, labels = page.eval_on_selector(
        ".ramp",
        "ramp => [[...ramp.children].map(i => i.style.backgroundColor),"
        "[...ramp.children].map(i => i.textContent)]",
    )
    breaks = [float(t.rstrip("%").replace(",", "")) / (100 if "%" in t else 1) for t in labels[:-1]]
    fills = page.eval_on_selector_all(
        "#picture [data-place]",
        "marks => marks.map(mark => [Number(mark.dataset.place), getComputedStyle(mark).fill])",
    )
    codes = sorted(table_of(page).index, key=lambda code: code.split("/"))
    edges, slack = [-float("inf"), *breaks, float("inf")], 0.0005 if "%" in labels[0] else 0.5
    assert fills
    for place, fill in fills:
        row = expected.loc[codes[place]] if codes[place] in expected.index else None
        if row is not None and row["quality"] == "suppressed":
            assert "hatch" in fill
        elif row is None or pd.isna(row[column]):
            assert fill not in colours
            assert "hatch" not in fill
        else:
            position = colours.index(fill)
            assert edges[position] - slack <= row[column] < edges[position + 1]


def accessibility_faults(page):
    """Return what axe-core finds, under all its rules for WCAG 2.2 AA and good practice."""
    from axe_playwright_python.sync_playwright import Axe

    tags = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa", "best-practice"]
    found = Axe().run(page, options={"runOnly": tags, "resultTypes": ["violations"]}).response
    assert len(found["passes"]) > 25
    return [(fault["id"], fault["nodes"][0]["html"]) for fault in found["violations"]]

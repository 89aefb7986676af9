"""The demo's report, in a browser."""

import pytest

import sae
from sae.demo.files import write_demo
from tests.pipeline import browser as pages

pytestmark = pytest.mark.slow


def test_the_demos_report_shows_its_warehouse(tmp_path):
    with pages.chromium() as browser:
        run = sae.run(write_demo(tmp_path))
        with pages.opened(browser, run.path / "report.html") as page:
            assert page.inner_text("#verdict h2").startswith("Passed")
            rates = pages.released(run, "main", "fgt0", "municipality")
            pages.assert_table_shows(page, rates)
            pages.assert_map_shows(page, rates)
            page.select_option("#level", "state")
            page.check("[value=poor]")
            pages.assert_table_shows(page, pages.released(run, "main", "n_poor", "state"))
            names = run.sql("select codes[1] as code, name from report.names where level = 'state'")
            page.fill("#search", names["name"][0])
            assert list(pages.table_of(page).index) == [names["code"][0]]

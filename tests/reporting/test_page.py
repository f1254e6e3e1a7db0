"""The page in a real browser."""

import shutil

import numpy as np
import pytest

import fcapm_dask
from tests.reporting.awkward import MARKUP, SCRIPT

CHROMIUM = shutil.which("chromium")
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium")


def test_a_reader_picks_a_stock_and_sorts_the_table_offline(report, store, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    alone = shutil.copyfile(report / "index.html", tmp_path / "alone.html").as_uri()
    results = fcapm_dask.open_results(store)
    faults, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(alone)

        page.fill("#search", SCRIPT.upper())
        expect(page.locator("#chosen")).to_contain_text(SCRIPT, timeout=30_000)
        expect(page.locator("#surfaces .heatmaplayer image")).to_have_count(2, timeout=30_000)
        shown = page.evaluate("document.querySelector('#surfaces > div').data[0].z")
        beta = results.beta.sel(model="fpcr", stock=SCRIPT).transpose("v", "u").values
        np.testing.assert_allclose(shown, beta, atol=np.ptp(beta) / 500)
        path = page.evaluate("document.querySelector('#curves > div:last-child').data[0].y")
        stored = results.beta_path.sel(stock=SCRIPT).values
        np.testing.assert_allclose(np.array(path, float), stored, atol=0.01)

        page.fill("#search", "nothing")
        expect(page.locator("#hint")).to_have_text("No stock is called nothing.")

        table = page.locator("#stocks-table")
        table.get_by_role("button", name="fpcr").first.click()
        best = results.rmspe.sel(model="fpcr").to_series().idxmin()
        expect(table.locator("tbody td").first).to_have_text(best)
        table.get_by_role("button", name=MARKUP).click()
        expect(page.locator("#chosen")).to_have_text(f"{MARKUP} · {MARKUP}", timeout=30_000)
        assert page.locator("main b, main img:not([src^='data:'])").count() == 0

    assert faults == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [alone]

"""The page with a keyboard, on a phone, in the dark, on paper, moved, and in another browser."""

import io
import shutil
import socket
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from fcapm_dask.analysis.comparisons import three_places
from fcapm_dask.reporting.page.stocks import Column, as_data
from tests.reporting.page.browsing import CUT_OFF, PATIENCE, cells, opened, wait_for

AXE = Path(sys.prefix, "axe/node_modules/axe-core/axe.min.js")
OVERHANG = "plots => Math.max(...plots.map(plot => plot.getBoundingClientRect().right))"


@pytest.fixture
def index(demo_dir):
    return demo_dir / "report" / "index.html"


def test_numbers_are_rounded_once(browser, index):
    values = np.r_[0.83504, -0.83504, 0.83496, np.random.default_rng(0).normal(size=3000)]
    p = np.r_[0.04947, 0.049996, 0.05004, 0.00999, 0.0009999, np.linspace(1e-7, 0.06, 2998)]
    columns = [Column("beta", "Beta", 2), Column("p", "p", 3, "p")]
    table = as_data(pd.DataFrame({"beta": values, "p": p}), columns)
    with opened(browser, index) as (page, _):
        script = "t => t.rows.map(row => row.map((value, at) => cellText(value, t.columns[at])))"
        betas, ps = zip(*page.evaluate(script, table), strict=True)
    assert betas == tuple(f"{value:z.2f}".replace("-", "−") for value in values)
    assert ps == tuple(map(three_places, p))
    assert ps[:5] == ("0.049", "<0.050", "0.050", "<0.010", "<0.001")


def test_a_table_counts_its_rows_and_starts_at_the_top_on_screen_and_on_paper(browser, index):
    with opened(browser, index) as (page, _):
        table, count = page.locator("#betas-table"), page.locator("#betas-table + .count")
        assert count.inner_text() == "60 rows."
        for act in (
            table.get_by_role("button", name="Night", exact=True).click,
            lambda: page.fill("#betas-filter", "SIM0"),
        ):
            assert table.evaluate("table => (table.scrollTop = 500, table.scrollTop)") > 0
            act()
            assert table.evaluate("table => table.scrollTop") == 0
        page.fill("#betas-filter", "energy")
        shown = list(cells(page, "#betas-table tbody"))
        words = f"{len(shown)} of 60 rows match “energy”, by Night, ascending."
        assert count.inner_text() == words and 1 < len(shown) < 60
        page.emulate_media(media="print")
        paper = page.locator("#betas-table + .count + .paper")
        assert paper.inner_text().startswith(words)
        assert paper.locator("table").first.locator("a").all_inner_texts() == shown


def test_a_table_takes_two_tab_stops_and_enter_moves_the_focus_to_the_view(browser, index):
    with opened(browser, index) as (page, _):
        page.focus("#betas-filter")
        for key in ("Tab", "ArrowRight", "Enter", "Tab", "ArrowDown", "ArrowDown"):
            page.keyboard.press(key)
        third = list(cells(page, "#betas-table tbody"))[2]
        assert page.inner_text("#betas-table th[aria-sort]") == "Beta"
        assert page.inner_text(":focus") == third
        page.keyboard.press("Tab")
        assert page.inner_text(":focus") == "CSV"
        page.keyboard.press("Shift+Tab")
        page.keyboard.press("Enter")
        page.wait_for_selector("#chosen:focus")
        wait_for(page, third)
        assert 0 <= page.locator(":focus").bounding_box()["y"] < 300
        page.go_back()
        page.wait_for_selector("#betas-table a:focus")
        assert page.inner_text(":focus") == third
        assert 0 <= page.locator(":focus").bounding_box()["y"] < 900


def test_on_a_narrow_phone_the_legend_lies_below_the_dates(browser, index):
    with opened(browser, index, width=360) as (page, _):
        dates = [tick.bounding_box() for tick in page.locator("#through-time .xtick text").all()]
        legend = page.locator("#through-time .legend").bounding_box()
        assert dates and max(box["y"] + box["height"] for box in dates) <= legend["y"]
        assert all(a["x"] + a["width"] < b["x"] for a, b in pairwise(dates))


def test_a_phone_that_is_turned_upright_shows_whole_plots_and_all_links(browser, index):
    with opened(browser, index, width=812) as (page, _):
        assert page.eval_on_selector_all("#view .main-svg", OVERHANG) > 640
        page.set_viewport_size({"width": 375, "height": 812})
        page.wait_for_function(f"({OVERHANG})([...document.querySelectorAll('.main-svg')]) <= 375")
        assert page.eval_on_selector_all("nav a", OVERHANG) <= 375
        assert page.locator("nav a").count() > 10
        assert page.evaluate("document.documentElement.scrollWidth") == 375


@pytest.mark.parametrize("how", ["darkened", "forced colours"])
def test_a_plots_labels_stand_out_whatever_the_browser_does_to_the_colours(browser, index, how):
    with opened(browser, index) as (page, _):
        page.emulate_media(
            color_scheme="dark", forced_colors="none" if how == "darkened" else "active"
        )
        dark = page.context.new_cdp_session(page)
        dark.send("Emulation.setAutoDarkModeOverride", {"enabled": how == "darkened"})
        for label in ("#through-time .gtitle", "#responses .xtitle", "#answers text.strong"):
            shot = page.locator(label).first.screenshot()
            grey = np.array(Image.open(io.BytesIO(shot)).convert("L"), int)
            assert np.abs(grey - np.median(grey)).max() > 150, label


def test_twenty_quarters_print_large_enough_to_read(browser, quarters):
    with opened(browser, quarters / "report/index.html", width=700) as (page, _):
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        page.emulate_media(media="print")
        parts = page.locator("#periods-table + .count + .paper table")
        headings = [text for text in parts.locator("th").all_inner_texts() if text[:2] == "20"]
        assert parts.count() == 3 and len(headings) == 20
        zooms = "tables => tables.map(table => +getComputedStyle(table).zoom)"
        assert min(parts.evaluate_all(zooms)) > 0.7  # type of 7 points
        assert page.eval_on_selector_all("td", CUT_OFF) == []
        assert page.evaluate("document.documentElement.scrollWidth") == 700
        # A figure that is taller than the page's 225 mm would shrink.
        inches = "all => all.map(own => own.naturalHeight / 20)"
        heights = page.eval_on_selector_all("#years figure img", inches)
        assert len(heights) == 4 and max(heights) < 225 / 25.4


def test_a_download_works_beside_its_folder_and_else_says_why_not(browser, index, tmp_path):
    with opened(browser, index) as (page, _), page.expect_download() as download:
        page.locator("#now").get_by_role("link", name="Excel").first.click()
    assert download.value.suggested_filename == "forecasts.xlsx"
    with opened(browser, shutil.copyfile(index, tmp_path / "moved.html")) as (page, _):
        page.locator("#now").get_by_role("link", name="CSV").first.click()
        assert "has been moved" in page.inner_text(".missing")
        assert page.url.endswith("moved.html")


@pytest.mark.skipif(not AXE.exists(), reason="needs axe-core, which make test gets from npm")
@pytest.mark.parametrize(
    ("folder", "width"), [("demo", 1280), ("report", 375), ("forecasts", 1280)]
)
def test_axe_finds_nothing(browser, index, quarters, folder, width):
    path = index if folder == "demo" else quarters / folder / "index.html"
    with opened(browser, path, width) as (page, _):
        unfold = "all => all.forEach(own => (own.open = true))"
        page.eval_on_selector_all("details:not(.unprinted)", unfold)
        page.evaluate(AXE.read_text(encoding="utf-8"))
        outcome = page.evaluate("axe.run({ resultTypes: ['violations'], preload: false })")
    assert len(outcome["passes"]) > 20
    assert {own["id"]: own["nodes"][0]["html"][:200] for own in outcome["violations"]} == {}


@pytest.fixture
def firefox(tmp_path):
    from marionette_driver.marionette import Marionette

    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("needs firefox")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    offline = {"network.dns.disabled": True, "network.connectivity-service.enabled": False}
    files = {"workspace": str(tmp_path), "gecko_log": str(tmp_path / "firefox.log")}
    driver = Marionette("127.0.0.1", port, bin=program, headless=True, prefs=offline, **files)
    driver.start_session()
    yield driver
    driver.cleanup()


def test_firefox_shows_a_stock_by_its_address(firefox, index):
    from marionette_driver import Wait

    def found(selector):
        return firefox.find_elements("css selector", selector)

    def shows(stock):
        Wait(firefox, PATIENCE / 1000).until(lambda _: found("#chosen")[0].text.startswith(stock))

    firefox.navigate(f"{index.as_uri()}#stock=sim007")
    shows("SIM007")
    assert len(found("#through-time .scatterlayer .trace")) > 4
    assert len(found("#responses .heatmaplayer image")) == 7
    found("#betas-table a[href$=SIM002]")[0].click()
    shows("SIM002")
    firefox.go_back()
    shows("SIM007")

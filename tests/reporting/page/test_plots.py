"""A stock's plots and the tables that sort, against the results."""

import shutil

import numpy as np
import pandas as pd

import fcapm_dask
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.errors import naming
from fcapm_dask.reporting.page import packs
from fcapm_dask.results.opening import open_fit
from tests.reporting.awkward import MARKUP, SCRIPT
from tests.reporting.page.browsing import CUT_OFF, cells, look_up, opened, plotted, wait_for
from tests.stores import add_prices, sessions, simulated_prices


def assert_maps(page, holder, expected):
    maps = plotted(page, holder)
    assert set(maps) == set(expected)
    for name, values in expected.items():
        values = values.transpose("v", "u").values
        np.testing.assert_allclose(maps[name][0]["z"], values, atol=np.abs(values).max() / 150)
    return maps


def test_a_reader_picks_a_stock_and_sorts_the_tables_offline(browser, report, store, tmp_path):
    alone = shutil.copyfile(report / "index.html", tmp_path / "alone.html")
    results = fcapm_dask.open_results(store)
    own, betas = results.sel(stock=SCRIPT), fcapm_dask.tables.betas(store).set_index("stock")
    with opened(browser, alone) as (page, requests):
        look_up(page, SCRIPT)
        linear = "fpcr", "pflm", "realized", "adaptive"
        maps = assert_maps(page, "responses", {m: own.response.sel(model=m) for m in linear})
        guides = plotted(page, "guide")
        assert len({traces[0]["zmax"] for traces in (maps | guides).values()}) == 1
        np.testing.assert_array_equal(guides["A plain beta of 1"][0]["z"], np.tri(77))
        assert page.locator("#responses .heatmaplayer image").count() == len(linear)
        assert_maps(page, "surfaces", {m: own.beta.sel(model=m) for m in linear[:2]})
        curves = plotted(page, "curves")
        path = np.array(curves["Beta over the days"][0]["y"], float)
        np.testing.assert_allclose(path, own.beta_path, atol=0.005)
        errors = curves["RMSPE through the day"][0]["y"]
        np.testing.assert_allclose(errors, own.rmspe_curve.sel(model="fpcr"), atol=0.005)
        page.fill("#step", "30")
        (traces,) = plotted(page, "slice").values()
        line = next(trace["y"] for trace in traces if trace["name"] == "adaptive")
        np.testing.assert_allclose(line, own.response.sel(model="adaptive")[30], atol=0.005)
        assert cells(page, "#facts")["Beta"] == [
            f"{betas.beta[SCRIPT]:.2f} ± {betas.beta_se[SCRIPT]:.2f}"
        ]

        page.get_by_text("Its beta surfaces").click()
        page.check("#solid")
        solid = assert_maps(page, "surfaces", {m: own.beta.sel(model=m) for m in linear[:2]})
        assert {traces[0]["type"] for traces in solid.values()} == {"surface"}
        page.uncheck("#solid")

        # The second key is typed while the first one's stock is still being unpacked.
        unfitted = results.stock.values[results.r2.isnull().all("model").values][-1]
        typing = "s => [s, s + '?'].forEach(typed => { byId('search').value = typed; search(); })"
        page.evaluate(typing, unfitted)
        assert page.inner_text("#searched") == f"No stock is called “{unfitted}?”."
        page.wait_for_timeout(200)
        assert not page.is_visible("#stock")
        look_up(page, unfitted)
        assert "not fitted" in page.inner_text("#sentence") and not page.inner_text("#searched")
        assert not plotted(page, "responses") and not page.is_visible("#step")

        table = page.locator("#betas-table")
        table.get_by_role("button", name="Beta", exact=True).click()
        assert table.locator("td a").all_inner_texts() == list(betas.beta.sort_values().index)
        page.fill("#betas-filter", "onerror")
        assert table.locator("td a").all_inner_texts() == [SCRIPT]
        page.fill("#betas-filter", "no")  # as the column Slow says
        assert table.locator("td a").count() == 0

        page.get_by_text("Each stock's scores under each model").click()
        table = page.locator("#stocks-table")
        table.get_by_role("button", name="fpcr").first.click()
        best = results.rmspe.sel(model="fpcr").to_series().idxmin()
        assert table.locator("tbody td").first.inner_text() == best
        table.get_by_role("link", name=MARKUP).click()
        wait_for(page, MARKUP)
        assert page.inner_text("#chosen") == f"{MARKUP} · {MARKUP}"
        assert page.is_visible("#step")
        assert page.locator("td b, h3 b, main img:not([src^='data:'])").count() == 0
    assert requests == [alone.as_uri()]


def test_the_demo_shows_the_truth_on_a_phone_and_prints_whole(browser, demo_dir):
    truth = truth_of(open_fit(demo_dir / "store"))
    with opened(browser, demo_dir / "report" / "index.html", width=375) as (page, _):
        assert page.locator("#answers svg").count() == 5
        assert page.locator("#answers svg:has(.true)").count() == 4
        stock = page.inner_text("#chosen").split(" · ")[0]
        betas = pd.read_csv(demo_dir / "report" / "tables" / "betas.csv", index_col="stock").beta
        assert (betas < betas[stock]).sum() == len(betas) // 2
        assert page.inner_text("#searched").startswith(f"{stock} comes first")
        own = truth.sel(stock=stock)
        shown = plotted(page, "responses")["the truth"][0]["z"]
        np.testing.assert_allclose(shown, own.response.transpose("v", "u"), atol=0.005)
        page.fill("#betas-filter", stock)
        for place in ("#betas-table td.true", "#facts td.true"):
            assert page.locator(place).first.inner_text().endswith(f"{own.beta.item():.2f}")
        sectors = pd.read_csv(demo_dir / "firms.csv", index_col="symbol").sector
        means = truth.beta.to_series().groupby(sectors).mean()
        assert page.locator("#sectors-table td.true").first.inner_text() == f"{means.iloc[0]:.2f}"

        folded = page.locator("details:not([open], .names)")
        count = folded.count()
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert count > 10 and folded.count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        assert page.eval_on_selector_all("td", CUT_OFF) == []
        page.set_viewport_size({"width": 700, "height": 900})
        page.emulate_media(media="print")
        assert page.evaluate("document.documentElement.scrollWidth") == 700
        assert page.eval_on_selector_all("td", CUT_OFF) == []
        zooms = "tables => tables.map(table => +getComputedStyle(table).zoom)"
        assert min(page.eval_on_selector_all("table", zooms)) > 0.5  # type of 5 points
        page.evaluate("dispatchEvent(new Event('afterprint'))")
        assert folded.count() == count


def test_a_full_page_loads_the_other_plots_from_beside_it(browser, tmp_path, monkeypatch, undrawn):
    symbols, prices = simulated_prices(4, 42)
    store = add_prices(tmp_path / "store", symbols, prices[..., :13], sessions(42), "XNYS", 1800)
    models = ["fpcr", "fpcr-causal", "concurrent", "lagged"]
    results = fcapm_dask.fit(store, "MKT", models=models, train_days=41)
    results.encoding["block_stocks"] = 1
    monkeypatch.setattr(packs, "MOST_BYTES", 0)
    monkeypatch.setattr(packs, "MOST_POINTS", 7)
    remark = naming("Left out: ", [f"S{number}" for number in range(5000)])
    monkeypatch.setattr("fcapm_dask.reporting.page.document.quality_notes", lambda fit: [remark])
    index = fcapm_dask.report(results, tmp_path / "report")
    (beside,) = index.parent.glob("stocks/*.js")

    with opened(browser, index) as (page, requests):
        stock = page.evaluate("maps.packs[1].stocks[0]")
        at = page.evaluate("maps.times.at")
        own = results.response.sel(stock=stock).isel(u=at, v=at)
        beside.rename(tmp_path / "away")
        look_up(page, stock)
        assert "not beside this page" in page.inner_text("#hint")
        assert_maps(page, "responses", {"lagged": own.sel(model="lagged")})

        (tmp_path / "away").rename(beside)
        page.fill("#search", "")
        page.fill("#search", stock)
        page.wait_for_selector("#hint:empty", state="attached")
        page.wait_for_selector("#surfaces > div", state="attached")
        assert_maps(page, "responses", {model: own.sel(model=model) for model in models})

        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert "S4999" not in page.inner_text("#quality")
        page.get_by_text("Name all 5,000").click()
        assert page.inner_text("#quality li").endswith(", ".join(remark.names))
    assert set(requests) == {index.as_uri(), beside.as_uri()} and len(at) == 7

    monkeypatch.setattr(packs, "MOST_BYTES", 10**6)
    fcapm_dask.report(results, index.parent)
    scripts = index.read_text(encoding="utf-8")[:1000].partition("script-src")[2]
    assert not beside.exists() and scripts and "file:" not in scripts

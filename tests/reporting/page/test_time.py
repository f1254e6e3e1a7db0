"""The page through time: periods, forecasts, events, and the address of a stock's view."""

import html
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import fcapm_dask
from fcapm_dask.securities import match_symbols
from tests import tapes
from tests.reporting.page.browsing import cells, look_up, opened, plotted, wait_for
from tests.reporting.test_report import prose
from tests.stores import add_prices, sessions, simulated_prices
from tests.test_symbols import SPELLINGS


def two(value):
    return f"{value:z.2f}".replace("-", "−")


def test_every_security_has_its_betas_by_period_and_a_change_that_sorts(browser, quarters):
    betas = fcapm_dask.tables.betas(quarters / "store")
    wide = betas.pivot(index="stock", columns="quarter", values="beta")
    change = betas.groupby("stock")["beta"].agg(lambda b: b.iloc[-1] - b.iloc[0])[
        wide.count(axis=1) > 1
    ]
    with opened(browser, quarters / "report/index.html") as (page, _):
        page.locator("#periods-table").get_by_role("button", name="Change", exact=True).click()
        header, *rows = cells(page, "#periods-table").items()
        assert header[1][2:-1] == list(wide) and len(wide.columns) == 20
        assert [stock for stock, _ in rows][: len(change)] == list(change.sort_values().index)
        assert {stock: row[2:-1] for stock, row in rows} == {
            stock: [two(b) if b == b else "–" for b in row] for stock, row in wide.iterrows()
        }

        left = wide.index[wide["2021Q4"].isna() & (wide.count(axis=1) > 2)][0]
        own = betas[betas["stock"] == left]
        look_up(page, left)
        first, last = own.iloc[0], own.iloc[-1]
        assert page.inner_text("#sentence").startswith(f"{left} moved {two(last.beta)}% when")
        assert "start at the open" in page.inner_text("#measured")
        ends = f"from {two(first.beta)} in {first.quarter} to {two(last.beta)} in {last.quarter}"
        size = abs(last.beta - first.beta) / np.hypot(last.beta_se, first.beta_se)
        assert re.search(
            f"{ends}, which is (only )?{size:.1f} standard", page.inner_text("#events")
        )
        assert cells(page, "#facts")["Night"] == [
            f"{two(last.beta_night)} ± {two(last.beta_night_se)}"
        ]
        assert "not fitted in 2021Q4 (not listed)" in page.inner_text("#hint")
        assert "no forecast on 2022-01-07" in page.inner_text("#to-use")
        (traces,) = plotted(page, "through-time").values()
        fitted = [trace["y"][0] for trace in traces if trace.get("legendgroup") == "fitted"]
        np.testing.assert_allclose(fitted, own["beta"], atol=2e-4)


@pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
def test_the_view_has_earlier_changes_and_slowness_and_both_markets(browser, tmp_path, undrawn):
    rng, days = np.random.default_rng(0), sessions(440)
    x = rng.normal(0, 1e-3, (440, 13))
    y = x + rng.normal(0, 3e-4, (9, *x.shape))
    y[1, :375] += (np.arange(375) % 63 > 30)[:, None] * x[:375]  # a step in six quarters of seven
    y[2, :315] += np.pad(x[:315, :-1], [(0, 0), (1, 0)])  # slow in five
    prices = 50 * np.exp(np.cumsum([x, *y[1:]], axis=-1))
    symbols = ["MKT", *(f"S{number}" for number in range(1, 9))]
    store = add_prices(tmp_path / "store", symbols, prices, days, "XNYS", 1800)
    fcapm_dask.fit(store, "MKT", by="quarter", models="realized")
    fcapm_dask.forecast(store, "equal-weight")
    betas = fcapm_dask.tables.betas(store).query("stock == 'S1' and change_p < 0.05")
    with opened(browser, fcapm_dask.report(store, tmp_path / "r"), at="#stock=S1") as (page, _):
        events, clearest = page.inner_text("#events"), betas.nsmallest(3, "change_p")
        for row in clearest.itertuples():
            step = f"from {two(row.beta_before)} to {two(row.beta_after)}"
            assert f"Its beta changed {step} after about {row.change_day:%Y-%m-%d} (p" in events
        assert len(betas) == 6 and "Earlier quarters with a less clear change: 3." in events
        assert page.locator("#through-time .annotation").all_text_contents() == ["changed"] * 3
        page.evaluate("about.get('S1').changed.named[0][3] = 0.008; show('S1')")
        assert "(p = 0.008), which among 7 quarters may be chance." in page.inner_text("#events")
        assert page.locator("#through-time .annotation").count() == 2

        look_up(page, "S2")
        assert "slow in 2021Q3, 2021Q4, 2022Q1 and 2 more before." in page.inner_text("#events")
        assert "when the market (MKT) moved 1%" in page.inner_text("#sentence")
        assert page.inner_text("#to-use").startswith("The beta to use against equal-weight for")
        assert page.locator("#through-time .legendtext").all_text_contents() == [
            *("fitted against MKT, from 10:00", "measured against MKT"),
            "forecast against equal-weight",
        ]


@pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
def test_a_stock_without_a_fit_opens_with_the_reason_and_any_remedy(browser, tmp_path, undrawn):
    symbols, prices = simulated_prices(4, 45)
    prices[1, :, ::2] = prices[2, 14:] = np.nan
    store = add_prices(tmp_path / "store", symbols, prices)
    fcapm_dask.fit(store, "MKT", models="realized")
    command = f"fcapm fit {store} --market MKT --models realized"
    with opened(browser, fcapm_dask.report(store, tmp_path / "r")) as (page, _):
        few = "was not fitted (too few days). A fit needs 40 usable days, and it has"
        for stock, reason in (("MKT", "is the market of this fit"), ("SIM002", f"{few} 14.")):
            look_up(page, stock)
            _, only = filter(None, page.inner_text("#stock").splitlines())
            assert only.startswith(f"{stock} {reason}")
        look_up(page, "SIM001")
        assert page.inner_text("#sentence") == f"SIM001 {few} 0, as it trades too thinly."
        assert page.locator("#sentence + div code:visible").all_inner_texts() == [
            f"{command} {way}"
            for way in ("--bar 30m", "--bar 15m", "--min-coverage 0.5", "--min-coverage 0.1")
        ]


def test_every_title_has_its_period_and_a_period_that_was_left_out_is_named(quarters):
    text = html.unescape(prose(quarters / "report"))
    assert "There are no results for 2022Q1 (5 sessions)" in text
    titles = re.findall("<(?:h[1-4]|summary)>(.+?)</(?:h[1-4]|summary)>", text)
    titles = [re.sub("<.*?>", "", title) for title in titles]
    undated = {title for title in titles if not re.search(r"20\d\d|^Name ", title)}
    assert len(titles) > 50 and undated == {
        *("How to read this", "Each earlier quarter in detail", "Which beta to use now?"),
        *("Whose beta has just moved?", "Has the record beaten the textbook?"),
    }


@pytest.mark.parametrize("folder", ["forecasts", "report"])
def test_the_beta_to_use_now_is_the_records_with_or_without_a_fit(browser, quarters, folder):
    store = quarters / "store"
    record = fcapm_dask.open_forecasts(store).sel(horizon=21).load()
    now = record.isel(day=-1).dropna("stock", subset=["beta"]).drop_sel(stock="MKT")
    with opened(browser, quarters / folder / "index.html") as (page, _):
        rows = cells(page, "#now-table tbody")
        ends = np.transpose([now[name].values for name in ("beta", "lower", "upper")])
        assert {stock: row[:3] for stock, row in rows.items()} == {
            stock: [*map(two, row)] for stock, row in zip(now.stock.values, ends, strict=True)
        }
        look_up(page, stock := now.stock.values[0])
        assert page.inner_text("#to-use").startswith(
            "The beta to use for the 21 sessions after 2022-01-07 is {}, with a 90% interval "
            "from {} to {}.".format(*rows[stock])
        )
        (traces,) = plotted(page, "through-time").values()
        (path,) = (trace for trace in traces if trace.get("name") == "forecast")
        expected = record.beta.sel(stock=stock, day=pd.to_datetime(path["x"]))
        np.testing.assert_allclose(np.array(path["y"], float), expected, atol=0.005)
        scores = fcapm_dask.tables.forecast_scores(store)
        own = scores.query("method == 'forecast' and horizon == 21").iloc[0]
        assert f"{1 - own.error_ratio:.0%} less squared error" in page.inner_text("#now .cards")
        assert page.locator("#models").count() == (folder == "report")


def test_a_mover_is_named_and_a_short_or_late_record_says_so(browser, tmp_path):
    symbols, prices = simulated_prices(5, 101)
    prices[1, -22:] *= (prices[0, -22:] / prices[0, -22:, :1]) ** 2
    store, days = tmp_path / "store", sessions(101)
    fcapm_dask.forecast(add_prices(store, symbols, prices[:, :3], days[:3]), "MKT")
    assert prose(fcapm_dask.report(store, tmp_path / "r").parent).count("too few to tell") == 2
    fcapm_dask.forecast(add_prices(store, symbols, prices[:, 3:100], days[3:100]), "MKT")
    add_prices(store, symbols, prices[:, 100:], days[100:])
    with opened(browser, fcapm_dask.report(store, tmp_path / "r"), at="#stock=SIM001") as (page, _):
        mover = fcapm_dask.tables.movers(store).iloc[0]
        assert next(iter(cells(page, "#movers-table tbody"))) == mover.stock == "SIM001"
        assert f"from {two(mover['from'])} to {two(mover['to'])}" in page.inner_text("#events")
        assert page.inner_text(".warning code") == f"fcapm forecast {store} --market MKT"
    with pytest.raises(fcapm_dask.SettingError, match="are for a fit"):
        fcapm_dask.report(store, tmp_path / "r", weights={"SIM001": 1})


@pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
def test_a_few_long_files_stretch_neither_the_period_nor_others_plots(browser, tmp_path, undrawn):
    symbols, prices = simulated_prices(12, 125)
    prices[2:, :50] = prices[2:, 120:] = np.nan
    days, store = [session.day for session in sessions(125)], tmp_path / "store"
    fcapm_dask.forecast(add_prices(store, symbols, prices[:, :120]), "MKT")
    add_prices(store, symbols, prices[:, 120:], sessions(125)[120:])
    fcapm_dask.fit(store, "MKT", models="realized,adaptive")
    with opened(browser, fcapm_dask.report(store, tmp_path / "r")) as (page, _):
        period = f"have 70 days from {days[50]} to {days[119]}. A few have more."
        assert period in page.inner_text("header")
        assert "On 20 unseen days" in page.inner_text("#answers")
        stretches = page.locator("#answers svg[aria-label$='over the days'] text.middle")
        assert min(stretches.all_text_contents()) > days[50]
        assert page.locator("#now .warning").count() == 0  # no forecast would be made
        quality = page.evaluate("rowOf('quality', 'SIM002')")
        assert (quality["days_used"], quality["no_prices"]) == (70, 0)
        for stock, its_days in (("SIM001", days), ("SIM002", days[50:120])):
            look_up(page, stock)
            assert plotted(page, "curves")["Beta over the days"][0]["x"] == its_days
            drawn = fcapm_dask.figures.betas(store, stock=stock).axes
            assert [axes.get_xlim()[1] + 1 for axes in drawn[2:]] == [len(its_days), 70]
    assert pd.read_csv(tmp_path / "r/tables/quality.csv")["no_prices"].max() == 55


def test_an_old_fit_and_a_new_record_meet_by_id(browser, renamed):
    with pytest.warns(fcapm_dask.DataWarning):
        betas = fcapm_dask.tables.betas(renamed / "store").set_index("id")["beta"]
    with opened(browser, renamed / "now/index.html", at="#stock=qqa") as (page, _):
        assert page.inner_text("#chosen") == "QQX · id 90001"
        assert f"moved {two(betas['90001'])}%" in page.inner_text("#sentence")
        events = page.inner_text("#events")
        assert "On 2024-02-05 it split 5 for 4." in events
        assert "On 2024-04-01 its symbol changed from QQA to QQX." in events
        look_up(page, "QQB")  # the firm that has it now, which the fit never saw
        assert page.inner_text("#sentence") == "QQB was not fitted (not in this fit)."
        assert "to use" in page.inner_text("#to-use")
        other = "Another company has or had the symbol QQB: QQB@90002 (id 90002)."
        assert other in page.inner_text("#events")
        page.locator("#events").get_by_role("link", name="QQB@90002").click()
        wait_for(page, "QQB@90002")
        assert f"moved {two(betas['90002'])}%" in page.inner_text("#sentence")
        page.fill("#search", "090004")
        wait_for(page, "QQC.A")
        assert "it split 1 for 10" in page.inner_text("#events")


@pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
def test_splits_before_the_first_price_are_no_events(tmp_path):
    splits = (("90001", "2022-06-01", 7), *tapes.SPLITS)
    store, actions = tmp_path / "store", tapes.actions(splits)
    names = tapes.FILES / "names-plain.csv"
    fcapm_dask.ingest(tapes.tape(tapes.raw()), store, stamp="start", names=names, actions=actions)
    for verb in (partial(fcapm_dask.fit, models="realized"), fcapm_dask.forecast):
        verb(store, "MKT")
        page = fcapm_dask.report(store, tmp_path / "report").read_text("utf-8")
        assert "it split 5 for 4" in page and "it split 7 for 1" not in page


def test_the_view_prefers_the_betas_from_the_open_and_says_so(browser, renamed):
    with opened(browser, renamed / "then/index.html", at="#stock=QQC-A") as (page, _):
        header, *rows = cells(page, "#facts").items()
        assert header[1] == ["From the open", "From 10:00"]
        assert page.inner_text("#measured").startswith("These betas start at the open")
        assert page.inner_text("#measured").endswith("the list below, start at 10:00.")
        from_open, as_fitted = (float(cell.split()[0]) for cell in dict(rows)["Night"])
        assert abs(from_open - 1.5) < abs(as_fitted - 1.5)
        assert page.inner_text("#from-open code").endswith("--models realized --from-open")
    with opened(browser, renamed / "now/index.html", at="#stock=QQC-A") as (page, _):  # now stale
        assert page.inner_text("#measured").startswith("These betas start at 10:00")
        assert "from the open" not in page.inner_text("#view")


def test_the_address_opens_a_stock_and_back_and_reload_work(browser, renamed):
    def in_view():
        page.wait_for_function("document.activeElement.id === 'chosen'")
        return 0 <= page.locator("#chosen").bounding_box()["y"] < 300

    with opened(browser, renamed / "now/index.html", at="#stock=QQB%4090002") as (page, _):
        wait_for(page, "QQB@90002")
        assert in_view()
        page.locator("#betas-table").get_by_role("link", name="QQX").click()
        wait_for(page, "QQX")
        assert page.url.endswith("#stock=QQX") and in_view()
        page.fill("#search", "")
        page.locator("#search").press_sequentially("qqc/b")
        wait_for(page, "QQC.B")
        page.reload()
        wait_for(page, "QQC.B")
        assert in_view()
        page.go_back()
        wait_for(page, "QQX")
        page.go_back()
        wait_for(page, "QQB@90002")
        page.fill("#search", "")
        page.locator("#search").press_sequentially("QQX.B")  # which begins like a stock that exists
        assert not page.is_visible("#stock") and "No stock is called" in page.inner_text(
            "#searched"
        )


def test_the_look_up_spells_as_the_firms_files_do(browser, renamed):
    cases = [(wanted, available) for wanted, available, _ in SPELLINGS]
    cases += [
        (w, ["BR", "BRK-B", "BRK-A"])
        for w in ("BRK.B", "brkb", "BRK B US Equity", "NYSE:BRK/B", "BRK")
    ]
    cases += [(w, ["600000.SH", "600001.SH"]) for w in ("sh.600000", "600000.XSHG", "600000")]
    with opened(browser, renamed / "now/index.html") as (page, _):
        found = page.evaluate("cases => cases.map(own => symbolsSpelt(...own))", cases)
    assert [own[0] if len(own) == 1 else None for own in found] == [
        match_symbols([wanted], available).get(wanted) for wanted, available in cases
    ]

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask as api
from fcapm_dask.store.variables import ForecastStatus as Status
from tests import tapes
from tests.stores import sessions
from tests.tapes import DAYS, FILES

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
NAMES = FILES / "names-plain.csv"


def record(store, name="default"):
    return api.open_forecasts(store, name).drop_vars("recorded").load()


def recorded(store, bars, market="MKT", **tables):
    api.ingest(tapes.tape(bars), store, stamp="start", **tables)
    api.forecast(store, market)
    return record(store)


def crowd(copies=4):
    """The clean market with so many more stocks that a night can lack most of them."""
    others = [tapes.clean(seed).query("symbol.str.startswith('QQC')") for seed in range(1, copies)]
    others = [bars.assign(symbol=bars["symbol"] + str(n)) for n, bars in enumerate(others)]
    return pd.concat([tapes.clean(), *others], ignore_index=True).query("day < '2024-02-15'")


def troubled():
    """With a last bar that only the next day shows to be bad, a halt, and a split too small for
    its night to tell, which a later one would explain."""
    splits = [("90005", "2024-02-20", 1.01), *tapes.SPLITS]
    bars = tapes.raw(splits[1:]).query("not (id == '90004' and '2024-04-03' <= day < '2024-04-12')")
    last = bars.index[(bars["id"] == "90005") & (bars["day"] == "2024-03-27")][-1]
    bars.loc[last, "close"] *= 1.3
    return bars, tapes.actions([*splits, ("90005", "2024-05-20", 2)])


@pytest.mark.parametrize("market", ["MKT", "equal-weight"])
def test_night_by_night_gives_what_one_run_gives(tmp_path, market):
    bars, actions = troubled()
    whole = recorded(tmp_path / "whole", bars, market, names=NAMES, actions=actions)
    cuts = [*DAYS[:3], "2024-02-20", "2024-03-04", "2024-03-27", "2024-03-28", "2024-04-01"]
    cuts += ["2024-04-10", "2024-04-15", "2024-04-16", DAYS[-1]]
    api.ingest(store=tmp_path / "nightly", names=NAMES, actions=actions)
    for before, day in zip(["", *cuts], cuts, strict=False):
        new = bars[bars["day"].between(before, day, "right")]
        so_far = recorded(tmp_path / "nightly", new, market)
        by_id = (data.set_index(stock="id") for data in (so_far, whole))
        xr.testing.assert_allclose(*xr.align(*by_id), rtol=1e-6)
        assert str(so_far["day"].values[-1]).startswith(day)
    xr.testing.assert_allclose(so_far, whole, rtol=1e-6)


def test_a_raw_tape_gives_the_clean_markets_forecasts(tmp_path):
    raw = recorded(tmp_path / "raw", tapes.raw(), names=NAMES, actions=tapes.actions())
    clean = recorded(tmp_path / "clean", tapes.clean().assign(symbol=lambda bars: bars["label"]))
    xr.testing.assert_allclose(raw.drop_vars("id"), clean, rtol=1e-5)
    last = raw.isel(day=-1)
    np.testing.assert_allclose(last["beta"].sel(stock="QQB"), 2, atol=0.25)
    night, _, rest = last["beta_part"].sel(stock="QQC.A").values
    assert night > rest + 0.2


def test_who_has_a_forecast_and_how_far_to_trust_it(tmp_path):
    bars = tapes.clean().query("not (id == '90004' and day == '2024-06-03')")
    bars = bars[(bars["id"] != "90005") | (bars.index % 5 == 0)]
    forecasts = recorded(tmp_path / "store", bars, names=NAMES)
    status = forecasts["status"].to_pandas()
    assert status.loc["2024-02-29":"2024-03-07", "QQB@90002"].tolist() == [
        *(Status.YOUNG, *[Status.NO_TRADE] * 4, Status.NONE)
    ]
    assert status.loc["2024-04-12":"2024-04-19", "QQB"].tolist() == [
        *(Status.NONE, *[Status.NEW] * 4, Status.YOUNG)
    ]
    assert status.loc["2024-06-03"].to_dict() == {
        "MKT": Status.IS_THE_MARKET,
        "QQB": Status.YOUNG,
        "QQB@90002": Status.NONE,
        "QQC.A": Status.NO_TRADE,
        "QQC.B": Status.THIN,
        "QQX": Status.OK,
    }
    has_one = forecasts["status"] != Status.NONE
    assert (forecasts["beta"].notnull() == has_one).all()
    assert (forecasts["beta_part"].notnull() == has_one).all()
    has_interval = has_one & (forecasts["status"] != Status.NEW)
    assert ((forecasts["lower"] <= forecasts["upper"]) == has_interval).all()


def test_half_days_count(tmp_path):
    days = [session.day for session in sessions(124, "2024-06-10")]
    bars = tapes.clean().query("symbol != 'QQB'").copy()
    bars["day"] = bars["day"].map(dict(zip(DAYS, days, strict=True)))
    bars["time"] = pd.to_datetime(bars["day"]) + (bars["time"] - bars["time"].dt.normalize())
    bars = bars.query("day != '2024-07-03' or time < '2024-07-03 13:00'")
    beta = recorded(tmp_path / "store", bars)["beta"].sel(stock="QQC.A", horizon=1)
    wild = (bars["day"] == "2024-07-03") & (bars["symbol"] == "QQC.A")
    bars.loc[wild, "close"] *= 1 + 0.003 * np.cos(np.arange(wild.sum()))
    other = recorded(tmp_path / "other", bars)["beta"].sel(stock="QQC.A", horizon=1)
    assert len(beta) == len(days)
    assert str(beta["day"][beta != other].values[0]).startswith("2024-07-03")


@pytest.mark.parametrize("lacking", ["MKT", "QQC.A", "all"])
def test_without_an_open_the_night_runs_to_the_first_bars_end(tmp_path, lacking):
    bars = tapes.clean().query("symbol in ('MKT', 'QQC.A')")
    blank = (bars["symbol"] == lacking) | (lacking == "all")
    ours = recorded(tmp_path / "ours", bars.assign(open=bars["open"].mask(blank)))
    expected = recorded(tmp_path / "expected", bars.assign(open=bars["close"]))
    xr.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_corrections_are_told_and_change_nothing_until_a_rebuild(tmp_path):
    store, bars = tmp_path / "store", tapes.clean()
    first = recorded(store, bars.query("day < '2024-06-28'"))
    wrong = bars.query("day == '2024-03-05' and symbol == 'QQC.A'")
    api.ingest(tapes.tape(wrong.assign(close=wrong["close"][::-1].values)), store, stamp="start")
    api.ingest(tapes.tape(bars.query("day == '2024-06-28'")), store)
    with pytest.warns(api.DataWarning, match="2024-03 were corrected.*--rebuild"):
        summary = api.forecast(store, "MKT")
    assert (summary.days_added, summary.corrected) == (1, ("2024-03",))
    xr.testing.assert_identical(record(store).isel(day=slice(-1)), first)
    assert api.forecast(store, "MKT").corrected == ()
    assert api.forecast(store, "MKT", rebuild=True).days_added == len(DAYS)
    changed = (abs(record(store)["beta"] - first["beta"]) > 0).any(["stock", "horizon"])
    assert str(changed["day"][changed].values[0]).startswith("2024-03-05")


def test_later_names_relabel_the_record_and_it_goes_on(tmp_path):
    store, bars = tmp_path / "store", tapes.clean()
    before = recorded(store, bars.query("day < '2024-03-28'"))
    after = recorded(store, bars.query("day >= '2024-03-28'"), names=NAMES)
    for old, new in (("QQA", "QQX"), ("QQB", "QQB@90002")):
        now = after["beta"].sel(stock=new, day=before["day"])
        np.testing.assert_array_equal(now, before["beta"].sel(stock=old))
    xr.testing.assert_allclose(after, recorded(tmp_path / "whole", bars, names=NAMES), rtol=1e-6)


FAULTS = {
    "has no price of MKT": "symbol != 'MKT'",
    "cut short, as MKT has no price just before the close": "time.dt.hour < 12",
    "cut short, as 0 stocks have a price just before": "time.dt.hour < 12 or symbol == 'MKT'",
    "cut short, as 0 stocks have a price just after": "time.dt.hour > 12 or symbol == 'MKT'",
    "only 2 stocks have prices, where 10 is usual": "symbol in ('MKT', 'QQA', 'QQB')",
}


@pytest.mark.parametrize(("cause", "kept"), FAULTS.items())
def test_a_bad_night_is_loud_and_goes_on_once_mended(tmp_path, fcapm, cause, kept):
    store, bars = tmp_path / "store", crowd()
    night = bars.query("day == '2024-02-14'")
    api.ingest(tapes.tape(pd.concat([bars.drop(night.index), night.query(kept)])), store)
    for added in (len(bars["day"].unique()) - 1, 0):
        outcome = fcapm("forecast", store, "--market", "MKT", "--json")
        said = json.loads(outcome.stdout)
        assert (outcome.exit_code, said["ok"], said["day"]) == (1, False, "2024-02-13")
        assert said["days_added"] == added
        assert cause in said["skipped"]["2024-02-14"] and cause in outcome.stderr.splitlines()[-1]
    api.ingest(tapes.tape(night), store)
    said = json.loads(fcapm("forecast", store, "--market", "MKT", "--json").stdout)
    assert (said["ok"], said["days_added"], said["stocks"], said["corrected"]) == (True, 1, 10, [])
    xr.testing.assert_allclose(record(store), recorded(tmp_path / "whole", bars), rtol=1e-6)


@pytest.mark.parametrize("kept", FAULTS.values())
def test_a_later_sound_day_passes_a_bad_one(tmp_path, kept):
    store, bars = tmp_path / "store", crowd().query(f"day != '2024-02-12' or ({kept})")
    with pytest.raises(api.DataError, match="no forecast was recorded for 2024-02-12"):
        recorded(store, bars.query("day <= '2024-02-12'"))
    with pytest.warns(api.DataWarning, match="No forecast is recorded for 2024-02-12"):
        ours = recorded(store, bars.query("day > '2024-02-12'"))
    assert [*ours.attrs["skipped"]] == ["2024-02-12"] and ours["day"][-3] == pd.Timestamp(
        "2024-02-09"
    )
    assert ours["beta"][-2:].notnull().all()
    xr.testing.assert_allclose(ours, recorded(tmp_path / "whole", bars), rtol=1e-6)


def test_a_record_keeps_to_its_settings(tmp_path):
    store, bars = tmp_path / "store", tapes.clean()
    api.ingest(tapes.tape(bars.query("day < '2024-02'")), store)
    api.forecast(store, "mkt", stocks="QQA,QQC.A", bar="60m")
    api.forecast(store, "QQA", name="other")
    api.ingest(tapes.tape(bars.query("day > '2024-02'")), store, names=NAMES)
    for wrong in ({"market": "QQB"}, {"bar": "30m"}, {"stocks": "QQB"}, {"exclude": "QQB"}):
        with pytest.raises(api.SettingError, match="--rebuild"):
            api.forecast(store, **{"market": "MKT"} | wrong)
    api.forecast(store, "MKT")
    assert record(store)["stock"].values.tolist() == ["MKT", "QQC.A", "QQX"]
    assert api.forecast(store, "QQA", name="other").market == "QQX"


def test_a_rebuild_keeps_the_settings_that_it_is_not_given(tmp_path):
    store = tmp_path / "store"
    api.ingest(tapes.tape(tapes.clean().query("day < '2024-02'")), store)
    api.forecast(store, "MKT", stocks="QQA,QQC.A", bar="60m")
    api.forecast(store, "MKT", exclude="QQA", rebuild=True)
    settings = {"market": "MKT", "stocks": ["QQA", "QQC.A"], "exclude": ["QQA"], "bar": "60m"}
    assert record(store).attrs["settings"] == settings
    api.forecast(store, "MKT", name="plain")
    assert api.forecast(store, "MKT", name="plain", bar="30m").days_added == 0  # the store's own


def with_a_wild_close(bars, symbol, day, factor):
    last = bars.index[(bars["symbol"] == symbol) & (bars["day"] == day)][-1]
    return bars.assign(close=bars["close"].mask(bars.index == last, bars["close"] * factor))


@pytest.mark.parametrize("factor", [0.5, 0.75, 10])
def test_a_wild_close_of_the_market_makes_a_bad_night(tmp_path, factor):
    bars, store = crowd(), tmp_path / "store"
    wild = with_a_wild_close(bars, "MKT", "2024-02-12", factor)
    with pytest.raises(api.DataError, match="MKT has no price just before the close, or a wild"):
        recorded(store, wild.query("day <= '2024-02-12'"))
    ours = recorded(store, wild.query("day > '2024-02-12'"))["beta"][-1]
    np.testing.assert_allclose(ours, recorded(tmp_path / "clean", bars)["beta"][-1], atol=0.08)


def test_a_wild_close_of_a_stock_stays_out_of_equal_weights_and_is_named_in_a_book(tmp_path):
    bars = crowd().query("day <= '2024-02-12'")
    wild = with_a_wild_close(bars, "QQA", "2024-02-12", 0.1)
    ours = recorded(tmp_path / "store", wild, "equal-weight")["beta"][-1]
    without = bars[bars["close"] == wild["close"]]
    xr.testing.assert_allclose(
        ours, recorded(tmp_path / "gap", without, "equal-weight")["beta"][-1]
    )
    with pytest.warns(api.DataWarning, match="shares of QQA are valued at a close that jumps"):
        api.hedge(tmp_path / "store", pd.Series({"QQA": 9, "QQB": 5}, name="shares"), 5)


def test_one_stock_is_no_equal_weighted_market(tmp_path):
    bars = tapes.clean().query("symbol == 'MKT' or day >= '2024-03-01'")
    assert recorded(tmp_path / "store", bars, "equal-weight")["day"][0] == pd.Timestamp("2024-03")


def test_only_a_late_renaming_is_a_correction(tmp_path):
    bars = tapes.clean().query("symbol != 'QQB'")
    change = pd.DataFrame({"old": ["QQA"], "new": ["QQX"], "date": ["2024-04-01"]})
    for first, corrected in (("2024-04-01", ()), ("2024-04-03", ("2024-04",))):
        recorded(tmp_path / first, bars.query(f"day < '{first}'"))
        api.ingest(tapes.tape(bars.query(f"day == '{first}'")), tmp_path / first, names=change)
        assert api.forecast(tmp_path / first, "MKT").corrected == corrected


def test_a_night_that_never_came_and_a_record_ahead_of_its_prices_are_told(tmp_path):
    bars, store = crowd(), tmp_path / "store"
    recorded(store, bars.query("day <= '2024-02-09'"))
    with pytest.warns(api.DataWarning, match="lacks the session after 2024-02-09, so"):
        recorded(store, bars.query("day >= '2024-02-13'"))
    api.remove(store, start="2024-02-13")
    with pytest.warns(api.DataWarning, match="of 2024-02-14, though .* up to 2024-02-09"):
        api.hedge(store, {"QQA": 1}, 5)


def test_what_is_no_store_gets_one_line(tmp_path):
    forecasts = recorded(tmp_path / "store", crowd())
    for call in (api.forecast, api.panel):
        with pytest.raises(api.SettingError, match="a store's folder or URL, and got a DataFrame"):
            call(tapes.tape(crowd()), "MKT")
    with pytest.raises(api.SettingError, match="give their store"):
        api.tables.movers(forecasts)


def test_on_processes(tmp_path):
    expected = recorded(tmp_path / "store", tapes.raw(), names=NAMES, actions=tapes.actions())
    api.forecast(tmp_path / "store", "MKT", name="other", scheduler="processes", workers=1)
    xr.testing.assert_identical(record(tmp_path / "store", "other"), expected)


def test_the_export(tmp_path, fcapm):
    store, out = tmp_path / "store", tmp_path / "forecasts.csv"
    api.ingest(tapes.tape(tapes.clean()), store, names=NAMES)
    assert "run fcapm forecast" in fcapm("export", store, "forecasts", "--out", out).stderr
    api.forecast(store, "MKT")
    for dates, days in (([], DAYS[-1:]), (["--start", DAYS[38], "--end", DAYS[50]], DAYS[38:51])):
        assert fcapm("export", store, "forecasts", "--out", out, *dates).exit_code == 0
        table = pd.read_csv(out, dtype={"id": str}, parse_dates=["day"])
        assert [*table][:8] == ["day", "id", "stock", "horizon", "beta", "lower", "upper", "status"]
        expected = record(store).sel(day=days)[["beta", "lower", "upper"]].to_dataframe()
        expected = expected.dropna(subset="beta").reset_index()
        columns = ["day", "stock", "horizon", "beta", "lower", "upper"]
        pd.testing.assert_frame_equal(table[columns], expected[columns], check_dtype=False)
        assert table["id"].fillna("").tolist() == expected["id"].tolist()
    assert fcapm("export", store, "forecasts", "--out", out, "--end", "2020-01-01").exit_code == 1
    assert fcapm("export", store, "prices", "--out", out, "--end", "2024-03-01").exit_code == 2

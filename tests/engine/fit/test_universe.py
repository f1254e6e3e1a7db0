"""A fit of chosen stocks, days or bars equals the fit of a store that holds only those."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import DataError, DataWarning, SettingError, fit, tables
from fcapm_dask.schedule import bar_ends, time_axis
from fcapm_dask.store.variables import DayStatus
from tests.stores import add_prices, sessions, simulated_prices

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
SYMBOLS, PRICES = simulated_prices(stocks=7, days=70)
PRICES[1:][np.random.default_rng(0).random(PRICES[1:].shape) < 0.15] = np.nan
DAYS = [session.day for session in sessions(70)]
QUICK = {"models": "realized"}


@pytest.fixture
def store(tmp_path):
    return add_prices(tmp_path / "store", SYMBOLS, PRICES)


def assert_same(one, other):
    xr.testing.assert_allclose(one.load(), other.load(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("market", ["MKT", "equal-weight"])
def test_chosen_stocks(market, store, tmp_path, file):
    firms = file("symbol,sector\n" + "".join(f"{s},{'AB'[n % 2]}\n" for n, s in enumerate(SYMBOLS)))
    settings = {"models": "capm,pflm,lagged", "factors": "sector,peers", "firms": firms}
    chosen = ["SIM001", "SIM002", "SIM004", "SIM007"]
    held = [n for n, symbol in enumerate(SYMBOLS) if symbol in (market, *chosen)]
    only = add_prices(tmp_path / "only", [SYMBOLS[n] for n in held], PRICES[held])
    expected = fit(only, market, **settings)
    assert_same(fit(store, market, exclude="MKT,sim003,SIM005,SIM006", **settings), expected)
    assert_same(fit(store, market, stocks=chosen[::-1], **settings), expected)
    for table in (tables.betas, tables.characteristics):
        pd.testing.assert_frame_equal(table(store), table(only))
    assert fcapm_dask.minimum_variance(store).stock.values.tolist() == chosen


def test_dates_of_membership(store, tmp_path, file):
    rows = f"SIM001,,\nSIM002,{DAYS[8]},\nSIM003,,{DAYS[20]}\nSIM003,{DAYS[30]},{DAYS[65]}\n"
    members = file(f"ticker,start,end\n{rows}SIM004,2001-01-01,2010-01-01\n")
    prices = PRICES[1:4].copy()
    prices[1, :8] = prices[2, 21:30] = prices[2, 66:] = np.nan
    settings = {"market": "equal-weight", "models": "capm,adaptive", "factors": "peers"}
    found = fit(store, stocks=members, **settings).load()
    expected = fit(add_prices(tmp_path / "only", SYMBOLS[1:4], prices), **settings)
    assert_same(found.drop_vars("day_status"), expected.drop_vars("day_status"))
    absent = found.day_status == DayStatus.NOT_A_MEMBER
    assert absent.sum("session").values.tolist() == [0, 8, 13]


def test_a_portfolio_sells_a_stock_that_leaves(store, file):
    members = file(f"symbol,end\nSIM001,\nSIM002,\nSIM003,{DAYS[62]}\n")
    results = fit(store, "MKT", stocks=members, train_days=50, min_coverage=0.5, **QUICK)
    backtest = fcapm_dask.minimum_variance(results)
    own = backtest.sel(stock="SIM003")
    assert own.past_weight.sel(day=DAYS[62]).all() and not own.weight.any()
    assert not own.past_weight.sel(day=slice(DAYS[63], None)).any()
    np.testing.assert_allclose(backtest.past_weight.sum("stock"), 1)


def test_a_period_without_members_is_named(store, file):
    with pytest.warns(DataWarning, match="No stock is a member in 2021Q2"):
        fit(store, "MKT", stocks=file("symbol,end\nSIM001,2021-03-31\n"), by="quarter", **QUICK)


@pytest.mark.parametrize(
    "text",
    [
        "SIM002\nSIM005\n",
        "SIM002,SIM005",
        "\ufeffSymbol\r\nsim002\r\n\r\nSIM005.N\r\n",
        "My list\n\nName;Ticker;Weight\nTwo;SIM002;1,5\nFive;SIM005;2,5\nCash;;0\n",
        "SIM002,2000-01-01,\nSIM005,2000-01-01,2030-01-01\nSIM006,2000-01-01,2001-01-01\n",
        "tic,from,thru\nSIM002,19990131,.\nSIM005,20000131,99991231\nSIM006,19990131,20200131\n",
        "Symbol,Date added,Date removed\nSIM002,1/31/2000,\nSIM005,,present\nSIM006,,1/31/2020\n",
    ],
)
def test_lists_as_people_save_them(text, store, file, fcapm):
    path = file(text, "my list, 2021.txt")
    outcome = fcapm("fit", store, "--market", "MKT", "--models", "realized", "--stocks", path)
    assert outcome.exit_code == 0 and path.name not in outcome.stderr, outcome.stderr
    assert fcapm_dask.open_results(store).stock.values.tolist() == ["MKT", "SIM002", "SIM005"]


def test_what_a_file_holds_besides_is_said(store, file):
    path = file("symbol,Date added\nSIM001,2030-01-01\nGONE,2000-01-01\n")
    with pytest.warns(DataWarning) as caught:
        assert fit(store, "MKT", stocks=path, **QUICK).sizes["stock"] == 2
    said = " ".join(str(warning.message) for warning in caught)
    assert "lacks 1 of its symbols: GONE" in said and "'Date added' was not taken" in said


def test_a_funds_cash_is_no_stock_and_nothing_need_be_excluded(store, file):
    rows = "Ticker,Asset Class,Weight (%),Market Value\nSIM001,Equity,99,990\nSIM002,Cash,1,10\n"
    results = fit(store, "MKT", stocks=file(rows), exclude=file("symbol\n", "none.csv"), **QUICK)
    assert results.stock.values.tolist() == ["MKT", "SIM001"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("symbol\nAAPL\n", "none of its symbols"),
        ("symbol,start,end\nSIM001,2021-03-01,2021-02-01\n", "after its end"),
        ("symbol,start\nSIM001,01/02/2021\n", "day or its month first"),
        ("symbol,start\nSIM001,soon\n", "is not a date"),
        ("symbol,start,Austritt\nSIM001,2021-01-01,2021-02-01\n", "no known meaning"),
        ("date,symbol\n2021-01-04,SIM001\n2021-01-05,SIM001\n", "no known meaning"),
        ("a,b\nSIM001,3\n", "name one symbol"),
    ],
)
def test_a_doubtful_file_is_refused(text, words, store, file):
    with pytest.raises(DataError, match=rf"table\.csv.*{words}"):
        fit(store, "MKT", stocks=file(text), **QUICK)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stocks": "SIM0001"}, "--stocks SIM0001.*did you mean"),
        ({"exclude": "FUND"}, "--exclude FUND"),
        ({"stocks": []}, "--stocks is empty"),
        ({"stocks": "SIM001", "exclude": "SIM001"}, "leave no stock"),
        ({"bar": "7m"}, "has bars of 5m"),
        ({"bar": "1m"}, "has bars of 5m"),
    ],
)
def test_a_wrong_call(settings, words, store):
    with pytest.raises(SettingError, match=words):
        fit(store, "MKT", **settings)


def test_a_factor_need_be_no_member(store):
    results = fit(store, "MKT", stocks="SIM001", factors="SIM002", models="lagged", name="one")
    assert results.stock.values.tolist() == ["MKT", "SIM001"]
    everyone = fit(store, "MKT", factors="SIM002", models="lagged")
    day = pd.DataFrame({"MKT": PRICES[0, -1], "SIM002": PRICES[0, -2]})
    one, other = (fcapm_dask.predict(own, day).expected for own in (results, everyone))
    xr.testing.assert_allclose(one, other.sel(stock=["SIM001"]))


def test_a_few_stocks_of_the_results_keep_all_their_peers_and_their_sector(store, file):
    firms = file("symbol,sector\n" + "".join(f"{s},{'AB'[n % 2]}\n" for n, s in enumerate(SYMBOLS)))
    results = fit(store, "MKT", factors="sector,peers", firms=firms, models="lagged")
    day, two = pd.DataFrame(PRICES[:, -1].T, columns=SYMBOLS), ["SIM005", "SIM002"]
    expected = fcapm_dask.predict(results, day).expected.sel(stock=two)
    xr.testing.assert_allclose(fcapm_dask.predict(results.sel(stock=two), day).expected, expected)


def test_a_changed_list_makes_results_stale_until_they_are_fitted_again(store, file):
    path = file("symbol,end\nSIM001,\nSIM002,\n")
    settings = fit(store, "MKT", stocks=path, **QUICK).attrs["settings"]
    for rows, stale in (("SIM002,2030-01-01\nNEW,", False), (f"SIM002,{DAYS[50]}", True)):
        file(f"symbol,end\nSIM001,\n{rows}\n")
        assert fcapm_dask.open_results(store).attrs["stale"] == stale
    again = fit(store, **settings)
    assert not again.attrs["stale"] and tables.betas(again).days.iloc[1] <= 51


def test_a_study_file_takes_symbols_and_files(store, file):
    file("SIM002\n", "funds")
    fitting = (
        'market = "MKT"\nmodels = "realized"\nstocks = ["SIM001", "SIM002"]\nexclude = "funds"'
    )
    study = file(f'store = "store"\n[fit]\n{fitting}', "study.toml")
    for overrides, stock in (({}, "SIM001"), ({"stocks": "SIM003", "bar": "30m"}, "SIM003")):
        fcapm_dask.run(study, **overrides)
        assert fcapm_dask.open_results(store).stock.values.tolist() == ["MKT", stock]


@pytest.mark.parametrize(
    ("calendar", "start", "bar"),
    [("XNYS", "2021-10-01", "30m"), ("XNYS", "2021-01-04", "25m"), ("XTKS", "2024-09-17", "20m")],
)
def test_longer_bars(calendar, start, bar, tmp_path):
    """Also with a half day, a shorter last bar, a lunch break, and hours that change."""
    days, random = sessions(60, start, calendar), np.random.default_rng(0)
    stamps = np.array([end for day in days for end in bar_ends(day.utc, 300)], "M8[s]")
    common = random.normal(0, 0.001, len(stamps)).cumsum()
    ticks = pd.concat(
        pd.DataFrame(
            {"time": pd.to_datetime(stamps - np.timedelta64(7, "s"), utc=True), "symbol": symbol}
        )
        .assign(price=50 * np.exp(common + random.normal(0, 0.001, len(stamps))), size=7)
        .sample(frac=share, random_state=0)
        for symbol, share in {"MKT": 0.97, "A": 0.9, "B": 0.45}.items()
    )
    fine, coarse = tmp_path / "fine", tmp_path / "coarse"
    for store, own in ((fine, "5m"), (coarse, bar)):
        fcapm_dask.ingest(ticks, store, calendar=calendar, bar=own)
    settings = {"models": "capm,pflm,lagged", "risk_free": 4}
    assert_same(fit(fine, "MKT", bar=bar, **settings), fit(coarse, "MKT", **settings))
    pd.testing.assert_frame_equal(tables.characteristics(fine), tables.characteristics(coarse))
    curve = np.linspace(0, 1, fcapm_dask.open_results(fine).sizes["v"])
    assert_same(*(fcapm_dask.predict(store, curve, values="cidr") for store in (fine, coarse)))
    assert len(time_axis(days, 300)) > 2 * len(curve)

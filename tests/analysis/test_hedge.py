"""Books of weights, shares and money, hedged from the last forecast or from a fit."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fcapm_dask as api
from tests import tapes
from tests.tapes import DAYS, FILES

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
DAY = DAYS[-2]


def market():
    """QQC.B does not trade on the forecast's day, and NEW lists on the day before."""
    bars = tapes.clean()
    new = tapes.clean(1).query(f"symbol == 'QQB' and day >= '{DAYS[-3]}'").assign(symbol="NEW")
    return pd.concat([bars.query(f"symbol != 'QQC.B' or day != '{DAY}'"), new])


def close(symbol, day=DAY):
    return market().query(f"symbol == '{symbol}' and day == '{day}'")["close"].iloc[-1]


@pytest.fixture(scope="module")
def store(made_once):
    def make(folder):
        bars = tapes.tape(market().query(f"day <= '{DAY}'"))
        api.ingest(bars, folder, stamp="start", names=FILES / "names-plain.csv")
        api.forecast(folder, "MKT")
        api.forecast(folder, "equal-weight", name="mean", exclude="QQC.A")
        api.fit(folder, "MKT", models="realized")
        api.fit(folder, "MKT", models="realized", name="spring", end="2024-04-10", exclude="NEW")

    return made_once("hedge", make)


@pytest.fixture(scope="module")
def last(store):
    return api.open_forecasts(store).isel(day=-1).load()


def test_shares_money_and_weights_give_one_hedge(store, last, file, fcapm, tmp_path):
    values = pd.Series({"QQX": 300 * close("QQX"), "QQB": -100 * close("QQB")})
    expected = float(last["beta"].sel(horizon=21, stock=[*values.index]).values @ values)
    book, out = file("symbol,shares\nQQA,100\nqqb,-100\nQQX,200\n"), tmp_path / "out.csv"
    done = fcapm("portfolio", store, "--weights", book, "--horizon", 21, "--json", "--out", out)
    said = json.loads(done.stdout)
    assert (said["ok"], said["day"], said["left_out"]) == (True, DAY, [])
    assert said["hedge_value"] == approx(expected) == pd.read_csv(out)["hedge_value"].sum()
    assert said["hedge_shares"] == approx(expected / close("MKT"))
    assert said["beta"] == approx(expected / abs(values.sum()))
    nights = last["beta_part"].sel(part="night", stock=[*values.index]).values
    assert said["parts"]["night"]["hedge_value"] == approx(nights @ values)
    assert api.hedge(store, values.rename("market value"), 21).hedge_value == approx(expected)
    by_weight = api.hedge(store, values / abs(values.sum()), 21)
    assert by_weight.beta == approx(said["beta"]) and by_weight.hedge_shares is None
    printed = fcapm("portfolio", store, "--weights", book, "--horizon", 21).stdout
    assert DAY in printed and f"{abs(said['hedge_shares']):,.1f} shares" in printed


def test_other_horizons_lie_between(store, last):
    five, month = last["beta"].sel(stock="QQX", horizon=[5, 21]).values
    share = np.log(2) / np.log(21 / 5)
    assert api.hedge(store, {"90001": 1}, 10).beta == approx(five + share * (month - five))


def test_cash_the_market_and_short_or_neutral_books(store, last):
    def hedged(**values):
        return api.hedge(store, pd.Series(values, name="notional"), 1)

    beta = last["beta"].sel(horizon=1).to_series()
    assert hedged(QQX=500, CASH=500).beta == approx(beta["QQX"] / 2)
    assert hedged(QQX=-500).beta == approx(-beta["QQX"])
    assert hedged(QQX=500, MKT=-500 * beta["QQX"]).hedge_value == approx(0, abs=1e-3)
    neutral = hedged(QQX=500, QQB=-500)
    assert neutral.beta_of == "gross value"
    assert neutral.beta == approx((beta["QQX"] - beta["QQB"]) / 2)


def test_positions_without_a_sound_forecast_are_named(store, file, fcapm):
    rows = "symbol,shares\nQQX,10\nNEW,20\nQQC.B,30\n"
    book = file(rows + "QQB@90002,40\nTYPO,50\n", "book.csv")
    done = fcapm("portfolio", store, "--weights", book, "--horizon", 5, "--json")
    said = json.loads(done.stdout)
    assert said["hedge_value"] == api.hedge(store, file(rows), 5).hedge_value
    found = {r["stock"]: (r["status"], r["shares"]) for r in said["left_out"] + said["doubtful"]}
    assert found == {
        "QQB@90002": ("stopped", 40),
        "TYPO": ("unknown", 50),
        "NEW": ("new", 20),
        "QQC.B": ("no_trade", 30),
    }
    assert all(f"{stock} ({shares:g} shares" in done.stderr for stock, (_, shares) in found.items())
    (idle,) = (row for row in said["doubtful"] if row["stock"] == "QQC.B")
    assert (idle["priced"], idle["value"]) == (DAYS[-3], approx(30 * close("QQC.B", DAYS[-3])))


def test_the_mean_of_the_stocks_has_no_shares(store, file, fcapm):
    book = file("symbol,shares\nQQX,10\nQQC.A,5\n")
    hedge = api.hedge(store, book, 1, name="mean")
    assert hedge.hedge_value > 0 and hedge.hedge_shares is None
    assert [row["status"] for row in hedge.left_out] == ["no_forecast"]
    done = fcapm("portfolio", store, "--weights", book, "--horizon", 1, "--name", "mean")
    assert "Sell equal-weight" in done.stdout


def test_newer_prices_and_outdated_shares_are_said(store, tmp_path, file):
    book = file(f"symbol,shares,market value\nQQX,10,{40 * close('QQX')}\n")
    later = shutil.copytree(store, tmp_path / "store")
    api.ingest(tapes.tape(market().query(f"day > '{DAY}'")), later, stamp="start")
    with pytest.warns(api.DataWarning) as caught:
        hedge = api.hedge(later, book, 1)
    assert (hedge.day, hedge.prices_to) == (DAY, DAYS[-1])
    assert hedge.net_value == approx(10 * close("QQX"))
    outdated, older = (str(warning.message) for warning in caught)
    assert "far more or less" in outdated and "run fcapm forecast" in older


@pytest.mark.parametrize(
    ("text", "flags", "status", "message"),
    [
        ("symbol,shares\nQQY,1\n", ["--horizon", 1], 1, "did you mean"),
        ("symbol,shares\nQQX,1\nQQA,-1\n", ["--horizon", 1], 1, "every position is zero"),
        ("symbol,weight,shares\nQQX,0.5,1\nQQB,0.5,\n", ["--horizon", 1], 1, "QQB has no value"),
        ("QQX,1\n", ["--horizon", 64], 2, "from 1 to 63"),
        ("QQX,1\n", ["--horizon", 0], 2, "from 1 to 63"),
        ("QQX,1\n", ["--horizon", 1, "--at", "12:00"], 2, "--at is for a fit"),
        ("QQX,1\n", [], 2, "--horizon is missing"),
    ],
)
def test_errors_are_json_too(store, file, fcapm, text, flags, status, message):
    done = fcapm("portfolio", store, "--weights", file(text), "--json", *flags)
    said = json.loads(done.stdout)
    assert (done.exit_code, said["ok"]) == (status, False) and message in said["error"]


def test_a_fit_values_shares_too(store, file, tmp_path):
    values = pd.Series({"QQX": 300 * close("QQX"), "QQB": 100 * close("QQB")})
    book = file("symbol,qty\nQQX,200\nQQB,100\nQQX,100\nTYPO,5\n")
    expected = api.portfolio_exposure(store, values / values.sum())["hedge_ratio"].values
    exposure = api.portfolio_exposure(store, book)
    assert exposure["hedge_ratio"].values == approx(expected)
    assert exposure["hedge_shares"].values == approx(expected * values.sum() / close("MKT"))
    written = pd.read_csv(api.export(store, "portfolio", tmp_path / "out.csv", weights=book))
    assert written["hedge_ratio"].to_numpy() == approx(expected[0])
    in_money = api.portfolio_exposure(store, values.rename("market value"))
    assert in_money["hedge_ratio"].values == approx(exposure["hedge_value"].values)
    without_store = api.open_results(store).load().drop_encoding()
    without_store.attrs = {"settings": without_store.attrs["settings"]}
    with pytest.raises(api.DataError, match="give weights or values"):
        api.portfolio_exposure(without_store, book)
    with pytest.warns(api.DataWarning, match="stopped trading.*last priced on 2024-02-29"):
        api.portfolio_exposure(without_store, {"QQB@90002": 1})


def test_a_fraction_of_a_share_is_printed(store, file, fcapm):
    book = file("symbol,shares\nQQX,0.05\n")
    shares = api.hedge(store, book, 5).hedge_shares
    printed = fcapm("portfolio", store, "--weights", book, "--horizon", "5").stdout
    assert 0 < shares < 0.1 and f": {shares:.3g} shares at" in printed


def test_a_fit_takes_unnamed_amounts_as_weights_and_says_so(store, file):
    with pytest.warns(api.DataWarning, match="may be shares or money.*taken as weights"):
        exposure = api.portfolio_exposure(store, book := file("QQX,30\nQQB,20\n"))
    assert exposure["weight"].to_series().to_dict() == {"QQB": 20, "QQX": 30}
    with pytest.raises(api.DataError, match="may be shares or money"):
        api.hedge(store, book, 5)


def test_stocks_have_not_stopped_just_because_the_markets_file_is_longer(tmp_path):
    bars = tapes.tape(tapes.clean().query(f"symbol in ('MKT', 'QQC.B') or day <= '{DAYS[-20]}'"))
    api.ingest(bars, tmp_path / "store", stamp="start", names=FILES / "names-plain.csv")
    results = api.fit(tmp_path / "store", "MKT", models="realized")
    for fit in (results, results.load().drop_encoding()):
        notes = api.portfolio_exposure(fit, {"QQX": 0.5, "QQB@90002": 0.5}).attrs["notes"]
        (stopped,) = (note for note in notes if "stopped trading" in note)
        assert stopped.endswith("count: QQB@90002 (a weight of 0.5, last priced on 2024-02-29).")


@pytest.mark.parametrize(
    ("name", "reason"), [("default", "not fitted"), ("spring", "not in the fit")]
)
def test_a_fit_names_new_and_delisted_stocks(store, name, reason):
    with pytest.warns(api.DataWarning) as caught:
        exposure = api.portfolio_exposure(store, {"QQX": 0.5, "NEW": 0.3, "90002": 0.2}, name=name)
    assert exposure["weight"].to_series().to_dict() == {"QQB@90002": 0.2, "QQX": 0.5}
    new, delisted = (str(warning.message) for warning in caught)
    assert f"{reason}, with a weight of 0.3 in all: NEW" in new
    assert "QQB@90002 (a weight of 0.2, last priced on 2024-02-29)" in delisted
    with pytest.raises(api.DataError, match="the fit has no TYPO"):
        api.portfolio_exposure(store, {"QQX": 0.5, "TYPO": 0.5}, name=name)

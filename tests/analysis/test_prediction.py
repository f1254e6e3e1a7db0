import datetime
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fcapm_dask
from fcapm_dask import DataError, DataWarning, SettingError, predict
from fcapm_dask.analysis.prediction import prediction_bands, prediction_table
from fcapm_dask.catalog import MODELS
from tests.stores import add_prices, sessions, simulated_prices

SYMBOLS, PRICES = simulated_prices(stocks=6, days=56)
TODAY = pd.DataFrame(PRICES[:, -1].T, pd.date_range("2021-03-24 09:35", periods=78, freq="5min"))
TODAY.columns = SYMBOLS
MARKET = TODAY["MKT"]
CLOCKS = list(TODAY.index.strftime("%H:%M"))
CURVE_MODELS = [model for model in MODELS if model != "capm"]
YESTERDAY = sessions(56)[-2].day


@pytest.fixture(scope="module")
def store(made_once):
    """`default` and `factors` end the day before TODAY; `later` and `later-factors` test on it."""

    def make(folder):
        add_prices(folder / "store", SYMBOLS, PRICES)
        firms = folder / "firms.csv"
        pd.DataFrame({"symbol": SYMBOLS[1:6], "sector": list("aabbb")}).to_csv(firms, index=False)
        common = {"train_days": 45, "risk_free": 40, "pls_components": 2, "penalty": 1e-3}
        plain = {"models": list(MODELS), **common}
        factors = {"models": "adaptive,pflm,realized", "firms": firms, **common}
        factors["factors"] = [SYMBOLS[1], "sector", "peers"]
        fcapm_dask.fit(folder / "store", "MKT", end=YESTERDAY, **plain)
        fcapm_dask.fit(folder / "store", "MKT", name="later", **plain)
        with pytest.warns(DataWarning, match="no sector"):
            fcapm_dask.fit(folder / "store", "MKT", name="factors", end=YESTERDAY, **factors)
            fcapm_dask.fit(folder / "store", "MKT", name="later-factors", **factors)

    return made_once("prediction", make) / "store"


@pytest.fixture(scope="module")
def expected(store):
    return predict(store, MARKET, models="realized")["expected"]


@pytest.mark.parametrize(("name", "later"), [("default", "later"), ("factors", "later-factors")])
def test_a_new_day_gets_the_prediction_and_band_of_a_test_day(store, name, later):
    predicted = predict(store, TODAY, name=name)
    results = fcapm_dask.open_results(store, later)
    last = prediction_bands(results).assign(expected=results["prediction"]).isel(day=-1)
    assert list(predicted["stock"].values) == sorted(SYMBOLS[1:])
    assert len(predicted["model"]) == (len(CURVE_MODELS) if name == "default" else 3)
    for variable in "expected", "lower", "upper":
        same = last[variable].sel(model=predicted["model"], stock=predicted["stock"])
        assert_allclose(predicted[variable], same, atol=1e-6, equal_nan=False)


def test_prices_undo_the_excess_cidr(store):
    stock = SYMBOLS[1]
    relative = predict(store, MARKET, models="adaptive").sel(model="adaptive", stock=stock)
    assert "09:35" in relative.attrs["prices"]
    assert_allclose(100 * np.log(relative["price"]) - 40 / 251 / 78, relative["expected"])
    with pytest.warns(DataWarning, match="no NOPE"):
        priced = predict(store, MARKET, models="adaptive", opens={stock.lower(): 50, "NOPE": 1})
    assert_allclose(priced["price_upper"].sel(stock=stock)[0], 50 * relative["price_upper"])
    assert priced["price"].sel(stock=SYMBOLS[2]).isnull().all()
    with pytest.raises(DataError, match="above zero"):
        predict(store, MARKET, opens={stock: 0})


def test_the_day_so_far_gives_the_start_of_the_whole_days_prediction(store):
    early = predict(store, MARKET[:20])
    assert list(early["model"].values) == [m for m in CURVE_MODELS if MODELS[m].causal]
    whole = predict(store, MARKET, models=list(early["model"].values))
    assert_allclose(early["upper"], whole["upper"][..., :19], atol=1e-12)
    table = prediction_table(early)
    assert len(table) == early["expected"].size
    assert table["time"].iloc[[0, -1]].tolist() == ["09:40", "11:10"]
    with pytest.raises(SettingError, match=r"pflm needs the market's whole day.*ends at 11:10"):
        predict(store, MARKET[:20], models="adaptive,pflm")


EXCESS = 100 * np.log(MARKET / MARKET.iloc[0])[1:] - 40 / 251 / 78
FORMS = {
    "price array": MARKET.to_numpy(),
    "cidr list": EXCESS.tolist(),
    "cidr with its zero": [0, *EXCESS],
    "cidr by time of day": EXCESS.set_axis(EXCESS.index - EXCESS.index.normalize()),
    "clock text, backwards": MARKET.set_axis(CLOCKS)[::-1],
    "times": MARKET.set_axis(MARKET.index.time),
    "another zone": MARKET.tz_localize("America/New_York").tz_convert("Asia/Kolkata"),
    "beside the stock V": MARKET.to_frame().assign(V=300.0),
    "penny prices": MARKET / 1000,
    "polars": pl.DataFrame({"Time": CLOCKS, "open": 1.0, "close": MARKET.to_numpy()}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_curve_gives_the_same(store, expected, form):
    assert_allclose(predict(store, FORMS[form], models="realized")["expected"], expected)


def test_the_results_own_market_curve_is_taken(store, expected):
    curve = fcapm_dask.open_results(store, "later")["market_curve"][-1]
    assert_allclose(predict(store, curve, models="realized")["expected"], expected)


def test_files_as_people_save_them(store, expected, tmp_path):
    path = tmp_path / "today.csv"
    twelve_hours = MARKET.set_axis(MARKET.index.strftime("%d.%m.%Y %I:%M %p")).rename("Price")
    serial_days = (MARKET.index - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    writers = [
        lambda: MARKET.set_axis(serial_days).rename_axis("time").to_csv(path),
        lambda: TODAY.to_csv(path),
        lambda: EXCESS.rename("CIDR").rename_axis("time").to_csv(path),
        lambda: twelve_hours.rename_axis("Time").to_csv(
            path, sep=";", decimal=",", encoding="utf-16"
        ),
    ]
    for write in writers:
        write()
        assert_allclose(predict(store, path, models="realized")["expected"], expected, atol=1e-10)


def test_a_gap_takes_the_previous_price(store, expected):
    found = predict(store, MARKET.drop(MARKET.index[5]), models="realized")["expected"]
    assert_allclose(found, expected[..., [0, 1, 2, 3, 3, *range(5, 77)]])


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (MARKET.shift(freq=-datetime.timedelta(minutes=5)), "09:30:00' is not the end of a bar"),
        (pd.concat([MARKET, MARKET.shift(freq="1D")]), "09:35 stands twice"),
        (MARKET[1:], "measured from the price at 09:35"),
        (MARKET[:1], "starts at 09:40"),
        (np.full(200, 50.0), "200 values"),
        ([5.0, 5.01, 5.02], "may be prices or CIDRs"),
        ([100, 101, -3], "not above zero"),
        ([0.1, np.inf], "infinite"),
        ([], "no column"),
        (["a", "b"], "not numbers"),
        (TODAY[SYMBOLS[1:]], "name the market's column MKT"),
    ],
)
def test_a_doubtful_curve_is_refused(store, curve, message):
    with pytest.raises(DataError, match=message):
        predict(store, curve)


def test_values_settles_a_doubt(store):
    lengths = [
        predict(store, [5.0, 5.01, 5.02], models="realized", values=kind).sizes["v"]
        for kind in ("prices", "cidr")
    ]
    assert lengths == [2, 3]


def test_missing_factors_are_named(store):
    with pytest.raises(DataError, match=f"add a column for {SYMBOLS[1]}"):
        predict(store, MARKET, name="factors")
    assert predict(store, MARKET, name="factors", models="realized")["expected"].notnull().all()
    with pytest.warns(DataWarning, match=f"lacks the peers {SYMBOLS[3]}"):
        predict(store, TODAY.drop(columns=SYMBOLS[3]), name="factors")
    late = TODAY.assign(MKT=MARKET[:10], **{SYMBOLS[3]: TODAY[SYMBOLS[3]][10:]})
    with pytest.warns(DataWarning, match="lacks the peers"):
        assert predict(store, late, name="factors")["expected"].notnull().all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": "capm"}, "daily returns"),
        ({"models": "har", "name": "factors"}, "not fitted"),
        ({"level": 90}, "--level 90"),
    ],
)
def test_wrong_settings(store, settings, message):
    with pytest.raises(SettingError, match=message):
        predict(store, MARKET, **settings)


def test_results_by_year_are_used_one_year_at_a_time(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store")
    add_prices(copy, SYMBOLS, PRICES, sessions(56, start="2022-01-03"))
    years = fcapm_dask.fit(copy, "MKT", models="realized", by="year", name="y")
    with pytest.raises(SettingError, match="--name y-2022"):
        predict(copy, MARKET, name="y")
    alone = prediction_bands(fcapm_dask.open_results(copy, "y-2021"))
    assert_allclose(prediction_bands(years.sel(year=2021))["upper"], alone["upper"])


def test_too_few_errors_for_a_band_is_said(store, expected):
    with pytest.warns(DataWarning, match="too few test days"):
        predicted = predict(store, MARKET, models="realized", level=0.999)
    assert predicted["upper"].isnull().all()
    assert_allclose(predicted["expected"], expected)

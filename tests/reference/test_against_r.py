"""The estimators and tests against R's packages, on the simulated curves of make_reference.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask

HERE = Path(__file__).parent
R = json.loads((HERE / "from_r.json").read_text())
TABLE = pd.read_csv(HERE / "curves.csv", index_col="symbol")
SAVED_POINTS = slice(None, None, 4)
ESTIMATORS = {
    "fpcr": fcapm_dask.FPCR(),
    "fplsr": fcapm_dask.FPLSR(3),
    "pflm": fcapm_dask.PFLM(1e-4),
}
CAUSAL = "fpcr-causal", "fplsr-causal"
HOLIDAYS = ["2021-01-18", "2021-02-15"]

pytestmark = pytest.mark.filterwarnings("ignore:The prices of LATE are stale")
each_stock = pytest.mark.parametrize("stock", R["stocks"])


def assert_close(ours, theirs, model=None):
    # fda::linmod integrates numerically, and is off by that much.
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4 if model == "pflm" else 1e-8)


def curves_of(symbol):
    return TABLE.loc[symbol].drop(columns="night").to_numpy()


def prices_of(symbol):
    curves, night = curves_of(symbol), TABLE.night[symbol].to_numpy()
    first_bar = np.cumsum(night + np.r_[0, curves[:-1, -1]])
    return 100 * np.exp((first_bar[:, None] + np.pad(curves, ((0, 0), (1, 0)))) / 100)


@pytest.fixture(scope="module")
def fits():
    """The causal models apart, since R gives them a fixed number of components."""
    symbols = list(TABLE.index.unique())
    labels = {
        "stock": symbols,
        "day": pd.bdate_range("2021-01-04", periods=60, freq="C", holidays=HOLIDAYS),
        "time": pd.timedelta_range("09:35:00", "16:00:00", freq="5min"),
    }
    prices = xr.DataArray([prices_of(symbol) for symbol in symbols], labels, name="price")
    return [
        fcapm_dask.fit(prices, "MKT", pls_components=3, penalty=1e-4, **settings)
        for settings in (
            {"models": ["capm", *ESTIMATORS, "realized", "concurrent"], "tests": "stationarity"},
            {"models": [*CAUSAL, "realized"], "components": 3},
        )
    ]


@each_stock
@pytest.mark.parametrize("model", ESTIMATORS)
def test_an_estimator_on_plain_arrays(model, stock):
    expected, x, y = R["stocks"][stock]["models"][model], curves_of("MKT"), curves_of(stock)
    estimator = ESTIMATORS[model].fit(x, y)
    assert_close(estimator.coef_[SAVED_POINTS, SAVED_POINTS], expected["beta"], model)
    assert_close(estimator.score(x, y), expected["r2"], model)
    if model == "fpcr":
        assert [estimator.n_components_, estimator.n_response_components_] == expected["components"]
    last_day = estimator.fit(x[:-1], y[:-1]).predict(x[-1:])
    assert_close(last_day[0, SAVED_POINTS], expected["prediction"][-1], model)


@each_stock
@pytest.mark.parametrize("model", [*ESTIMATORS, *CAUSAL, "realized", "concurrent"])
def test_a_fit_from_prices(model, stock, fits):
    expected, results = R["stocks"][stock]["models"][model], fits[model in CAUSAL]
    fitted = results.sel(model=model, stock=stock)
    assert_close(fitted.prediction[:, SAVED_POINTS], expected["prediction"], model)
    for score in ("r2", "rmse", "rmspe", "daily_loss"):
        assert_close(fitted[score], expected[score], model)
    if model in ESTIMATORS:
        assert_close(fitted.beta[SAVED_POINTS, SAVED_POINTS], expected["beta"], model)
    if model != "realized":
        row = fcapm_dask.tables.stocks(results).set_index(["stock", "model"]).loc[stock, model]
        assert_close([row.dm, row.dm_p], [expected["dm"], expected["dm_p"]], model)


@each_stock
def test_the_daily_capm_and_the_table_of_betas(stock, fits):
    expected = R["stocks"][stock]
    capm = fits[0].sel(model="capm", stock=stock)
    assert_close([capm[name] for name in expected["capm"]], list(expected["capm"].values()))
    betas = fcapm_dask.tables.betas(fits[0]).set_index("stock").loc[stock]
    assert_close([betas[name] for name in expected["betas"]], list(expected["betas"].values()))


def test_the_statistic_of_stationarity(fits):
    expected = [stock["stationarity"] for stock in R["stocks"].values()]
    assert_close(fits[0].stationarity_statistic.sel(stock=list(R["stocks"])), expected)
    assert_close(fits[0].market_stationarity_statistic, R["market_stationarity"])

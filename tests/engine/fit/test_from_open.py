import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fcapm_dask as api
from fcapm_dask.store.variables import DayStatus
from tests import tapes
from tests.stores import add_prices, sessions, simulated_prices
from tests.tapes import DAYS


@pytest.fixture
def store(tmp_path):
    api.ingest(tapes.tape(tapes.clean(), "label"), tmp_path / "store")
    return tmp_path / "store"


def levels(label):
    """(days, 14) logarithms in percent, the open first."""
    bars = tapes.clean().query("label == @label")
    opens, closes = (bars[name].to_numpy().reshape(-1, 13) for name in ("open", "close"))
    return 100 * np.log(np.c_[opens[:, 0], closes])


def test_the_betas_are_statsmodels(store):
    results = api.fit(store, "MKT", models="realized", from_open=True)
    row = api.tables.betas(results).set_index("stock").loc["QQC.A"]
    x, y = levels("MKT"), levels("QQC.A")
    returns = {"": np.s_[:], "_first_hour": np.s_[:2], "_last_hour": np.s_[-2:]}
    pairs = {name: (np.diff(y)[:, bars], np.diff(x)[:, bars]) for name, bars in returns.items()}
    pairs["_night"] = tuple((z[1:, :1] - z[:-1, -1:]) for z in (y, x))
    for name, (stock, market) in pairs.items():
        days = np.indices(stock.shape)[0].ravel()
        options = {"groups": days, "use_correction": False}
        fit = sm.OLS(stock.ravel(), market.ravel()).fit(cov_type="cluster", cov_kwds=options)
        assert row[[f"beta{name}", f"beta{name}_se"]].tolist() == pytest.approx(
            [fit.params[0], fit.bse[0]]
        )
    late = api.tables.betas(api.fit(store, "MKT", models="realized")).set_index("stock")
    assert abs(row["beta_night"] - 1.5) < abs(late.loc["QQC.A", "beta_night"] - 1.5)


@pytest.mark.parametrize(("bar", "ends"), [(None, range(1, 14)), ("60m", [2, 4, 6, 8, 10, 12, 13])])
def test_the_curves_start_there(store, bar, ends):
    curves = api.open_curves(store, from_open=True, bar=bar, risk_free=5)["cidr"].sel(stock="QQX")
    y, rate = levels("QQX"), 5 / (251 * len(ends))
    np.testing.assert_allclose(curves, y[:, ends] - y[:, :1] - rate, atol=1e-10)
    assert curves["v"][0] == pd.Timedelta("10:30:00" if bar else "10:00:00")


def test_predictions_and_residuals_do_too(store):
    results = api.fit(store, "MKT", models="realized", from_open=True, risk_free=5)
    beta, x = results["scalar_beta"].sel(stock="QQX").values.item(), levels("MKT")[-1]
    times = pd.date_range("2024-07-01 09:30", periods=14, freq="30min")
    predicted = api.predict(store, pd.Series(np.exp(x / 100), times), opens={"QQX": 10})
    excess = x[1:] - x[0] - 5 / (251 * 13)
    np.testing.assert_allclose(predicted["expected"].sel(stock="QQX")[0], beta * excess)
    fitted = api.open_curves(results)["fitted"].sel(stock="QQX")
    np.testing.assert_allclose(fitted[0, -1], beta * excess)


def test_a_day_without_an_open_is_left_out_unless_trading_began_late(tmp_path):
    bars = tapes.clean().copy()
    firsts = bars.query("label == 'QQX'").groupby("day").head(1).index
    bars.loc[firsts[3], "open"] = np.nan
    api.ingest(tapes.tape(bars.drop(firsts[5]), "label"), tmp_path / "store")
    with pytest.warns(api.DataWarning, match=r"without an open \(1 in all\).*QQX"):
        results = api.fit(tmp_path / "store", "MKT", models="realized", from_open=True)
    status = results["day_status"].sel(stock="QQX").values
    assert (status[3], status[5]) == (DayStatus.NO_OPEN, DayStatus.USED)
    curve = api.open_curves(results)["cidr"].sel(stock="QQX", day=DAYS[5])
    np.testing.assert_allclose(curve[1:], levels("QQX")[5, 2:] - levels("QQX")[5, 2], atol=1e-10)


def test_merged_bars_start_at_the_first_stored_price_of_one_that_opens_late(tmp_path):
    prices = simulated_prices(2, 45)[1]
    stock, day = np.s_[1, 7], pd.Timestamp(sessions(45)[7].day)
    opens = prices[..., :1] * 1.001
    opens[stock], prices[stock][:3] = np.nan, np.nan
    store = add_prices(tmp_path / "store", ["MKT", "QQA", "QQB"], prices, open=opens)
    curves = api.open_curves(store, bar="30m", from_open=True)["cidr"].sel(stock="QQA", day=day)
    np.testing.assert_allclose(curves, 100 * np.log(prices[stock][5::6] / prices[stock][3]))
    row = api.panel(store, "MKT", "day", bar="30m").set_index(["stock", "date"]).loc["QQA", day]
    assert row["ret_day"] == pytest.approx(prices[stock][-1] / prices[stock][3] - 1)


def test_opens_make_only_fits_from_the_open_stale(tmp_path, fcapm):
    store, bars = tmp_path / "store", tapes.tape(tapes.clean(), "label")
    api.ingest(bars.drop(columns="open"), store, stamp="start")
    outcome = fcapm("fit", store, "--market", "MKT", "--models", "realized")
    assert outcome.exit_code == 0 and (outcome.stdout + outcome.stderr).count("--from-open") == 1
    outcome = fcapm("fit", store, "--market", "MKT", "--from-open")
    assert outcome.exit_code == 1 and "no opens" in outcome.stderr and "--force" in outcome.stderr
    api.ingest(bars, store)
    api.fit(store, "MKT", models="realized", from_open=True, name="open")
    assert not api.open_results(store, "open").attrs["stale"]
    api.ingest(bars.assign(open=bars["open"] * 1.001), store)
    assert [api.open_results(store, n).attrs["stale"] for n in ("default", "open")] == [False, True]


def test_the_page_says_that_hourly_bars_lag_by_an_hour(store, tmp_path):
    api.fit(store, "MKT", models="realized", bar="60m", stocks="QQX")
    page = api.report(store, tmp_path / "report").read_text(encoding="utf-8")
    assert "does in the 60 minutes after the market moved" in page

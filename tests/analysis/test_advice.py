"""What a fit says of thin stocks, stale prices and stocks that end, and that its advice works."""

import re
import warnings

import numpy as np

import fcapm_dask
from fcapm_dask.kernels.prices import prices_from_cidr
from tests.kernels.bar_markets import walks
from tests.stores import add_prices, sessions

SYMBOLS = ["MKT", *(f"S{number:02d}" for number in range(12))]


def liquid(days=60):
    random = np.random.default_rng(0)
    x = walks(random, days, 77)
    return prices_from_cidr(np.concatenate([x[None], x + walks(random, 12, days, 77)]), 50.0)


def fitted(store, *flags):
    settings = {flag[2:].replace("-", "_"): value for flag, value in map(str.split, flags)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fcapm_dask.fit(store, "MKT", models="realized", **settings)
    return results.sel(model="realized"), "\n".join(str(own.message) for own in caught)


def test_a_liquid_market_draws_no_advice(tmp_path):
    assert fitted(add_prices(tmp_path, SYMBOLS, liquid()))[1] == ""


def test_each_flag_keeps_as_many_thin_stocks_as_is_said(tmp_path):
    prices, shares = liquid(), np.array([0.02, 0.2, 0.3, 0.4, 0.5, 0.7])
    prices[1:7][np.random.default_rng(1).random((6, 60, 78)) > shares[:, None, None]] = np.nan
    prices[7, 30:] = np.nan  # short, and not thin
    store = add_prices(tmp_path, SYMBOLS, prices)
    results, said = fitted(store)
    assert "6 of 12 stocks are left out as thin" in said
    before, remedies = int(results.rmse.count()), re.findall(r"(--\S+ \S+) would keep (\d+)", said)
    assert len(remedies) == 4 and len({count for _, count in remedies}) > 2
    for flag, count in remedies:
        assert int(fitted(store, flag)[0].rmse.count()) == before + int(count)


def test_stale_prices_are_named(tmp_path, fcapm):
    prices = liquid()
    prices[3][np.random.default_rng(1).random((60, 78)) > 0.4] = np.nan
    results, said = fitted(add_prices(tmp_path, SYMBOLS, prices), "--min-coverage 0.1")
    assert "The prices of S02 are stale" in said
    table = fcapm_dask.tables.betas(results).set_index("stock")
    assert table.index[table.stale_prices].tolist() == ["S02"]
    assert table.beta["S02"] < 0.5 and table.beta_with_lags["S02"] > 0.85


def test_a_longer_bar_is_advised_only_where_there_is_one(tmp_path):
    prices = liquid()
    prices[3, :, 6:66] = prices[3, :, 5:6]
    store = add_prices(tmp_path, SYMBOLS, prices)
    assert "toward zero; fit with a longer --bar, or read" in fitted(store)[1]
    assert "toward zero; read beta_with_lags" in fitted(store, "--bar 30m")[1]


def test_stocks_that_end_before_the_test_days(tmp_path):
    prices = liquid(80)
    prices[1:3, 60:] = np.nan
    store, last = add_prices(tmp_path, SYMBOLS, prices), sessions(60)[-1].day
    assert re.search(f"S00, S01 end before the test days.*--end {last}", fitted(store)[1])
    assert fitted(store, f"--end {last}")[0].rmspe.count() == 12

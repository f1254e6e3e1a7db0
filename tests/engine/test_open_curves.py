import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import DataError, DataWarning, SettingError, fit, open_curves
from fcapm_dask.catalog import MODELS
from fcapm_dask.settings.outputs import PortfolioSettings
from fcapm_dask.store.cube import Cube
from tests import two_years
from tests.stores import add_prices, files_in, sessions, simulated_prices, ticks_of


@pytest.fixture(scope="module")
def gappy(made_once):
    def make(folder):
        symbols, prices = simulated_prices(5, 56)
        prices[0, 7], prices[1, 50], prices[2, 52], prices[5, :30] = (np.nan,) * 4
        prices[3, 51, 9:18], prices[0, 53, 20:27], prices[4, 54, :40] = (np.nan,) * 3
        add_prices(folder / "store", symbols, prices)
        rows = "".join(f"{symbol},{'AB'[n % 2]}\n" for n, symbol in enumerate(symbols[1:]))
        (folder / "firms.csv").write_text("symbol,sector\n" + rows)

    return made_once("gappy", make)


@pytest.fixture
def store(gappy, tmp_path):
    return shutil.copytree(gappy / "store", tmp_path / "store")


def assert_gives_the_stored_rmse(curves, results):
    rmse = np.sqrt((curves.residual**2).mean("day"))
    xr.testing.assert_allclose(rmse.variable, results.rmse_curve.variable, rtol=1e-7)


def test_curves_are_the_literal_ones_and_opening_reads_no_price(gappy, monkeypatch):
    prices = (
        fcapm_dask.open_cube(gappy / "store").price.sel(stock="SIM003").to_pandas().ffill(axis=1)
    )
    with monkeypatch.context() as patch:
        patch.setattr(Cube, "read", None)
        alone = open_curves(gappy / "store", stocks="SIM003", risk_free=5)
        with_market = open_curves(gappy / "store", "MKT")
    assert alone.cidr.dims == ("stock", "day", "v") and alone.cidr.chunks
    rate = 5 / (fcapm_dask.open_cube(gappy / "store").sessions_a_year * 78)
    expected = 100 * np.log(prices.values[:, 1:] / prices.values[:, :1]) - rate
    np.testing.assert_allclose(alone.cidr[0], expected, atol=1e-12)
    lost = with_market.cidr.sel(stock="SIM003").isnull().all("v")
    assert np.flatnonzero(lost).tolist() == [7]


def test_curves_are_what_the_fit_saw(store):
    settings = {"bar": "10m", "fill": "linear", "min_coverage": 0.6, "risk_free": 3}
    settings |= {"factors": "SIM001", "exclude": "SIM002", "start": "2021-01-06"}
    results = fit(store, "MKT", models="adaptive", **settings).compute()
    for curves in (
        open_curves(store, "mkt", **settings),
        open_curves(store, **results.attrs["settings"]),
        open_curves(store, name="default"),
        pickle.loads(pickle.dumps(open_curves(results))),
    ):
        xr.testing.assert_equal(curves.cidr.sel(day=results.day), results.observed)
        np.testing.assert_array_equal(curves.day_status, results.day_status)
        market = curves.cidr.sel(stock="MKT").dropna("day")
        np.testing.assert_array_equal(market, results.market_curve)


@pytest.mark.parametrize(
    "settings",
    [
        {"market": "MKT", "models": list(MODELS), "factors": "SIM001,sector", "fill": "linear"},
        {"market": "equal-weight", "models": "pflm,lagged,fpcr", "factors": "peers", "window": 40},
    ],
)
def test_residuals_give_the_stored_rmse_of_every_model(gappy, store, settings):
    results = fit(store, firms=gappy / "firms.csv", bar="30m", **settings)
    before, curves = files_in(store), open_curves(results).compute()
    assert_gives_the_stored_rmse(curves, results)
    has = curves.residual.notnull()
    assert has.any(["stock", "day", "v"]).values.tolist() == [m != "capm" for m in curves.model]
    xr.testing.assert_allclose(curves.fitted + curves.residual, has * curves.cidr.where(has))
    one = open_curves(results.sel(model="lagged", stock="SIM003"))
    xr.testing.assert_allclose(one.residual, curves.residual.sel(model="lagged", stock="SIM003"))
    assert files_in(store) == before


def test_each_year_has_its_own_stocks_and_fit(made_once):
    results = fcapm_dask.open_results(two_years.store(made_once))
    curves = open_curves(results).compute()
    assert curves.sizes["day"] == 125 and curves.sector.sel(stock="SIM001") == "Energy"
    assert curves.cidr.sel(stock="SIM001", day="2020").isnull().all()
    for year in (2020, 2021):
        assert_gives_the_stored_rmse(curves.sel(day=str(year)), results.sel(year=year))
    late = results.sel(year=2021, model="realized", stock="SIM002")
    expected = (late.scalar_beta * late.market_curve).dropna("fit_day")
    np.testing.assert_allclose(open_curves(late).fitted.sel(day=expected.fit_day)[7:], expected[7:])


def test_changed_prices_never_give_wrong_residuals(store):
    results = fit(store, "MKT", models="realized").compute()
    fcapm_dask.ingest(ticks_of({f"SIM001 {sessions(57)[-1].day}": 100.0}), store)
    with pytest.warns(DataWarning, match="Prices have changed"):
        assert_gives_the_stored_rmse(open_curves(store, name="default"), results)
    symbols, prices = simulated_prices(5, 1, seed=1)
    add_prices(store, symbols[1:2], prices[1:2])
    with pytest.raises(DataError, match="realized for SIM001 no longer give the stored RMSE"):
        open_curves(results).residual.compute()
    fcapm_dask.remove(store, stocks="SIM005")
    with pytest.raises(DataError, match="no longer has SIM005"):
        open_curves(results)
    fit(store, "MKT", models="realized")
    with pytest.raises(DataError, match="no longer has SIM005"):
        open_curves(results)


def test_wrong_calls_say_what_to_do(made_once):
    store = two_years.store(made_once)
    with pytest.raises(SettingError, match="did you mean fill"):
        open_curves(store, fil="linear")
    with pytest.raises(SettingError, match="results have their own fill"):
        open_curves(fcapm_dask.open_results(store), fill="linear")
    with pytest.raises(SettingError, match="prices, not results"):
        open_curves(fcapm_dask.open_cube(store))
    with pytest.raises(SettingError, match="a DataArray is neither"):
        open_curves(fcapm_dask.open_results(store).r2)


def test_settings_may_be_picked_out_of_a_dataset(made_once):
    store = two_years.store(made_once)
    results = fcapm_dask.open_results(store)
    energy = results.stock[results.sector == "Energy"]
    curves = open_curves(store, stocks=energy, end=results.session[3])
    assert curves.stock.values.tolist() == ["SIM001", "SIM003"] and curves.sizes["day"] == 4
    assert PortfolioSettings(at=results.v[0]).at == "10:30"


def test_a_fit_of_a_dataset_has_residuals_and_an_own_estimator_has_none(gappy):
    cube = fcapm_dask.open_cube(gappy / "store").isel(stock=slice(3)).compute()
    firms = pd.DataFrame({"symbol": ["SIM001", "SIM002"], "sector": ["A", "B"], "LEV": [0.2, 0.4]})
    results = fit(cube, "MKT", models=["realized", fcapm_dask.FPCR(2)], firms=firms, bar="30m")
    assert results.LEV.sel(stock="SIM002") == 0.4 and results.sector.sel(stock="SIM002") == "B"
    curves = open_curves(results)
    assert_gives_the_stored_rmse(curves.sel(model="realized"), results.sel(model="realized"))
    assert curves.fitted.sel(model="FPCR").isnull().all()
    assert results.to_netcdf(engine="scipy")[:3] == b"CDF"

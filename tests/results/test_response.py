"""`results.response` is what `predict` makes of a step of the market."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels import surface_fit
from fcapm_dask.kernels.inference.bands import surface_bands
from tests.stores import add_prices, simulated_prices

pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")
LINEAR = [name for name, model in MODELS.items() if model.linear]
POINTS = 12


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    symbols, prices = simulated_prices(stocks=4, days=60)
    prices[4, 20:] = np.nan
    store = add_prices(tmp_path_factory.mktemp("response"), symbols, prices)
    fcapm_dask.fit(store, "MKT", models=list(MODELS), bar="30m", basis_size=6, bands=50)
    return store


def test_it_is_the_prediction_for_a_step_less_that_for_a_flat_market(store):
    def expected(curve):
        return fcapm_dask.predict(store, curve, models=LINEAR, values="cidr")["expected"]

    results, flat = fcapm_dask.open_results(store), expected(np.zeros(POINTS))
    for u in (0, 5, POINTS - 1):
        answer = expected(1.0 * (np.arange(POINTS) >= u)) - flat
        found = results.response.isel(u=u, drop=True).sel(model=LINEAR, stock=answer.stock)
        xr.testing.assert_allclose(found, answer, atol=1e-10)


def test_one_beta_gives_itself_from_the_step_on(store):
    own = fcapm_dask.open_results(store).sel(model="realized", stock="SIM002")
    np.testing.assert_array_equal(own.response, np.triu(np.full((POINTS,) * 2, own.scalar_beta)))


def test_it_is_blank_without_a_linear_fit(store):
    results = fcapm_dask.open_results(store)
    known = results.response.notnull().any(["u", "v"]).to_pandas()
    assert known.index[known.any(axis=1)].tolist() == LINEAR
    assert known.columns[known.any()].tolist() == ["SIM001", "SIM002", "SIM003"]
    assert results.response_lower.sel(model="nonlinear").isnull().all()


def test_any_selection_gives_the_same_numbers(store):
    lazy = fcapm_dask.open_results(store).response
    whole = lazy.compute()
    for key in ({"model": 3, "stock": [2, 1]}, {"u": -1, "v": slice(8, 2, -2)}, {"stock": []}):
        xr.testing.assert_allclose(lazy.isel(key).compute(), whole.isel(key))


def test_the_bands_nest(store):
    names = "_lower_simultaneous", "_lower", "", "_upper", "_upper_simultaneous"
    own = fcapm_dask.open_results(store).sel(model=["fpcr", "pflm-causal"], stock="SIM001")
    assert (np.diff([own[f"response{name}"] for name in names], axis=0) >= -1e-12).all()


def test_a_portfolios_response_and_the_exports(store, tmp_path, fcapm):
    results, weights = fcapm_dask.open_results(store), {"SIM001": 0.7, "SIM003": -0.2}
    summed = sum(share * results.response.sel(stock=s, drop=True) for s, share in weights.items())
    found = fcapm_dask.portfolio_exposure(store, weights).response
    xr.testing.assert_allclose(found, summed.sel(model=found.model).drop_attrs())

    assert fcapm("export", store, "response", "--out", tmp_path / "r.csv").exit_code == 0
    rows = pd.read_csv(tmp_path / "r.csv").set_index(["stock", "model", "u", "v"])
    assert len(rows) == 3 * len(LINEAR) * POINTS**2
    cell = results.sel(model="pflm", stock="SIM002").isel(u=1, v=3)
    row = rows.loc[("SIM002", "pflm", "11:00", "12:00")]
    assert row.tolist() == pytest.approx([float(cell[name]) for name in row.index])
    path = fcapm_dask.export(store, "portfolio-response", tmp_path / "p.csv", weights=weights)
    assert pd.read_csv(path).response.sum() == pytest.approx(float(found.sum()))


def test_results_of_format_1_get_bands_from_their_surfaces(store, tmp_path, monkeypatch):
    def without_the_responses(*arguments):
        bands = surface_bands(*arguments)
        return {name: own for name, own in bands.items() if name.startswith("beta")}

    monkeypatch.setattr(surface_fit, "surface_bands", without_the_responses)
    new, models = fcapm_dask.open_results(store), ["fpcr", "pflm-causal"]
    settings = new.attrs["settings"] | {"models": models, "stocks": "SIM001"}
    old = fcapm_dask.fit(shutil.copytree(store, tmp_path / "old"), **settings).sel(stock="SIM001")
    assert (old.response_lower <= old.response + 1e-12).all()
    assert (old.response_upper_simultaneous >= old.response_upper - 1e-12).all()
    new = new.sel(model=models, stock="SIM001")
    assert (old.response_upper - old.response_lower).mean() > (
        new.response_upper - new.response_lower
    ).mean()

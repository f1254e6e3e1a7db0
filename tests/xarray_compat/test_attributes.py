"""What we return can be saved by xarray, and its attributes stay dicts and lists."""

import copy
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import SettingError, tables
from fcapm_dask.xarray_compat import as_written, with_writable_bools, writable
from tests import two_years
from tests.stores import simulated_store

WITHOUT_THE_ENGINES = """
import sys
sys.modules["netCDF4"] = sys.modules["h5netcdf"] = None  # as after a plain install

import xarray as xr, fcapm_dask

store, out = sys.argv[1:]
results = fcapm_dask.open_results(store)
assert type(results) is xr.Dataset and results.attrs["stale"] is False
results[["r2"]].to_netcdf(out)
"""


@pytest.fixture(params=["scipy", "zarr", "h5netcdf", "netcdf4"])
def saved(request, tmp_path):
    """Writes a Dataset and reads it back."""
    engine = request.param

    def save(data):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        if engine == "zarr":
            data.to_zarr(path, consolidated=False)
            return xr.load_dataset(path, engine=engine, consolidated=False)
        data.to_netcdf(path, engine=engine)
        return xr.load_dataset(path, engine=engine)

    return save


def assert_same_values(back, data):
    for name, variable in data.variables.items():
        expected = variable.fillna("") if name == "sector" else variable
        assert back[name].dims == variable.dims
        np.testing.assert_array_equal(back[name].values, expected.values, name)


def test_attributes_are_still_dicts_and_lists(results):
    attrs = results.attrs
    assert isinstance(attrs["settings"], dict) and attrs["settings"]["market"] == "MKT"
    assert json.loads(json.dumps(attrs, indent=1)) == attrs == copy.deepcopy(attrs)
    assert pd.Series(attrs["seconds"]).index.tolist() == results.model.values.tolist()
    assert pd.DataFrame([attrs["settings"]])["market"].item() == "MKT"
    assert pd.DataFrame([attrs])["seconds"].item() == attrs["seconds"]
    notes = writable({"notes": ["b", "a", "b"]})["notes"]
    assert np.unique(notes).tolist() == ["a", "b"] and pd.Series(notes).size == 3
    assert repr(attrs["stale"]) == "False" and not attrs["stale"]


@pytest.mark.parametrize("notes", [[], ["[é] one"], ["one", "二"]])
def test_attributes_come_back(saved, notes):
    attrs = {"settings": {"end": None, "models": ["a"]}, "thin": {}, "notes": notes, "stale": True}
    data = with_writable_bools(xr.Dataset(attrs=writable(attrs)))
    assert as_written(saved(data).attrs) == attrs


def test_results_by_year_come_back_and_give_the_same_tables(saved, made_once):
    store = two_years.store(made_once)
    results = fcapm_dask.open_results(store).compute()
    back = saved(fcapm_dask.open_results(store))
    assert_same_values(back, results)
    pd.testing.assert_frame_equal(tables.years(back), tables.years(results))
    for table in (tables.timing, tables.sectors):
        pd.testing.assert_frame_equal(table(back, "default-2020"), table(results, "default-2020"))
    bands = fcapm_dask.prediction_bands(back.sel(year=2021))
    assert bands.sel(v="11:00").equals(
        fcapm_dask.prediction_bands(results.sel(year=2021)).sel(v="11:00")
    )
    with pytest.raises(SettingError, match="needs the prices"):
        tables.summary(back)


def test_the_cube_and_the_curves_come_back(saved, made_once):
    store = two_years.store(made_once)
    for data in (fcapm_dask.open_cube(store), fcapm_dask.open_curves(store, by="year")):
        assert_same_values(saved(data), data)


def test_a_fit_without_test_days_gives_no_damaged_file(tmp_path):
    store = simulated_store(tmp_path / "store", 1, 40)
    with pytest.warns(fcapm_dask.DataWarning, match="No day is left"):
        results = fcapm_dask.fit(store, "MKT", models="capm", train_days=40)
    with pytest.raises((TypeError, ValueError)):  # netCDF 3 has no dimension of length zero
        results.to_netcdf(tmp_path / "whole.nc", engine="scipy")
    results.drop_dims("day").drop_encoding().to_netcdf(tmp_path / "rest.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "rest.nc", engine="scipy").r2.equals(results.r2)


def test_stale_stays_a_bool_beside_the_engines_that_refuse_one(saved, results):
    part = results.isel(stock=[1])[["r2"]]
    back = saved(part)
    assert part.attrs["stale"] is False and back.attrs["stale"] == 0
    assert_same_values(back, part)


def test_without_those_engines_results_are_xarrays_own_class(store, results, tmp_path):
    command = [sys.executable, "-c", WITHOUT_THE_ENGINES, store, tmp_path / "r2.nc"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_same_values(xr.load_dataset(tmp_path / "r2.nc", engine="scipy"), results[["r2"]])

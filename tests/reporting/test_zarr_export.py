import numpy as np
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import DataError, SettingError
from fcapm_dask.store.cube import Cube
from tests import two_years
from tests.stores import files_in


@pytest.fixture(scope="module")
def store(made_once):
    return two_years.store(made_once)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("what", ["cube", "results"])
def test_plain_xarray_opens_it_without_a_warning(what, store, tmp_path, fcapm):
    outcome = fcapm("export", store, what, "--out", tmp_path / "x.zarr")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    back, data = xr.open_zarr(tmp_path / "x.zarr"), getattr(fcapm_dask, f"open_{what}")(store)
    assert back.attrs.pop("fcapm_dask_export") and back.attrs == data.attrs
    assert set(back.coords) == set(data.coords) and set(back) == set(data)
    for name in set(data.variables) - {"sector"}:
        np.testing.assert_array_equal(back[name].values, data[name].values, name)


def test_only_an_earlier_export_is_replaced_and_only_by_a_whole_one(store, tmp_path, monkeypatch):
    out = fcapm_dask.export(store, "cube", tmp_path / "x.zarr")
    before = files_in(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Cube, "read", lambda *_: open(tmp_path / "no" / "disk"))  # noqa: SIM115
        with pytest.raises(DataError, match="cannot be written"):
            fcapm_dask.export(store, "cube", out)
    assert files_in(tmp_path) == before
    fcapm_dask.export(store, "cube", out)
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]

    xr.open_zarr(out)[["price"]].to_zarr(tmp_path / "mine.zarr", consolidated=False)
    (out / "notes.txt").write_text("mine")
    (tmp_path / "file.zarr").write_text("mine")
    before = files_in(tmp_path)
    for name in ("x.zarr", "mine.zarr", "file.zarr"):
        with pytest.raises(SettingError, match="no earlier export"):
            fcapm_dask.export(store, "cube", tmp_path / name)
    assert files_in(tmp_path) == before


def test_wrong_places_are_refused(store, tmp_path):
    for out, message in [
        (tmp_path / "cube.csv", "for a table, export prices"),
        (store / "cube.zarr", "inside the store"),
    ]:
        with pytest.raises(SettingError, match=message):
            fcapm_dask.export(store, "cube", out)


def test_a_selection_that_the_user_holds(store, tmp_path):
    held = fcapm_dask.open_results(store)[["r2"]].chunk(stock=2).isel(stock=slice(1, None))
    back = xr.open_zarr(fcapm_dask.export(held, "results", tmp_path / "x.zarr"))
    np.testing.assert_array_equal(back.r2, held.r2)

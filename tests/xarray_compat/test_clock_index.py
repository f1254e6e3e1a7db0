import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask.xarray_compat import clock_index

TEN, ELEVEN = pd.Timedelta(hours=10), pd.Timedelta(hours=11)


def plain(array):
    """As a user would make it."""
    return xr.DataArray(array.values, {dim: array[dim].values for dim in array.dims})


def hour(data, dim="v"):
    return data.sel({dim: slice("10:00", "11:00")})[dim].values


HOUR = pd.timedelta_range(TEN, ELEVEN, freq="5min").as_unit("ns").values


@pytest.mark.parametrize(
    "label",
    ["10:00", "10:00:00", datetime.time(10), TEN, TEN.to_pytimedelta(), np.timedelta64(10, "h")],
)
def test_every_spelling_of_a_time_selects_the_same(surface, label):
    xr.testing.assert_identical(surface.sel(v=label), surface.isel(v=4))
    xr.testing.assert_identical(surface.sel(v=[label]), surface.isel(v=[4]))
    xr.testing.assert_identical(surface.sel(v=slice(None, label)), surface.isel(v=slice(5)))
    xr.testing.assert_identical(surface.loc[label:], surface.isel(u=slice(4, None)))


def test_nearest_lists_and_times_that_no_bar_ends_at(surface):
    assert surface.v.dtype == "timedelta64[ns]"
    assert surface.sel(v="10:02", method="nearest").v == TEN
    found = surface.sel(v=["9:59", datetime.time(11, 1)], method="nearest")
    np.testing.assert_array_equal(found.v, HOUR[[0, -1]])
    assert surface.drop_sel(v=["10:00"]).sizes["v"] == 76
    assert surface.sel(v=slice("00:00", "23:59")).sizes["v"] == 77
    assert surface.sel(v=xr.DataArray(["10:00", "11:00"], dims="at")).dims == ("u", "at")
    for wrong in ("10:02", "25:00", "ten", datetime.time(10, tzinfo=datetime.UTC)):
        with pytest.raises(KeyError):
            surface.sel(v=wrong)


def test_a_session_that_opens_on_the_evening_before():
    hours = np.arange(-6, 17)
    night = xr.DataArray(hours, {"time": clock_index(hours.astype("m8[h]").astype("m8[ns]"))})
    assert night.sel(time=slice("22:00", "01:00")).values.tolist() == [-2, -1, 0, 1]
    assert night.sel(time=["18:00", "16:00"]).values.tolist() == [-6, 16]


def test_all_that_we_return_takes_clock_times(store, results):
    cube, few = fcapm_dask.open_cube(store), results.sel(stock=["SIM001"], model=["realized"])
    np.testing.assert_array_equal(hour(cube, "time"), HOUR)
    exposure = fcapm_dask.portfolio_exposure(few, {"SIM001": 1})
    np.testing.assert_array_equal(hour(exposure, "u"), HOUR)
    for data in (
        fcapm_dask.open_curves(store),
        fcapm_dask.cidr(cube),
        fcapm_dask.predict(few, results.market_curve[-1]),
        fcapm_dask.prediction_bands(store, models="realized"),
        exposure,
    ):
        np.testing.assert_array_equal(hour(data), HOUR)


def test_they_survive_what_users_do(results, surface):
    curve, mine = results.r2_curve, plain(surface)
    for data in (
        curve.isel(v=np.arange(2, 40)),
        curve.mean("stock").compute() * 2,
        curve.groupby("sector").mean(),
        curve.rolling(v=3).mean(),
        curve.sortby("v").copy(deep=True),
        surface.isel(v=0, drop=True).rename(u="v"),
        surface.where(surface.v >= TEN, drop=True),
        xr.concat([surface, surface], "fit"),
        xr.concat([surface[:, :9], surface[:, 9:]], "v"),
        pickle.loads(pickle.dumps(curve)),
        surface - mine,
        surface - mine[:, 2:],
        xr.align(surface[:, 9:], mine, join="outer")[0],
    ):
        np.testing.assert_array_equal(hour(data), HOUR)


@pytest.mark.filterwarnings("error")
def test_a_plain_index_is_its_equal_from_either_side(surface):
    ours = surface.reset_coords(drop=True).drop_attrs().rename(None)
    mine = plain(ours)
    for first, second in ((mine, ours), (ours, mine)):
        xr.testing.assert_identical(first, second)
        pd.testing.assert_frame_equal(first.to_pandas(), second.to_pandas())
        assert xr.where(first > 0, first, second).equals(mine)  # an exact join
        assert xr.concat([first, second], "fit").shape == (2, 77, 77)
        assert (first[:, 3:] - second[:, :9]).shape == (77, 6)
    assert ours.reindex(v=HOUR).equals(mine.reindex(v=HOUR))

"""`cidr`, its inverse and the estimators on xarray and pandas objects."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import DataWarning, SettingError, cidr, prices_from_cidr


@pytest.fixture(scope="module")
def cube(demo_dir):
    return fcapm_dask.open_cube(demo_dir / "store").isel(stock=slice(3))


@pytest.fixture(scope="module")
def prices(cube):
    return cube.price.dropna("day").compute()


def literal(values):
    return 100 * (np.log(values[..., 1:]) - np.log(values[..., :1]))


@pytest.mark.parametrize("dims", [("stock", "day", "time"), ("time", "stock", "day")])
def test_the_cube_stays_lazy_and_labelled_in_any_order(cube, dims):
    prices = cube.price.transpose(*dims).chunk(time=30)
    curves = cidr(prices)
    assert curves.chunks and curves.dims == tuple(dim.replace("time", "v") for dim in dims)
    assert curves.attrs["units"] == "percent" and "full_length" in curves.coords
    np.testing.assert_array_equal(curves.v, cube.time[1:])
    expected = literal(cube.price.values)
    np.testing.assert_allclose(curves.transpose("stock", "day", "v"), expected, atol=1e-10)
    back = prices_from_cidr(curves, prices.isel(time=0, drop=True)[::-1])
    assert back.chunks
    xr.testing.assert_allclose(back, prices.where(prices.isel(time=0, drop=True).notnull()))


def test_datasets_and_first_prices_of_every_kind(cube, prices):
    assert list(cidr(cube)) == ["cidr"] and cidr(cube).attrs == cube.attrs
    curves, first = cidr(prices), prices.isel(time=0)
    for given in (first, first.values, first.to_pandas().T, first.to_dataset()):
        xr.testing.assert_allclose(prices_from_cidr(curves.to_dataset(), given).price, prices)
    by_stock = cidr(prices.to_dataset("stock"))
    np.testing.assert_array_equal(by_stock["MKT"], curves.sel(stock="MKT"))
    assert prices_from_cidr(curves.sel(v=["12:00"]), first).time[0] == prices.time[0]
    xr.testing.assert_identical(cidr(prices[..., ::-1]), curves)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda times: times,
        lambda times: [str(time)[7:12] for time in times],
        lambda times: [datetime.time.fromisoformat(str(time)[7:]) for time in times],
        lambda times: pd.Timestamp("2021-03-01", tz="America/New_York") + times,
    ],
)
def test_frames_have_their_times_on_either_axis(prices, relabel):
    frame = prices.isel(day=0).to_pandas()
    frame.columns = pd.Index(relabel(frame.columns)).rename(None)
    curves = cidr(frame)
    expected = pd.DataFrame(literal(frame.values), frame.index, frame.columns[1:])
    pd.testing.assert_frame_equal(curves, expected, check_freq=False)
    pd.testing.assert_frame_equal(cidr(frame.T), curves.T)
    pd.testing.assert_series_equal(cidr(frame.loc["MKT"]), curves.loc["MKT"])
    first = frame.iloc[::-1, 0]
    pd.testing.assert_frame_equal(prices_from_cidr(curves, first), frame, check_freq=False)
    pd.testing.assert_frame_equal(prices_from_cidr(curves.T, first), frame.T, check_freq=False)


def test_long_series_and_unlabelled_things(prices):
    few = prices[:, :2]
    pd.testing.assert_series_equal(cidr(few.to_series()), cidr(few).to_series())
    back = prices_from_cidr(cidr(few.to_dataframe()), few.isel(time=0).to_series())
    np.testing.assert_allclose(back["price"], few.to_series())
    values = few.values[0]
    for given in (values, values.tolist(), pd.DataFrame(values), xr.DataArray(values)):
        np.testing.assert_allclose(cidr(given), literal(values), atol=1e-10)


def test_what_has_no_single_day_on_an_axis_is_refused(prices):
    stamps = (prices.day + prices.time).values.ravel()
    for given, message in [
        (prices.sel(time="12:00"), "no time of day"),
        (prices.sel(time=["12:00"]), "fewer than two bars"),
        (cidr(prices), "as curves do"),
        (pd.DataFrame({"MKT": prices.values[0].ravel()}, stamps), "give one day"),
        (prices[:, :2].to_dataframe().reset_index(), "one row for each"),
        (pd.DataFrame({"A": ["x", "y"], "B": [1, 2]}), "not all numbers"),
    ]:
        with pytest.raises(SettingError, match=message):
            cidr(given)
    with pytest.raises(SettingError, match="lacks some of their labels"):
        prices_from_cidr(cidr(prices), prices[1:, :, 0])


def test_estimators_follow_labels_and_give_them_back(prices):
    x, y = cidr(prices[:2])
    expected = fcapm_dask.FPCR(3).fit(x.values, y.values).predict(x.values)
    model = fcapm_dask.FPCR(3).fit(x.T, y[::-1])
    found = model.predict(x.T)
    assert found.dims == ("v", "day") and "stock" not in found.coords
    np.testing.assert_allclose(found.T, expected, atol=1e-10)
    assert model.score(x.T, y[::-1]) == pytest.approx(model.score(x.values, y.values))
    frame = x.to_pandas()
    like = pd.DataFrame(expected, frame.index, frame.columns)
    pd.testing.assert_frame_equal(model.fit(frame, y.to_pandas()[::-1].T).predict(frame), like)
    with pytest.warns(DataWarning, match="different days"):
        model.fit(x[1:], y[:-1])


def test_weights_and_opening_prices_may_be_data_arrays(demo_dir, prices):
    results = fcapm_dask.open_results(demo_dir / "store").sel(model=["realized"])
    opens = prices[1:, -1, 0]
    given, plain = (
        fcapm_dask.predict(results.sel(stock=opens.stock.values), day, opens=own)
        for day, own in [
            (prices[0, -1].to_dataset(), opens),
            (prices.values[0, -1], dict(opens.to_series())),
        ]
    )
    xr.testing.assert_identical(given, plain)

"""`cidr` and its inverse for arrays, and for xarray and pandas objects, which keep their labels."""

import datetime
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.errors import SettingError, listing
from fcapm_dask.kernels import prices as kernel
from fcapm_dask.schedule import clock
from fcapm_dask.xarray_compat import (
    DAY,
    from_midnight,
    holds_times,
    time_dimension,
    times_run_down,
    with_clock_times,
)

_NO_TIMES = "stock", "day", "fit_day", "session", "model"
_LABELS = "stock", "symbol", "day", "date", "time", "timestamp", "v"  # never columns of prices


def cidr(prices: Any) -> Any:
    """Each day's cumulative intraday returns: 100 (ln P − ln P at the first bar), from the second.

    `prices` is an array with the bars on its last axis, or a DataArray, Dataset, Series or
    DataFrame with them on any axis. The result is of the same kind, lazy if `prices` is, and has
    `v` in place of `time`. Of a Dataset, `price` becomes `cidr`. Gaps stay NaN, and a day without
    its first price is all NaN; `open_curves` gives the cleaned curves that a fit sees.
    """
    if isinstance(prices, xr.Dataset):
        return _of_dataset(prices, cidr, "price", "cidr")
    if isinstance(prices, pd.Series | pd.DataFrame):
        return _of_pandas(prices, _cidr, "price", "cidr")
    return _cidr(prices) if isinstance(prices, xr.DataArray) else kernel.cidr(_plain(prices))


def prices_from_cidr(curves: Any, first_price: Any) -> Any:
    """The inverse of `cidr`: every bar's price, the first included, with `time` in place of `v`.

    `first_price` is one number, or one for each curve: matched by its labels if both have any, and
    else by position. The first bar is labelled with `first_price.time`, or one bar before the next.
    """
    convert = partial(_prices, first_price=first_price)
    if isinstance(curves, xr.Dataset):
        return _of_dataset(curves, convert, "cidr", "price")
    if isinstance(curves, pd.Series | pd.DataFrame):
        return _of_pandas(curves, convert, "cidr", "price")
    if isinstance(curves, xr.DataArray):
        return convert(curves)
    return kernel.prices_from_cidr(_plain(curves), first_price)


def _cidr(prices: xr.DataArray) -> xr.DataArray:
    prices, dim = _through_the_day(prices, "prices")
    if dim in ("u", "v"):
        raise SettingError(f"the prices run along {dim}, as curves do; give prices by time")
    if prices.sizes[dim] < 2:
        raise SettingError(f"the prices have fewer than two bars along {dim}; select more")
    curves = _along(dim, kernel.cidr, prices).assign_coords(prices.isel({dim: np.s_[1:]}).coords)
    curves = curves.rename("cidr").assign_attrs(long_name="CIDR", units="percent")
    return with_clock_times(curves.rename({dim: "v"}) if dim == "time" else curves)


def _prices(curves: xr.DataArray, first_price: Any) -> xr.DataArray:
    curves, dim = _through_the_day(curves, "curves")
    first = _first_prices(first_price, curves.isel({dim: 0}, drop=True))
    growth = _along(dim, partial(kernel.prices_from_cidr, first_price=1.0), curves)
    prices = (growth * first.reset_coords(drop=True)).drop_attrs(deep=False).rename("price")
    if dim in curves.indexes:
        later = curves.indexes[dim]
        labels = later.insert(0, _first_label(later, first)).rename(dim)
        prices = prices.assign_coords({dim: labels})
    return with_clock_times(prices.rename({dim: "time"}) if dim == "v" else prices)


def _along(dim: Hashable, function: Callable[[Any], Any], array: xr.DataArray) -> xr.DataArray:
    """The kernels use only what dask arrays have too, so lazy stays lazy."""
    converted = xr.apply_ufunc(
        function,
        array,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        exclude_dims={dim},
        dask="allowed",
    )
    return converted.transpose(*array.dims).drop_attrs(deep=False)


def _through_the_day(array: xr.DataArray, what: str) -> tuple[xr.DataArray, Hashable]:
    """The array in the order of its times, and their dimension."""
    if array.dtype.kind not in "iuf":
        raise SettingError(f"the {what} are not all numbers; put their labels in the index")
    if not array.ndim or (dim := time_dimension(array)) in _NO_TIMES:
        has = listing([*map(str, array.dims)]) or "no dimension"
        raise SettingError(f"the {what} have {has} but no time of day; keep each day's bars")
    if not array.sizes[dim]:
        raise SettingError(f"the {what} have no bar along {dim}; select some")
    times = array.indexes.get(dim)
    if times is None or times.dtype.kind not in "mM":
        return array, dim
    if times.dtype.kind == "M" and times.max() - times.min() > DAY:
        raise SettingError(
            f"the {what} run from {times.min()} to {times.max()} along one axis; give one day, or "
            "days and times of day on an axis each"
        )
    return (array if times.is_monotonic_increasing else array.sortby(dim)), dim


def _first_prices(given: Any, like: xr.DataArray) -> xr.DataArray:
    """`like` has the dimensions and labels of the curves, without the time of day."""
    if isinstance(given, xr.Dataset) and "price" in given:
        given = given["price"]
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            given = _named_like(xr.DataArray(given), like)
        if not isinstance(given, xr.DataArray):
            return xr.DataArray(np.broadcast_to(given, like.shape), dims=like.dims)
        if (dim := time_dimension(given) if given.ndim else None) in ("time", "u", "v"):
            raise ValueError(f"it runs along {dim}")
        shared = {dim: like.indexes[dim] for dim in given.indexes if dim in like.indexes}
        return given.sel(
            {d: labels for d, labels in shared.items() if not labels.equals(given.indexes[d])}
        )
    except (KeyError, ValueError) as error:
        cause = "it lacks some of their labels" if isinstance(error, KeyError) else error
        raise SettingError(
            f"first_price does not match the curves ({cause}); give one number, or one a curve"
        ) from None


def _named_like(array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Axes that pandas gave other names, or none, are the curves' last ones."""
    unknown = [dim for dim in array.dims if dim not in like.dims]
    free = [dim for dim in like.dims if dim not in array.dims][-len(unknown) :] if unknown else []
    if len(free) < len(unknown):
        raise ValueError("it has more axes")
    return array.rename(dict(zip(unknown, free, strict=True)))


def _first_label(later: pd.Index, first_price: xr.DataArray) -> Any:
    time = first_price.coords.get("time")
    if time is not None and not time.ndim and time.dtype.kind == later.dtype.kind in "mM":
        return pd.Index([time.values[()]])[0]
    if len(later) > 1 and later.dtype.kind in "mMif":
        return later[0] - (later[1] - later[0])
    if len(later) > 1 and holds_times(later):
        second, third = (pd.Timedelta(from_midnight(label)) for label in later[:2])
        text = clock((2 * second - third).total_seconds())
        return datetime.time.fromisoformat(text) if isinstance(later[0], datetime.time) else text
    if later.dtype.kind in "mM":
        raise SettingError("one point does not show the first bar's time; give first_price a time")
    return "first"


Convert = Callable[[xr.DataArray], xr.DataArray]


def _of_dataset(data: xr.Dataset, convert: Convert, given: str, made: str) -> xr.Dataset:
    """Its variable of that name; without one, each variable, as where they are stocks."""
    if given in data:
        return xr.Dataset({made: convert(data[given])}, attrs=data.attrs)
    return xr.Dataset({name: convert(array) for name, array in data.items()}, attrs=data.attrs)


def _of_pandas(data: Any, convert: Convert, given: str, made: str) -> Any:
    if isinstance(data, pd.DataFrame) and any(name in data.columns for name in _LABELS):
        raise SettingError(
            f"this table has one row for each {given}; move its stocks, days and times to the "
            "index with set_index"
        )
    if isinstance(data, pd.DataFrame) and given in data.columns:
        return _of_pandas(data[given], convert, given, made).to_frame(made)
    if isinstance(data.index, pd.MultiIndex):
        timed = [at for at, level in enumerate(data.index.levels) if holds_times(level)]
        if timed and isinstance(data, pd.DataFrame):
            return data.apply(_of_pandas, args=(convert, given, made))
        if timed:
            long = _of_pandas(data.unstack(timed[0]), convert, given, made).stack(future_stack=True)
            order = list(range(long.index.nlevels - 1))
            order.insert(timed[0], len(order))
            return long.reorder_levels(order).rename(made if data.name == given else data.name)
    # xarray takes no columns of several types, nor the same name for both axes
    values = data.to_numpy() if data.to_numpy().dtype != object else _numbers(data)
    names = [axis.name or f"axis {at}" for at, axis in enumerate(data.axes)]
    plain = {
        name: axis.rename(name)
        for name, axis in zip(names, data.axes, strict=True)
        if not isinstance(axis, pd.MultiIndex)
    }
    array = xr.DataArray(values, plain, names)
    down = data.ndim == 1 or times_run_down(data)
    converted = convert(array.T).T if down else convert(array)
    axes, at = list(data.axes), 0 if down else 1
    times = converted.get_index(converted.dims[at])
    axes[at] = times.rename(None) if data.axes[at].name is None else times
    if data.ndim == 2:
        return pd.DataFrame(converted.values, *axes)
    return pd.Series(converted.values, axes[0], name=made if data.name == given else data.name)


def _numbers(data: Any) -> np.ndarray:
    try:
        return data.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return data.to_numpy()


def _plain(values: Any) -> Any:
    if hasattr(values, "columns"):
        raise SettingError("this table does not show where its times are; give a pandas one")
    return values if hasattr(values, "__array_function__") else np.asarray(values, float)

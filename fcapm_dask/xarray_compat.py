"""What lets our Datasets be selected by clock time, and saved, by xarray's own methods.

Times from midnight also take "10:00" and `datetime.time` as labels. Attributes stay dicts and lists
for the user, and netCDF takes them as JSON text.
"""

import datetime
import json
import numbers
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

DAY = pd.Timedelta(days=1)
_TIME_DIMS = "time", "v", "u"
_CLOCK = re.compile(r"\s*([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?\s*")


# Clock times


def from_midnight(label: Any) -> pd.Timedelta | None:
    """Of a clock time; None for any other label."""
    if isinstance(label, datetime.time):
        if label.tzinfo is not None:
            raise KeyError(f"{label} has a time zone; give the time on the exchange's clock")
        return pd.Timedelta(label.isoformat())
    if isinstance(label, str) and (parts := _CLOCK.fullmatch(label)):
        hours, minutes, seconds = map(int, parts.groups("0"))
        return pd.Timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None


class _PassesForPlain(type(pd.TimedeltaIndex)):  # type: ignore[misc]
    """pandas compares and joins two indexes only if it finds them to be of one class."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, pd.TimedeltaIndex)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is pd.TimedeltaIndex

    __hash__ = type.__hash__  # so that caches by class keep the two apart


class ClockIndex(pd.TimedeltaIndex, metaclass=_PassesForPlain):
    """A pandas index inside xarray's ordinary one, as CFTimeIndex is, since an xarray index of
    another class would refuse to align with a user's plainly indexed arrays."""

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._label(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(target, "dtype", np.dtype(object)).kind in "OUT":
            target = [self._label(label) for label in target]
        return super().get_indexer(target, *args, **kwargs)

    def slice_locs(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        return super().slice_locs(self._label(start), self._label(end), step)

    def append(self, other: Any) -> pd.Index:
        return _as_clock_index(super().append(other))

    def union(self, other: Any, sort: Any = None) -> pd.Index:
        return _as_clock_index(super().union(other, sort))

    def intersection(self, other: Any, sort: Any = False) -> pd.Index:
        return _as_clock_index(super().intersection(other, sort))

    def __reduce__(self) -> tuple[Any, ...]:
        return clock_index, (self.to_numpy(), self.name)

    def _label(self, label: Any) -> Any:
        time = from_midnight(label)
        if time is None or self.empty:
            return label if time is None else time
        first, last = self.min(), self.max()
        # A session that opens on the evening before has those bars below zero.
        days = [0, -1 if first <= 0 * DAY else 0, 1 if last > DAY else 0]
        return min((time + n * DAY for n in days), key=lambda t: max(first - t, t - last))


def clock_index(times: ArrayLike, name: Any = None) -> ClockIndex:
    from fcapm_dask.clock_axes import register

    register()
    return ClockIndex(times, name=name)


def with_clock_times(data: Labelled) -> Labelled:
    """The same, with each axis of times from midnight taking clock times."""
    for dim, index in data.indexes.items():
        if index.dtype.kind == "m" and dim in data.dims and type(index) is not ClockIndex:
            times = clock_index(index.as_unit("ns"), dim)
            data = data.assign_coords({dim: (dim, times, data[dim].attrs)})
    return data


def seconds_of(times: ArrayLike) -> np.ndarray:
    """Times from midnight, in seconds."""
    return np.asarray(times) // np.timedelta64(1, "s")


def _as_clock_index(index: pd.Index) -> pd.Index:
    return ClockIndex(index) if index.dtype.kind == "m" else index


def holds_times(labels: pd.Index) -> bool:
    """Times from midnight, clock times, or stamps that are more than dates."""
    if isinstance(labels, pd.MultiIndex) or labels.empty:
        return False
    if isinstance(labels, pd.DatetimeIndex):
        return labels.normalize().nunique() < labels.nunique()
    return labels.dtype.kind == "m" or all(from_midnight(label) is not None for label in labels)


def time_dimension(array: xr.DataArray) -> Hashable:
    """By its labels, else by its name, else the last, as in a plain array."""
    timed = [dim for dim in array.dims if dim in array.indexes and holds_times(array.indexes[dim])]
    candidates = timed or list(array.dims)
    return next((name for name in _TIME_DIMS if name in candidates), candidates[-1])


def times_run_down(frame: pd.DataFrame) -> bool:
    """Whether its rows are the times of day. If nothing shows it, its columns are."""
    if holds_times(frame.columns) or frame.columns.name in _TIME_DIMS:
        return False
    return holds_times(frame.index) or frame.index.name in _TIME_DIMS[1:]


# Attributes. xarray's engines turn them into arrays, and NumPy's protocols let a value say what
# array it makes.


def writable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Equal attributes, which `to_netcdf` and `to_zarr` can write."""
    return {name: _writable(value) for name, value in attrs.items()}


def _writable(value: Any) -> Any:
    if isinstance(value, dict):
        return AttributeDict(value)
    return AttributeList(value) if isinstance(value, list) else value


def as_written(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's attributes as they were before a netCDF file held them."""
    decoded = {name: _decoded(value) for name, value in attrs.items()}
    if "notes" in decoded:  # a list of one comes back as its item, and an empty one as an array
        notes = decoded["notes"]
        decoded["notes"] = [notes] if isinstance(notes, str) else [*notes]
    return decoded


def _decoded(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(ValueError):
            return json.loads(value)
    return value


def with_writable_bools(data: xr.Dataset) -> xr.Dataset:
    """SciPy's engine writes a bool, so where it is the only one, xarray's own class will do."""
    if not any(map(find_spec, ("netCDF4", "h5netcdf"))):
        return data
    subclassed = Dataset(data.data_vars.variables, data.coords, data.attrs)
    subclassed.encoding = data.encoding
    return subclassed


class _Text:
    """What SciPy writes as text: it wants the type of a character, and the array of a string."""

    dtype, ndim = np.dtype("S1"), 1

    def __init__(self, value: Any) -> None:
        self._json = json.dumps(value).encode()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._json)


class _Characters:
    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Only the engine for netCDF 3 asks for one dimension."""
        if function is np.atleast_1d:
            return _Text(self)
        return np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)


class AttributeList(_Characters, list[Any]):
    """The other engines write a list of texts as it is."""


class AttributeDict(_Characters, dict[str, Any]):
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is None or np.dtype(dtype).kind != "O":
            return np.asarray(_Text(self), dtype)
        boxed = np.empty((), object)
        boxed[()] = dict(self)
        return boxed


numbers.Number.register(AttributeDict)  # the only kind that xarray accepts and a dict can also be


class Dataset(xr.Dataset):
    """For netCDF4 and h5netcdf, which refuse a bool. Programs may test ours with `is`."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        flags = {name: int(value) for name, value in self.attrs.items() if isinstance(value, bool)}
        return xr.Dataset.to_netcdf(self.assign_attrs(flags), *args, **kwargs)

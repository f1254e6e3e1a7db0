"""An index of times from midnight that also takes "10:00" and `datetime.time` as labels.

It is a pandas index inside xarray's ordinary one, as xarray's own CFTimeIndex is. An xarray index
of another class would refuse to align with a user's plainly indexed arrays.
"""

import datetime
import re
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

DAY = pd.Timedelta(days=1)
_CLOCK = re.compile(r"\s*([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?\s*")


def from_midnight(label: Any) -> pd.Timedelta | None:
    """Of a clock time; None for any other label."""
    if isinstance(label, datetime.time):
        if label.tzinfo is not None:
            raise KeyError(f"{label} has a time zone; give the time on the exchange's clock")
        return pd.Timedelta(label.isoformat())
    if isinstance(label, str) and (found := _CLOCK.fullmatch(label)):
        hours, minutes, seconds = map(int, found.groups("0"))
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
    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._label(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(target, "dtype", np.dtype(object)).kind in "OUT":
            target = [self._label(label) for label in target]
        return super().get_indexer(target, *args, **kwargs)

    def slice_locs(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        return super().slice_locs(self._label(start), self._label(end), step)

    def append(self, other: Any) -> pd.Index:
        return _kept(super().append(other))

    def union(self, other: Any, sort: Any = None) -> pd.Index:
        return _kept(super().union(other, sort))

    def intersection(self, other: Any, sort: Any = False) -> pd.Index:
        return _kept(super().intersection(other, sort))

    def __reduce__(self) -> tuple[Any, ...]:
        return clock_index, (self.to_numpy(), self.name)

    def _label(self, label: Any) -> Any:
        time = from_midnight(label)
        if time is None or self.empty:
            return label if time is None else time
        first, last = self.min(), self.max()
        # A session that opens on the evening before has those bars below zero.
        days = [0, *[-1] * (first <= 0 * DAY), *[1] * (last > DAY)]
        return min((time + n * DAY for n in days), key=lambda t: max(first - t, t - last))


def clock_index(times: ArrayLike, name: Any = None) -> ClockIndex:
    from fcapm_dask.labels.clock_axes import register

    register()
    return ClockIndex(times, name=name)


def with_clock_times(data: Labelled) -> Labelled:
    """The same, with each axis of times from midnight taking clock times."""
    for dim, index in data.indexes.items():
        if index.dtype.kind == "m" and dim in data.dims and type(index) is not ClockIndex:
            times = clock_index(index.as_unit("ns"), dim)
            data = data.assign_coords({dim: (dim, times, data[dim].attrs)})
    return data


def _kept(index: pd.Index) -> pd.Index:
    return ClockIndex(index) if index.dtype.kind == "m" else index

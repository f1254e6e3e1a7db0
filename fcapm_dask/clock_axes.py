"""Axes that read 10:00 where matplotlib is handed our times from midnight.

matplotlib chooses a converter by the type of the values alone, and xarray hands it bare NumPy
arrays, in which 10:00 cannot be told from a duration of ten hours. So the converter looks at what
the plotting call was given, and leaves the axis as it would be without it unless that is ours.
"""

import datetime
import inspect
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker, units

from fcapm_dask.schedule import clock
from fcapm_dask.xarray_compat import ClockIndex, from_midnight

_PLOTTING = "fcapm_dask", "matplotlib", "xarray"
_OF_THE_CUBE = {("time", name) for name in ("price", "volume", "spread")}
_SECOND, _MINUTE = 10**9, 60 * 10**9
_FARTHEST = 36 * 60 * _MINUTE
_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720)  # minutes between ticks
_LABEL_ROOM = 1.25  # of what matplotlib allows for a number


def register() -> None:
    """A converter that the user has registered stays."""
    units.registry.setdefault(np.timedelta64, _ClockConverter())


class _ClockConverter(units.ConversionInterface):
    @staticmethod
    def default_units(x: Any, axis: Any) -> None:
        """No unit is named, or the axes that share this one would never be shown their values."""
        if _could_be_clock_times(np.asarray(x)) and _call_has_our_times():
            # matplotlib takes timedelta64 for an integer and never offers it to `convert`, though
            # pcolormesh then fails on it. So this one axis converts for itself.
            axis.convert_units = partial(_nanoseconds, axis)

    @staticmethod
    def axisinfo(unit: Any, axis: Any) -> units.AxisInfo | None:
        if "convert_units" not in vars(axis):
            return None
        return units.AxisInfo(majloc=_ClockLocator(), majfmt=ticker.FuncFormatter(_as_clock))


def _call_has_our_times() -> bool:
    """Whether a function of matplotlib or xarray, up to the user's call, holds an array of ours."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PLOTTING:
        for value in frame.f_locals.values():
            if any(map(_has_our_times, value if isinstance(value, tuple) else [value])):
                return True
        frame = frame.f_back
    return False


def _has_our_times(value: object) -> bool:
    """Resampling or saving leaves a plain index, which is then known by our names."""
    if not isinstance(value, xr.DataArray):
        return type(value) is ClockIndex
    return any(
        type(index) is ClockIndex
        or (index.dtype.kind == "m" and (dim in ("u", "v") or (dim, value.name) in _OF_THE_CUBE))
        for dim, index in value.indexes.items()
    )


def _could_be_clock_times(values: np.ndarray) -> bool:
    """Within a day or so of midnight, and on whole half minutes, as the edges of bars are."""
    if values.dtype != np.dtype("m8[ns]"):
        return False
    counts = values[~np.isnat(values)].astype(np.int64)
    return bool(counts.any() and abs(counts).max() <= _FARTHEST and not (counts % 30e9).any())


def _nanoseconds(axis: Any, values: Any) -> Any:
    """The numbers that matplotlib would plot anyway. Limits and lines may be given as "10:00"."""
    given = np.asarray(values)
    if given.dtype.kind in "OU" and given.size:
        times = [_as_time(value) for value in given.ravel().tolist()]
        if all(time is not None for time in times):
            given = pd.TimedeltaIndex(times).to_numpy().reshape(given.shape)
    if given.dtype.kind == "m":
        return given / np.timedelta64(1, "ns")
    return type(axis).convert_units(axis, values)


def _as_time(value: Any) -> datetime.timedelta | None:
    return value if isinstance(value, datetime.timedelta) else from_midnight(value)


def _as_clock(nanoseconds: float, position: int | None = None) -> str:
    return clock(round(nanoseconds / _SECOND))


class _ClockLocator(ticker.Locator):
    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        assert self.axis is not None
        first, last = sorted((vmin / _MINUTE, vmax / _MINUTE))
        least = (last - first) / np.clip(self.axis.get_tick_space() / _LABEL_ROOM, 2, 9)
        step = next((step for step in _STEPS if step >= least), 1440 * math.ceil(least / 1440))
        ticks = range(math.ceil(first / step), math.floor(last / step) + 1)
        return [float(tick * step * _MINUTE) for tick in ticks]

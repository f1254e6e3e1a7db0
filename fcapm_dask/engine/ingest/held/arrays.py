"""A user's Dataset on a cube's axes: sorted, on the exchange's sessions, and read in pieces."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.local import get_sync

from fcapm_dask.engine.ingest.held.hours import bars_of, in_hours
from fcapm_dask.engine.ingest.held.labels import DIMS, fault, labels_of
from fcapm_dask.errors import DataWarning, listing
from fcapm_dask.schedule import AUCTION, CONTINUOUS, Grid, Session, clock, time_axis
from fcapm_dask.settings.ingest import DEFAULT_CALENDAR
from fcapm_dask.store.segments import CHUNK_STOCKS, SegmentIndex
from fcapm_dask.store.variables import CUBE
from fcapm_dask.ticks.calendars import calendar_name, make_grid, sessions_between

_NO_PRICES = ("volume", "spread", "cidr")


@dataclass(frozen=True)
class HeldArrays:
    index: SegmentIndex
    arrays: Mapping[str, xr.Variable]  # by stock, day and time, in the user's order
    # Where each of the index's labels lies in them; -1 for a time that they lack.
    rows: np.ndarray
    columns: np.ndarray
    bars: np.ndarray

    @property
    def is_lazy(self) -> bool:
        return any(array.chunks for array in self.arrays.values())

    def read(self, variable: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found = _values(self.arrays[variable], self.rows[rows], self.columns[columns])
        values = np.ascontiguousarray(found.take(self.bars, axis=2), dtype=float)
        values[:, :, self.bars < 0] = np.nan
        is_price = variable == "price"
        if (wrong := np.isinf(values) | (values <= 0 if is_price else values < 0)).any():
            row, column, bar = np.argwhere(wrong)[0]
            stock, session = self.index.stocks[rows[row]], self.index.sessions[columns[column]]
            raise fault(
                f"the {variable} of {stock} is {values[row, column, bar]:g} on {session.day} at "
                f"{clock(self.index.times[bar])}; give "
                f"{'prices above zero' if is_price else 'no negative or infinite ones'}, and NaN "
                "where there is none"
            )
        return values


def held_arrays(data: xr.Dataset | xr.DataArray, calendar: str | None) -> tuple[Grid, HeldArrays]:
    """No price is read, unless some days or times lie outside the sessions."""
    arrays = _arrays(data)
    stocks, days, times = (labels_of(data, dim) for dim in DIMS)
    name = calendar_name(calendar or str(data.attrs.get("calendar", DEFAULT_CALENDAR)))
    by_day = {session.day: session for session in sessions_between(name, min(days), max(days))}
    sessions = [by_day[day] for day in sorted(days) if day in by_day]
    if not sessions:
        raise fault(f"none of its days is a session of {name}; name its exchange with calendar=")
    if not (inside := in_hours(sorted(times), sessions)):
        raise _outside(sorted(times), sessions, name)
    _refuse_bar_starts(times, sessions)
    seconds, cut = bars_of(inside, sessions, data.attrs.get("bar_seconds"))
    axis = time_axis(cut, seconds)
    _judge_other_times(arrays["price"], times, axis, sessions, name)
    _judge_other_days(arrays["price"], days, by_day, name)

    rule = data.attrs.get("close_rule", data.attrs.get("close"))
    close = CONTINUOUS if rule == CONTINUOUS else AUCTION
    index = SegmentIndex(sorted(stocks), cut, axis, list(arrays))
    places = _places(index.stocks, stocks), _places(index.days, days), _places(axis, times)
    return replace(make_grid(name, seconds), close=close), HeldArrays(index, arrays, *places)


def _arrays(data: xr.Dataset | xr.DataArray) -> dict[str, xr.Variable]:
    if isinstance(data, xr.DataArray):
        if data.name in _NO_PRICES:
            raise fault(f"this array is {data.name}; give the prices")
        found = {"price": data.variable}
    elif "price" not in data:
        has = listing([*map(str, data.data_vars)], 4) or "no variable"
        raise fault(f"it has {has}, but no price; give prices under that name, as open_cube does")
    else:
        found = {name: data[name].variable for name in CUBE if name in data}
    for name, array in found.items():
        if sorted(map(str, array.dims)) != sorted(DIMS):
            has = ", ".join(map(str, array.dims))
            raise fault(f"{name} has the dimensions ({has}); it needs ({', '.join(DIMS)})")
        if array.dtype.kind not in "fiu":
            raise fault(f"{name} holds values of type {array.dtype}; give numbers")
    return {name: array.transpose(*DIMS) for name, array in found.items()}


def _refuse_bar_starts(times: list[int], sessions: list[Session]) -> None:
    hours = {session.regular_hours for session in sessions}
    first, last = min(times), max(times)
    if any(first == own[0][0] and last < own[-1][1] for own in hours) and len(hours) == 1:
        raise fault(
            f"its times begin at the opening, {clock(first)}, and stop before the close, like "
            "bars' starts; label each bar by its end, or leave out the opening"
        )


def _judge_other_times(
    price: xr.Variable, times: list[int], axis: list[int], sessions: list[Session], calendar: str
) -> None:
    """A selection of days keeps the times of all days, so only times with prices matter."""
    others = sorted(set(times) - set(axis))
    counts = _counts(price.isel(time=_places(others, times)), "time")
    priced = [time for time, count in zip(others, counts, strict=True) if count]
    openings = {start for session in sessions for start, _ in session.regular_hours}
    if strange := [time for time in priced if time not in openings]:
        raise _outside(strange, sessions, calendar)
    if priced:
        _warn(counts.sum(), f"at the opening ({listing([*map(clock, priced)])}), which ends no bar")


def _outside(times: list[int], sessions: list[Session], calendar: str) -> Exception:
    hours = " and ".join(f"{clock(a)} to {clock(b)}" for a, b in sessions[-1].regular_hours)
    return fault(
        f"no bar of {calendar} ({hours}) ends at {listing([*map(clock, times)], 3)}; select the "
        "session's bars, in the exchange's time, or name the exchange with calendar="
    )


def _judge_other_days(
    price: xr.Variable, days: list[str], sessions: Mapping[str, Session], calendar: str
) -> None:
    others = sorted(day for day in days if day not in sessions)
    counts = _counts(price.isel(day=_places(others, days)), "day")
    if priced := [day for day, count in zip(others, counts, strict=True) if count]:
        _warn(
            counts.sum(),
            f"on days without a session of {calendar} ({listing(priced, len(priced))}); if it is "
            "another exchange, name it with calendar=",
        )


def _warn(count: int, where: str) -> None:
    warnings.warn(f"the Dataset: left out {count:,} prices {where}.", DataWarning, stacklevel=7)


def _counts(price: xr.Variable, dim: str) -> np.ndarray:
    total, days = np.zeros(price.sizes[dim], int), np.arange(price.sizes["day"])
    across = tuple(axis for axis, own in enumerate(DIMS) if own != dim)
    for first in range(0, price.sizes["stock"] if price.size else 0, CHUNK_STOCKS):
        rows = np.arange(price.sizes["stock"])[first : first + CHUNK_STOCKS]
        total += (~np.isnan(_values(price, rows, days))).sum(axis=across)
    return total


def _places(wanted: Any, labels: list[Any]) -> np.ndarray:
    places = {label: place for place, label in enumerate(labels)}
    return np.array([places.get(label, -1) for label in wanted], int)


def _values(array: xr.Variable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Asked for in the array's own order, in which dask takes the least from each chunk."""
    (rows, row_order), (columns, order) = (
        np.unique(a, return_inverse=True) for a in (rows, columns)
    )
    part = array.isel(stock=_run(rows), day=_run(columns))
    values = _computed(part.data) if part.chunks else part.values
    return np.asarray(values)[np.ix_(row_order, order)]


def _run(positions: np.ndarray) -> slice | np.ndarray:
    first, last = int(positions[0]), int(positions[-1])
    return slice(first, last + 1) if last - first < len(positions) else positions


def _computed(array: Any) -> np.ndarray:
    """In the task that asks for it. Only a cluster can give what was persisted there."""
    distributed = sys.modules.get("distributed")
    if not (distributed and distributed.futures_of(array)):
        return dask.compute(array, scheduler=get_sync)[0]
    try:
        distributed.get_worker()
    except ValueError:
        return array.compute()
    with distributed.worker_client() as client:
        return client.compute(array).result()

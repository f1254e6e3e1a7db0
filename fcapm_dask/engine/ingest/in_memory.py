"""A store in memory round the user's Dataset or frames, which a fit reads as any other.

A Dataset needs `price` (stock, day, time), where a time is a bar's end on the exchange's clock, and
may have `volume`, `spread` and `open`. The exchange is the keyword `calendar`, or its attribute of
that name. Chunk dask arrays by stock. A part of the day is treated as the whole, with a warning.
Refused are uneven times, over a tenth of the bars missing, times that look like the bars' starts,
repeated labels, and prices of zero or less.
"""

import datetime
import numbers
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.local import get_sync

from fcapm_dask.errors import DataError, DataWarning, SettingError, listing
from fcapm_dask.files.faults import shown
from fcapm_dask.schedule import (
    ALIGNMENTS,
    AUCTION,
    CONTINUOUS,
    FROM_OPEN,
    HOURLY,
    Grid,
    Session,
    Spans,
    bar_ends,
    clock,
    time_axis,
)
from fcapm_dask.settings.ingest import DEFAULT_CALENDAR, IngestSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store import memory
from fcapm_dask.store.folder import unique_name
from fcapm_dask.store.locks import INGEST
from fcapm_dask.store.segments import CHUNK_STOCKS, SegmentIndex, has_any
from fcapm_dask.store.variables import CUBE, DAILY
from fcapm_dask.store.writer import Writer, writing
from fcapm_dask.ticks.calendars import (
    calendar_name,
    day_number,
    make_grid,
    past_the_end,
    schedule,
    sessions_between,
)

_DIMS = ("stock", "day", "time")
_CLOCK = re.compile(r"(\d?\d):([0-5]\d)(:00)?")
_ISO_DAY = re.compile(r"\d{4}-?\d\d-?\d\d([ T].*)?")
_LONGEST_BAR = 1800  # seconds
_MOST_LACKING = 0.1  # of the day's bars
_NO_PRICES = ("volume", "spread", "open", "cidr")


@dataclass(frozen=True)
class DatasetArrays:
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
        selected = _values(self.arrays[variable], self.rows[rows], self.columns[columns])
        bars = np.zeros(1, int) if variable in DAILY else self.bars
        values = np.ascontiguousarray(np.atleast_3d(selected).take(bars, axis=2), dtype=float)
        values[:, :, bars < 0] = np.nan
        if variable == "open":  # as in a file, what is no price is no open
            return np.where((values > 0) & (values < np.inf), values, np.nan)
        is_price = variable == "price"
        if (wrong := np.isinf(values) | (values <= 0 if is_price else values < 0)).any():
            row, column, bar = np.argwhere(wrong)[0]
            stock, session = self.index.stocks[rows[row]], self.index.sessions[columns[column]]
            raise _dataset_error(
                f"the {variable} of {stock} is {values[row, column, bar]:g} on {session.day} at "
                f"{clock(self.index.times[bar])}; give "
                f"{'prices above zero' if is_price else 'no negative or infinite ones'}, and NaN "
                "where there is none"
            )
        return values


def store_of_frames(frames: Any, settings: IngestSettings, workers: int | None) -> str:
    """On threads, since the frames are in this process."""
    from fcapm_dask.engine.ingest.run import ingest

    address = memory.address_of(memory.url_for("frame", unique_name()))
    ingest(frames, address, settings, ComputeSettings(scheduler="threads", workers=workers))
    return address


def store_of_dataset(data: Any, settings: IngestSettings) -> str:
    """Loaded prices are copied, so that the results do not change when the user's array does."""
    for name, value in vars(settings).items():
        if name != "calendar" and value != getattr(type(settings), name):
            raise SettingError(f"{name} is for reading a frame; leave it out for a Dataset")
    grid, prices = _dataset_arrays(data, settings.calendar)
    address = memory.address_of(memory.url_for("Dataset", unique_name()))
    with writing(address, INGEST, create=True) as writer:
        if prices.is_lazy:
            address.prices = prices
        stored = {} if prices.is_lazy else _copy(prices, grid, writer)
        writer.commit("prices of a Dataset", grid=asdict(grid), **stored)
    return address


def _copy(prices: DatasetArrays, grid: Grid, writer: Writer) -> dict[str, Any]:
    index = prices.index
    segment = writer.new_segment(grid, index.stocks, index.sessions, index.variables)
    rows, columns = np.arange(len(index.stocks)), np.arange(len(index.sessions))
    for tile in segment.tiles():
        for variable in index.variables:
            values = prices.read(variable, rows[tile.stocks], columns[tile.days])
            segment.write(variable, tile, values)
            if variable == "price":
                writer.note_traded(segment, tile, has_any(values)[..., 0])
    return writer.seal([segment])


def _dataset_arrays(
    data: xr.Dataset | xr.DataArray, calendar: str | None
) -> tuple[Grid, DatasetArrays]:
    """No price is read, unless some days or times lie outside the sessions."""
    arrays = _arrays(data)
    stocks, days, times = (_labels_of(data, dim) for dim in _DIMS)
    name = calendar_name(calendar or str(data.attrs.get("calendar", DEFAULT_CALENDAR)))
    by_day = {session.day: session for session in sessions_between(name, min(days), max(days))}
    sessions = [by_day[day] for day in sorted(days) if day in by_day]
    if not sessions:
        raise _dataset_error(
            f"none of its days is a session of {name}; name its exchange with calendar="
        )
    if not (inside := _in_hours(sorted(times), sessions)):
        raise _outside(sorted(times), sessions, name)
    _refuse_bar_starts(times, sessions)
    if alignment := _hourly_alignment(inside, sessions):
        seconds, cut = HOURLY, sessions
    else:
        seconds, cut = _bars_of(inside, sessions, data.attrs.get("bar_seconds"))
    grid = replace(make_grid(name, seconds), alignment=alignment or FROM_OPEN)
    axis = grid.times(cut)
    _judge_other_times(arrays["price"], times, axis, sessions, name)
    _judge_other_days(arrays["price"], days, by_day, name)
    last_known = schedule(name, int(min(days)[:4]) - 1, int(max(days)[:4])).last_known
    if last_known and (later := [s.day for s in sessions if day_number(s.day) > last_known]):
        warnings.warn(past_the_end(name, last_known, listing(later, 3)), DataWarning, stacklevel=2)

    if "unapplied" in data.attrs:
        _warn(
            "its prices are by symbol and as they were seen, so this fit lacks the names and "
            "actions of their store; fit the store itself, with stocks=, start= and end="
        )
    rule = data.attrs.get("close_rule", data.attrs.get("close"))
    close = CONTINUOUS if rule == CONTINUOUS else AUCTION
    if [s.regular_hours[0][0] for s in cut] != [s.regular_hours[0][0] for s in sessions]:
        arrays.pop("open", None)  # a day that is cut to begin later does not begin at the open
    index = SegmentIndex(sorted(stocks), cut, axis, list(arrays))
    positions = map(_positions, (index.stocks, index.days, axis), (stocks, days, times))
    return replace(grid, close=close), DatasetArrays(index, arrays, *positions)


def _dataset_error(cause: str) -> DataError:
    return DataError(f"the Dataset: {cause}")


def _warn(text: str) -> None:
    warnings.warn(f"the Dataset: {text}.", DataWarning, stacklevel=7)


def _labels_of(data: Any, dim: str) -> list[Any]:
    """Symbols, ISO dates, or seconds from midnight, in the Dataset's order."""
    read, wanted = _READERS[dim]
    if dim not in data.coords:
        raise _dataset_error(f"{dim} has no labels; give it a coordinate of {wanted}")
    index = data[dim].variable.to_index()
    if not len(index):
        raise _dataset_error(f"it has no {dim}; check what you selected")
    labels = [None if pd.isna(label) is True else read(label) for label in index]
    if None in labels:
        raise _dataset_error(f"{shown(index[labels.index(None)])} labels a {dim}; give {wanted}")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        twice = shown(index[labels.index(label)])
        raise _dataset_error(
            f"the {dim} {twice} stands {count} times; keep one, as with drop_duplicates"
        )
    return labels


def _symbol(label: Any) -> str | None:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    is_whole = isinstance(label, numbers.Real) and float(label).is_integer()
    text = str(int(label)) if is_whole else label
    return (str(text).strip() or None) if isinstance(text, str) else None


def _day(label: Any) -> str | None:
    if isinstance(label, str) and _ISO_DAY.fullmatch(label):
        label = pd.to_datetime(label, errors="coerce")
    if label is pd.NaT or not isinstance(label, datetime.date | np.datetime64):
        return None
    moment = pd.Timestamp(label)
    return moment.date().isoformat() if moment == moment.normalize() else None


def _seconds(label: Any) -> int | None:
    if isinstance(label, datetime.time):
        label = label.isoformat()
    if isinstance(label, str) and (match := _CLOCK.fullmatch(label.strip())):
        return 3600 * int(match[1]) + 60 * int(match[2])
    if not isinstance(label, datetime.timedelta | np.timedelta64):
        return None
    seconds = pd.Timedelta(label).total_seconds()
    return None if seconds % 60 else int(seconds)


_READERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "stock": (_symbol, "symbols as text"),
    "day": (_day, "dates without a time of day"),
    "time": (_seconds, "the bars' ends in whole minutes, as timedeltas from midnight or '09:35'"),
}


def _in_hours(times: Sequence[int], sessions: Sequence[Session]) -> list[int]:
    spans = {span for s in sessions for span in (*s.hours, *s.regular_hours)}
    return [time for time in times if any(start < time <= end for start, end in spans)]


def _hourly_alignment(times: list[int], sessions: list[Session]) -> str | None:
    """If these are the times of whole days of hourly bars."""
    shapes = {session.regular_hours for session in sessions}
    for alignment in ALIGNMENTS:
        needed = {end for shape in shapes for end in bar_ends(shape, HOURLY, alignment)}
        if needed <= {*times} <= {*time_axis(sessions, HOURLY, alignment)}:
            return alignment
    return None


def _bars_of(
    times: list[int], sessions: list[Session], stated: object
) -> tuple[int, list[Session]]:
    """The bar's seconds, and the sessions cut to these sorted times, which lie within them.

    The times say more than the `stated` length, which a selection leaves as it was.
    """
    steps = Counter(later - earlier for earlier, later in pairwise(times))
    if not steps:
        raise _dataset_error(f"it has one time of day, {clock(times[0])}; a curve needs more")
    step = min(steps, key=lambda step: (-steps[step], step))
    shapes = {session.regular_hours for session in sessions}
    for seconds in (step, *(size for size in range(60, _LONGEST_BAR + 1, 60) if size == stated)):
        if seconds <= _LONGEST_BAR and all({*bar_ends(s, seconds)} <= {*times} for s in shapes):
            return seconds, sessions
    if step > _LONGEST_BAR and step != HOURLY:
        raise _dataset_error(
            f"its times are {step // 60} minutes apart; give bars of at most 30, or of 60"
        )

    cut = {shape: _cut(shape, times, step) for shape in shapes}
    ends = sorted({end for spans in cut.values() for end in bar_ends(spans, step)})
    if uneven := sorted(set(times) - set(ends)):
        raise _dataset_error(
            f"most of its times are {step // 60} minutes apart, but not "
            f"{listing([*map(clock, uneven)], 3)}; give bars of one length"
        )
    if lacking := sorted(set(ends) - set(times)):
        lacks = f"it lacks the bars ending {listing([*map(clock, lacking)], 4)}"
        if len(lacking) > _MOST_LACKING * len(ends):
            raise _dataset_error(
                f"{lacks}; add them, or name an exchange with a break by calendar="
            )
        _warn(f"{lacks}, which count as gaps")
    if any(shape != spans for shape, spans in cut.items()):
        _warn(f"its bars end from {clock(ends[0])} to {clock(ends[-1])}, which counts as the day")
    # A short session is left out of every fit, so it needs no bars of its own.
    return step, [
        replace(s, hours=cut[s.hours] if s.full_length else (), regular_hours=cut[s.regular_hours])
        for s in sessions
    ]


def _cut(spans: Spans, times: list[int], step: int) -> Spans:
    inside = ([time for time in times if start < time <= end] for start, end in spans)
    bounds = [(ends[0] - step, ends[-1]) for ends in inside if ends]
    closes = {end for _, end in spans}  # only there may the last bar be shorter
    return tuple((a, b if b in closes else b - (b - a) % step) for a, b in bounds)


def _arrays(data: xr.Dataset | xr.DataArray) -> dict[str, xr.Variable]:
    if isinstance(data, xr.DataArray):
        if data.name in _NO_PRICES:
            raise _dataset_error(f"this array is {data.name}; give the prices")
        arrays = {"price": data.variable}
    elif "price" not in data:
        has = listing([*map(str, data.data_vars)], 4) or "no variable"
        raise _dataset_error(
            f"it has {has}, but no price; give prices under that name, as open_cube does"
        )
    else:
        arrays = {name: data[name].variable for name in CUBE if name in data}
    if "open" in arrays and "time" in arrays["open"].dims:  # each bar's, of which the first counts
        times = _labels_of(data, "time")
        arrays["open"] = arrays["open"].isel(time=times.index(min(times)))
    for name, array in arrays.items():
        if sorted(map(str, array.dims)) != sorted(dims := CUBE[name].dims):
            has = ", ".join(map(str, array.dims))
            raise _dataset_error(f"{name} has the dimensions ({has}); it needs ({', '.join(dims)})")
        if array.dtype.kind not in "fiu":
            raise _dataset_error(f"{name} holds values of type {array.dtype}; give numbers")
    return {name: array.transpose(*CUBE[name].dims) for name, array in arrays.items()}


def _refuse_bar_starts(times: list[int], sessions: list[Session]) -> None:
    hours = {session.regular_hours for session in sessions}
    first, last = min(times), max(times)
    if any(first == spans[0][0] and last < spans[-1][1] for spans in hours) and len(hours) == 1:
        raise _dataset_error(
            f"its times begin at the opening, {clock(first)}, and stop before the close, like "
            "bars' starts; label each bar by its end, or leave out the opening"
        )


def _outside(times: list[int], sessions: list[Session], calendar: str) -> Exception:
    hours = " and ".join(f"{clock(a)} to {clock(b)}" for a, b in sessions[-1].regular_hours)
    return _dataset_error(
        f"no bar of {calendar} ({hours}) ends at {listing([*map(clock, times)], 3)}; select the "
        "session's bars, in the exchange's time, or name the exchange with calendar="
    )


def _judge_other_times(
    price: xr.Variable, times: list[int], axis: list[int], sessions: list[Session], calendar: str
) -> None:
    """A selection of days keeps the times of all days, so only times with prices matter."""
    others = sorted(set(times) - set(axis))
    counts = _counts(price.isel(time=_positions(others, times)), "time")
    priced = [time for time, count in zip(others, counts, strict=True) if count]
    openings = {start for session in sessions for start, _ in session.regular_hours}
    if outside := [time for time in priced if time not in openings]:
        raise _outside(outside, sessions, calendar)
    if priced:
        when = listing([*map(clock, priced)])
        _warn(f"left out {counts.sum():,} prices at the opening ({when}), which ends no bar")


def _judge_other_days(
    price: xr.Variable, days: list[str], sessions: Mapping[str, Session], calendar: str
) -> None:
    others = sorted(day for day in days if day not in sessions)
    counts = _counts(price.isel(day=_positions(others, days)), "day")
    if priced := [day for day, count in zip(others, counts, strict=True) if count]:
        _warn(
            f"left out {counts.sum():,} prices on days without a session of {calendar} "
            f"({listing(priced, len(priced))}); if it is another exchange, name it with calendar="
        )


def _counts(price: xr.Variable, dim: str) -> np.ndarray:
    total, days = np.zeros(price.sizes[dim], int), np.arange(price.sizes["day"])
    across = tuple(axis for axis, name in enumerate(_DIMS) if name != dim)
    for first in range(0, price.sizes["stock"] if price.size else 0, CHUNK_STOCKS):
        rows = np.arange(price.sizes["stock"])[first : first + CHUNK_STOCKS]
        total += (~np.isnan(_values(price, rows, days))).sum(axis=across)
    return total


def _positions(wanted: Any, labels: list[Any]) -> np.ndarray:
    positions = {label: position for position, label in enumerate(labels)}
    return np.array([positions.get(label, -1) for label in wanted], int)


def _values(array: xr.Variable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Asked for in the array's own order, in which dask takes the least from each chunk."""
    rows, row_order = np.unique(rows, return_inverse=True)
    columns, order = np.unique(columns, return_inverse=True)
    part = array.isel(stock=_as_slice(rows), day=_as_slice(columns))
    values = _computed(part.data) if part.chunks else part.values
    return np.asarray(values)[np.ix_(row_order, order)]


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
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

"""An ingest's days beside the stored ones: the last closes, and the times when a symbol was absent.

Both give pairs, as `ticks/checks/securities.py` describes them.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.errors import DataWarning
from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged
from fcapm_dask.ticks.calendars import day_number, day_text
from fcapm_dask.ticks.checks.securities import ABSENCE, LONG_ABSENCE

PAIR = "symbol", "day_before", "day", "close_before", "close", "file_before", "file"
_DAY = {"symbol": pl.String, "day": pl.Int32}
_SEEN = _DAY | {"close": pl.Float32, "bars": pl.Int16, "file": pl.Int32}
_STOCKS_AT_ONCE = 512
_STEADY = 0.75  # the share of the sessions before its absence on which a liquid stock had prices


def after_stored_closes(days: pl.DataFrame, cube: Cube, previous: Integers) -> pl.DataFrame:
    """Each stock's first new day beside its close on the `previous` stored day, if there is one."""
    firsts = _seen(days.sort("day").unique("symbol", keep="first", maintain_order=True))
    day = pl.DataFrame({"day": previous}, {"day": pl.Int32})
    wanted = firsts.select("symbol").join(day, how="cross")
    before = _stored(cube, wanted).rename(lambda name: f"{name}_before")
    pairs = firsts.join(before, left_on="symbol", right_on="symbol_before").sort("symbol")
    return pairs.filter(pl.col("day") - pl.col("day_before") < LONG_ABSENCE).select(PAIR)


def absences(
    days: pl.DataFrame,
    pairs: pl.DataFrame,
    cube: Cube | None,
    stored: Integers,
    sessions: Integers,
    width: int,
) -> pl.DataFrame:
    """The long gaps in a symbol's days, stored and new together, that begin or end on a new day.

    `pairs` are those known so far, `sessions` all stored and new days, and `width` a day's bars.
    """
    suspects = set(_long(pairs, sessions)["symbol"])
    if cube and len(stored):
        present = pairs.filter(pl.col("file_before") < 0)["symbol"]
        suspects |= _open_ended(days, cube, sessions, set(present))
    new = _seen(days.filter(pl.col("symbol").is_in(sorted(suspects))))
    new = new.unique(["symbol", "day"], keep="last")
    gaps = pl.concat(_gaps(part, sessions) for part in _with_stored_days(new, cube, stored))
    for suffix in ("_before", ""):
        ends = gaps.select("symbol", day="day" + suffix).join(new, list(_DAY), "anti")
        seen = pl.concat([new, _stored(cube, ends)]) if cube else new
        seen = seen.rename({name: name + suffix for name in _SEEN if name != "symbol"})
        gaps = gaps.join(seen, ["symbol", "day" + suffix])
    liquid = pl.col("steady") | (pl.col("bars") >= width / 2)
    return gaps.select(*PAIR, "missed", liquid=liquid)


def _seen(days: pl.DataFrame) -> pl.DataFrame:
    return days.select(pl.col(name).cast(kind) for name, kind in _SEEN.items())


def _long(pairs: pl.DataFrame, sessions: Integers) -> pl.DataFrame:
    gap = pl.col("day") - pl.col("day_before")
    pairs = pairs.filter(gap > ABSENCE)
    before, after = (sessions.searchsorted(pairs[name]) for name in ("day_before", "day"))
    pairs = pairs.with_columns(missed=after - before - 1)
    return pairs.filter((pl.col("missed") >= ABSENCE) | (gap >= LONG_ABSENCE))


def _open_ended(days: pl.DataFrame, cube: Cube, sessions: Integers, present: set[str]) -> set[str]:
    """The stored symbols that may be absent before their first new day, or after their last.

    The segments' lists of stocks rule out most, so that a nightly ingest has little to read.
    """
    spans = days.group_by("symbol").agg(first=pl.col("day").min(), last=pl.col("day").max())
    spans = spans.cast({"symbol": pl.String}).filter(pl.col("symbol").is_in(cube.stocks))
    late = sessions[max(int(sessions.searchsorted(day_number(cube.days[-1]))) - ABSENCE, 0)]
    suspects = set(spans.filter(pl.col("last") < late)["symbol"])
    for (first,), group in spans.group_by("first"):
        if (since := int(sessions.searchsorted(first)) - ABSENCE) > 0:
            start, stop = day_text(sessions[since]), day_text(first)
            recent = (i for i in cube.indexes.values() if start <= i.days[0] <= i.days[-1] < stop)
            suspects |= set(group["symbol"]).difference(present, *(i.stocks for i in recent))
    return suspects


def _with_stored_days(
    new: pl.DataFrame, cube: Cube | None, stored: Integers
) -> Iterator[pl.DataFrame]:
    """A few symbols at a time, all their days, and whether each is `new`."""
    new = new.select(*_DAY, new=True)
    rows = {symbol: row for row, symbol in enumerate(cube.stocks)} if cube else {}
    symbols = new["symbol"].unique().sort()
    symbols = symbols.filter(symbols.is_in(list(rows)))
    yield new.filter(~pl.col("symbol").is_in(symbols.to_list()))
    for start in range(0, len(symbols), _STOCKS_AT_ONCE):
        assert cube
        group = symbols[start : start + _STOCKS_AT_ONCE]
        if (traded := _unless_damaged(cube.traded, [rows[s] for s in group])) is not None:
            stock, day = np.nonzero(traded)
            old = pl.DataFrame({"symbol": group.gather(stock), "day": stored[day]}, _DAY)
            added = new.filter(pl.col("symbol").is_in(group.to_list()))
            yield pl.concat([added, old.join(added, list(_DAY), "anti").with_columns(new=False)])


def _gaps(days: pl.DataFrame, sessions: Integers) -> pl.DataFrame:
    """A stock is `steady` if it seldom lacked a day before the gap, or since it began."""
    days = days.sort("symbol", "day")
    place = sessions.searchsorted(days["day"])
    keys = days["symbol"].rle_id().to_numpy().astype(int) * (len(sessions) + ABSENCE) + place
    traded = np.arange(1, len(keys) + 1) - keys.searchsorted(keys - ABSENCE, "right")
    days = days.with_columns(place=place, traded=traded)
    listed = (pl.col("place") - pl.col("place").min().over("symbol") + 1).clip(4, ABSENCE)
    pairs = days.select(
        *_DAY,
        day_before=pl.col("day").shift(),
        steady=(pl.col("traded") >= _STEADY * listed).shift(),
    ).filter((days["symbol"] == days["symbol"].shift()) & (days["new"] | days["new"].shift()))
    return _long(pairs, sessions)


def _stored(cube: Cube, wanted: pl.DataFrame) -> pl.DataFrame:
    """What the store has of these symbols and days."""
    parts = [pl.DataFrame(schema=_SEEN)]
    for (day,), group in wanted.group_by("day"):
        axes = group["symbol"].to_list(), [day_text(day)], cube.times
        if (prices := _unless_damaged(cube.read_at, "price", *axes)) is not None:
            close, bars = first_and_last(prices[:, 0])[1], (~np.isnan(prices[:, 0])).sum(axis=1)
            priced = group.with_columns(close=close, bars=bars, file=-1).filter(bars > 0)
            parts.append(_seen(priced))
    return pl.concat(parts)


def _unless_damaged(read: Callable[..., np.ndarray], *arguments: object) -> np.ndarray | None:
    try:
        return read(*arguments)
    except Damaged as error:  # a warning is all that these values could give
        warnings.warn(str(error), DataWarning, stacklevel=1)
        return None

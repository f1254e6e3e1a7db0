"""Rows to bars, in memory that does not grow with the file; quotes to mids and spreads.

A bar is named by its end, and a trade exactly at that end belongs to it. Its price is the trade
with the latest stamp in any file of the ingest. Among equal stamps the later row or file wins, or
the upper row in a file that runs backwards. A vendor's bar counts as one trade at its end. Volume
is the sum of the sizes, of which an empty or negative one is unknown.

On a day with quotes and no trades, or with `--price mid`, prices are the mids. A stock's day never
mixes the two, and without that flag quotes do not replace stored trades. One-sided quotes leave the
other side as it was, and TAQ's quotes of single exchanges are combined into the best bid and offer.
If one ingest has trades and quotes, `spread` is each bar's mean of 2 |trade − mid| / mid.
"""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.ticks.checks.price_levels import unadjusted_firsts
from fcapm_dask.ticks.opens import MID, Openings, no_opens, open_records, rank_of
from fcapm_dask.ticks.placing import CELL, DAY_STATS, Placed, Records, StockDayBars, cell_of
from fcapm_dask.ticks.stamps.clock import HALF_HOUR, MINUTE
from fcapm_dask.ticks.timetable import Timetable

MAX_CELLS = 12_000_000  # in memory at once; a year of 500 stocks fits
SPILL_CELLS = 1_000_000
SUMS, TOTALS = "sums", "totals"  # what a volume column holds: each row's own, or the day's so far
_CLASH = 0.005  # between two prices of one bar
# What is kept for each stock and day, and its value before any row.
_RUNNING_STATS = {
    "rows": 0,
    "clashes": 0,
    "revisited": False,
    "low": np.inf,
    "high": 0.0,
    "mean": 0.0,
    "first": np.iinfo(np.int64).max,
}


class BarTable:
    """The last value and the volume in each bar, with a row for each stock and day seen."""

    def __init__(
        self,
        timetable: Timetable,
        step: int,
        volumes: str | None,
        openings: Callable[[Placed], Openings],
    ) -> None:
        self._width, self._bar, self._step = timetable.width, timetable.bar, step
        # Each of a vendor's bars has a slot, in which a repeat replaces it. Ticks just add up.
        self._slots = -(-self._bar // step) if step else 1
        self._volumes, self._openings = volumes, openings
        self._cell = cell_of(timetable.grid.bar_seconds)
        self._most_rows = max(MAX_CELLS * 3 // (self._width * (2 + self._slots)), 1)
        self._clear()

    def _clear(self) -> None:
        self._used = 0
        self._day_column = np.full(1 << 16, -1)
        self._days = np.zeros(0, np.int64)
        self._row_at = np.full((0, 0), -1, np.int32)  # by stock and column
        self._stamp, self._value = np.zeros(0, np.int64), np.zeros(0)
        self._volume, self._slot_price = np.zeros(0), np.zeros(0, np.float32)
        self._unsized = np.zeros(0, bool)  # cells with a row whose volume is unknown
        self._running = {name: np.full(0, start) for name, start in _RUNNING_STATS.items()}
        self._opens = no_opens(0)
        self._auction_bars: dict[tuple[int, int], float] = {}  # volume, by cell and delay

    def add(self, placed: Placed, steps_back: Integers) -> Iterator[tuple[StockDayBars, Records]]:
        """Take in rows, and give out what has to make room for them.

        `steps_back` are the rows that are stamped earlier than the one above.
        """
        if not len(placed.day):
            return
        if (rows := self._rows(placed)) is None:
            if self._used:
                yield from self.drain()
                yield from self.add(placed, steps_back)
            else:
                half = len(placed.day) // 2
                yield from self.add(placed.where(slice(half)), steps_back[steps_back < half])
                later = steps_back[steps_back >= half] - half
                yield from self.add(placed.where(slice(half, None)), later)
            return
        cells, stamps = rows * self._width + placed.bar, placed.rows.stamps
        prices = placed.rows.values["price"]
        self._update_day_stats(rows, stamps, prices, steps_back)
        self._update_opens(rows, self._openings(placed))
        np.maximum.at(self._stamp, cells, stamps)
        latest = np.flatnonzero(self._stamp.take(cells) == stamps)
        self._value[cells.take(latest)] = prices.take(latest)  # the last wins
        volume = placed.rows.values["volume"] if self._volumes else np.zeros(len(cells))
        if (unknown := np.isnan(volume)).any():
            volume = np.where(unknown, 0, volume)
            self._unsized[cells[unknown]] = True
        if self._step:
            self._fill_slots(cells, placed.since_open, prices, volume)
        elif self._volumes:
            (np.maximum if self._volumes == TOTALS else np.add).at(self._volume, cells, volume)

    def _update_day_stats(
        self, rows: Integers, stamps: Integers, prices: Floats, steps_back: Integers
    ) -> None:
        running = self._running
        if len(steps_back):
            first_seen = np.where(running["rows"] > 0, -1, len(rows))
            np.minimum.at(first_seen, rows, np.arange(len(rows)))
            running["revisited"][rows[steps_back[first_seen[rows[steps_back]] < steps_back]]] = True
        running["rows"] += np.bincount(rows, minlength=len(running["rows"]))
        np.minimum.at(running["low"], rows, prices)
        np.maximum.at(running["high"], rows, prices)
        np.add.at(running["mean"], rows, prices)
        np.minimum.at(running["first"], rows, stamps)

    def _update_opens(self, rows: Integers, openings: Openings) -> None:
        """Of equal stamps the first trade counts, but a repeated bar replaces the one before."""
        rows, are_bars = rows[openings.rows], bool(self._step)
        firsts = openings.firsts(rows, are_bars)
        wins = np.less_equal if are_bars else np.less
        firsts = firsts[wins(openings.opens["rank"][firsts], self._opens["rank"][rows[firsts]])]
        self._opens[rows[firsts]] = openings.opens[firsts]

    def _fill_slots(
        self, cells: Integers, since_open: Integers, prices: Floats, volume: Floats
    ) -> None:
        if since_open.min() < 0:
            extra = since_open < 0
            keys = zip(cells[extra].tolist(), since_open[extra].tolist(), strict=True)
            self._auction_bars.update(zip(keys, volume[extra].tolist(), strict=True))
            cells, since_open = cells[~extra], since_open[~extra]
            prices, volume = prices[~extra], volume[~extra]
        slots = cells
        if self._slots > 1:
            slots = cells * self._slots + since_open % self._bar // self._step
        before, current = self._slot_price.take(slots), prices.astype(np.float32)
        self._slot_price[slots] = current
        for other in (before, self._slot_price.take(slots)):
            rows = np.flatnonzero((other != current) & (other > 0))
            rows = rows[np.abs(other[rows] / current[rows] - 1) > _CLASH]
            np.add.at(self._running["clashes"], cells[rows] // self._width, 1)
        if self._volumes:
            self._volume[slots] = volume

    def _rows(self, placed: Placed) -> Integers | None:
        """The table's row for each of these, or None if there is no room."""
        stocks, columns = placed.rows.stocks, self._day_column.take(placed.day)
        if columns.min() < 0:
            days = np.flatnonzero(np.bincount(placed.day[columns < 0]))
            self._day_column[days] = len(self._days) + np.arange(len(days))
            self._days = np.r_[self._days, days]
            columns = self._day_column.take(placed.day)
        shape = np.array(self._row_at.shape)
        if (short := np.maximum([stocks.max() + 1, len(self._days)] - shape, 0)).any():
            more = np.where(short, np.maximum(short, shape // 2), 0)
            self._row_at = np.pad(self._row_at, [(0, count) for count in more], constant_values=-1)
        places, row_at = stocks * self._row_at.shape[1] + columns, self._row_at.ravel()
        if (rows := row_at.take(places)).min() < 0:
            wanted = np.zeros(len(row_at), bool)
            wanted[places] = True
            new = np.flatnonzero(wanted & (row_at < 0))
            if self._used + len(new) > self._most_rows:
                return None
            row_at[new] = self._used + np.arange(len(new))
            self._used += len(new)
            self._make_room()
            rows = row_at.take(places)
        return rows.astype(np.int64)

    def _make_room(self) -> None:
        for name, old in self._running.items():
            self._running[name] = np.r_[old, np.full(self._used - len(old), _RUNNING_STATS[name])]
        self._opens = np.concatenate([self._opens, no_opens(self._used - len(self._opens))])
        if self._used * self._width <= len(self._stamp):
            return
        # Zeros cost nothing until they are touched, so a table that grows goes to its full size.
        cells = (self._most_rows if len(self._stamp) else self._used) * self._width
        sizes = {"_stamp": cells, "_value": cells, "_unsized": cells}
        sizes["_volume"] = cells * self._slots if self._volumes else 0
        sizes["_slot_price"] = cells * self._slots if self._step else 0
        for name, size in sizes.items():
            old = getattr(self, name)
            setattr(self, name, new := np.zeros(size, old.dtype))
            new[: len(old)] = old

    def drain(self) -> Iterator[tuple[StockDayBars, Records]]:
        """Give out every bar, with the DAY_STATS of each run, and start afresh."""
        stocks, columns = np.nonzero(self._row_at >= 0)
        order = np.lexsort((self._days[columns], stocks))
        stocks, columns = stocks[order], columns[order]
        step = max(SPILL_CELLS // (self._width * self._slots), 1)
        for first in range(0, len(stocks), step):
            part = slice(first, first + step)
            rows = self._row_at[stocks[part], columns[part]].astype(np.int64)
            counts, records, distinct = self._records(rows)
            opens = self._opens[rows]
            runs = StockDayBars(stocks[part], self._days[columns[part]], counts, records, opens)
            yield runs, self._day_stats(rows, runs, distinct)
        self._clear()

    def _records(self, rows: Integers) -> tuple[Integers, Records, Integers | None]:
        """How many bars each row has, the bars, and how many of a vendor's lie in each."""
        filled = self._stamp.reshape(-1, self._width)[rows] > 0
        counts = np.count_nonzero(filled, axis=1)
        cells = np.flatnonzero(filled)
        bars = cells - np.repeat(np.arange(len(rows)) * self._width, counts)
        cells = np.repeat(rows * self._width, counts) + bars
        records = np.zeros(len(cells), self._cell)
        records["stamp"], records["value"] = self._stamp.take(cells), self._value.take(cells)
        records["bar"], records["volume"] = bars, np.nan
        combine = np.maximum if self._volumes == TOTALS else np.add
        if self._volumes:
            records["volume"] = _across(combine, self._volume, self._slots, cells)
            if (unsized := self._unsized.take(cells)).any():
                records["volume"][unsized & (records["volume"] == 0)] = np.nan
        if not self._step:
            return counts, records, None
        starts = np.arange(self._slots) * self._step
        ends = np.minimum(starts + self._step, self._bar)
        bits = ((1 << -(-ends // MINUTE)) - (1 << starts // MINUTE)).astype(self._cell["minutes"])
        seen = self._slot_price.reshape(-1, self._slots).take(cells, 0) > 0
        records["minutes"] = np.bitwise_or.reduce(seen * bits, axis=1)
        distinct = seen.sum(axis=1)
        if self._auction_bars:
            wanted = np.array([cell for cell, _ in self._auction_bars])
            order = np.argsort(cells)
            at = order[np.searchsorted(cells, wanted, sorter=order).clip(max=len(cells) - 1)]
            here = cells[at] == wanted
            volumes = np.fromiter(self._auction_bars.values(), float)
            sized = at[here & (volumes > 0)]
            records["volume"][sized] = np.nan_to_num(records["volume"][sized])
            combine.at(records["volume"], at[here], volumes[here])
            records["minutes"][at[here]] |= bits.dtype.type(1 << (8 * bits.itemsize - 1))
            np.add.at(distinct, at[here], 1)
        return counts, records, distinct

    def _day_stats(self, rows: Integers, runs: StockDayBars, distinct: Integers | None) -> Records:
        stats, records, firsts = np.zeros(len(rows), DAY_STATS), runs.records, runs.firsts
        with np.errstate(over="ignore"):
            for name, values in self._running.items():
                stats[name] = values[rows]
        stats["mean"] /= stats["rows"]
        stats["stock"], stats["day"], stats["bars"] = runs.stocks, runs.days, runs.counts
        lasts = records[firsts + runs.counts - 1]
        stats["close"], stats["last"] = lasts["value"], lasts["stamp"]
        stats["unadjusted"] = unadjusted_firsts(runs)
        stats["traded"] = np.logical_or.reduceat(records["volume"] > 0, firsts)
        bits = np.uint64(1) << (np.arange(self._width) * self._bar // HALF_HOUR).astype("u8")
        stats["half_hours"] = np.bitwise_or.reduceat(bits.take(records["bar"]), firsts)
        if distinct is not None:
            stats["repeats"] = stats["rows"] - np.add.reduceat(distinct, firsts)
        return stats


def opens_alone(placed: Placed, openings: Openings, are_bars: bool) -> StockDayBars:
    """Runs without a bar, for quotes that must wait for the other files to become mids."""
    firsts = openings.firsts(placed.keys()[openings.rows], are_bars)
    rows, opens = openings.rows[firsts], openings.opens[firsts]
    no_bars = np.zeros(len(rows), np.int64), np.zeros(0, CELL)
    return StockDayBars(placed.rows.stocks[rows], placed.day[rows], *no_bars, opens)


def _across(combine: np.ufunc, by_slot: NDArray, slots: int, cells: Integers) -> NDArray:
    if slots == 1:
        return by_slot.take(cells)
    return combine.reduce(by_slot.reshape(-1, slots).take(cells, 0), axis=1)


def standing_mids(quotes: pl.DataFrame) -> pl.DataFrame:
    """The mid after each quote, null while a side is lacking or the market is crossed.

    Quotes come in order of stock and time. Venue 0 is the whole market's, where a row may give
    one side and leave the other standing. Any other venue's row replaces both of its sides, and
    the best over all venues counts, except a side that a later quote has crossed: that is stale.
    """
    stocks, venues = quotes["stock"].to_numpy(), quotes["venue"].to_numpy()
    rows = np.arange(len(stocks))
    first_of_stock = np.searchsorted(stocks, stocks)

    def last_row(where: Mask) -> Integers:
        return np.maximum.accumulate(np.where(where, rows, -1))

    def highest(side: Floats, opposite: Floats) -> Floats:
        best = np.full(len(side), np.nan)
        for venue in np.flatnonzero(np.bincount(venues)):
            latest = last_row((venues == venue) & (~np.isnan(side) if venue == 0 else True))
            standing = latest >= first_of_stock
            if venue:
                standing &= last_row(opposite < side[latest]) < latest
            best = np.fmax(best, np.where(standing, side[latest], np.nan))
        return best

    bids, asks = quotes["bid"].to_numpy(), quotes["ask"].to_numpy()
    bid, ask = highest(bids, asks), -highest(-asks, -bids)
    mids = pl.Series(np.where(bid <= ask, (bid + ask) / 2, np.nan), nan_to_null=True)
    return quotes.select("stock", "stamp", "bar", mid=mids)


def last_mids(mids: pl.DataFrame) -> pl.DataFrame:
    by_bar = mids.drop_nulls("mid").group_by("stock", "bar", maintain_order=True)
    return by_bar.agg(value=pl.col("mid").last(), stamp=pl.col("stamp").last())


def first_mids(mids: pl.DataFrame, stocks: Integers, day: int) -> Records:
    """The opens of these sorted stocks."""
    firsts = mids.filter(pl.col("bar") == 0).drop_nulls("mid").unique("stock", keep="first")
    firsts = firsts.filter(pl.col("stock").is_in(stocks.tolist()))
    opens = no_opens(len(stocks))
    ranks = MID + rank_of(firsts["stamp"].to_numpy(), day)
    opens[np.searchsorted(stocks, firsts["stock"])] = open_records(firsts["mid"].to_numpy(), ranks)
    return opens


def mean_spreads(trades: pl.DataFrame, mids: pl.DataFrame) -> pl.DataFrame:
    """Each trade is set against the last quote at or before it."""
    spread = 2 * (pl.col("price") - pl.col("mid")).abs() / pl.col("mid")
    return (
        trades.join_asof(mids.drop("bar"), on="stamp", by="stock", check_sortedness=False)
        .drop_nulls("mid")
        .group_by("stock", "bar", maintain_order=True)
        .agg(value=spread.mean())
    )

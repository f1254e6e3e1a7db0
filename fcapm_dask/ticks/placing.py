"""The bar to which each row belongs, closing auctions included, and bars by stock and day.

The closing auction gives the last bar's price and adds to its volume, unless `--close continuous`.
So does the auction before lunch in Tokyo and mainland China. It is known by the vendor's mark, or
else it is the largest trade in the window after the close that `exchanges.toml` gives. New York,
India and hours that are typed by hand have no such window. Stores of format 1 use no auction.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fcapm_dask import schedule
from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.ticks.layouts.conditions import AUCTION
from fcapm_dask.ticks.rows import PriceRows
from fcapm_dask.ticks.stamps.clock import HOUR, MINUTE, SECOND, Stamping, Stamps
from fcapm_dask.ticks.timetable import Timetable

# Reasons for dropping a row. Stores keep them as keys, so each is its own code.
OUTSIDE_HOURS = "outside the session's hours"
NO_SESSION = "on a day without a session"
BEYOND_CALENDAR = "outside the years that the calendar has sessions for"
NOT_IN_SESSION = (OUTSIDE_HOURS, NO_SESSION, BEYOND_CALENDAR)
OFF_THE_HOURS = "between the store's hourly bars"
_RANKS = SECOND // 4

Records = NDArray[np.void]

# One bar of one stock. `minutes` has a bit for each minute that a vendor's bars covered, so that
# overlapping files do not double the volume; it is 0 for ticks. Its top bit is an auction's.
_FIELDS = [("stamp", "i8"), ("value", "f8"), ("volume", "f8"), ("minutes", "u4"), ("bar", "u4")]
CELL = np.dtype(_FIELDS)
_HOURLY_CELL = np.dtype([(name, "u8" if name == "minutes" else kind) for name, kind in _FIELDS])

# What the checks need to know of one stock's day.
DAY_STATS = np.dtype(
    [
        ("stock", "i4"),
        ("day", "i4"),
        ("rows", "i4"),
        ("repeats", "i4"),  # of a vendor's bars
        ("clashes", "i4"),  # repeats with another price
        ("bars", "i2"),
        ("traded", "?"),  # it has volume
        ("revisited", "?"),  # the file comes back to it after later stamps
        ("low", "f4"),
        ("high", "f4"),
        ("mean", "f4"),
        ("close", "f4"),
        ("unadjusted", "f4"),  # the first price, if it seems to be from before a split; else 0
        ("first", "i8"),  # stamps
        ("last", "i8"),
        ("half_hours", "u8"),  # a bit for each that has a bar, counted over the day's bars
    ]
)


@dataclass
class Placed:
    """Rows within a session. A vendor's bar has the stamp of its end.

    An auction's rows are stamped within the second after the close, the one that counts last.
    """

    rows: PriceRows
    day: Integers
    bar: Integers  # counted from the day's first
    since_open: Integers  # nanoseconds into the span, less one; for an auction, -1 less its delay

    def where(self, keep: Mask | slice) -> "Placed":
        if not isinstance(keep, slice) and keep.all():
            return self
        return Placed(self.rows.where(keep), self.day[keep], self.bar[keep], self.since_open[keep])

    def keys(self) -> Integers:
        return day_keys(self.rows.stocks, self.day)


@dataclass(frozen=True)
class StockDayBars:
    """Records in runs. A run is all that one stock has on one day: `counts` records in a row."""

    stocks: Integers
    days: Integers
    counts: Integers
    records: Records
    opens: Records | None = None  # of each run; see opens.py

    @property
    def firsts(self) -> Integers:
        return self.counts.cumsum() - self.counts

    def where(self, keep: Mask) -> "StockDayBars":
        if keep.all():
            return self
        records = self.records.compress(np.repeat(keep, self.counts))
        opens = None if self.opens is None else self.opens[keep]
        return StockDayBars(self.stocks[keep], self.days[keep], self.counts[keep], records, opens)


def cell_of(bar_seconds: int) -> np.dtype:
    return _HOURLY_CELL if bar_seconds == schedule.HOURLY else CELL


def day_keys(stocks: Integers, days: Integers) -> Integers:
    """One number for a stock and day."""
    return stocks.astype(np.int64) << 16 | days


def place(
    rows: PriceRows, timetable: Timetable, stamping: Stamping
) -> tuple[Placed, dict[str, PriceRows]]:
    """The rows that lie within a session, and the others by reason."""
    if stamping.step != HOUR:
        return _place(rows, timetable, stamping)
    rows, astray = _on_the_hours(rows, timetable, stamping)
    placed, left_out = _place(rows.where(~astray), timetable, stamping)
    return placed, left_out | ({OFF_THE_HOURS: rows.where(astray)} if astray.any() else {})


def _on_the_hours(
    rows: PriceRows, timetable: Timetable, stamping: Stamping
) -> tuple[PriceRows, Mask]:
    """Hourly bars with the stamps of their part in a session, and those that straddle two bars."""
    stamps, alignment = -(-rows.stamps // SECOND) * SECOND, timetable.grid.alignment
    span = timetable.span_of(stamps, stamping.stamp)
    opens, origins = timetable.start[span], timetable.origins(alignment, span)
    astray = timetable.is_inside(stamps, span) & ((stamps - origins) % HOUR > 0)
    if stamping.overhangs and stamping.stamp == "start":
        stamps = np.where(stamps == origins, opens, stamps)
    elif stamping.overhangs:
        before = (span - 1).clip(0)
        overhangs = (stamps == timetable.whole_ends(alignment, before)) & (stamps <= opens)
        stamps = np.where(overhangs, timetable.end[before], stamps)
    return PriceRows(stamps, rows.stocks, rows.values), astray


def _place(
    rows: PriceRows, timetable: Timetable, stamping: Stamping
) -> tuple[Placed, dict[str, PriceRows]]:
    span = timetable.span_of(rows.stamps, stamping.stamp)
    since_open = rows.stamps - timetable.start[span]
    inside = since_open > 0 if stamping.stamp == "end" else since_open >= 0
    if inside.all() and AUCTION not in rows.values:
        return _within(rows, span, since_open, timetable, stamping), {}
    closing, ended = _closing_rows(rows, span, inside, timetable, stamping)
    opening = (since_open == 0) & ~inside & stamping.opening_bar
    opening &= ~np.isnan(rows.values.get("price", np.nan))
    keep = inside | opening
    keep[closing], opening[closing] = True, False
    left_out = _by_reason(rows.where(~keep), span[~keep], timetable)
    placed = _within(rows.where(keep), span[keep], since_open[keep], timetable, stamping)
    placed.since_open[opening[keep]] = -1
    if len(closing):
        at, ends = np.searchsorted(np.flatnonzero(keep), closing), timetable.end[ended]
        delays, stamps = rows.stamps[closing] - ends, placed.rows.stamps.copy()
        stamps[at] = ends + 1 + _ranks(rows, closing, delays, timetable.auction_windows(ended)[0])
        placed.rows = PriceRows(stamps, placed.rows.stocks, placed.rows.values)
        placed.day[at] = timetable.day[ended]
        placed.bar[at] = timetable.bars_of(ended, ends - timetable.start[ended] - 1)
        placed.since_open[at] = -2 - delays.clip(0)
    return placed, left_out


def _within(
    rows: PriceRows, span: Integers, since_open: Integers, timetable: Timetable, stamping: Stamping
) -> Placed:
    if stamping.stamp == "start":
        ends = np.minimum(rows.stamps + stamping.step, timetable.end[span])
        if stamping.step == HOUR:  # the first may be short too
            past = (rows.stamps - timetable.origins(timetable.grid.alignment, span)) % HOUR
            ends = np.minimum(ends, rows.stamps + HOUR - past)
        since_open = since_open + ends - rows.stamps
        rows = PriceRows(ends, rows.stocks, rows.values)
    since_open -= since_open > 0
    return Placed(rows, timetable.day[span], timetable.bars_of(span, since_open), since_open)


def _closing_rows(
    rows: PriceRows, span: Integers, inside: Mask, timetable: Timetable, stamping: Stamping
) -> tuple[Integers, Integers]:
    """The trades of closing auctions, and the span that each ends."""
    if timetable.grid.close != schedule.AUCTION or "price" not in rows.values:
        return span[:0], span[:0]
    marks = rows.values.get(AUCTION, np.zeros(len(span))) > 0
    at = np.flatnonzero((~inside & (span > 0) | marks) & ~np.isnan(rows.values["price"]))
    ended = span[at] - ~inside[at]
    delays, (first, last) = rows.stamps[at] - timetable.end[ended], timetable.auction_windows(ended)
    # A bar counts if any of its time lies in the window.
    since = delays - (stamping.step if stamping.stamp == "end" else 0)
    until = delays + (stamping.step - 1 if stamping.stamp == "start" else 0)
    in_window = ~inside[at] & (until >= first) & (since <= last) & (last >= first)
    is_closing = in_window | (marks[at] & (delays > -MINUTE) & (delays <= HOUR))
    return at[is_closing], ended[is_closing]


def _ranks(rows: PriceRows, closing: Integers, delays: Stamps, window_starts: Stamps) -> Integers:
    """Late reports share an auction's window, so a mark counts first and then the larger trade.

    Without volume, a call after the close ends with its first print; one at it, with the last.
    """
    if "volume" in rows.values:
        share = np.log1p(np.nan_to_num(rows.values["volume"][closing])) / 50
    else:
        share = np.where(window_starts > 0, 1 - delays / HOUR, delays / HOUR)
    marks = rows.values[AUCTION][closing] if AUCTION in rows.values else 0
    return ((share.clip(0, 1) + 2 * marks) * _RANKS).astype(np.int64)


def _by_reason(rows: PriceRows, span: Integers, timetable: Timetable) -> dict[str, PriceRows]:
    trading = timetable.on_trading_day(rows.stamps, span)
    beyond = ~trading & ((span == 0) | (span == len(timetable.start) - 1))
    masks = {OUTSIDE_HOURS: trading, NO_SESSION: ~trading & ~beyond, BEYOND_CALENDAR: beyond}
    return {reason: rows.where(mask) for reason, mask in masks.items() if mask.any()}

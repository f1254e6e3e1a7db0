"""The cube on a study's stocks, days and bars, read a block of stocks at a time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.curves.actions import Adjuster
from fcapm_dask.curves.cleaning import Curves
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.selection import Bars, Universe, common_bars
from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.kernels.prices import (
    BAD_PRINT_JUMP,
    bad_prints,
    fill_gaps,
    first_and_last,
    has_jump,
    looks_like_split,
    price_range,
    wild_closes,
)
from fcapm_dask.schedule import HOURLY, Session
from fcapm_dask.settings.fields import seconds_in
from fcapm_dask.store.cube import ALL, Cube, Positions
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import DayStatus

MIN_BARS = 5
EDGE_SECONDS = 900  # a session's first and last quarter of an hour


class RawPrices(NamedTuple):
    prices: Floats  # (stocks, days, times) as the cube has them, perhaps after the open
    rows: Integers  # the stocks' positions among the securities

    def copy(self) -> "RawPrices":
        return RawPrices(self.prices.copy(), self.rows)

    def of(self, stocks: Mask) -> "RawPrices":
        return RawPrices(self.prices[stocks], self.rows[stocks])


@dataclass(frozen=True)
class CurveSource:
    """`rows` are positions among the universe's stocks, and `days` among the source's days."""

    securities: SecurityCube
    universe: Universe
    days: Integers  # positions on the cube's day axis
    bars: Bars
    full_length: Mask  # (days,)
    follows: Mask  # (days,) the day before it here is the session before it on the exchange
    yields: Floats  # (days,) percent a year
    min_coverage: float
    causal: bool = False  # then no day is cleaned or adjusted with a look at a later one

    @property
    def cube(self) -> Cube:
        return self.securities.cube

    @property
    def stocks(self) -> list[str]:
        return self.symbols(ALL)

    def symbols(self, rows: Positions) -> list[str]:
        return [self.securities.stocks[row] for row in self.universe.rows[rows].tolist()]

    def stock_blocks(self, cells: int = 0) -> list[slice]:
        """The stocks of each of the cube's chunks, or of as many chunks as `cells` bars hold."""
        count, of_a_chunk = len(self.universe.rows), len(self.days) * len(self.cube.times)
        size = CHUNK_STOCKS * max(cells // max(CHUNK_STOCKS * of_a_chunk, 1), 1)
        return [slice(at, min(at + size, count)) for at in range(0, count, size)]

    def read(self, rows: Positions, days: Positions = ALL) -> Curves:
        return self.cleaned(self.prices(rows, days), self.absent(rows)[:, days], days)

    def read_symbol(self, symbol: str) -> Curves:
        """A market or a factor, which need be no member."""
        return self.cleaned(self.stored_symbol(symbol))

    def prices(self, rows: Positions, days: Positions = ALL) -> RawPrices:
        return RawPrices(self.stored("price", rows, days), self.universe.rows[rows])

    def stored_symbol(self, symbol: str) -> RawPrices:
        rows = np.array([self.securities.stocks.index(symbol)])
        return RawPrices(self._read("price", rows, self.days), rows)

    def stored(self, variable: str, rows: Positions, days: Positions = ALL) -> Floats:
        """As the cube has it, on the cube's own bars."""
        return self._read(variable, self.universe.rows[rows], self.days[days])

    def _read(self, variable: str, rows: Integers, days: Integers) -> Floats:
        values = self.securities.read(variable, rows, days)
        if not self.bars.from_open:
            return values
        is_price = variable == "price"
        opens = self.securities.opens(rows, days) if is_price else np.full(values.shape[:2], np.nan)
        return np.concatenate([opens[..., None], values], axis=-1)

    def absent(self, rows: Positions) -> Mask:
        return self.universe.absent(rows, len(self.days))

    def cleaned(
        self, stored: RawPrices, absent: Mask | None = None, days: Positions = ALL
    ) -> Curves:
        """At the cube's own bars this blanks the bad prints in `stored` itself."""
        prices = self.bars.last_of(stored.prices, days)
        absent = np.zeros(prices.shape[:2], bool) if absent is None else absent
        no_open = self._lacks_open(stored.prices, days)
        if self.bars.from_open and self.bars.firsts is not None:
            # One that first trades within the first merged bar starts at its first stored price.
            late = np.isnan(prices[..., 0]) & ~no_open
            prices[late, 0] = first_and_last(stored.prices[late, : self.bars.lasts[1] + 1])[0]
        ranges, bad_bars = price_range(prices), np.zeros(prices.shape[:2], int)
        suspect = (ranges > 1 + BAD_PRINT_JUMP) & ~absent
        suspect[suspect] = has_jump(prices[suspect])
        if suspect.any():
            before, after = self._sessions_beside(stored, suspect, days)
            bad = bad_prints(before, prices[suspect], after)
            if self.causal:
                bad |= wild_closes(np.where(bad, np.nan, prices[suspect]))
            prices[suspect] = np.where(bad, np.nan, prices[suspect])
            ranges[suspect], bad_bars[suspect] = price_range(prices[suspect]), bad.sum(axis=-1)
        prices[absent] = np.nan
        moved = (ranges > 1) & ~absent
        gaps = np.isnan(prices[..., int(self.bars.from_open) :])
        coverage = (gaps.shape[-1] - np.count_nonzero(gaps, axis=-1)) / gaps.shape[-1]
        reasons = {
            DayStatus.NOT_A_MEMBER: absent,
            DayStatus.SHORT_SESSION: ~self.full_length[days],
            DayStatus.NO_PRICES: coverage == 0,
            DayStatus.TOO_FEW_BARS: coverage < self.min_coverage,
            DayStatus.FLAT: ~moved,
            DayStatus.NO_OPEN: no_open,
        }
        status = np.select([*reasons.values()], [*reasons], DayStatus.USED)
        day_rate = self.yields[days] / self.cube.require_prices().sessions_a_year
        bar_rate = self.yields[days] / (self.cube.require_prices().sessions_a_year * gaps.shape[-1])
        adjuster, cells = self._adjuster, (stored.rows, self.days[days])
        actions = adjuster.splits(*cells), adjuster.dividends(*cells, prices)
        return Curves(
            prices, status, coverage, moved, bad_bars, bar_rate, day_rate, *actions, no_open
        )

    @property
    def _adjuster(self) -> Adjuster:
        return self.securities.causal_adjuster if self.causal else self.securities.adjuster

    def _lacks_open(self, stored: Floats, days: Positions) -> Mask:
        """The input had no open, unlike on a day whose first trade came after the first bar."""
        if not self.bars.from_open:
            return np.zeros(stored.shape[:2], bool)
        openings = [self.cube.sessions[day].hours[0][0] for day in self.days[days]]
        first_bars = 1 + np.searchsorted(self.cube.times, openings, "right")
        return np.isnan(stored[..., 0]) & ~np.isnan(stored[:, np.arange(len(openings)), first_bars])

    def _sessions_beside(self, stored: RawPrices, chosen: Mask, days: Positions) -> Floats:
        """(2, chosen, bars): the sessions before and after, in the chosen day's shares."""
        stocks, columns = np.nonzero(chosen)
        sessions, at_hand = self.cube.sessions, self.days[days]
        wanted = at_hand[columns] + np.array([[-1], [1]])
        follows = [now.previous == then.day for then, now in pairwise(sessions)]
        exists = np.array([False, *follows, False])[at_hand[columns] + np.array([[0], [1]])]
        places = np.full(len(sessions) + 1, -1)
        places[at_hand] = np.arange(len(at_hand))
        beside = stored.prices[stocks, places[wanted]]
        exists[1] &= not self.causal
        beside[~exists] = np.nan
        if (lacking := exists & (places[wanted] < 0)).any():
            rows, row = np.unique(stored.rows[stocks[np.nonzero(lacking)[1]]], return_inverse=True)
            more, day = np.unique(wanted[lacking], return_inverse=True)
            beside[lacking] = self._read("price", rows, more)[row, day]
        nights, night = np.unique(wanted + np.array([[1], [0]]), return_inverse=True)
        ratios = self._adjuster.splits(stored.rows, nights)[stocks, night.reshape(2, -1)]
        beside *= np.nan_to_num(ratios ** np.array([[-1], [1]]), nan=1)[..., None]
        return self.bars.last_of(beside, np.arange(len(self.days))[days][columns])

    def on_own_hours(self, days: Integers) -> "CurveSource":
        """For some of its days that have the same hours, regular or not."""
        sessions = [self.cube.sessions[day] for day in self.days[days]]
        sessions = [replace(session, regular_hours=session.hours) for session in sessions]
        bars, covered, _ = _bars(self.cube, sessions, self.bars.seconds, self.bars.from_open)
        chosen = {name: getattr(self, name)[days] for name in ("days", "follows", "yields")}
        universe = Universe(self.universe.rows)  # its caller has the absent days
        return replace(self, bars=bars, full_length=covered, universe=universe, **chosen)

    def at_bar(self, seconds: int) -> "CurveSource":
        sessions = [self.cube.sessions[day] for day in self.days]
        bars, covered, _ = _bars(self.cube, sessions, seconds, self.bars.from_open)
        return replace(self, bars=bars, full_length=covered)


def open_source(
    securities: SecurityCube,
    days: Integers,
    yields: Floats,
    min_coverage: float,
    bar: str | None = None,
    universe: Universe | None = None,
    from_open: bool = False,
) -> tuple[CurveSource, list[str]]:
    """The source, and a note if the sessions' hours differ."""
    cube = securities.cube
    finest = cube.require_prices().bar_seconds
    seconds = seconds_in(bar) if bar else finest
    if seconds % finest:
        raise SettingError(
            f"--bar {bar}: {cube.root} has bars of {finest // 60}m; give a multiple of that, or "
            "ingest into a new store"
        )
    sessions = [cube.sessions[day] for day in days]
    bars, covered, notes = _bars(cube, sessions, seconds, from_open)
    least = MIN_BARS - (seconds == HOURLY)  # Shanghai's day has four hours
    if len(bars) < least:
        remedy = "give" if seconds > finest else "ingest into a new store with"
        raise DataError(
            f"{cube.root}: a day has {len(bars)} bars and a curve needs {least}; "
            f"{remedy} a smaller --bar"
        )
    earlier = [None, *(session.day for session in sessions)]
    follows = np.array([session.previous == earlier[n] for n, session in enumerate(sessions)])
    universe = universe or Universe(np.arange(len(securities.stocks)))
    source = CurveSource(securities, universe, days, bars, covered, follows, yields, min_coverage)
    return source, notes


def _bars(
    cube: Cube, sessions: list[Session], seconds: int, from_open: bool
) -> tuple[Bars, Mask, list[str]]:
    bars, covered, notes = common_bars(sessions, cube.times, cube.require_prices(), seconds)
    return bars.with_open() if from_open else bars, covered, notes


class Returns(NamedTuple):
    """Some stocks on sessions of the same hours. The masks are (stocks, days)."""

    days: Integers  # positions among the source's days
    elapsed: Integers  # (points,) seconds of trading from the open to each point
    returns: Floats  # (stocks, days, points) in percent, the night first; zero where unknown
    coverage: Floats  # (stocks, days) the share of the bars that have a price
    has_night: Mask  # it traded in the session before too, and the night looks like no split
    lacks_open: Mask  # the input had none, so its night runs to the first bar's end
    early: np.ndarray  # it has a price in the first quarter of an hour, or bar
    late: np.ndarray  # and in the last, and its close is no bad print


def by_hours(source: CurveSource) -> list[tuple[Integers, CurveSource]]:
    """The source's days, as positions and as sources, for each set of hours that they have."""
    groups = defaultdict(list)
    for position, day in enumerate(source.days):
        groups[source.cube.sessions[day].hours].append(position)
    return [(days, source.on_own_hours(days)) for days in map(np.array, groups.values())]


def read_returns(source: CurveSource, rows: Positions) -> Iterator[Returns]:
    """Every session of a source from the open, short ones too, each on its own hours.

    A fit takes only full days on common bars, but forecasts need all. A gap takes the last price,
    which may be the close before.
    """
    stored, absent = source.prices(rows), source.absent(rows)
    closes, parts = first_and_last(stored.prices)[1], []
    sound = closes.copy()
    for days, part in by_hours(source):
        curves = part.cleaned(RawPrices(stored.prices[:, days], stored.rows), absent[:, days])
        stock, day = np.nonzero(curves.bad_prints)
        sound[stock, days[day]] = first_and_last(curves.prices[stock, day])[1]
        parts.append((days, part, curves))
    before = np.where(source.follows, np.roll(sound, 1, axis=1), np.nan)
    for days, part, curves in parts:
        returns = _returns(days, part, curves, before[:, days])
        yield returns._replace(late=returns.late & (sound == closes)[:, days])


def _returns(days: Integers, part: CurveSource, curves: Curves, before: Floats) -> Returns:
    prices, ends = curves.prices, np.array(part.bars.ends)
    first, close = first_and_last(prices)
    before = before / (curves.new_shares + curves.cash / close)
    has_night = np.isfinite(before + first) & ~looks_like_split(before, first)
    seen = ~np.isnan(prices[..., 1:])
    levels = np.concatenate([np.where(has_night, before, np.nan)[..., None], prices], axis=-1)
    levels[curves.lacks_open, 1] = first[curves.lacks_open]
    returns = np.nan_to_num(100 * np.diff(np.log(fill_gaps(levels))), copy=False)
    elapsed = np.diff(ends, prepend=ends[0]).clip(max=part.bars.seconds).cumsum()  # without lunch
    early = np.any(seen[..., elapsed[:-1] < EDGE_SECONDS], axis=2)
    late = np.any(seen[..., elapsed[1:] > elapsed[-1] - EDGE_SECONDS], axis=2)
    return Returns(
        days, elapsed, returns, curves.coverage, has_night, curves.lacks_open, early, late
    )

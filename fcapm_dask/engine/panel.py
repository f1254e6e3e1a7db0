"""The panel: each stock's history reduced to a few numbers a day, and those summed by period.

Each year has its own bars, since an exchange's hours may change. On a day on which the input had no
open for the stock or the market, both curves start at the first bar's end.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.curves.cleaning import Daily, daily_returns
from fcapm_dask.curves.factors import added, summing_tasks
from fcapm_dask.curves.members import Members
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.source import CurveSource, RawPrices, open_source
from fcapm_dask.engine.scheduling.runner import Runner, reading_runner
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing, plural
from fcapm_dask.kernels.inference.betas import (
    COLUMNS,
    RETURNS,
    WINDOWS,
    BarSums,
    Days,
    bar_sums,
    holding_returns,
    lags_of,
    window_betas,
    windows_of,
)
from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.locations import PathLike
from fcapm_dask.settings.fit import FitSettings, PanelSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.pending import Arrays
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import DayStatus

YEAR_CELLS, BLOCK_DAYS = 700_000, 320_000  # the most bars in a block's year, and its stock-days
ROWS_AT_ONCE = 1_000_000  # that wait to be written
LONGEST_NIGHT = np.timedelta64(7, "D")  # over sessions that the store lacks
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


class Closes(NamedTuple):
    """(stocks, days): what returns between days are made from. The flags are 0 or 1."""

    first: Floats
    close: Floats
    new_shares: Floats
    cash: Floats
    usable: Floats
    lacks_open: Floats

    def daily(self, follows: Mask) -> Daily:
        return daily_returns(*self[:4], self.usable > 0, follows)


@dataclass(frozen=True)
class History:
    whole: CurveSource  # for its stocks and days
    years: Sequence[CurveSource]

    @property
    def year_days(self) -> list[slice]:
        edges = np.cumsum([0, *(len(year.days) for year in self.years)]).tolist()
        return list(map(slice, edges, edges[1:]))

    def market(self, row: int | None, blocks: Sequence[slice], runner: Runner) -> Arrays:
        """Each day's `usable`, `lacks_open`, `night` and `ret`, and each year's bar returns.

        Without a row it is the mean of the usable stocks, of those with an open if most have one.
        """
        if row is None:
            sums = added(runner.map(self._totals, summing_tasks(blocks), "Market: adding up"))
        else:
            sums = self._sums(slice(row, row + 1))
        lacks_open = sums["count"][1] > sums["count"][0]
        takes = np.stack([np.ones_like(lacks_open), lacks_open])
        total = {
            name: (values * takes).sum(axis=0) for name, values in sums.items() if values.ndim == 2
        }
        nights = np.where(total["nights"] > 0, total["nights"], np.nan)
        market = {name: total[name] / nights for name in ("night", "ret")}
        for number, days in enumerate(self.year_days):
            x = np.einsum("kd,kdp->dp", takes[:, days], sums[f"x{number}"])
            x /= total["count"][days, None].clip(1)
            market["night"][days] += x[:, 0] * lacks_open[days]
            x[lacks_open[days], 0] = 0
            market[f"x{number}"] = x
        return market | {"usable": total["count"] > 0, "lacks_open": lacks_open}

    def _totals(self, blocks: Sequence[slice]) -> Arrays:
        return added(map(self._sums, blocks))

    def _sums(self, rows: slice) -> Arrays:
        """Each is (2, days, ...): over the usable stocks that have an open, and that lack it."""
        sums, parts = {}, []
        for number, year in enumerate(self.years):
            returns, closes = _cleaned(year, year.prices(rows), rows)
            sums[f"x{number}"] = np.einsum("ksd,sdp->kdp", _by_kind(closes), returns)
            parts.append(closes)
        closes = Closes(*np.concatenate(parts, axis=2))
        daily, kinds = closes.daily(self.whole.follows), _by_kind(closes)
        by_day: dict[str, Any] = {"count": 1, "nights": np.isfinite(daily.nights)}
        by_day |= {"night": np.nan_to_num(daily.nights), "ret": np.nan_to_num(daily.returns)}
        return sums | {name: (kinds * values).sum(axis=1) for name, values in by_day.items()}

    def market_sums(self, market: Arrays, late: bool) -> tuple[Floats, Floats]:
        """The `xx` and `zz` of all days. If `late`, as for a stock that lacks its open."""
        parts = []
        for number, year in enumerate(self.years):
            x = market[f"x{number}"]
            parts.append(_bar_sums(year, x, np.empty((0, *x.shape)), late)[1:])
        xx, zz = map(np.concatenate, zip(*parts, strict=True))
        return xx, zz

    def reduce(self, rows: slice, market: Arrays) -> tuple[Closes, Floats, Floats]:
        """With each day's Σy², and its `xy` of `BarSums`."""
        import dask.array as da

        shape = rows.stop - rows.start, len(self.whole.days), len(self.whole.cube.times) + 1
        chunks = shape[:1], tuple(len(year.days) for year in self.years), shape[2:]
        stored = _Prices(partial(self.whole.stored, "price", rows), shape)
        prices = da.from_array(stored, chunks, name=False, meta=(meta := np.empty((0, 0, 0))))
        bars = self.years[0].bars
        width = len(Closes._fields) + 1 + len(WINDOWS) + lags_of(bars.seconds, len(bars) - 1) + 1

        def by_year(block: Floats, block_id: tuple[int, ...] = ()) -> Floats:
            return self._year_sums(block_id[1], rows, block, market)

        sums = prices.map_blocks(by_year, chunks=(*chunks[:2], width), meta=meta, name="sums")
        values = sums.compute(scheduler="sync")  # this is one task of the scheduler's already
        fields = len(Closes._fields)
        closes = Closes(*np.moveaxis(values[..., :fields], -1, 0))
        return closes, values[..., fields], values[..., fields + 1 :]

    def _year_sums(self, number: int, rows: slice, prices: Floats, market: Arrays) -> Floats:
        year, x = self.years[number], market[f"x{number}"]
        market_lacks_open = market["lacks_open"][self.year_days[number]]
        (unopened,) = np.nonzero(market_lacks_open)
        prices[:, unopened, 0] = year.bars.last_of(prices[:, unopened], unopened)[..., 1]
        y, closes = _cleaned(year, RawPrices(prices, year.universe.rows[rows]), rows)
        closes.lacks_open[:, market_lacks_open] = 0
        xy = _bar_sums(year, x, y, late=False).xy
        if (late := closes.lacks_open > 0).any():
            xy[late] = _bar_sums(year, x, y, late=True).xy[late]
        return np.concatenate([np.stack([*closes, np.vecdot(y, y)], axis=-1), xy], axis=-1)


class _Prices:
    """As dask takes an array. A chunk has all of a block's stocks and bars."""

    dtype, ndim = np.dtype(float), 3

    def __init__(self, read: Callable[[slice], Floats], shape: tuple[int, int, int]) -> None:
        self._read, self.shape = read, shape

    def __getitem__(self, key: tuple[slice, ...]) -> Floats:
        return self._read(key[1])


def _cleaned(year: CurveSource, stored: RawPrices, rows: slice) -> tuple[Floats, Closes]:
    """The bar returns, which are zero on a day that is not usable."""
    absent, last_bar = year.absent(rows), year.bars.lasts[-1]
    later = first_and_last(stored.prices[..., last_bar:])[1]  # where the hours grew in this year
    has_later = ~np.isnan(stored.prices[..., last_bar + 1 :]).all(axis=-1) & ~absent
    curves = year.cleaned(stored, absent)
    status = np.where(curves.status == DayStatus.NO_OPEN, DayStatus.USED, curves.status)
    curves = replace(curves, status=status)
    first, close = first_and_last(curves.prices)
    close = np.where(has_later & ~np.isnan(close), later, close)
    flags = np.array([curves.usable, curves.lacks_open & curves.usable], float)
    closes = Closes(first, close, curves.new_shares, curves.cash, *flags)
    return bar_returns(curves.excess()), closes


def _bar_sums(year: CurveSource, x: Floats, y: Floats, late: bool) -> BarSums:
    bars = year.bars
    x = x * (np.arange(x.shape[1]) > 0) if late else x
    return bar_sums(x, y, windows_of(bars.opening, bars.ends), bars.seconds)


def _by_kind(closes: Closes) -> Floats:
    return np.stack([closes.usable - closes.lacks_open, closes.lacks_open])


class PanelRows(NamedTuple):
    most: int  # rows
    blocks: Iterator[pl.DataFrame]


@dataclass(frozen=True)
class Periods:
    """The calendar's periods in which the store has a session. All are positions among its days."""

    starts: Integers
    stops: Integers
    window_starts: Integers

    @staticmethod
    def of(dates: np.ndarray, follows: Mask, every: str, window: int) -> "Periods":
        if every == "day":  # sessions that the store lacks count too, by their weekdays
            steps = np.where(follows[1:], 1, np.busday_count(dates[:-1], dates[1:]).clip(2))
            numbers = np.r_[0, steps.cumsum()]
        else:
            numbers = dates.astype("M8[M]").astype(int) // _MONTHS[every]
        periods, starts = np.unique(numbers, return_index=True)
        window_starts = numbers.searchsorted(periods - window + 1)
        return Periods(starts, np.r_[starts[1:], len(dates)], window_starts)


@contextmanager
def open_panel(
    store: PathLike, asked: PanelSettings, compute: ComputeSettings
) -> Iterator[PanelRows]:
    cube = Cube.open(store)
    chosen = FitSettings(market=asked.market, stocks=asked.stocks, exclude=asked.exclude)
    members = Members(SecurityCube(cube), chosen)
    history = _history(members, asked)
    whole, dates = history.whole, np.array(cube.days, "M8[D]")
    periods = Periods.of(dates, whole.follows, asked.every, asked.window)
    row = None if members.market == EQUAL_WEIGHT else whole.stocks.index(members.market)
    most_days = max(len(year.days) for year in history.years)
    size = min(YEAR_CELLS // (most_days * len(cube.times)), BLOCK_DAYS // len(dates))
    blocks = whole.stock_blocks(max(size, CHUNK_STOCKS) * len(dates) * len(cube.times))
    notes = [*members.tables.notes, *members.doubtful_splits(whole)]
    with reading_runner(cube.root, cube.manifest, compute) as runner:
        market = history.market(row, blocks, runner)
        if not market["usable"].any():
            raise DataError(
                f"{cube.root}: {members.market} has no full session with {asked.min_coverage:.0%} "
                "of its bars; choose another --market, a longer --bar or a lower --min-coverage"
            )
        if lacking := int((market["lacks_open"] & market["usable"]).sum()):
            notes.append(
                f"{members.market} has no open on {plural(lacking, 'day')}, whose curves start at "
                "the first bar's end; ingest files that have it, with --force if they are known."
            )
        for late in (0, 1):
            market[f"xx{late}"], market[f"zz{late}"] = history.market_sums(market, bool(late))
        task = partial(_rows, history, periods, runner.share(market))
        frames = _frames(history, periods, runner, task, blocks, notes)
        yield PanelRows(len(whole.stocks) * len(periods.starts), frames)


def _history(members: Members, asked: PanelSettings) -> History:
    cube, store = members.store.cube, members.store
    days = np.arange(len(cube.days))
    universe = members.universe(days)
    if not {*(store.stocks[row] for row in universe.rows)} - {members.market}:
        raise SettingError(
            f"{cube.root}: no stock is left beside {members.market}; check --stocks and --exclude, "
            "or ingest more"
        )
    absent, years = universe.absent(slice(None), len(days)), []
    source = partial(
        open_source, store, min_coverage=asked.min_coverage, bar=asked.bar, from_open=True
    )
    for _, year in groupby(days.tolist(), lambda day: cube.days[day][:4]):
        inside = np.array([*year])
        its_universe = universe.of(universe.rows, absent[:, inside])
        years.append(source(inside, np.zeros(len(inside)), universe=its_universe)[0])
    return History(source(days, np.zeros(len(days)), universe=universe)[0], years)


def _rows(history: History, periods: Periods, shared: Callable[[], Arrays], rows: slice) -> Arrays:
    """A value for each stock and period in which it traded, and each stock's `dropped` nights."""
    market, source = shared(), history.whole
    closes, yy, xy = history.reduce(rows, market)
    daily, usable = closes.daily(source.follows), (closes.usable > 0) & market["usable"]
    nights, returns = (market["night"], daily.nights), (market["ret"], daily.returns)
    days = Days(BarSums(xy, market["xx0"], market["zz0"]), yy, usable, nights, returns)
    traded = np.logical_or.reduceat(~np.isnan(closes.close), periods.starts, axis=1)
    (wanted,) = np.nonzero(traded.any(axis=0))
    starts, stops = periods.window_starts[wanted], periods.stops[wanted]
    windows = starts[:, None] + np.arange((stops - starts).max(initial=1))
    windows[windows >= stops[:, None]] = -1
    if (late := usable & (closes.lacks_open > 0)).any():
        days = _with_late_days(days, late, market, len(history.years))
        windows = np.c_[windows, np.where(windows < 0, -1, windows + late.shape[1])]
    stock, period = np.nonzero(traded)
    betas = window_betas(days, windows, stops - starts) if len(wanted) else {}
    table = {name: values[traded[:, wanted]] for name, values in betas.items()}

    dates = np.array(source.cube.days, "M8[D]")
    holes = ~source.follows & (np.diff(dates, prepend=dates[0]) > LONGEST_NIGHT)
    by_night, by_day, dropped = holding_returns(*closes[:4], source.absent(rows) | holes)
    for name, logs in zip(RETURNS, (by_night + by_day, by_night, by_day), strict=True):
        table[name] = np.expm1(np.add.reduceat(logs, periods.starts, axis=1)[traded])
    return table | {"stock": stock, "period": period, "dropped": dropped.sum(axis=1)}


def _with_late_days(days: Days, late: Mask, market: Arrays, years: int) -> Days:
    """The days again, for the stocks that lack an open there and so meet another market."""

    def twice(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, values], axis=1)

    first_bars = np.concatenate([market[f"x{number}"][:, 0] for number in range(years)])
    xx, zz = (np.concatenate([market[f"{name}0"], market[f"{name}1"]]) for name in ("xx", "zz"))
    return Days(
        BarSums(twice(days.bars.xy), xx, zz),
        twice(days.yy),
        np.c_[days.usable & ~late, late],
        (np.r_[days.nights[0], days.nights[0] + first_bars], twice(days.nights[1])),
        (np.tile(days.returns[0], 2), twice(days.returns[1])),
    )


def _frames(
    history: History,
    periods: Periods,
    runner: Runner,
    task: Callable[[slice], Arrays],
    blocks: list[slice],
    notes: list[str],
) -> Iterator[pl.DataFrame]:
    source, dropped, rows_made, with_beta = history.whole, dict[str, int](), 0, 0
    dates = [source.cube.days[stop - 1] for stop in periods.stops]
    step = max(ROWS_AT_ONCE // ((blocks[0].stop - blocks[0].start) * len(dates)), runner.workers)
    for first in range(0, len(blocks), step):
        some = blocks[first : first + step]
        label = f"Panel: stocks {some[0].start + 1:,} to {some[-1].stop:,}"
        for rows, table in zip(some, runner.map(task, some, label), strict=True):
            stocks = source.symbols(rows)
            dropped |= {s: n for s, n in zip(stocks, table["dropped"].tolist(), strict=True) if n}
            if len(table["stock"]):
                rows_made += len(table["stock"])
                with_beta += int(np.isfinite(table["beta"]).sum())
                yield _frame(source.securities, stocks, dates, table)
    if dropped:
        notes.append(
            f"The returns leave out {plural(sum(dropped.values()), 'night')} of "
            f"{listing([*dropped])} as suspected splits or contradicted actions; fcapm info "
            "--stock and export STORE actions list them, and ingest --actions takes the right ones."
        )
    if with_beta < 0.8 * rows_made:
        notes.append(
            f"{rows_made - with_beta:,} of {plural(rows_made, 'row')} have no betas, as under half "
            "of their window's sessions are usable for both the stock and the market. If the "
            "market has those days, thin stocks need a longer --bar or a lower --min-coverage."
        )
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)


def _frame(store: SecurityCube, stocks: list[str], dates: list[str], table: Arrays) -> pl.DataFrame:
    symbols = np.array([store.securities.symbols_on(label, dates) for label in stocks], object)
    stock, period = table["stock"], table["period"]
    ids = [store.securities.ids.get(label) or None for label in stocks]
    labels = {
        "date": np.array(dates, "M8[D]")[period],
        "id": pl.Series(ids, dtype=pl.String)[stock],
        "stock": pl.Series(stocks)[stock],
        "symbol": pl.Series(symbols[stock, period].tolist(), dtype=pl.String),
    }
    numbers = {name: table[name] for name in ("days", *COLUMNS, *RETURNS)}
    return pl.DataFrame(labels | numbers, nan_to_null=True)

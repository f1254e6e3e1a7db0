"""One pass over a file, a part of one, or several small ones: spill files, and each file's stats.

Each batch of rows is placed in bars and counted for the checks. Trades then become bars, and
quotes are spilled row by row, since they can be matched only once all files are read.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.engine.ingest.spill import QUOTES, TRADES, single_rows, write_spills
from fcapm_dask.engine.ingest.stats import FileStats, save_day_stats
from fcapm_dask.files.batches import ByteRange
from fcapm_dask.store.folder import Folder
from fcapm_dask.ticks.bars import SUMS, TOTALS, BarTable, opens_alone
from fcapm_dask.ticks.checks.lookalikes import judge_last_line
from fcapm_dask.ticks.checks.price_levels import PriceRanges, in_another_unit, suspect_days
from fcapm_dask.ticks.checks.stock_days import dates
from fcapm_dask.ticks.checks.volume import VolumeTrend
from fcapm_dask.ticks.detect.evidence import busy_times
from fcapm_dask.ticks.detect.plan import ReadPlan, is_consistent
from fcapm_dask.ticks.layouts.conditions import NOT_FIRM
from fcapm_dask.ticks.neighbours import Ties, with_mornings_closed
from fcapm_dask.ticks.opens import Openings, find_openings
from fcapm_dask.ticks.placing import NO_SESSION, OUTSIDE_HOURS, Placed, Records, StockDayBars, place
from fcapm_dask.ticks.rows import OPEN, VALUE_ROLES, PriceRows, RowReader, Symbols
from fcapm_dask.ticks.stamps.clock import HOUR, SECOND
from fcapm_dask.ticks.timetable import Exchange, Timetable

OTHER_UNIT, _SUSPENDED, _REPEATED = "in another unit", "suspended day", "repeated bar"
_FEW_STEPS_BACK = 1000  # one in so many rows; more mean that the file is not in order of time


@dataclass(frozen=True)
class ReadContext:
    """What all reading tasks of an ingest share."""

    exchange: Exchange
    scratch: Folder
    for_spread: bool  # some file has quotes, so single trades are spilled too


class PassResult(NamedTuple):
    stats: list[FileStats]  # of each file
    symbols: Symbols
    suspects: list[int]  # keys of the stocks and days that may have two levels of price


def read_once(
    plans: Sequence[ReadPlan],
    context: ReadContext,
    part: ByteRange | None = None,
    symbols: Symbols | None = None,
    price_ranges: PriceRanges | None = None,
) -> PassResult:
    """The plans differ only in their symbols and dates.

    A second pass takes the first one's `symbols`, and drops the prices outside `price_ranges`.
    """
    plan, stats = plans[0], [FileStats() for _ in plans]
    roles = VALUE_ROLES if plan.is_ticks else (*VALUE_ROLES, OPEN)
    reader = RowReader([each.spec for each in plans], roles, symbols, counts=stats)
    files = _PassFiles(plans, stats, reader.symbols, context.scratch)
    bars = _TradeBars(files)
    batches, ties = reader.read(part), Ties(len(plans), reader.symbols)
    if plan.is_ticks:
        batches = ties.earlier_first(batches)
    elif plan.stamping.stamp == "end":
        batches = with_mornings_closed(batches, context.exchange)
    for rows in batches:
        timetable = context.exchange.timetable(rows.stamps)
        placed, left_out = place(rows, timetable, plan.stamping)
        for reason, outside in left_out.items():
            reader.count(outside.stocks, reason)
        _count_stamps(files, rows, timetable)
        if NO_SESSION in left_out:
            _count_closed_days(files, left_out[NO_SESSION], timetable)
        if price_ranges:
            other_unit = in_another_unit(placed, price_ranges)
            reader.count(placed.rows.stocks[other_unit], OTHER_UNIT)
            placed = placed.where(~other_unit)
        _add_checksums(files, placed.rows)
        values = placed.rows.values
        if "price" in values:
            trades = placed.where(~np.isnan(values["price"]))
            bars.add(trades, timetable)
            if context.for_spread:  # an auction has no quote to be set against
                files.spill_rows(TRADES, trades.where(trades.since_open >= 0))
        if NOT_FIRM in values:
            reader.count(placed.rows.stocks[values[NOT_FIRM] > 0], NOT_FIRM)
        if "bid" in values:
            quoted = ~(np.isnan(values["bid"]) & np.isnan(values["ask"])) | ("venue" in values)
            files.spill_rows(QUOTES, placed.where(quoted & (placed.since_open >= 0)))
            if not plan.is_ticks or plan.sampled:
                quotes = placed.where(quoted)
                openings = _openings(plan, ("bid", "ask"), quotes)
                files.spill("mid", opens_alone(quotes, openings, not plan.is_ticks))
    bars.finish()
    for file, file_stats in enumerate(stats):
        file_stats.backwards = ties.runs_backwards(file)
        file_stats.symbols = reader.symbols.of_file(file)
        file_stats.dropped = bars.dropped[file] + file_stats.dropped
        file_stats.warnings += file_stats.column_warnings.values()
        if reader.last_lines and (lines := reader.last_lines[file]):
            file_stats.cut = judge_last_line(lines, plan.spec)
    return PassResult(stats, reader.symbols, bars.suspects)


def _openings(plan: ReadPlan, roles: tuple[str, ...], placed: Placed) -> Openings:
    return find_openings(placed, roles, plan.stamping, plan.spec.scale, plan.sampled)


def is_in_order(steps_back: int, rows: int) -> bool:
    return steps_back <= max(min(20, rows // 4), rows // _FEW_STEPS_BACK, 1)


@dataclass(frozen=True)
class _PassFiles:
    """The files of one pass, by position. A row's stock number tells which it came from."""

    plans: Sequence[ReadPlan]
    stats: Sequence[FileStats]
    symbols: Symbols
    scratch: Folder

    def spill(self, kind: str, runs: StockDayBars) -> None:
        if not (parts := self.symbols.split(runs.stocks)):
            return
        spills = write_spills(self.scratch, kind, self.symbols.names, runs, [p for _, p in parts])
        for (file, _), spill in zip(parts, spills, strict=True):
            plan = self.plans[file]
            of_ticks = plan.is_ticks and not plan.sampled
            self.stats[file].spills.append(replace(spill, totals=plan.totals, of_ticks=of_ticks))

    def spill_rows(self, kind: str, placed: Placed) -> None:
        runs = single_rows(placed, kind)  # in order of day, so the files are mixed
        owners = np.take(self.symbols.files, runs.stocks)
        for file in np.unique(owners).tolist():
            self.spill(kind, runs.where(owners == file))


class _TradeBars:
    """Turns trades into bars, and spills them. Idle days wait until all rows are seen."""

    def __init__(self, files: _PassFiles) -> None:
        self.suspects: list[int] = []
        self.dropped = [Counter[str]() for _ in files.plans]
        self._files, self._plan, self._symbols = files, files.plans[0], files.symbols
        self._tables: dict[int, BarTable] = {}  # by bars in a day
        self._idle: list[tuple[StockDayBars, Records]] = []  # runs of one price and no volume
        self._traded: set[int] = set()  # stocks
        self._last_stamp = 0

    def add(self, trades: Placed, timetable: Timetable) -> None:
        plan, step = self._plan, self._plan.stamping.step
        with_volume = "volume" in trades.rows.values
        if timetable.width not in self._tables:
            volumes = (TOTALS if plan.totals else SUMS) if with_volume else None
            openings = partial(_openings, plan, ("price",))
            self._tables[timetable.width] = BarTable(timetable, step, volumes, openings)
        steps_back = np.zeros(0, np.int64)
        if with_volume and len(trades.day):
            _count_volume_trend(self._files, trades)
            if plan.is_ticks:
                steps_back = self._steps_back(trades.rows)
        self._take(self._tables[timetable.width].add(trades, steps_back))

    def finish(self) -> None:
        for table in self._tables.values():
            self._take(table.drain())
        self._drop_suspended_days()

    def _steps_back(self, trades: PriceRows) -> Integers:
        """Where a second download may begin. A feed's own disorder is within a second."""
        stamps = trades.stamps
        back = stamps[1:] < stamps[:-1] - SECOND
        starts_back, self._last_stamp = stamps[0] < self._last_stamp - SECOND, int(stamps[-1])
        positions = [np.zeros(0, np.int64)]
        for file, rows in self._symbols.split(trades.stocks):
            count = int(np.count_nonzero(back[rows]))
            self._files.stats[file].steps_back += count
            if is_in_order(count, rows.stop - rows.start):
                if starts_back:
                    positions.append(np.zeros(1, np.int64))
                positions.append(np.flatnonzero(back[rows]) + rows.start + 1)
        return np.concatenate(positions)

    def _take(self, drained: Iterable[tuple[StockDayBars, Records]]) -> None:
        for runs, day_stats in drained:
            self.suspects += suspect_days(runs, day_stats, self._plan.is_ticks).tolist()
            self._traded.update(np.unique(runs.stocks[day_stats["traded"]]).tolist())
            idle = (day_stats["low"] == day_stats["high"]) & ~day_stats["traded"]
            # One trade of unknown size is no sign of a suspension.
            filled = (day_stats["bars"] > 1) & self._plan.spec.columns.has("volume")
            idle &= filled | (runs.records["volume"][runs.firsts] == 0)
            if idle.any():
                self._idle.append((runs.where(idle), day_stats[idle]))
            self._keep(runs.where(~idle), day_stats[~idle])

    def _drop_suspended_days(self) -> None:
        """A vendor fills a suspended day with the last close. An index has no volume on any day."""
        names, owners = self._symbols.names, np.array(self._symbols.files)
        traded = np.isin(np.arange(len(names)), list(self._traded))
        for runs, day_stats in self._idle:
            file_has_volume = np.isin(owners[runs.stocks], owners[traded])
            suspended = traded[runs.stocks] | (file_has_volume & (day_stats["bars"] > 1))
            self._keep(runs.where(~suspended), day_stats[~suspended])
            lost = day_stats[suspended]
            for file, part in self._symbols.split(lost["stock"]):
                stocks = np.unique(lost["stock"][part])
                self.dropped[file][_SUSPENDED] += int(lost["rows"][part].sum())
                which = f"{len(stocks):,} stocks" if len(stocks) > 1 else names[stocks[0]]
                self._files.stats[file].warnings.append(
                    f"the rows of {which} on {dates(lost['day'][part].tolist())} have one price "
                    "and no volume, so they were dropped as suspended days"
                )

    def _keep(self, runs: StockDayBars, day_stats: Records) -> None:
        coarse = _are_coarse(runs) if self._plan.stamping.step else np.zeros(len(day_stats), bool)
        self._files.spill("price", runs)
        parts, names = self._symbols.split(runs.stocks), self._symbols.names
        saved = save_day_stats(self._files.scratch, day_stats, names, [part for _, part in parts])
        for (file, part), days in zip(parts, saved, strict=True):
            stats = self._files.stats[file]
            stats.day_stats.append(days)
            stats.coarse_days += int(np.count_nonzero(coarse[part]))
            if repeats := int(day_stats["repeats"][part].sum()):
                self.dropped[file][_REPEATED] += repeats


def _count_stamps(files: _PassFiles, rows: PriceRows, timetable: Timetable) -> None:
    """What shows an inferred plan to be wrong, or the clock to be shifted."""
    for file, part in files.symbols.split(rows.stocks):
        plan, stats, file_rows = files.plans[file], files.stats[file], rows.where(part)
        if plan.inferred and not is_consistent(plan, file_rows, timetable):
            stats.contradicts_plan = True
        # Of files read at one go, only those with rows outside the hours can be shifted.
        if len(files.plans) == 1 or stats.dropped[OUTSIDE_HOURS] or plan.spec.clock.usual_zone:
            volume = None if plan.is_ticks else file_rows.values.get("volume")
            busy = busy_times(file_rows.stamps, volume, plan.stamping)
            stats.busy = stats.busy + busy if stats.busy else busy


def _count_closed_days(files: _PassFiles, rows: PriceRows, timetable: Timetable) -> None:
    days = timetable.local_days(rows.stamps, timetable.span_of(rows.stamps, "tick"))
    for file, part in files.symbols.split(rows.stocks):
        numbers, counts = np.unique(days[part], return_counts=True)
        by_day = dict(zip(numbers.tolist(), counts.tolist(), strict=True))
        files.stats[file].closed_days.update(by_day)


def _add_checksums(files: _PassFiles, rows: PriceRows) -> None:
    roles = [role for role in rows.values if role in VALUE_ROLES or role.startswith(OPEN)]
    columns = [rows.stamps, *(rows.values[role] for role in roles)]
    for file, part in files.symbols.split(rows.stocks):
        for column in columns:
            files.stats[file].checksum += int(column[part].view(np.uint64).sum())


def _count_volume_trend(files: _PassFiles, trades: Placed) -> None:
    for file, rows in files.symbols.split(trades.rows.stocks):
        stats = files.stats[file]
        for count in (64, 20_000):  # a few rows mostly settle it
            head = trades.where(slice(rows.start, min(rows.start + count, rows.stop)))
            if stats.trend.downs < 5 + stats.trend.ups / 10:
                trend = VolumeTrend.of(head.where(head.since_open >= 0))
                if trend.downs >= 5 or count > 64:
                    stats.trend += trend


def _are_coarse(runs: StockDayBars) -> Mask:
    """Runs that fill exactly every second bar, or every third and so on, for three hours."""
    stamps, bars = runs.records["stamp"], runs.records["bar"].astype(np.int32)
    firsts, lasts = runs.firsts, runs.counts.cumsum() - 1
    spread = bars[lasts] - bars[firsts]
    coarse = (runs.counts > 5) & (stamps[lasts] - stamps[firsts] >= 3 * HOUR)
    coarse &= (spread >= 2 * (runs.counts - 1)) & (spread % np.maximum(runs.counts - 1, 1) == 0)
    for run in np.flatnonzero(coarse):
        coarse[run] = np.ptp(np.diff(bars[firsts[run] : lasts[run] + 1])) == 0
    return coarse

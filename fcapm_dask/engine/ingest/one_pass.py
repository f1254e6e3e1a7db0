"""One pass over a file, a part of one, or several small ones: pieces, and a tally for each file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.engine.ingest.file_stats import FileStats
from fcapm_dask.engine.ingest.spill import QUOTES, TRADES, single_rows, write_spill
from fcapm_dask.files.batches import ByteRange
from fcapm_dask.store.folder import Folder
from fcapm_dask.ticks.bars import SUMS, TOTALS, BarTable
from fcapm_dask.ticks.checks.lookalikes import judge_last_line
from fcapm_dask.ticks.checks.price_levels import in_another_unit, suspect_days
from fcapm_dask.ticks.checks.shifted_clock import Busy
from fcapm_dask.ticks.checks.stock_days import dates
from fcapm_dask.ticks.checks.volume import Trend
from fcapm_dask.ticks.detect.plan import ReadPlan, bears_out
from fcapm_dask.ticks.placing import NO_SESSION, OUTSIDE_HOURS, Placed, Records, StockDayBars, place
from fcapm_dask.ticks.rows import VALUE_ROLES, RowReader, Rows, Symbols
from fcapm_dask.ticks.stamps.zones import HOUR, SECOND
from fcapm_dask.ticks.timetable import Exchange, Timetable

OTHER_UNIT, SUSPENDED, REPEATED = "in another unit", "suspended day", "repeated bar"
_FEW_STEPS_BACK = 1000  # one in so many rows; more mean that the file is not in order of time


@dataclass(frozen=True)
class Workplace:
    """What all reading tasks of an ingest share."""

    exchange: Exchange
    scratch: Folder
    for_spread: bool  # some file has quotes, so single trades are kept too


class Pass:
    """The plans differ only in their symbols and dates."""

    def __init__(
        self,
        plans: Sequence[ReadPlan],
        where: Workplace,
        symbols: Symbols | None = None,
        units: dict[int, tuple[float, float]] | None = None,
    ) -> None:
        self.plans, self._plan, self._where, self._units = plans, plans[0], where, units
        self.reader = RowReader([plan.reading for plan in plans], symbols=symbols)
        self.tallies = [FileStats() for _ in plans]
        self.suspects: list[int] = []  # keys of stocks and days
        self.unlike: set[int] = set()  # files that do not bear out their borrowed plan
        self._tables: dict[int, BarTable] = {}  # by bars in a day
        self._idle: list[tuple[StockDayBars, Records]] = []  # runs of one price and no volume
        self._traded: set[int] = set()  # stocks
        self._last_stamp = 0

    def run(self, part: ByteRange | None = None) -> "Pass":
        for rows in self.reader.read(part):
            self._add(rows, self._where.exchange.timetable(rows.stamps))
        for table in self._tables.values():
            self._take_bars(table.drain())
        self._settle_idle_days()
        firsts = self.reader.symbols.first_of_files(len(self.plans))
        for file, (tally, account) in enumerate(
            zip(self.tallies, self.reader.accounts, strict=True)
        ):
            tally.rows, tally.negative = account.rows, account.negative
            tally.dropped += account.dropped
            tally.warnings += account.warnings.values()
            if account.last_lines:
                reading = self._plan.reading
                tally.cut = judge_last_line(
                    account.last_lines, reading.table.header, reading.columns
                )
            tally.symbols = frozenset(
                self.reader.symbols.names[firsts[file] : firsts[file + 1]]
            ) - {""}
        return self

    def _files(self, stocks: Integers) -> list[tuple[int, slice]]:
        """Each file that has any of these rows or runs, and where they lie."""
        if len(self.plans) == 1 or not len(stocks):
            return [(0, slice(None))] * bool(len(stocks))
        # Only the files are in order, which is all that a bisection at their bounds needs.
        bounds = np.searchsorted(
            stocks, self.reader.symbols.first_of_files(len(self.plans))
        ).tolist()
        pairs = enumerate(pairwise(bounds))
        return [(file, slice(first, stop)) for file, (first, stop) in pairs if first < stop]

    def _add(self, rows: Rows, timetable: Timetable) -> None:
        placed, left_out = place(rows, timetable, self._plan.stamping)
        for reason, outside in left_out.items():
            self.reader.count(outside.stocks, reason)
        self._watch_clock(rows, left_out, timetable)
        if self._units:
            other = in_another_unit(placed, self._units)
            self.reader.count(placed.rows.stocks[other], OTHER_UNIT)
            placed = placed.where(~other)
        values = placed.rows.values
        for file, own in self._files(placed.rows.stocks):
            for column in (placed.rows.stamps, *(values[r] for r in VALUE_ROLES if r in values)):
                self.tallies[file].checksum += int(column[own].view(np.uint64).sum())
        if "price" in values:
            self._add_trades(placed.where(~np.isnan(values["price"])), timetable)
        if "bid" in values:
            quoted = ~(np.isnan(values["bid"]) & np.isnan(values["ask"])) | ("venue" in values)
            self._write(
                QUOTES, single_rows(placed.where(quoted & (placed.since_open >= 0)), QUOTES)
            )

    def _watch_clock(self, rows: Rows, left_out: dict[str, Rows], timetable: Timetable) -> None:
        for file, own in self._files(rows.stocks):
            plan, tally, found = self.plans[file], self.tallies[file], rows.where(own)
            if plan.borrowed and not bears_out(plan, found, timetable):
                self.unlike.add(file)
            # Of files read at one go, only those with rows outside the hours can be shifted.
            if len(self.plans) == 1 or self.reader.accounts[file].dropped[OUTSIDE_HOURS]:
                volume = None if plan.is_ticks else found.values.get("volume")
                busy = Busy.of(found.stamps - (plan.stamping.stamp == "end"), volume)
                tally.busy = tally.busy + busy if tally.busy else busy
        closed = left_out.get(NO_SESSION, rows.where(slice(0)))
        days = timetable.local_days(closed.stamps, timetable.span_of(closed.stamps, "tick"))
        for file, own in self._files(closed.stocks):
            numbers, counts = np.unique(days[own], return_counts=True)
            self.tallies[file].closed_days.update(
                dict(zip(numbers.tolist(), counts.tolist(), strict=True))
            )

    def _add_trades(self, placed: Placed, timetable: Timetable) -> None:
        plan, with_volume = self._plan, "volume" in placed.rows.values
        if timetable.width not in self._tables:
            volumes = (TOTALS if plan.totals else SUMS) if with_volume else None
            self._tables[timetable.width] = BarTable(timetable, plan.stamping.step, volumes)
        steps_back = np.zeros(0, np.int64)
        if with_volume and len(placed.day):
            self._watch_volume(placed)
            steps_back = self._steps_back(placed) if plan.is_ticks else steps_back
        self._take_bars(self._tables[timetable.width].add(placed, steps_back))
        if self._where.for_spread:  # an auction has no quote to be set against
            self._write(TRADES, single_rows(placed.where(placed.since_open >= 0), TRADES))

    def _watch_volume(self, placed: Placed) -> None:
        for file, own in self._files(placed.rows.stocks):
            tally, rows = self.tallies[file], range(len(placed.day))[own]
            for count in (64, 20_000):  # a few rows mostly settle it
                head = placed.where(slice(rows.start, min(rows.start + count, rows.stop)))
                if tally.trend.downs < 5 + tally.trend.ups / 10:
                    trend = Trend.of(head.where(head.since_open >= 0))
                    if trend.downs >= 5 or count > 64:
                        tally.trend += trend

    def _steps_back(self, placed: Placed) -> Integers:
        """Where a second download may begin. A feed's own disorder is within a second."""
        stamps = placed.rows.stamps
        back = stamps[1:] < stamps[:-1] - SECOND
        first, self._last_stamp = stamps[0] < self._last_stamp - SECOND, int(stamps[-1])
        found = []
        for file, own in self._files(placed.rows.stocks):
            count, rows = int(np.count_nonzero(back[own])), range(len(stamps))[own]
            self.tallies[file].steps_back += count
            if is_in_order(count, len(rows)):
                found += [
                    np.zeros(int(first), np.int64),
                    np.flatnonzero(back[own]) + rows.start + 1,
                ]
        return np.concatenate(found) if found else np.zeros(0, np.int64)

    def _take_bars(self, drained: Iterable[tuple[StockDayBars, Records]]) -> None:
        for runs, facts in drained:
            self.suspects += suspect_days(runs, facts, self._plan.is_ticks).tolist()
            self._traded.update(np.unique(runs.stocks[facts["traded"]]).tolist())
            idle = (facts["low"] == facts["high"]) & (runs.records["volume"][runs.firsts] == 0)
            if (idle := idle & ~facts["traded"]).any():
                self._idle.append((runs.where(idle), facts[idle]))
            self._keep(runs.where(~idle), facts[~idle])

    def _settle_idle_days(self) -> None:
        """A vendor fills a suspended day with the last close. An index has no volume on any day."""
        names, owners = self.reader.symbols.names, np.array(self.reader.symbols.files)
        traded = np.isin(np.arange(len(names)), list(self._traded))
        for runs, facts in self._idle:
            beside = np.isin(owners[runs.stocks], owners[traded]) & (facts["bars"] > 1)
            suspended: Mask = traded[runs.stocks] | beside
            self._keep(runs.where(~suspended), facts[~suspended])
            for file, own in self._files((lost := facts[suspended])["stock"]):
                tally, stocks = self.tallies[file], np.unique(lost["stock"][own])
                tally.dropped[SUSPENDED] += int(lost["rows"][own].sum())
                which = f"{len(stocks):,} stocks" if len(stocks) > 1 else names[stocks[0]]
                tally.warnings.append(
                    f"the rows of {which} on {dates(lost['day'][own].tolist())} have one price and "
                    "no volume, so they were dropped as suspended days"
                )

    def _keep(self, runs: StockDayBars, facts: Records) -> None:
        self._write("price", runs)
        coarse = _are_coarse(runs) if self._plan.stamping.step else np.zeros(len(facts), bool)
        for file, own in self._files(runs.stocks):
            tally, found = self.tallies[file], facts[own].copy()
            first, last = found["stock"][[0, -1]].tolist()
            found["stock"] -= first
            tally.facts.append((self.reader.symbols.names[first : last + 1], found))
            tally.coarse_days += int(np.count_nonzero(coarse[own]))
            if repeats := int(found["repeats"].sum()):
                tally.dropped[REPEATED] += repeats

    def _write(self, kind: str, runs: StockDayBars) -> None:
        if kind != "price" and len(self.plans) > 1:  # single rows come in order of day
            owners = np.take(self.reader.symbols.files, runs.stocks)
            parts = [(file, runs.where(owners == file)) for file in np.unique(owners).tolist()]
        else:
            parts = [(file, runs.part(own)) for file, own in self._files(runs.stocks)]
        for file, own in parts:
            piece = write_spill(self._where.scratch, kind, self.reader.symbols.names, own)
            self.tallies[file].pieces.append(replace(piece, totals=self._plan.totals))


def is_in_order(steps_back: int, rows: int) -> bool:
    return steps_back <= max(min(20, rows // 4), rows // _FEW_STEPS_BACK, 1)


def _are_coarse(runs: StockDayBars) -> Mask:
    """Runs that fill exactly every second bar, or every third and so on, for three hours."""
    if not len(firsts := runs.firsts):
        return np.zeros(0, bool)
    stamps, bars = runs.records["stamp"], runs.records["bar"].astype(np.int32)
    lasts = firsts + runs.counts - 1
    spread = bars[lasts] - bars[firsts]
    coarse = (
        (runs.counts > 5)
        & (spread >= 2 * (runs.counts - 1))
        & (spread % np.maximum(runs.counts - 1, 1) == 0)
    )
    coarse &= stamps[lasts] - stamps[firsts] >= 3 * HOUR
    for run in np.flatnonzero(coarse):
        coarse[run] = np.ptp(np.diff(bars[firsts[run] : lasts[run] + 1])) == 0
    return coarse

"""From spill files to the tiles of new segments: one segment a year, one task a tile."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.engine.ingest.file_stats import InputFile
from fcapm_dask.engine.ingest.spill import (
    QUOTES,
    TRADES,
    SpillFile,
    SpillReader,
    bars_of_day,
    by_day,
    read_rows,
    symbol_groups,
    write_spill,
)
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError
from fcapm_dask.schedule import Session, bar_ends, time_axis
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged, Folder
from fcapm_dask.store.input_log import Span, spans_of
from fcapm_dask.store.segments import Segment, Tile, day_sums
from fcapm_dask.store.surviving import SurvivingCube
from fcapm_dask.store.variables import CUBE
from fcapm_dask.store.writer import Writer
from fcapm_dask.ticks.bars import last_mids, mean_spreads, standing_mids
from fcapm_dask.ticks.calendars import day_number, day_text
from fcapm_dask.ticks.rows import MAX_STOCKS
from fcapm_dask.ticks.stamps.zones import DAY
from fcapm_dask.ticks.timetable import Exchange

_MAX_CELLS_A_YEAR = 5_000_000_000


class BarMerger:
    """The latest stamp wins; of equal ones, the later spill file."""

    def __init__(
        self,
        stocks: Sequence[str],
        sessions: Sequence[Session],
        times: Sequence[int],
        bar_seconds: int,
    ) -> None:
        self._shape = len(stocks), len(sessions), len(times)
        size = int(np.prod(self._shape))
        self._stocks = {symbol: index for index, symbol in enumerate(stocks)}
        self._days = np.array([day_number(session.day) for session in sessions])
        self._time_of_bar = np.zeros(self._shape[1:], np.int64)
        for row, session in zip(self._time_of_bar, sessions, strict=True):
            ends = bar_ends(session.hours, bar_seconds)
            row[: len(ends)] = np.searchsorted(times, ends)
        self._stamps: dict[str, Integers] = defaultdict(lambda: np.zeros(size, int))
        self._values: dict[str, Floats] = defaultdict(lambda: np.full(size, np.nan))
        self._minutes = np.zeros(size, np.uint32)

    def values(self, kind: str) -> Floats:
        values = self._values[kind]
        if kind == "volume" and "total" in self._values:
            totals = self._values["total"].reshape(self._shape)
            rises = np.diff(np.maximum.accumulate(np.nan_to_num(totals), axis=2), prepend=0)
            values = np.where(np.isnan(totals), values.reshape(self._shape), rises).ravel()
        if kind == "volume" and "bar volume" in self._values:  # bars hold the same trades as ticks
            values = np.where(self._minutes > 0, self._values["bar volume"], values)
        return values.reshape(self._shape)

    def prices(self, mids_first: bool) -> Floats:
        """A stock's day takes either trades or mids, never some of each."""
        first, second = ("mid", "price") if mids_first else ("price", "mid")
        if "mid" not in self._values:
            return self.values("price")
        return np.where(has_any(self.values(first)), self.values(first), self.values(second))

    def add(self, reader: SpillReader) -> None:
        stocks = reader.places(self._stocks)
        days = np.searchsorted(self._days, reader.days).clip(max=len(self._days) - 1)
        wanted = (stocks >= 0) & (self._days[days] == reader.days)
        if not len(records := reader.records(wanted)):
            return
        counts, (_, day_count, time_count) = reader.counts[wanted], self._shape
        times = self._time_of_bar.take(
            np.repeat(days[wanted] * time_count, counts) + records["bar"]
        )
        cells = np.repeat((stocks[wanted] * day_count + days[wanted]) * time_count, counts) + times
        stamps, values = self._stamps[reader.kind], self._values[reader.kind]
        earlier = stamps.take(cells)
        values[cells] = np.where(records["stamp"] >= earlier, records["value"], values.take(cells))
        stamps[cells] = np.maximum(earlier, records["stamp"])
        if reader.totals:
            np.fmax.at(self._values["total"], cells, records["volume"])
        elif not np.isnan(records["volume"][0]):
            self._add_volume(cells, records["volume"], records["minutes"])

    def _add_volume(self, cells: Integers, volume: Floats, minutes: NDArray) -> None:
        total = self._values["bar volume" if minutes[0] else "volume"]
        before = total.take(cells)
        after = np.where(np.isnan(before), volume, before + volume)
        if minutes[0]:
            # Where two files cover the same minutes, the one that covers more stands alone.
            covered = self._minutes.take(cells)
            if (overlap := covered & minutes > 0).any():
                fuller = np.bitwise_count(minutes) >= np.bitwise_count(covered)
                after = np.where(overlap, np.where(fuller, volume, before), after)
                minutes = np.where(overlap & ~fuller, covered, minutes)
            self._minutes[cells] = np.where(overlap, minutes, covered | minutes)
        total[cells] = after


@dataclass(frozen=True)
class TileWork:
    segment: Segment
    tile: Tile
    variables: list[str]
    stocks: list[str]
    sessions: list[Session]
    times: list[int]
    spills: list[SpillFile]  # in file order

    @property
    def days(self) -> list[str]:
        return [session.day for session in self.sessions]

    def merge(self, scratch: Folder, spills: Sequence[SpillFile], bar_seconds: int) -> BarMerger:
        merged = BarMerger(self.stocks, self.sessions, self.times, bar_seconds)
        for spill in spills:
            merged.add(SpillReader(scratch, spill))
        return merged


class YearAxes(NamedTuple):
    number: int
    spills: list[SpillFile]
    stocks: list[str]
    days: list[int]
    sessions: list[Session]
    times: list[int]


class WriteCounts(NamedTuple):
    prices: int
    replaced: int
    changed: bool
    days_of_unused_quotes: int = 0
    day_sums: Sequence[tuple[str, int]] = ()  # how each day's sum changes
    blocked: Sequence[Span] = ()  # not written, since what they would replace is damaged
    damage: Damaged | None = None


def match_quotes(scratch: Folder, work: tuple[int, list[SpillFile]]) -> list[SpillFile]:
    day, spills = work
    readers = [SpillReader(scratch, spill) for spill in spills]
    trades, quotes = ([r for r in readers if r.kind == kind] for kind in (TRADES, QUOTES))
    written = []
    for symbols in symbol_groups(quotes, trades):
        mids = standing_mids(read_rows(quotes, symbols))
        results = {"mid": last_mids(mids)}
        if trades:
            results["spread"] = mean_spreads(read_rows(trades, symbols), mids)
        for kind, bars in results.items():
            if bars.height:
                written.append(write_spill(scratch, kind, symbols, bars_of_day(bars, day)))
    return written


def spills_of(files: Sequence[InputFile], runner: Runner) -> list[SpillFile]:
    """The files' own, and those of their quotes, which are set against their trades."""
    spills = [spill for file in files for spill in file.stats.spills]
    days = by_day(spills, QUOTES)
    matched = runner.map(partial(match_quotes, runner.scratch), days, "Ordering quotes")
    return spills + [spill for day in matched for spill in day]


def variables_of(files: Sequence[InputFile]) -> list[str]:
    with_volume = any(file.has("volume") and file.has("price") for file in files)
    return ["price", "volume"] if with_volume else ["price"]


def span_of(file: InputFile) -> Span | None:
    days = [day for spill in file.stats.spills for day in spill.days()]
    if not days:
        return None
    return Span.of_file(file.stats.symbols, day_text(min(days)), day_text(max(days)))


def keep_changed(
    writer: Writer, works: Sequence[TileWork], tiles: Sequence[WriteCounts]
) -> tuple[list[Segment], list[tuple[str, int]]]:
    """Discard the segments that repeat what is stored. Returns the others, and their day sums."""
    changed = {work.segment: None for work, tile in zip(works, tiles, strict=True) if tile.changed}
    for segment in {work.segment for work in works} - changed.keys():
        writer.discard(segment)
    new_tiles = (tile for work, tile in zip(works, tiles, strict=True) if work.segment in changed)
    return list(changed), [pair for tile in new_tiles for pair in tile.day_sums]


def plan_tiles(
    writer: Writer, exchange: Exchange, spills: Sequence[SpillFile], always: Sequence[str]
) -> list[TileWork]:
    """The segments get the variables in `always`, and a spread where there is one."""
    works = []
    years = year_axes(spills, exchange, writer.cube.stocks)
    for year, inside, stocks, days, sessions, times in years:
        with_spread = any(spill.kind == "spread" for spill in inside)
        variables = [name for name in CUBE if name in always or (name == "spread" and with_spread)]
        segment = writer.new_segment(exchange.grid, stocks, sessions, variables)
        for tile in segment.tiles():
            symbols = stocks[tile.stocks]
            touching = list(_touching(inside, year, symbols, days[tile.days]))
            works.append(
                TileWork(segment, tile, variables, symbols, sessions[tile.days], times, touching)
            )
    return works


def year_axes(
    spills: Sequence[SpillFile], exchange: Exchange, stored: Sequence[str]
) -> list[YearAxes]:
    """The axes that the spill files need in each year, if those are within the limits."""
    by_year = defaultdict(list)
    for spill in spills:
        for year in spill.years:
            by_year[year].append(spill)
    axes = {year: _axes(by_year[year], year) for year in sorted(by_year)}
    if len(set(stored).union(*(stocks for stocks, _ in axes.values()))) > MAX_STOCKS:
        raise DataError(f"the cube would pass the limit of {MAX_STOCKS:,} stocks; use two stores")
    years = []
    for year, (stocks, days) in axes.items():
        timetable = exchange.timetable(np.array(days) * DAY)
        sessions = [timetable.session_on(day) for day in days]
        times = time_axis(sessions, exchange.grid.bar_seconds)
        if len(stocks) * len(days) * len(times) > _MAX_CELLS_A_YEAR:
            raise DataError(
                f"{len(stocks):,} stocks, {len(days)} days and {len(times)} bars in {year} pass "
                f"the limit of {_MAX_CELLS_A_YEAR:,} cells a year; give a longer --bar"
            )
        years.append(YearAxes(year, by_year[year], stocks, days, sessions, times))
    return years


def _axes(spills: list[SpillFile], year: int) -> tuple[list[str], list[int]]:
    stocks, days = zip(*(spill.years[year] for spill in spills), strict=True)
    return sorted(set().union(*stocks)), sorted(set().union(*days))


def _touching(
    spills: list[SpillFile], year: int, stocks: list[str], days: list[int]
) -> Iterator[SpillFile]:
    wanted = set(stocks)
    for spill in spills:
        symbols, spill_days = spill.years[year]
        overlaps = spill_days[0] <= days[-1] and spill_days[-1] >= days[0]
        if overlaps and not wanted.isdisjoint(symbols):
            yield spill.without_years()


def write_tile(
    scratch: Folder, cube: Cube, bar_seconds: int, mids: bool, trade_marker: str, work: TileWork
) -> WriteCounts:
    merged = work.merge(scratch, work.spills, bar_seconds)
    price = merged.prices(mids)
    try:
        return _write_over(cube, merged, price, mids, trade_marker, work)
    except Damaged as damage:
        surviving = SurvivingCube(cube.root, cube.manifest, cube.indexes)
        blocked = has_any(price)[..., 0] & surviving.lost(work.stocks, work.days)
        price = np.where(blocked[..., None], np.nan, price)
        counts = _write_over(surviving, merged, price, mids, trade_marker, work)
        return counts._replace(blocked=spans_of(blocked, work.stocks, work.days), damage=damage)


def _write_over(
    cube: Cube, merged: BarMerger, price: Floats, mids: bool, trade_marker: str, work: TileWork
) -> WriteCounts:
    days = work.days
    stored = cache(lambda variable: cube.read_at(variable, work.stocks, days, work.times))
    before, unused = stored("price"), 0
    if not mids and any(spill.kind == "mid" for spill in work.spills):
        # Nor do quotes replace the trades of an earlier ingest.
        quoted = has_any(price) & ~has_any(merged.values("price"))
        unwanted = quoted & has_any(stored(trade_marker))
        price, unused = np.where(unwanted, np.nan, price), int(np.count_nonzero(unwanted))
    seen = ~np.isnan(price)
    overlaps = bool(np.any(again := seen & ~np.isnan(before)))
    changed, sums = False, np.zeros(len(days), np.uint64)
    for variable in work.variables:
        values = price if variable == "price" else np.where(seen, merged.values(variable), np.nan)
        work.segment.write(variable, work.tile, values)
        changed = changed or not np.array_equal(values[seen], stored(variable)[seen], True)
        sums += day_sums(variable, values, work.stocks, work.times)
    for variable in CUBE if overlaps else ():  # a new price hides the old volume and spread too
        sums -= day_sums(
            variable, np.where(seen, stored(variable), np.nan), work.stocks, work.times
        )
    replaced = int(np.count_nonzero(again & (before != price))) if overlaps else 0
    changes = list(zip(days, sums.tolist(), strict=True))
    return WriteCounts(int(np.count_nonzero(seen)), replaced, changed, unused, changes)


def has_any(values: Floats) -> Mask:
    return np.asarray(~np.isnan(values).all(axis=2, keepdims=True))

"""From spill files to the tiles of new segments: one segment a year, one task a tile."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.engine.ingest.spill import (
    QUOTES,
    TRADES,
    SpillFile,
    SpillReader,
    bars_of_day,
    by_day,
    joined,
    read_rows,
    symbol_groups,
    write_spill,
)
from fcapm_dask.engine.ingest.stats import InputFile
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError
from fcapm_dask.schedule import Grid, Session
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged, Folder
from fcapm_dask.store.input_log import InputLog, Span, spans_of, within
from fcapm_dask.store.segments import Segment, Tile, covered, day_sums, has_any, keyed, no_sums
from fcapm_dask.store.soundness import SurvivingCube
from fcapm_dask.store.variables import CUBE, DAILY, SEGMENT
from fcapm_dask.store.writer import Writer
from fcapm_dask.ticks.bars import first_mids, last_mids, mean_spreads, standing_mids
from fcapm_dask.ticks.calendars import day_number, day_text
from fcapm_dask.ticks.opens import MID, NO_RANK, Day, rank_of, standing_opens
from fcapm_dask.ticks.placing import cell_of
from fcapm_dask.ticks.rows import MAX_STOCKS
from fcapm_dask.ticks.stamps.clock import DAY
from fcapm_dask.ticks.timetable import Exchange

_MAX_CELLS_A_YEAR = 5_000_000_000


class BarMerger:
    """The latest stamp wins; of equal ones, the later spill file. Of opens, the lowest rank."""

    def __init__(
        self,
        stocks: Sequence[str],
        sessions: Sequence[Session],
        times: Sequence[int],
        grid: Grid,
    ) -> None:
        self._shape = len(stocks), len(sessions), len(times)
        size = int(np.prod(self._shape))
        self._stocks = {symbol: index for index, symbol in enumerate(stocks)}
        self._days = np.array([day_number(session.day) for session in sessions])
        self._time_of_bar = np.zeros(self._shape[1:], np.int64)
        for row, session in zip(self._time_of_bar, sessions, strict=True):
            ends = grid.ends(session.hours)
            row[: len(ends)] = np.searchsorted(times, ends)
        self._stamps: dict[str, Integers] = defaultdict(lambda: np.zeros(size, int))
        self._values: dict[str, Floats] = defaultdict(lambda: np.full(size, np.nan))
        self._minutes = np.zeros(size, cell_of(grid.bar_seconds)["minutes"])
        runs = len(stocks) * len(sessions)
        self._opens: dict[str, Floats] = defaultdict(lambda: np.full(runs, np.nan))
        self._ranks: dict[str, Floats] = defaultdict(lambda: np.full(runs, NO_RANK))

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
        if "mid" not in self._values:
            return self.values("price")
        return np.where(self._are_mids(mids_first), self.values("mid"), self.values("price"))

    def _are_mids(self, mids_first: bool) -> Mask:
        if "mid" not in self._values:
            return np.zeros((*self._shape[:2], 1), bool)
        return has_any(self.values("mid")) if mids_first else ~has_any(self.values("price"))

    def opens_over(
        self,
        stored: Callable[[str], Floats],
        price: Floats,
        mids_first: bool,
        corrects: Mask | bool = False,
    ) -> dict[str, Floats]:
        """The `open` and `open_rank` that stand once these of its prices lie over the `stored`."""
        are_mids = self._are_mids(mids_first)
        opens, ranks = self._opens_of("price")
        if are_mids.any():
            opens, ranks = np.where(are_mids, self._opens_of("mid"), (opens, ranks))
        firsts = self._time_of_bar[:, 0]
        old = Day.of(stored("price"), firsts, stored("open"), stored("open_rank"))
        new = Day.of(price, firsts, opens, ranks)
        return dict(zip(DAILY, standing_opens(old, new, are_mids, corrects), strict=True))

    def _opens_of(self, kind: str) -> tuple[Floats, Floats]:
        shape = (*self._shape[:2], 1)
        ranks = self._ranks[kind].reshape(shape)
        latest = self._stamps[kind].reshape(self._shape).max(axis=2, keepdims=True)
        goes_on = rank_of(latest, self._days[:, None]) + MID * (kind == "mid") > ranks
        return self._opens[kind].reshape(shape), np.where(
            ranks < NO_RANK, ranks + goes_on / 2, np.nan
        )

    def add(self, reader: SpillReader) -> None:
        stocks = reader.places(self._stocks)
        days = np.searchsorted(self._days, reader.days).clip(max=len(self._days) - 1)
        wanted = (stocks >= 0) & (self._days[days] == reader.days)
        while len(left := np.flatnonzero(wanted)):  # inputs that share a stock's day go in turn
            firsts = np.unique(stocks[left] * len(self._days) + days[left], return_index=True)[1]
            turn = np.zeros_like(wanted)
            turn[left[firsts]] = True
            self._add_runs(reader, turn, stocks, days)
            wanted &= ~turn

    def _add_runs(
        self, reader: SpillReader, wanted: Mask, stocks: Integers, days: Integers
    ) -> None:
        self._add_opens(reader, wanted, stocks[wanted] * len(self._days) + days[wanted])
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
        elif not (unknown := np.isnan(records["volume"])).all():
            known = ~unknown if unknown.any() else slice(None)
            self._add_volume(cells[known], records["volume"][known], records["minutes"][known])

    def _add_opens(self, reader: SpillReader, wanted: Mask, runs: Integers) -> None:
        """As within a file: of equal stamps the first trade counts, but the last of two bars."""
        opens, ranks = reader.opens[wanted], self._ranks[reader.kind]
        wins = (np.less if reader.of_ticks else np.less_equal)(opens["rank"], ranks[runs])
        ranks[runs[wins]] = opens["rank"][wins]
        self._opens[reader.kind][runs[wins]] = opens["value"][wins]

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

    def merge(self, scratch: Folder, spills: Sequence[SpillFile], grid: Grid) -> BarMerger:
        merged = BarMerger(self.stocks, self.sessions, self.times, grid)
        for spill in joined(spills):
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
    traded: Mask | None = None  # (stocks, days) of a tile, where it was given a price


def match_quotes(scratch: Folder, work: tuple[int, list[SpillFile]]) -> list[SpillFile]:
    day, spills = work
    readers = [SpillReader(scratch, spill) for spill in spills]
    trades, quotes = ([r for r in readers if r.kind == kind] for kind in (TRADES, QUOTES))
    ticks, written = [reader for reader in quotes if reader.of_ticks], []
    for symbols in symbol_groups(quotes, trades):
        mids = standing_mids(read_rows(quotes, symbols))
        results = {"mid": bars_of_day(last_mids(mids), day)}
        if ticks:  # bars of quotes have spilled their opens themselves
            single = mids if ticks == quotes else standing_mids(read_rows(ticks, symbols))
            opens = first_mids(single, results["mid"].stocks, day)
            results["mid"] = replace(results["mid"], opens=opens)
        if trades:
            results["spread"] = bars_of_day(mean_spreads(read_rows(trades, symbols), mids), day)
        for kind, runs in results.items():
            if len(runs.stocks):
                written.append(write_spill(scratch, kind, symbols, runs))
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


def corrected_spans(files: Sequence[InputFile], log: InputLog) -> list[Span]:
    """Those of the files that are read again under their names, where no other file had prices."""
    names = {file.source.name for file in files if file.source.frame is None}
    known = {holding.name for holding in log.holdings} & names
    others = [holding.span for holding in log.holdings if holding.name not in names]
    # A bar's open is replaced in any case, and ticks may have lost their first trade.
    again = (f for f in files if f.source.name in known and f.plan and f.plan.is_ticks)
    return [span for span in map(span_of, again) if span and not any(map(span.overlaps, others))]


def keep_changed(
    writer: Writer, works: Sequence[TileWork], tiles: Sequence[WriteCounts]
) -> tuple[list[Segment], list[tuple[str, int]]]:
    """Discard the segments that repeat what is stored. Returns the others, and their day sums."""
    changed = {work.segment: None for work, tile in zip(works, tiles, strict=True) if tile.changed}
    for segment in {work.segment for work in works} - changed.keys():
        writer.discard(segment)
    for work, tile in zip(works, tiles, strict=True):
        assert tile.traded is not None
        writer.note_traded(work.segment, work.tile, tile.traded)
    new_tiles = (tile for work, tile in zip(works, tiles, strict=True) if work.segment in changed)
    return list(changed), [pair for tile in new_tiles for pair in tile.day_sums]


def plan_tiles(
    writer: Writer, exchange: Exchange, spills: Sequence[SpillFile], always: Sequence[str]
) -> list[TileWork]:
    """The segments get the variables in `always`, and a spread and opens where there are any."""
    works = []
    years = year_axes(spills, exchange, writer.cube.stocks)
    for year, inside, stocks, days, sessions, times in years:
        wanted = {*always, *(spill.kind for spill in inside)}
        if writer.cube.has("open") or any(spill.has_opens for spill in inside):
            wanted.update(DAILY)  # a day's new prices hide its stored open, so it is written again
        variables = [name for name in SEGMENT if name in wanted]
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
        times = exchange.grid.times(sessions)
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
    for spill in spills:
        symbols, spill_days = spill.years[year]
        overlaps = spill_days[0] <= days[-1] and spill_days[-1] >= days[0]
        if overlaps and bisect_left(symbols, stocks[0]) < bisect_right(symbols, stocks[-1]):
            yield spill.between(stocks[0], stocks[-1])


def write_tile(
    scratch: Folder,
    cube: Cube,
    grid: Grid,
    mids: bool,
    trade_marker: str,
    corrected: Sequence[Span],
    work: TileWork,
) -> WriteCounts:
    merged = work.merge(scratch, work.spills, grid)
    price = merged.prices(mids)
    try:
        return _write_over(cube, merged, price, mids, trade_marker, corrected, work)
    except Damaged as damage:
        surviving = SurvivingCube(cube.root, cube.manifest, cube.indexes)
        blocked = has_any(price)[..., 0] & surviving.lost(work.stocks, work.days)
        price = np.where(blocked[..., None], np.nan, price)
        counts = _write_over(surviving, merged, price, mids, trade_marker, corrected, work)
        return counts._replace(blocked=spans_of(blocked, work.stocks, work.days), damage=damage)


def _write_over(
    cube: Cube,
    merged: BarMerger,
    price: Floats,
    mids: bool,
    trade_marker: str,
    corrected: Sequence[Span],
    work: TileWork,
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
    traded, new = covered("open", seen), {"price": price}
    if "open" in work.variables:
        corrects = within(corrected, work.stocks, days)[..., None]
        new |= merged.opens_over(stored, price, mids, corrects)
    changed, sums = False, no_sums(len(days))
    for variable in work.variables:
        hides = traded if variable in DAILY else seen
        values = new[variable] if variable in new else merged.values(variable)
        values = values if variable == "price" else np.where(hides, values, np.nan)
        work.segment.write(variable, work.tile, values)
        changed = changed or not np.array_equal(values[hides], stored(variable)[hides], True)
        sums += day_sums(variable, values, work.stocks, work.times)
    for variable in filter(cube.has, CUBE):  # a new price hides the old volume and spread too
        if overlaps or variable in DAILY:
            hidden = np.where(traded if variable in DAILY else seen, stored(variable), np.nan)
            sums -= day_sums(variable, hidden, work.stocks, work.times)
    replaced = int(np.count_nonzero(again & (before != price))) if overlaps else 0
    counts = int(np.count_nonzero(seen)), replaced, changed, unused
    return WriteCounts(*counts, keyed(days, sums), traded=traded[..., 0])

"""From spill files to the tiles of new segments: one segment a year, one task a tile."""

import math
import warnings
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.spill import (
    QUOTES,
    SpillFile,
    SpillReader,
    by_day,
    joined,
    match_quotes,
)
from fcapm_dask.engine.ingest.stats import InputFile
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.schedule import Grid, Session
from fcapm_dask.store.cube import Cube, InputRecord
from fcapm_dask.store.folder import Damaged, Folder
from fcapm_dask.store.input_log import InputLog, Span, spans_of, within
from fcapm_dask.store.segments import Segment, Tile, covered, day_sums, has_any, keyed, no_sums
from fcapm_dask.store.soundness import SurvivingCube
from fcapm_dask.store.variables import CUBE, DAILY, SEGMENT
from fcapm_dask.store.writer import Writer
from fcapm_dask.ticks.calendars import day_number
from fcapm_dask.ticks.detect.terms import has_trades_without_volume
from fcapm_dask.ticks.opens import MID, NO_RANK, DayPrices, no_opens, rank_of, standing_opens
from fcapm_dask.ticks.placing import Records, cell_of
from fcapm_dask.ticks.rows import MAX_STOCKS
from fcapm_dask.ticks.stamps.clock import DAY

_MAX_CELLS_A_YEAR = 5_000_000_000


@dataclass(frozen=True)
class Block:
    """Some stocks and days of one year, and the spill files that reach into them."""

    grid: Grid
    scratch: Folder
    mids_first: bool  # --price mid
    times: list[int]
    stocks: list[str]
    sessions: list[Session]
    spills: list[SpillFile]  # in file order

    @property
    def days(self) -> list[str]:
        return [session.day for session in self.sessions]

    def part(self, rows: slice, columns: slice) -> "Block":
        stocks, sessions, spills = self.stocks[rows], self.sessions[columns], []
        first, last = day_number(sessions[0].day), day_number(sessions[-1].day)
        for spill in self.spills:
            symbols, days = spill.years[int(sessions[0].day[:4])]
            overlaps = days[0] <= last and days[-1] >= first
            if overlaps and bisect_left(symbols, stocks[0]) < bisect_right(symbols, stocks[-1]):
                spills.append(spill.between(stocks[0], stocks[-1]))
        return replace(self, stocks=stocks, sessions=sessions, spills=spills)


class TileWork(NamedTuple):
    block: Block
    segment: Segment
    tile: Tile
    variables: list[str]


class WriteCounts(NamedTuple):
    prices: int
    replaced: int
    changed: bool
    days_of_unused_quotes: int = 0
    day_sums: Sequence[tuple[str, int]] = ()  # how each day's sum changes
    blocked: Sequence[Span] = ()  # not written, since what they would replace is damaged
    damage: Damaged | None = None
    traded: Mask | None = None  # (stocks, days) of a tile, where it was given a price


def store_files(files: list[InputFile], batch: FileBatch, writer: Writer) -> WriteCounts:
    if not files:
        return WriteCounts(0, 0, False)
    runner, grid = batch.runner, batch.exchange.grid
    works = plan_tiles(writer, batch, spills_of(files, runner), variables_of(files))
    marker, corrected = _trade_marker(batch.records), _corrected_spans(files, writer.cube.log)
    tiles = runner.map(partial(_write_tile, writer.cube, marker, corrected), works, "Writing")
    prices, replaced = sum(tile.prices for tile in tiles), sum(tile.replaced for tile in tiles)
    if not (prices or writer.cube.stocks):
        names = listing([file.source.name for file in files], 3)
        raise DataError(f"{names}: no stock has a bid and an ask on one day; give trades as well")
    if unused := sum(tile.days_of_unused_quotes for tile in tiles):
        next(file for file in files if file.has("bid")).warnings.append(
            f"quotes were not used on {unused:,} stock-days that have trades from an earlier "
            "ingest; for spreads, ingest trades and quotes together into a new store"
        )
    files = _stored_whole(files, tiles, batch.settings.force)
    segments, sums = keep_changed(writer, works, tiles)
    records, covers = [file.record() for file in files], [file.span() for file in files]
    writer.commit_ingest(grid, segments, records, replaced, sums, covers)
    return WriteCounts(prices, replaced, bool(segments))


def _stored_whole(files: list[InputFile], tiles: list[WriteCounts], force: bool) -> list[InputFile]:
    """A file that met damage in the store is not recorded, so a later ingest reads it again."""
    damage = next((tile.damage for tile in tiles if tile.damage), None)
    if damage is None:
        return files
    if force:  # which cannot mend it
        raise damage
    warnings.warn(str(damage), DataWarning, stacklevel=5)
    blocked, whole = [span for tile in tiles for span in tile.blocked], []
    for file in files:
        if (span := file.span()) and any(map(span.overlaps, blocked)):
            file.warnings.append(
                "its prices for the store's damaged days were not stored; ingest it again after "
                "the repair"
            )
        else:
            whole.append(file)
    return whole


def _trade_marker(records: Sequence[InputRecord]) -> str:
    """The variable that shows a stored day to be of trades. Quotes leave no volume."""
    lacks_volume = any(has_trades_without_volume(record["detected"]) for record in records)
    return "price" if lacks_volume else "volume"


def _corrected_spans(files: Sequence[InputFile], log: InputLog) -> list[Span]:
    """Those of the files that are read again under their names, where no other file had prices."""
    names = {file.source.name for file in files if file.source.frame is None}
    known = {holding.name for holding in log.holdings} & names
    others = [holding.span for holding in log.holdings if holding.name not in names]
    # A bar's open is replaced in any case, and ticks may have lost their first trade.
    again = (f.span() for f in files if f.source.name in known and f.plan and f.plan.is_ticks)
    return [span for span in again if span and not any(map(span.overlaps, others))]


def variables_of(files: Sequence[InputFile]) -> list[str]:
    with_volume = any(file.has("volume") and file.has("price") for file in files)
    return ["price", "volume"] if with_volume else ["price"]


def spills_of(files: Sequence[InputFile], runner: Runner) -> list[SpillFile]:
    """The files' own, and those of their quotes, which are set against their trades."""
    spills = [spill for file in files for spill in file.stats.spills]
    days = by_day(spills, QUOTES)
    matched = runner.map(partial(match_quotes, runner.scratch), days, "Ordering quotes")
    return spills + [spill for day in matched for spill in day]


def plan_tiles(
    writer: Writer, batch: FileBatch, spills: Sequence[SpillFile], always: Sequence[str]
) -> list[TileWork]:
    """The segments get the variables in `always`, and a spread and opens where there are any."""
    works = []
    for year in year_blocks(spills, batch, writer.cube.stocks):
        wanted = {*always, *(spill.kind for spill in year.spills)}
        if writer.cube.has("open") or any(spill.has_opens for spill in year.spills):
            wanted.update(DAILY)  # a day's new prices hide its stored open, so it is written again
        variables = [name for name in SEGMENT if name in wanted]
        segment = writer.new_segment(year.grid, year.stocks, year.sessions, variables)
        for tile in segment.tiles():
            works.append(TileWork(year.part(tile.stocks, tile.days), segment, tile, variables))
    return works


def year_blocks(
    spills: Sequence[SpillFile], batch: FileBatch, stored: Sequence[str]
) -> list[Block]:
    """All that the spill files hold in each year, if that is within the limits."""
    by_year = defaultdict(list)
    symbols, day_numbers = defaultdict[int, set[str]](set), defaultdict[int, set[int]](set)
    for spill in spills:
        for year, (stocks_of_year, days_of_year) in spill.years.items():
            by_year[year].append(spill)
            symbols[year].update(stocks_of_year)
            day_numbers[year].update(days_of_year)
    if len(set(stored).union(*symbols.values())) > MAX_STOCKS:
        raise DataError(f"the cube would pass the limit of {MAX_STOCKS:,} stocks; use two stores")
    grid, scratch, mids = batch.exchange.grid, batch.runner.scratch, batch.settings.price == "mid"
    blocks = []
    for year in sorted(by_year):
        stocks, days = sorted(symbols[year]), sorted(day_numbers[year])
        timetable = batch.exchange.timetable(np.array(days) * DAY)
        sessions = [timetable.session_on(day) for day in days]
        times = grid.times(sessions)
        if len(stocks) * len(days) * len(times) > _MAX_CELLS_A_YEAR:
            raise DataError(
                f"{len(stocks):,} stocks, {len(days)} days and {len(times)} bars in {year} pass "
                f"the limit of {_MAX_CELLS_A_YEAR:,} cells a year; give a longer --bar"
            )
        blocks.append(Block(grid, scratch, mids, times, stocks, sessions, by_year[year]))
    return blocks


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


class BarMerger:
    """The latest stamp wins; of equal ones, the later spill file. Of opens, the lowest rank."""

    def __init__(self, block: Block, spills: Sequence[SpillFile]) -> None:
        self._shape = len(block.stocks), len(block.sessions), len(block.times)
        size, runs = math.prod(self._shape), math.prod(self._shape[:2])
        self._mids_first = block.mids_first
        self._stocks = {symbol: index for index, symbol in enumerate(block.stocks)}
        self._days = np.array([day_number(day) for day in block.days])
        self._time_of_bar = np.zeros(self._shape[1:], np.int64)
        for row, session in zip(self._time_of_bar, block.sessions, strict=True):
            ends = block.grid.ends(session.hours)
            row[: len(ends)] = np.searchsorted(block.times, ends)
        self._stamps: dict[str, Integers] = defaultdict(lambda: np.zeros(size, int))
        self._values: dict[str, Floats] = defaultdict(lambda: np.full(size, np.nan))
        self._minutes = np.zeros(size, cell_of(block.grid.bar_seconds)["minutes"])
        self._opens: dict[str, Records] = defaultdict(lambda: no_opens(runs))
        for spill in joined(spills):
            self._add(SpillReader(block.scratch, spill))

    def values(self, kind: str) -> Floats:
        values = self._values[kind]
        if kind == "volume" and "total" in self._values:
            totals = self._values["total"].reshape(self._shape)
            rises = np.diff(np.maximum.accumulate(np.nan_to_num(totals), axis=2), prepend=0)
            values = np.where(np.isnan(totals), values.reshape(self._shape), rises).ravel()
        if kind == "volume" and "bar volume" in self._values:  # bars hold the same trades as ticks
            values = np.where(self._minutes > 0, self._values["bar volume"], values)
        return values.reshape(self._shape)

    def prices(self) -> Floats:
        """A stock's day takes either trades or mids, never some of each."""
        if "mid" not in self._values:
            return self.values("price")
        return np.where(self._are_mids(), self.values("mid"), self.values("price"))

    def _are_mids(self) -> Mask:
        if "mid" not in self._values:
            return np.zeros((*self._shape[:2], 1), bool)
        return has_any(self.values("mid")) if self._mids_first else ~has_any(self.values("price"))

    def opens_over(
        self, stored: Callable[[str], Floats], price: Floats, corrects: Mask | bool = False
    ) -> dict[str, Floats]:
        """The `open` and `open_rank` that stand once these of its prices lie over the `stored`."""
        are_mids = self._are_mids()
        opens, ranks = self._opens_of("price")
        if are_mids.any():
            opens, ranks = np.where(are_mids, self._opens_of("mid"), (opens, ranks))
        firsts = self._time_of_bar[:, 0]
        old = DayPrices.of(stored("price"), firsts, stored("open"), stored("open_rank"))
        new = DayPrices.of(price, firsts, opens, ranks)
        return dict(zip(DAILY, standing_opens(old, new, are_mids, corrects), strict=True))

    def _opens_of(self, kind: str) -> tuple[Floats, Floats]:
        opens = self._opens[kind].reshape(*self._shape[:2], 1)
        latest = self._stamps[kind].reshape(self._shape).max(axis=2, keepdims=True)
        goes_on = rank_of(latest, self._days[:, None]) + MID * (kind == "mid") > opens["rank"]
        ranks = np.where(opens["rank"] < NO_RANK, opens["rank"] + goes_on / 2, np.nan)
        return opens["value"], ranks

    def _add(self, reader: SpillReader) -> None:
        stocks = reader.places(self._stocks)
        days = np.searchsorted(self._days, reader.days).clip(max=len(self._days) - 1)
        wanted = (stocks >= 0) & (self._days[days] == reader.days)
        runs = stocks * len(self._days) + days
        while len(left := np.flatnonzero(wanted)):  # inputs that share a stock's day go in turn
            turn = np.zeros_like(wanted)
            turn[left[np.unique(runs[left], return_index=True)[1]]] = True
            self._add_runs(reader, turn, runs[turn])
            wanted &= ~turn

    def _add_runs(self, reader: SpillReader, wanted: Mask, runs: Integers) -> None:
        self._add_opens(reader, wanted, runs)
        if not len(records := reader.records(wanted)):
            return
        counts, days, time_count = reader.counts[wanted], runs % len(self._days), self._shape[2]
        times = self._time_of_bar.take(np.repeat(days * time_count, counts) + records["bar"])
        cells = np.repeat(runs * time_count, counts) + times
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
        new, opens = reader.opens[wanted], self._opens[reader.kind]
        wins = (np.less if reader.of_ticks else np.less_equal)(new["rank"], opens["rank"][runs])
        opens[runs[wins]] = new[wins]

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


def _write_tile(
    cube: Cube, trade_marker: str, corrected: Sequence[Span], work: TileWork
) -> WriteCounts:
    block, merged = work.block, BarMerger(work.block, work.block.spills)
    price, corrects = merged.prices(), within(corrected, block.stocks, block.days)[..., None]
    try:
        return _write_over(cube, merged, price, trade_marker, corrects, work)
    except Damaged as damage:
        surviving = SurvivingCube(cube.root, cube.manifest, cube.indexes)
        blocked = has_any(price)[..., 0] & surviving.lost(block.stocks, block.days)
        price = np.where(blocked[..., None], np.nan, price)
        counts = _write_over(surviving, merged, price, trade_marker, corrects, work)
        return counts._replace(blocked=spans_of(blocked, block.stocks, block.days), damage=damage)


def _write_over(
    cube: Cube, merged: BarMerger, price: Floats, trade_marker: str, corrects: Mask, work: TileWork
) -> WriteCounts:
    block, days = work.block, work.block.days
    stored = cache(lambda variable: cube.read_at(variable, block.stocks, days, block.times))
    before, unused = stored("price"), 0
    if not block.mids_first and any(spill.kind == "mid" for spill in block.spills):
        # Nor do quotes replace the trades of an earlier ingest.
        quoted = has_any(price) & ~has_any(merged.values("price"))
        unwanted = quoted & has_any(stored(trade_marker))
        price, unused = np.where(unwanted, np.nan, price), int(np.count_nonzero(unwanted))
    seen = ~np.isnan(price)
    overlaps = bool(np.any(again := seen & ~np.isnan(before)))
    traded, new = covered("open", seen), {"price": price}
    if "open" in work.variables:
        new |= merged.opens_over(stored, price, corrects)
    changed, sums = False, no_sums(len(days))
    for variable in work.variables:
        hides = traded if variable in DAILY else seen
        values = new[variable] if variable in new else merged.values(variable)
        values = values if variable == "price" else np.where(hides, values, np.nan)
        work.segment.write(variable, work.tile, values)
        changed = changed or not np.array_equal(values[hides], stored(variable)[hides], True)
        sums += day_sums(variable, values, block.stocks, block.times)
    for variable in filter(cube.has, CUBE):  # a new price hides the old volume and spread too
        if overlaps or variable in DAILY:
            hidden = np.where(traded if variable in DAILY else seen, stored(variable), np.nan)
            sums -= day_sums(variable, hidden, block.stocks, block.times)
    replaced = int(np.count_nonzero(again & (before != price))) if overlaps else 0
    counts = int(np.count_nonzero(seen)), replaced, changed, unused
    return WriteCounts(*counts, keyed(days, sums), traded=traded[..., 0])

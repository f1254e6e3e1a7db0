"""From pieces to the tiles of new segments: one segment a year, one task a tile."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fcapm_dask.engine.ingest.pieces import Piece, PieceReader
from fcapm_dask.engine.ingest.storing.merging import Merger, has_any
from fcapm_dask.errors import DataError
from fcapm_dask.schedule import Session, time_axis
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.segments import Segment, Tile, day_sums
from fcapm_dask.store.variables import CUBE
from fcapm_dask.store.writer import Writer
from fcapm_dask.ticks.rows import MAX_STOCKS
from fcapm_dask.ticks.stamps.zones import DAY
from fcapm_dask.ticks.timetable import Exchange

MAX_CELLS_A_YEAR = 5_000_000_000


@dataclass(frozen=True)
class TileWork:
    segment: Segment
    tile: Tile
    variables: list[str]
    stocks: list[str]
    sessions: list[Session]
    times: list[int]
    pieces: list[Piece]  # in file order


class Year(NamedTuple):
    number: int
    pieces: list[Piece]
    stocks: list[str]
    days: list[int]
    sessions: list[Session]
    times: list[int]


class Written(NamedTuple):
    prices: int
    replaced: int
    changed: bool
    days_of_unused_quotes: int = 0
    day_sums: Sequence[tuple[str, int]] = ()  # how each day's sum changes


def plan_tiles(
    writer: Writer, exchange: Exchange, pieces: Sequence[Piece], with_volume: bool
) -> list[TileWork]:
    works = []
    for year, inside, stocks, days, sessions, times in years(pieces, exchange, writer.cube.stocks):
        with_spread = any(piece.kind == "spread" for piece in inside)
        variables = ["price"] + ["volume"] * with_volume + ["spread"] * with_spread
        segment = writer.new_segment(exchange.grid, stocks, sessions, variables)
        for tile in segment.tiles():
            own = stocks[tile.stocks], days[tile.days]
            touching = list(_touching(inside, year, *own))
            works.append(
                TileWork(segment, tile, variables, own[0], sessions[tile.days], times, touching)
            )
    return works


def years(pieces: Sequence[Piece], exchange: Exchange, stored: Sequence[str]) -> list[Year]:
    """The axes that the pieces need in each year, if those are within the limits."""
    by_year = defaultdict(list)
    for piece in pieces:
        for year in piece.years:
            by_year[year].append(piece)
    axes = {year: _axes(by_year[year], year) for year in sorted(by_year)}
    if len(set(stored).union(*(stocks for stocks, _ in axes.values()))) > MAX_STOCKS:
        raise DataError(f"the cube would pass the limit of {MAX_STOCKS:,} stocks; use two stores")
    found = []
    for year, (stocks, days) in axes.items():
        timetable = exchange.timetable(np.array(days) * DAY)
        sessions = [timetable.session_on(day) for day in days]
        times = time_axis(sessions, exchange.grid.bar_seconds)
        if len(stocks) * len(days) * len(times) > MAX_CELLS_A_YEAR:
            raise DataError(
                f"{len(stocks):,} stocks, {len(days)} days and {len(times)} bars in {year} pass "
                f"the limit of {MAX_CELLS_A_YEAR:,} cells a year; give a longer --bar"
            )
        found.append(Year(year, by_year[year], stocks, days, sessions, times))
    return found


def _axes(pieces: list[Piece], year: int) -> tuple[list[str], list[int]]:
    stocks, days = zip(*(piece.years[year] for piece in pieces), strict=True)
    return sorted(set().union(*stocks)), sorted(set().union(*days))


def _touching(
    pieces: list[Piece], year: int, stocks: list[str], days: list[int]
) -> Iterator[Piece]:
    wanted = set(stocks)
    for piece in pieces:
        symbols, own_days = piece.years[year]
        if own_days[0] <= days[-1] and own_days[-1] >= days[0] and not wanted.isdisjoint(symbols):
            yield piece.bare()


def write_tile(
    scratch: Folder, cube: Cube, bar_seconds: int, mids: bool, sign_of_trades: str, work: TileWork
) -> Written:
    merged = Merger(work.stocks, work.sessions, work.times, bar_seconds)
    for piece in work.pieces:
        merged.add(PieceReader(scratch, piece))
    days = [session.day for session in work.sessions]
    stored = cache(lambda variable: cube.read_at(variable, work.stocks, days, work.times))
    before, price, unused = stored("price"), merged.prices(mids), 0
    if not mids and any(piece.kind == "mid" for piece in work.pieces):
        # Nor do quotes replace the trades of an earlier ingest.
        quoted = has_any(price) & ~has_any(merged.values("price"))
        unwanted = quoted & has_any(stored(sign_of_trades))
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
    return Written(int(np.count_nonzero(seen)), replaced, changed, unused, changes)

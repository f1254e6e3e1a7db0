"""What a check shows in place of storing: the size of what was read, and a few of its bars."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fcapm_dask.engine.ingest.pieces import Piece, PieceReader
from fcapm_dask.engine.ingest.reading.file_batch import FileBatch
from fcapm_dask.engine.ingest.storing.merging import Merger
from fcapm_dask.engine.ingest.storing.tiles import Year, years
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import clock
from fcapm_dask.store.commits import is_store, latest
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder

_STOCKS, _BARS = 3, 2  # shown, and at each end of a stock's first day


class SampleBar(NamedTuple):
    stock: str
    day: str
    time: str
    price: float
    volume: float


def stored_cube(store: PathLike | None) -> Cube | None:
    root = None if store is None else Folder.at(store)
    return Cube(root, latest(root)) if root and is_store(root) else None


def preview(
    pieces: Sequence[Piece], batch: FileBatch, cube: Cube | None
) -> tuple[list[str], tuple[int, int, int], tuple[SampleBar, ...]]:
    """The stocks, the shape that they would have in a new store, and the bars."""
    found = years(pieces, batch.exchange, cube.stocks if cube else [])
    stocks = sorted({stock for year in found for stock in year.stocks})
    times = {time for year in found for time in year.times}
    bars: list[SampleBar] = []
    for stock in dict.fromkeys(stocks[index] for index in _spread(len(stocks))):
        bars += _first_day(stock, next(year for year in found if stock in year.stocks), batch)
    return stocks, (len(stocks), sum(len(year.days) for year in found), len(times)), tuple(bars)


def _spread(count: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, _STOCKS)).astype(int).tolist()


def _first_day(stock: str, year: Year, batch: FileBatch) -> Iterator[SampleBar]:
    merged = Merger([stock], year.sessions, year.times, batch.exchange.grid.bar_seconds)
    for piece in year.pieces:
        if stock in piece.years[year.number][0]:
            merged.add(PieceReader(batch.runner.scratch, piece))
    prices, volumes = merged.prices(batch.settings.price == "mid")[0], merged.values("volume")[0]
    for day in np.flatnonzero(~np.isnan(prices).all(axis=1))[:1]:
        seen = np.flatnonzero(~np.isnan(prices[day])).tolist()
        for bar in dict.fromkeys(seen[:_BARS] + seen[-_BARS:]):
            when = year.sessions[day].day, clock(year.times[bar])
            yield SampleBar(stock, *when, float(prices[day, bar]), float(volumes[day, bar]))

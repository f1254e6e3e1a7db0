"""Each stock's coverage, stale prices, suspected splits, bad prints and clock, from the cube."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.curves.cleaning import Curves
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.errors import listing
from fcapm_dask.kernels.prices import bar_shift, fill_gaps, first_and_last, looks_like_split
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import DayStatus

_BLOCK_CELLS = 500_000  # fewer, larger reads are quicker, until a block outgrows the cache
_MOST_THREADS = 8
DAY_REASONS = {
    DayStatus.SHORT_SESSION: "a short session",
    DayStatus.MARKET_UNUSABLE: "the market or a factor lacks it",
    DayStatus.NO_PRICES: "no prices",
    DayStatus.TOO_FEW_BARS: "too few bars",
    DayStatus.NOT_A_MEMBER: "not a member",
    DayStatus.FLAT: "a flat price",
}


@dataclass(frozen=True)
class StockQuality:
    stock: str
    days: int  # with any price
    usable_days: int  # by a fit's default rule
    coverage: float  # share of the bars seen on the cube's full-length days
    unchanged_share: float  # as in the results
    split_days: list[str]
    bad_print_days: list[str]
    bad_prints: int
    bar_shift: int  # as in the results, against the market or else the other stocks
    day_status: np.ndarray  # of DayStatus, for each day of the cube

    def count(self, status: DayStatus) -> int:
        return int(np.count_nonzero(self.day_status == status.value))


def stock_quality(cube: Cube, market: str | None = None) -> list[StockQuality]:
    """The cube is read once. Until all stocks' moves are known, each is kept as two bits."""
    source, _ = open_source(
        cube, np.arange(len(cube.days)), np.zeros(len(cube.days)), FitSettings.min_coverage
    )
    size = CHUNK_STOCKS * max(_BLOCK_CELLS // (CHUNK_STOCKS * len(cube.days) * len(cube.times)), 1)
    blocks = [slice(start, start + size) for start in range(0, len(cube.stocks), size)]
    shape = len(cube.days), len(source.bars) - 1

    def directions(packed: np.ndarray) -> np.ndarray:
        up, down = np.unpackbits(packed, axis=-1, count=shape[0] * shape[1]).view(np.int8)
        return (up - down).reshape(-1, *shape)

    def shifts(packed: np.ndarray) -> np.ndarray:
        own: np.ndarray = directions(packed).astype(np.float32)  # exact for counts, and quicker
        return bar_shift(own, crowd if market else crowd - own)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        found, moves = zip(*pool.map(partial(_read, source), blocks), strict=True)
        crowd: np.ndarray = np.zeros(shape, np.float32)
        if market:
            block, row = divmod(cube.stocks.index(market), size)
            crowd += directions(moves[block])[row]
        else:
            for packed in moves:
                crowd += directions(packed).sum(axis=0, dtype=np.int32)
        shifted = np.concatenate(list(pool.map(shifts, moves)))
    return [
        replace(own, bar_shift=int(shift)) if shift else own
        for own, shift in zip(chain.from_iterable(found), shifted, strict=True)
    ]


def _read(source: CurveSource, rows: slice) -> tuple[list[StockQuality], np.ndarray]:
    """These stocks with their clocks unchecked; and the bits of their rises and of their falls."""
    block, days = source.read(rows), np.array(source.cube.days)
    later, earlier = block.prices[..., 1:], block.prices[..., :-1]
    moves = np.stack([later > earlier, later < earlier]).reshape(2, len(later), -1)
    first, close = first_and_last(block.prices)
    splits = looks_like_split(np.roll(fill_gaps(close), 1, axis=1), first)
    splits &= np.cumsum(block.coverage > 0, axis=1) > 1  # its first day follows no close
    coverage = block.coverage[:, source.full_length].sum(axis=1) / max(source.full_length.sum(), 1)
    columns = zip(
        source.symbols(rows),
        (block.coverage > 0).sum(axis=1).tolist(),
        block.usable.sum(axis=1).tolist(),
        coverage.tolist(),
        _unchanged_share(block).tolist(),
        [days[own].tolist() for own in splits],
        [days[own].tolist() for own in block.bad_prints > 0],
        block.bad_prints.sum(axis=1).tolist(),
        [0] * len(later),
        block.status.astype(np.int8),
        strict=True,
    )
    return [StockQuality(*own) for own in columns], np.packbits(moves, axis=-1)


def _unchanged_share(block: Curves) -> Floats:
    """As `Curves.unchanged_share`, without filling the gaps, which is slow."""
    prices = block.prices[block.usable]
    seen = ~np.isnan(prices)
    trades, counts = prices[seen], np.count_nonzero(seen, axis=1)
    starts, new = np.cumsum(counts) - counts, np.diff(trades, prepend=0) != 0
    new[starts] = False
    changes = np.zeros(block.usable.shape)
    changes[block.usable] = np.add.reduceat(new, starts, dtype=int)
    days = np.count_nonzero(block.usable | (block.status == DayStatus.FLAT), axis=1)
    return 1 - changes.sum(axis=1) / np.where(days, days * (prices.shape[1] - 1), np.nan)


def shift_warnings(stocks: list[str], shifts: np.ndarray | list[int]) -> list[str]:
    """A sentence for the stocks that seem stamped late, and one for those stamped early."""
    sentences = []
    for shift, bar in ((1, "earlier"), (-1, "later")):
        if names := [stock for stock, own in zip(stocks, shifts, strict=True) if own == shift]:
            sentences.append(
                f"The returns of {listing(names)} line up better with the market's one bar {bar}; "
                "one side's bars may be stamped at the other end, so check --stamp for their files."
            )
    return sentences

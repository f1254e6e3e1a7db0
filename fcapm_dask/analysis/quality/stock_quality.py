"""Each stock's coverage, stale prices, suspected splits, bad prints and clock, from the cube."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.curves.block import Curves
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.errors import listing
from fcapm_dask.kernels.bar_shift import bar_shift
from fcapm_dask.kernels.prices import first_and_last, looks_like_split
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.variables import DayStatus
from fcapm_dask.study.fit import FitSettings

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


def stock_quality(cube: Cube, market: str | None = None) -> list[StockQuality]:
    days = np.array(cube.days)
    source, _ = open_source(
        cube, np.arange(len(days)), np.zeros(len(days)), FitSettings.min_coverage
    )
    if market is None:
        crowd = sum(_directions(block).sum(axis=0) for _, block in _blocks(source))
    else:
        crowd = _directions(source.read([cube.stocks.index(market)]))[0]
    found = []
    for stocks, block in _blocks(source):
        own = _directions(block)
        shifts = bar_shift(own, crowd - own if market is None else np.asarray(crowd))
        first, close = first_and_last(block.prices)
        seen, unchanged = ~np.isnan(block.prices), block.unchanged_share(block.excess())
        for row, stock in enumerate(stocks):
            traded = ~np.isnan(close[row])
            splits = looks_like_split(close[row, traded][:-1], first[row, traded][1:])
            found.append(
                StockQuality(
                    stock,
                    days=int(traded.sum()),
                    usable_days=int(block.usable[row].sum()),
                    coverage=float(seen[row, source.full_length].mean())
                    if source.full_length.any()
                    else 0.0,
                    unchanged_share=float(unchanged[row]),
                    split_days=days[traded][1:][splits].tolist(),
                    bad_print_days=days[block.bad_prints[row] > 0].tolist(),
                    bad_prints=int(block.bad_prints[row].sum()),
                    bar_shift=int(shifts[row]),
                    day_status=block.status[row],
                )
            )
    return found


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


def _blocks(source: CurveSource) -> Iterator[tuple[list[str], Curves]]:
    for rows in source.cube.stock_blocks():
        yield source.cube.stocks[rows], source.read(rows)


def _directions(block: Curves) -> Floats:
    return np.nan_to_num(np.sign(np.diff(block.prices, axis=-1)))

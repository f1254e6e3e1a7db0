"""The forecast reads each session whole, and records only those whose prices are sound.

Against the 21 days before, a day is unsound if the market has under half of its bars or lacks its
usual prices near the open or the close; if under 70% of the usual stocks have prices and more than
two are missing; or if under half of them have a price near the open or the close. A jump of 20% in
a day's last bars counts as a bad print, since only the next day could show otherwise. In the market
it makes the day unsound.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.curves.source import CurveSource, Returns, read_returns
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.kernels.forecast import Days, reduce_days

USUAL_DAYS = 21  # so a lasting change is accepted after about two weeks
LEAST_SHARE, LEAST_AT_AN_EDGE = 0.7, 0.5
FEW = 2  # so many stocks may always be missing
BLOCK_CELLS = 600_000
MARKET_COVERAGE = 0.5  # of a day's bars


class Census(NamedTuple):
    """By day, who has prices: in all, in the first quarter of an hour, and in the last."""

    stocks: Floats  # (days, 3) how many
    market: Floats  # (days, 3) 1 or 0


class Sessions(NamedTuple):
    stocks: Days
    market_returns: Floats  # (days,) from close to close; NaN without a night
    census: Census


def read_sessions(source: CurveSource, market: int | None, runner: Runner, label: str) -> Sessions:
    """`market` is its row in the source; None for equal weights."""
    blocks, days = source.stock_blocks(BLOCK_CELLS), len(source.days)
    if market is None:
        sums = runner.map(partial(_sums_for_the_mean, source), blocks, f"{label}: the market")
        x = [_mean(reduce(_added, parts)) for parts in zip(*sums, strict=True)]
    else:
        (x,) = runner.map(partial(_of_one, source), [market], f"{label}: the market")
    parts = runner.map(partial(_reduce, source, x), blocks, label)
    stocks = Days(*map(np.concatenate, zip(*(part for part, _ in parts), strict=True)))
    census = Census(np.sum([counts for _, counts in parts], 0), _presence(x, days, MARKET_COVERAGE))
    if market is not None:
        census.stocks[:] -= _presence(x, days, 0)
    returns = np.empty(days)
    for part in x:
        returns[part.days] = np.where(part.has_night, part.returns.sum(axis=-1), np.nan)[0]
    return Sessions(stocks, returns, census)


def _of_one(source: CurveSource, row: int) -> list[Returns]:
    return list(read_returns(source, [row]))


def _reduce(source: CurveSource, market: list[Returns], rows: slice) -> tuple[Days, Floats]:
    stocks = list(read_returns(source, rows))
    sums = Days.blank(rows.stop - rows.start, len(source.days))
    for x, y in zip(market, stocks, strict=True):
        masks = y.coverage > 0, y.has_night & x.has_night, y.lacks_open | x.lacks_open
        part = reduce_days(x.returns[0], y.returns, y.elapsed, *masks)
        for whole, values in zip(sums, part, strict=True):
            whole[:, y.days] = values
    return sums, _presence(stocks, len(source.days), 0)


def _presence(parts: list[Returns], days: int, least_coverage: float) -> Floats:
    counts = np.zeros((days, 3))
    for part in parts:
        masks = part.coverage > least_coverage, part.early, part.late
        counts[part.days] = np.sum(masks, axis=1).T
    return counts


def _sums_for_the_mean(source: CurveSource, rows: slice) -> list[Returns]:
    """Over the stocks that a fit could use on each day. `coverage` then counts those."""

    def total(values: np.ndarray, usable: Mask) -> np.ndarray:
        return np.einsum("sd,sd...->d...", usable.astype(float), values)[None]

    sums = []
    for part in read_returns(source, rows):
        usable = (part.coverage >= source.min_coverage) & part.returns[..., 1:].any(axis=-1)
        fields = part.returns, usable, *part[4:]
        sums.append(Returns(*part[:2], *(total(values, usable) for values in fields)))
    return sums


def _added(one: Returns, other: Returns) -> Returns:
    return Returns(*one[:2], *map(np.add, one[2:], other[2:]))


def _mean(sums: Returns) -> Returns:
    count = sums.coverage
    returns = sums.returns / count.clip(1)[..., None]
    returns[..., 0] = sums.returns[..., 0] / sums.has_night.clip(1)
    masks = sums.has_night > 0, sums.lacks_open > count / 2, sums.early > 0, sums.late > 0
    return Returns(*sums[:2], returns, np.sign(count), *masks)


class Soundness:
    def __init__(self, market: str, recent: list[list[float]]) -> None:
        """`recent` is what an earlier run left in the attribute of that name."""
        self._market, self.recent = market, recent

    def fault(self, stocks: Floats, market: Floats) -> str:
        """Of the next day, from its `Census`; empty if it is sound."""
        today = [*stocks.tolist(), *market.tolist()]
        # The first day has only itself to go by, and must have the market to the close.
        usual = np.median(self.recent, axis=0) if self.recent else [*stocks, 1, 0, 1]
        self.recent = [*self.recent, today][-USUAL_DAYS:]
        if not market.any():
            return f"it has no price of {self._market}"
        for edge, place in (("before the close, or a wild one", 2), ("after the open", 1)):
            if market[place] < usual[3 + place] - 0.5:
                return f"it is cut short, as {self._market} has no price just {edge}"
        if not market[0]:
            return f"{self._market} has prices in under half of its bars"
        if not stocks[0]:
            return f"no stock but {self._market} has a price"
        if stocks[0] < 2 and self._market == EQUAL_WEIGHT:
            return "only one stock has a price, which makes no market"
        if stocks[0] < min(LEAST_SHARE * usual[0], usual[0] - FEW):
            return f"only {stocks[0]:,.0f} stocks have prices, where {usual[0]:,.0f} is usual"
        for edge, place in (("before the close", 2), ("after the open", 1)):
            is_usual = usual[place] >= max(LEAST_AT_AN_EDGE * usual[0], FEW) or usual[place] > 20
            if is_usual and stocks[place] < LEAST_AT_AN_EDGE * usual[place]:
                return (
                    f"it is cut short, as {stocks[place]:,.0f} stocks have a price just {edge}, "
                    f"where {usual[place]:,.0f} is usual"
                )
        return ""

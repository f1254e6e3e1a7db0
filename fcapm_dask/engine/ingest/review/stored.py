"""Each stock's first new day beside its last stored one, for the checks of a change of level."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.segments import SegmentIndex
from fcapm_dask.ticks.calendars import day_number, day_text
from fcapm_dask.ticks.checks.stock_days import ABSENCE

_STOCKS_AT_ONCE = 256
_BEFORE = {"symbol": pl.String, "day_before": pl.Int32, "close_before": pl.Float64}


def beside_the_store(
    days: pl.DataFrame, cube: Cube, stored: list[int], with_eve: bool
) -> pl.DataFrame:
    """A stock that was long absent is read from its last segment.

    The others are read `with_eve`, from the last stored day before the new ones.
    """
    firsts = days.sort("day").unique("symbol", keep="first", maintain_order=True)
    firsts = firsts.select("file", pl.col("symbol").cast(pl.String), "day", "close")
    last_segment: dict[str, SegmentIndex] = {}
    for own in sorted(cube.indexes.values(), key=lambda index: index.sessions[-1].day):
        last_segment |= dict.fromkeys(own.stocks, own)
    eve = [day_text(day) for day in stored if with_eve and day < firsts["day"][0]][-1:]
    wanted = defaultdict(list)
    for symbol, day in firsts.select("symbol", "day").iter_rows():
        if index := last_segment.get(symbol):
            last = day_number(index.sessions[-1].day)
            absent = day - last >= ABSENCE and np.ptp(np.searchsorted(stored, [last, day])) > 20
            if absent or (eve and day - day_number(eve[0]) < ABSENCE):
                wanted[tuple(index.days if absent else eve)].append(symbol)
    rows = [row for own, symbols in wanted.items() for row in _last_closes(cube, symbols, own)]
    before = pl.DataFrame(rows, _BEFORE, orient="row").with_columns(file_before=-1)
    return firsts.join(before, "symbol").sort("symbol")


def _last_closes(
    cube: Cube, symbols: list[str], days: Sequence[str]
) -> Iterator[tuple[str, int, float]]:
    symbols, step = sorted(symbols), _STOCKS_AT_ONCE if len(days) > 1 else len(symbols)
    for some in (symbols[start : start + step] for start in range(0, len(symbols), step)):
        closes = first_and_last(cube.read_at("price", some, days, cube.times))[1]
        for symbol, own in zip(some, closes, strict=True):
            for last in np.flatnonzero(~np.isnan(own))[-1:]:
                yield symbol, day_number(days[last]), float(own[last])

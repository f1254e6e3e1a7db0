"""Which stocks and files to look at first."""

from collections.abc import Callable, Sequence
from itertools import chain, zip_longest

from fcapm_dask.analysis.quality.advice import MANY, MANY_UNCHANGED
from fcapm_dask.analysis.quality.stock_quality import StockQuality
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.store.variables import DayStatus


def _thin(own: StockQuality) -> float:
    thin = own.count(DayStatus.TOO_FEW_BARS)
    return thin if own.usable_days and thin >= MANY * own.days else 0


# How badly a stock has each problem. Those that give wrong numbers come before those that give few.
_PROBLEMS: dict[str, Callable[[StockQuality], float]] = {
    "a clock that seems one bar off": lambda own: abs(own.bar_shift),
    "suspected splits": lambda own: len(own.split_days),
    "bad prints": lambda own: own.bad_prints,
    f"an unchanged price in {MANY_UNCHANGED:.0%} of the bars or more": lambda own: (
        own.unchanged_share if own.unchanged_share >= MANY_UNCHANGED else 0
    ),
    "days on which the price never moved": lambda own: own.count(DayStatus.FLAT),
    "no usable day": lambda own: 0 if own.usable_days else 2 - own.coverage,
    f"too few bars on {MANY:.0%} of the days or more": _thin,
}


def stock_problems(stocks: Sequence[StockQuality]) -> dict[str, list[StockQuality]]:
    """The problems that occur, the gravest first, each with its stocks from the worst on."""
    found = {
        problem: sorted(filter(size, stocks), key=size, reverse=True)
        for problem, size in _PROBLEMS.items()
    }
    return {problem: own for problem, own in found.items() if own}


def worst_stocks(stocks: Sequence[StockQuality]) -> list[StockQuality]:
    """All of them: the worst of each problem in turn, then the others by their coverage."""
    in_turn = filter(None, chain.from_iterable(zip_longest(*stock_problems(stocks).values())))
    ordered = chain(in_turn, sorted(stocks, key=lambda own: own.coverage))
    return list({own.stock: own for own in ordered}.values())


def worst_files(records: Sequence[InputRecord]) -> list[InputRecord]:
    """Those with a warning or a dropped row: warnings first, then by the share that was dropped."""
    troubled = (own for own in records if own["warnings"] or own["kept"] < own["rows"])
    return sorted(troubled, key=lambda own: (not own["warnings"], own["kept"] / (own["rows"] or 1)))

"""What a store holds: its cube, its inputs, its results, and each stock's quality, worst first."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, zip_longest

import numpy as np

from fcapm_dask.analysis.advice import MANY, MANY_UNCHANGED, shift_warnings
from fcapm_dask.curves.actions import is_split
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.errors import DataWarning, listing
from fcapm_dask.kernels.prices import bar_shift, fill_gaps, first_and_last, looks_like_split
from fcapm_dask.locations import PathLike
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.results.groups import all_groups
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.store.commits import read_latest
from fcapm_dask.store.cube import Cube, InputRecord
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.pending import unfinished_fits
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import DayStatus

_BLOCK_CELLS = 500_000  # fewer, larger reads are quicker, until a block outgrows the cache
_MOST_THREADS = 8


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
    day_status: np.ndarray  # of DayStatus, a byte for each day of the cube

    def count(self, status: DayStatus) -> int:
        return self.day_status.tobytes().count(status.value)


@dataclass(frozen=True)
class Inventory:
    cube: Cube
    ingests: list[Document]
    stocks: list[StockQuality]
    results: list[FitResults]
    unfinished: list[str]  # the names of fits that are running, or were stopped
    chosen: StockQuality | None  # the one stock that was asked about
    of_tables: list[str]  # sentences on the names and actions, of that stock if there is one
    doubts: list[str]  # and on what they leave open

    @property
    def files(self) -> list[InputRecord]:
        return [record for ingest in self.ingests for record in ingest["files"]]


def inventory(store: PathLike, market: str | None, stock: str | None) -> Inventory:
    def read(manifest: Manifest) -> tuple[Cube, list[Document], list[FitResults]]:
        cube = Cube(root, manifest)
        cube.require_prices()
        return cube, cube.ingests(), [*map(FitResults.of, all_groups(root, manifest))]

    root = Folder.at(store)
    cube, ingests, results = read_latest(root, read)
    unfinished = sorted({note["name"] for note in unfinished_fits(root, cube.manifest).values()})
    securities = SecurityCube(cube)
    stock = stock and securities.find("--stock", stock)
    stocks = _stock_quality(securities, market and securities.find("--market", market))
    for sentence in shift_warnings(securities.stocks, [quality.bar_shift for quality in stocks]):
        warnings.warn(sentence, DataWarning, stacklevel=2)
    chosen = stocks[securities.stocks.index(stock)] if stock else None
    of_tables = [*(_history_of(securities, stock) if stock else _names_and_actions(securities))]
    doubts = [*securities.doubts(), *securities.adjuster.doubts(lambda *_: True)]
    return Inventory(cube, ingests, stocks, results, unfinished, chosen, of_tables, doubts)


def _names_and_actions(store: SecurityCube) -> Iterator[str]:
    if store.runs:
        lacking = [stock for stock, key in store.securities.ids.items() if not key]
        but = f"; they lack {listing(lacking)}" if lacking else ""
        yield f"By the names, the symbols belong to {len(store.stocks):,} securities{but}."
    if actions := store.tables.actions:
        unmatched = len(store.unmatched_actions)
        but = f" ({unmatched:,} are of no stock here)" if unmatched else ""
        yield f"Actions: {len(actions):,}{but}; fcapm export STORE actions lists them all."


def _history_of(store: SecurityCube, stock: str) -> Iterator[str]:
    days, symbols = store.cube.days, store.cube.stocks
    if runs := store.runs.get(stock):
        parts = [f"{symbols[r.row]} from {days[r.start]} to {days[r.stop - 1]}" for r in runs]
        its_id = f"the id {runs[0].id}" if runs[0].id else "no id"
        yield f"{stock} has {its_id}. Its prices are those of {', '.join(parts)}."
    for action in filter(is_split, store.actions.get(stock, ())):
        verdict = store.adjuster.split(stock, action)
        yield f"Split of {verdict.value:.5g} for 1 on {action.day}: {verdict.status}."


def fits_by_freshness(store: PathLike) -> dict[str, list[str]]:
    """The names of the results that are "up to date", and of those that are "stale"."""
    root = Folder.at(store)
    groups = read_latest(root, partial(all_groups, root))
    return {
        verdict: [group.settings["name"] for group in groups if group.stale == stale]
        for verdict, stale in (("up to date", False), ("stale", True))
    }


def _stock_quality(securities: SecurityCube, market: str | None = None) -> list[StockQuality]:
    """The cube is read once. Until all stocks' moves are known, each is kept as two bits."""
    cube, stocks = securities.cube, securities.stocks
    source, _ = open_source(
        securities, np.arange(len(cube.days)), np.zeros(len(cube.days)), FitSettings.min_coverage
    )
    size = CHUNK_STOCKS * max(_BLOCK_CELLS // (CHUNK_STOCKS * len(cube.days) * len(cube.times)), 1)
    blocks = [slice(start, start + size) for start in range(0, len(stocks), size)]
    shape = len(cube.days), len(source.bars)

    def directions(packed: np.ndarray) -> np.ndarray:
        up, down = np.unpackbits(packed, axis=-1, count=shape[0] * shape[1]).view(np.int8)
        return (up - down).reshape(-1, *shape)

    def shifts(packed: np.ndarray) -> np.ndarray:
        signs: np.ndarray = directions(packed).astype(np.float32)  # exact for counts, and quicker
        return bar_shift(signs, reference if market else reference - signs)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        qualities, moves = zip(*pool.map(partial(_read, source), blocks), strict=True)
        reference: np.ndarray = np.zeros(shape, np.float32)
        if market:
            block, row = divmod(stocks.index(market), size)
            reference += directions(moves[block])[row]
        else:
            for packed in moves:
                reference += directions(packed).sum(axis=0, dtype=np.int32)
        shifted = np.concatenate(list(pool.map(shifts, moves)))
    return [
        replace(stock, bar_shift=int(shift)) if shift else stock
        for stock, shift in zip(chain.from_iterable(qualities), shifted, strict=True)
    ]


def _read(source: CurveSource, rows: slice) -> tuple[list[StockQuality], np.ndarray]:
    """These stocks with their clocks unchecked; and the bits of their rises and of their falls."""
    block, days = source.read(rows), np.array(source.cube.days)
    prices, moves = block.prices.ravel(), np.empty((2, *block.prices.shape), bool)
    for compare, out in zip((np.greater, np.less), moves.reshape(2, -1), strict=True):
        compare(prices[1:], prices[:-1], out=out[:-1])  # quicker than day by day
    moves[..., -1] = False  # the nights
    first, close = first_and_last(block.prices)
    # In the first day's shares, so that an action in a halt counts too
    growth = np.nan_to_num(block.new_shares + np.nan_to_num(block.cash / close), nan=1)
    shares = np.cumprod(growth, axis=1)
    splits = looks_like_split(np.roll(fill_gaps(close * shares), 1, axis=1), first * shares)
    splits &= np.cumsum(block.coverage > 0, axis=1) > 1  # its first day follows no close
    coverage = block.coverage[:, source.full_length].sum(axis=1) / max(source.full_length.sum(), 1)
    columns = zip(
        source.symbols(rows),
        (block.coverage > 0).sum(axis=1).tolist(),
        block.usable.sum(axis=1).tolist(),
        coverage.tolist(),
        block.unchanged_share().tolist(),
        [days[marked].tolist() for marked in splits],
        [days[marked].tolist() for marked in block.bad_prints > 0],
        block.bad_prints.sum(axis=1).tolist(),
        [0] * len(close),
        block.status.astype(np.int8),
        strict=True,
    )
    bits = np.packbits(moves.reshape(2, len(close), -1), -1)
    return [StockQuality(*row) for row in columns], bits


def _thin(stock: StockQuality) -> float:
    thin = stock.count(DayStatus.TOO_FEW_BARS)
    return thin if stock.usable_days and thin >= MANY * stock.days else 0


# How badly a stock has each problem. Those that give wrong numbers come before those that give few.
_PROBLEMS: dict[str, Callable[[StockQuality], float]] = {
    "a clock that seems one bar off": lambda stock: abs(stock.bar_shift),
    "suspected splits": lambda stock: len(stock.split_days),
    "bad prints": lambda stock: stock.bad_prints,
    f"an unchanged price in {MANY_UNCHANGED:.0%} of the bars or more": lambda stock: (
        stock.unchanged_share if stock.unchanged_share >= MANY_UNCHANGED else 0
    ),
    "days on which the price never moved": lambda stock: stock.count(DayStatus.FLAT),
    "no usable day": lambda stock: 0 if stock.usable_days else 2 - stock.coverage,
    f"too few bars on {MANY:.0%} of the days or more": _thin,
}


def stock_problems(stocks: Sequence[StockQuality]) -> dict[str, list[StockQuality]]:
    """The problems that occur, the gravest first, each with its stocks from the worst on."""
    by_problem = {
        problem: sorted(filter(size, stocks), key=size, reverse=True)
        for problem, size in _PROBLEMS.items()
    }
    return {problem: worst for problem, worst in by_problem.items() if worst}


def worst_stocks(stocks: Sequence[StockQuality]) -> list[StockQuality]:
    """All of them: the worst of each problem in turn, then the others by their coverage."""
    in_turn = filter(None, chain.from_iterable(zip_longest(*stock_problems(stocks).values())))
    ordered = chain(in_turn, sorted(stocks, key=lambda stock: stock.coverage))
    return list({stock.stock: stock for stock in ordered}.values())


def worst_files(records: Sequence[InputRecord]) -> list[InputRecord]:
    """Those with a warning or a dropped row: warnings first, then by the share that was dropped."""
    troubled = (file for file in records if file["warnings"] or file["kept"] < file["rows"])
    return sorted(
        troubled, key=lambda file: (not file["warnings"], file["kept"] / (file["rows"] or 1))
    )

"""The factor `peers`: worked out for all stocks together, and left where each block can read it.

The cube and the fit take a few stocks on many days, and a refit window takes all stocks on a few
days. So there are three rounds of tasks: cut tiles of the cube by window, fit each window, and join
the windows' curves into stock blocks of about the fit's size. Only usable stocks are written.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.curves.source import CurveSource
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.kernels.peers import (
    Floats32,
    Peers,
    Portfolios,
    RefitWindow,
    moving_returns,
    refit_windows,
)
from fcapm_dask.store.folder import Folder, concurrently
from fcapm_dask.store.pending import Arrays, load_arrays, load_arrays_once, save_arrays
from fcapm_dask.store.segments import CHUNK_STOCKS

TILE_STOCKS = 512
TILE_CELLS = 8_000_000  # stocks × days × bars that a task cuts or joins
INPUTS = "peer-inputs"

_Task = tuple[int, list[RefitWindow]]  # a tile's first stock, and a run of windows


@dataclass(frozen=True)
class PeerFactor:
    source: CurveSource
    folder: Folder  # it has the market already
    market: int | None  # its row among the source's stocks; None for the equal-weight market
    window: int | None  # the fit's training window
    block_size: int

    def prepare(self, runner: Runner) -> None:
        tiles = list(product(self._tile_starts, self._runs()))
        runner.map(self._cut, tiles, "Peers: reading")
        # The later windows have the longer histories, and should not be the last to start.
        runner.map(self._fit_window, self._windows()[::-1], "Peers: learning")
        self.folder.remove(INPUTS)
        runner.map(self._join, tiles, "Peers: sorting")

    def curves(self, rows: slice) -> Floats:
        """(stocks, days, points) for one block, on all the source's days."""
        start, days = rows.start - rows.start % self._block_stocks, self._days()
        wanted = range(self._stocks)[rows]
        curves = np.zeros((len(wanted), len(self.source.days), self._points))
        for run in self._runs():
            part = _within(load_arrays(self.folder, f"peers-{start}-{run[0].first}"), wanted)
            run_days = days[run[0].first : run[-1].stop]
            curves[np.ix_(part["rows"] - rows.start, run_days)] = part["curves"]
        return curves

    def stored(self, rows: slice) -> Arrays:
        """The block's variables among the results: its weights for the next day."""
        tile = rows.start - rows.start % self._tile_stocks
        weights = load_arrays(self.folder, f"peer-weights-{tile}")
        in_tile = slice(rows.start - tile, rows.stop - tile)
        return {name: values[in_tile] for name, values in weights.items()}

    @property
    def _stocks(self) -> int:
        return len(self.source.universe.rows)

    @property
    def _points(self) -> int:
        return len(self.source.bars) - 1

    @property
    def _block_stocks(self) -> int:
        return math.lcm(self.block_size, CHUNK_STOCKS)

    @property
    def _tile_stocks(self) -> int:
        return math.lcm(self._block_stocks, TILE_STOCKS)

    @property
    def _tile_starts(self) -> range:
        return range(0, self._stocks, self._tile_stocks)

    def _blocks(self, tile: int) -> list[range]:
        stocks = range(self._stocks)[tile : tile + self._tile_stocks]
        size = self._block_stocks
        return [stocks[at : at + size] for at in range(0, len(stocks), size)]

    def _days(self) -> Integers:
        """The market's usable days among the source's. Windows count only these."""
        return np.flatnonzero(load_arrays_once(self.folder, "market")["usable"])

    def _windows(self) -> list[RefitWindow]:
        return refit_windows(len(self._days()), self.window)

    def _runs(self) -> list[list[RefitWindow]]:
        """The windows, as many at a time as a tile can hold."""
        most = TILE_CELLS // (min(self._tile_stocks, self._stocks) * len(self.source.bars))
        runs: list[list[RefitWindow]] = []
        for window in self._windows():
            if not runs or (window.stop - runs[-1][0].first > most and window.stop > window.first):
                runs.append([])
            runs[-1].append(window)
        return runs

    def _cut(self, tile: _Task) -> None:
        start, run = tile
        days = self._days()[run[0].first : run[-1].stop]
        blocks = [self._read(block, days) for block in self._blocks(start)]
        rows, usable, curves = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        for window in run:
            span = slice(window.first - run[0].first, window.stop - run[0].first)
            seen, name = usable[:, span].any(axis=1), f"{start}-{window.first}"
            y, save = curves[seen, span], partial(save_arrays, self.folder / INPUTS)
            save(f"curves-{name}", rows=rows[seen], curves=y, usable=usable[seen, span])
            save(f"returns-{name}", rows=rows[seen], returns=moving_returns(y))

    def _read(self, stocks: range, days: Integers) -> tuple[np.ndarray, ...]:
        """The rows of the stocks that are ever usable, their usable days and their curves."""
        rows = np.array(stocks)
        block = self.source.read(rows, days)
        seen = block.usable.any(axis=1) & (rows != self.market)
        return rows[seen], block.usable[seen], block.excess()[seen]

    def _fit_window(self, window: RefitWindow) -> None:
        rows, peers = self._from_history(window)
        tiles = self._inputs("curves", window)
        seen, usable, curves = (
            np.concatenate([tile.pop(name) for tile in tiles])
            for name in ("rows", "usable", "curves")
        )
        known = np.isin(seen, rows)
        places = np.searchsorted(rows, seen[known])
        market = self._market_returns(window.first, window.stop)
        for day in range(window.stop - window.first):
            present, y = np.zeros(len(rows), dtype=bool), np.zeros((len(rows), self._points))
            present[places], y[places] = usable[known, day], curves[known, day]
            curves[:, day] = 0  # the peers' curves take the place of the stocks'
            curves[known, day] = peers.portfolios(present).curves(y)[places]
            peers.update(moving_returns(y), market[day])

        for start in self._tile_starts:
            stocks = range(start, start + self._tile_stocks)
            part = _within({"rows": seen, "curves": curves}, stocks)
            save_arrays(self.folder, f"peer-window-{start}-{window.first}", **part)
        if window == self._windows()[-1]:
            everyone = np.ones(len(rows), dtype=bool)
            self._save_weights(peers.portfolios(everyone).placed(rows, self._stocks))

    def _from_history(self, window: RefitWindow) -> tuple[Integers, Peers]:
        """The rows of the stocks that were usable in the window's history, and their peers."""
        parts = [
            (earlier.first, tile)
            for earlier in self._windows()
            if window.oldest < earlier.stop and earlier.first < window.first
            for tile in self._inputs("returns", earlier)
        ]
        rows = np.unique(np.concatenate([np.zeros(0, int), *(tile["rows"] for _, tile in parts)]))
        market = self._market_returns(window.oldest, window.first)
        returns = np.zeros((len(market), len(rows), market.shape[1]), dtype=np.float32)
        while parts:
            first, tile = parts.pop()
            part = tile["returns"][:, max(window.oldest - first, 0) :].swapaxes(0, 1)
            at = max(first - window.oldest, 0)
            returns[at : at + len(part), np.searchsorted(rows, tile["rows"])] = part
        # One that is usable only before the oldest day would shift the others' rounding.
        moved = returns.any(axis=(0, 2))
        return rows[moved], Peers(returns if moved.all() else returns[:, moved], market)

    def _inputs(self, kind: str, window: RefitWindow) -> list[Arrays]:
        names = [f"{kind}-{start}-{window.first}" for start in self._tile_starts]
        return concurrently(lambda name: load_arrays(self.folder / INPUTS, name), names)

    def _market_returns(self, first: int, stop: int) -> Floats32:
        x = load_arrays_once(self.folder, "market")["x_causal"][self._days()[first:stop]]
        # The equal-weight market holds the stock itself.
        return moving_returns(np.zeros_like(x) if self.market is None else x)

    def _save_weights(self, portfolios: Portfolios) -> None:
        for start in self._tile_starts:
            tile = slice(start, start + self._tile_stocks)
            save_arrays(
                self.folder,
                f"peer-weights-{start}",
                peer_exposure=portfolios.exposure[tile],
                peer_loading=portfolios.loading[tile],
                peer_rows=portfolios.rows[tile].astype(np.int32),
                peer_extra=portfolios.extra[tile],
            )

    def _join(self, tile: _Task) -> None:
        start, run = tile
        parts = [load_arrays(self.folder, f"peer-window-{start}-{window.first}") for window in run]
        first, days = run[0].first, run[-1].stop - run[0].first
        for block in self._blocks(start):
            shares = [_within(part, block) for part in parts]
            rows = np.unique(np.concatenate([part["rows"] for part in shares]))
            curves = np.zeros((len(rows), days, self._points))
            for window, part in zip(run, shares, strict=True):
                span = slice(window.first - first, window.stop - first)
                curves[np.searchsorted(rows, part["rows"]), span] = part["curves"]
            save_arrays(self.folder, f"peers-{block.start}-{first}", rows=rows, curves=curves)


def _within(part: Arrays, stocks: range) -> Arrays:
    """The share of these stocks in arrays that follow the ascending `rows`."""
    first, stop = np.searchsorted(part["rows"], [stocks.start, stocks.stop])
    return {name: values[first:stop] for name, values in part.items()}

"""The factor `peers`: worked out for all stocks together, and left where each block can read it.

The cube and the fit take a few stocks on many days, and a lesson takes all stocks on a few days.
So there are three rounds of tasks: cut tiles of the cube into lessons, learn each lesson, and join
the lessons' curves into shelves of about a block. Only usable stocks are written.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.curves.source import CurveSource
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.kernels.peers import (
    Peers,
    Portfolios,
    RefitWindow,
    Singles,
    moves_of,
    refit_windows,
)
from fcapm_dask.store.draft import Arrays, load_arrays, load_arrays_once, save_arrays
from fcapm_dask.store.folder import Folder, concurrently
from fcapm_dask.store.segments import CHUNK_STOCKS

TILE_STOCKS = 512
TILE_CELLS = 8_000_000  # stocks × days × bars that a task cuts or joins
INPUTS = "peer-inputs"

Tile = tuple[int, list[RefitWindow]]  # its first stock, and a run of lessons


@dataclass(frozen=True)
class PeerFactor:
    source: CurveSource
    folder: Folder  # it has the market already
    market: int | None  # its row among the source's stocks; None for the equal-weight market
    window: int | None
    block_size: int

    def prepare(self, runner: Runner) -> None:
        tiles = list(product(self._tile_starts, self._runs()))
        runner.map(self._cut, tiles, "Peers: reading")
        # The later lessons have the longer histories, and should not be the last to start.
        runner.map(self._learn, self._lessons()[::-1], "Peers: learning")
        self.folder.remove(INPUTS)
        runner.map(self._join, tiles, "Peers: sorting")

    def curves(self, rows: slice) -> Floats:
        """(stocks, days, points) for one block, on all the source's days."""
        shelf, days = rows.start - rows.start % self._shelf_stocks, self._days()
        wanted = range(self._stocks)[rows]
        found = np.zeros((len(wanted), len(self.source.days), self._points))
        for run in self._runs():
            part = _within(load_arrays(self.folder, f"peers-{shelf}-{run[0].first}"), wanted)
            own_days = days[run[0].first : run[-1].stop]
            found[np.ix_(part["rows"] - rows.start, own_days)] = part["curves"]
        return found

    def stored(self, rows: slice) -> Arrays:
        """The block's variables among the results: its weights for the next day."""
        tile = rows.start - rows.start % self._tile_stocks
        weights = load_arrays(self.folder, f"peer-weights-{tile}")
        return {name: own[rows.start - tile : rows.stop - tile] for name, own in weights.items()}

    @property
    def _stocks(self) -> int:
        return len(self.source.universe.rows)

    @property
    def _points(self) -> int:
        return len(self.source.bars) - 1

    @property
    def _shelf_stocks(self) -> int:
        return math.lcm(self.block_size, CHUNK_STOCKS)

    @property
    def _tile_stocks(self) -> int:
        return math.lcm(self._shelf_stocks, TILE_STOCKS)

    @property
    def _tile_starts(self) -> range:
        return range(0, self._stocks, self._tile_stocks)

    def _shelves(self, tile: int) -> list[range]:
        stocks = range(self._stocks)[tile : tile + self._tile_stocks]
        return [
            stocks[at : at + self._shelf_stocks] for at in range(0, len(stocks), self._shelf_stocks)
        ]

    def _days(self) -> Integers:
        """The market's usable days among the source's. Lessons count only these."""
        return np.flatnonzero(load_arrays_once(self.folder, "market")["usable"])

    def _lessons(self) -> list[RefitWindow]:
        return refit_windows(len(self._days()), self.window)

    def _runs(self) -> list[list[RefitWindow]]:
        """The lessons, as many at a time as a tile can hold."""
        most = TILE_CELLS // (min(self._tile_stocks, self._stocks) * len(self.source.bars))
        runs: list[list[RefitWindow]] = []
        for lesson in self._lessons():
            if not runs or (lesson.stop - runs[-1][0].first > most and lesson.stop > lesson.first):
                runs.append([])
            runs[-1].append(lesson)
        return runs

    def _cut(self, tile: Tile) -> None:
        start, run = tile
        days = self._days()[run[0].first : run[-1].stop]
        shelves = [self._read(shelf, days) for shelf in self._shelves(start)]
        rows, usable, curves = (np.concatenate(parts) for parts in zip(*shelves, strict=True))
        for lesson in run:
            span = slice(lesson.first - run[0].first, lesson.stop - run[0].first)
            seen, name = usable[:, span].any(axis=1), f"{start}-{lesson.first}"
            own = {"rows": rows[seen], "curves": curves[seen, span], "usable": usable[seen, span]}
            save_arrays(self.folder / INPUTS, f"curves-{name}", **own)
            save_arrays(
                self.folder / INPUTS,
                f"moves-{name}",
                rows=rows[seen],
                moves=moves_of(own["curves"]),
            )

    def _read(self, shelf: range, days: Integers) -> tuple[np.ndarray, ...]:
        """The rows of the stocks that are ever usable, their usable days and their curves."""
        rows = np.array(shelf)
        block = self.source.read(rows, days)
        seen = block.usable.any(axis=1) & (rows != self.market)
        return rows[seen], block.usable[seen], block.excess()[seen]

    def _learn(self, lesson: RefitWindow) -> None:
        rows, peers = self._from_history(lesson)
        tiles = self._inputs("curves", lesson)
        seen, usable, curves = (
            np.concatenate([tile.pop(name) for tile in tiles])
            for name in ("rows", "usable", "curves")
        )
        known = np.isin(seen, rows)
        places, market = (
            np.searchsorted(rows, seen[known]),
            self._market_moves(lesson.first, lesson.stop),
        )
        for day in range(lesson.stop - lesson.first):
            present, y = np.zeros(len(rows), dtype=bool), np.zeros((len(rows), self._points))
            present[places], y[places] = usable[known, day], curves[known, day]
            curves[:, day] = 0  # the peers' curves take the place of the stocks' own
            curves[known, day] = peers.portfolios(present).curves(y)[places]
            peers.learn(moves_of(y), market[day])

        for start in self._tile_starts:
            own = _within({"rows": seen, "curves": curves}, range(start, start + self._tile_stocks))
            save_arrays(self.folder, f"peer-lesson-{start}-{lesson.first}", **own)
        if lesson == self._lessons()[-1]:
            everyone = np.ones(len(rows), dtype=bool)
            self._save_weights(peers.portfolios(everyone).placed(rows, self._stocks))

    def _from_history(self, lesson: RefitWindow) -> tuple[Integers, Peers]:
        """The rows of the stocks that were usable in the lesson's history, and their peers."""
        parts = [
            (earlier.first, tile)
            for earlier in self._lessons()
            if lesson.oldest < earlier.stop and earlier.first < lesson.first
            for tile in self._inputs("moves", earlier)
        ]
        rows = np.unique(np.concatenate([np.zeros(0, int), *(tile["rows"] for _, tile in parts)]))
        market = self._market_moves(lesson.oldest, lesson.first)
        moves = np.zeros((len(market), len(rows), market.shape[1]), dtype=np.float32)
        while parts:
            first, tile = parts.pop()
            own = tile["moves"][:, max(lesson.oldest - first, 0) :].swapaxes(0, 1)
            at = max(first - lesson.oldest, 0)
            moves[at : at + len(own), np.searchsorted(rows, tile["rows"])] = own
        # One that is usable only before the oldest day would shift the others' rounding.
        moved = moves.any(axis=(0, 2))
        return rows[moved], Peers(moves if moved.all() else moves[:, moved], market)

    def _inputs(self, kind: str, lesson: RefitWindow) -> list[Arrays]:
        names = [f"{kind}-{start}-{lesson.first}" for start in self._tile_starts]
        return concurrently(lambda name: load_arrays(self.folder / INPUTS, name), names)

    def _market_moves(self, first: int, stop: int) -> Singles:
        x = load_arrays_once(self.folder, "market")["x_causal"][self._days()[first:stop]]
        # The equal-weight market holds the stock itself.
        return moves_of(np.zeros_like(x) if self.market is None else x)

    def _save_weights(self, found: Portfolios) -> None:
        for start in self._tile_starts:
            tile = slice(start, start + self._tile_stocks)
            save_arrays(
                self.folder,
                f"peer-weights-{start}",
                peer_exposure=found.exposure[tile],
                peer_loading=found.loading[tile],
                peer_rows=found.rows[tile].astype(np.int32),
                peer_extra=found.extra[tile],
            )

    def _join(self, tile: Tile) -> None:
        start, run = tile
        parts = [load_arrays(self.folder, f"peer-lesson-{start}-{lesson.first}") for lesson in run]
        first, days = run[0].first, run[-1].stop - run[0].first
        for shelf in self._shelves(start):
            own = [_within(part, shelf) for part in parts]
            rows = np.unique(np.concatenate([part["rows"] for part in own]))
            curves = np.zeros((len(rows), days, self._points))
            for lesson, part in zip(run, own, strict=True):
                span = slice(lesson.first - first, lesson.stop - first)
                curves[np.searchsorted(rows, part["rows"]), span] = part["curves"]
            save_arrays(self.folder, f"peers-{shelf.start}-{first}", rows=rows, curves=curves)


def _within(part: Arrays, stocks: range) -> Arrays:
    """The share of these stocks in arrays that follow the ascending `rows`."""
    first, stop = np.searchsorted(part["rows"], [stocks.start, stocks.stop])
    return {name: values[first:stop] for name, values in part.items()}

"""The cube as of one commit: its segments, laid over one another on common axes."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import count
from typing import Any, Protocol, TypedDict

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import DataError
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Grid, Session
from fcapm_dask.store import arrays, memory
from fcapm_dask.store.commits import latest, read_latest
from fcapm_dask.store.folder import Document, Folder, concurrently, damage
from fcapm_dask.store.input_log import InputLog
from fcapm_dask.store.manifest import CUBE, INDEXES, INPUTS, AppendLog, Manifest
from fcapm_dask.store.segments import (
    CHUNK_STOCKS,
    Layer,
    Segment,
    SegmentIndex,
    decode_index,
    has_any,
    overlay,
    places_among,
    read_index,
    times_of,
    traded_in,
    unabridged,
)
from fcapm_dask.store.tables import Tables

Positions = slice | Sequence[int] | np.ndarray
ALL = slice(None)


class InputRecord(TypedDict):
    """What became of one input file. Further keys are kept as they are."""

    name: str
    fingerprint: str
    detected: dict[str, str]
    rows: int
    kept: int
    dropped: dict[str, int]  # reason -> rows
    warnings: list[str]


def dropped_rows(records: Sequence[InputRecord]) -> Counter[str]:
    """The files' dropped rows together, by reason."""
    return sum(
        (Counter(record["dropped"]) for record in records if record["dropped"]), Counter[str]()
    )


class Cube:
    """Stocks and days are sorted, so the order of ingests leaves no trace.

    Nothing is read until it is needed, so a scheduler can unpickle a cube that it cannot reach.
    """

    _layer = Layer

    def __init__(self, root: Folder, manifest: Manifest) -> None:
        self.root, self.manifest = root, manifest
        self.grid = Grid(**manifest.grid) if manifest.grid else None

    @staticmethod
    def at(root: Folder, manifest: Manifest) -> "Cube":
        if (address := memory.find(root.url)) and address.prices:
            return LazyCube(root, manifest, address.prices)
        return Cube(root, manifest)

    @staticmethod
    def open(store: PathLike) -> "Cube":
        def read(manifest: Manifest) -> Cube:
            cube = Cube.at(root, manifest)
            cube.require_prices()
            return cube

        root = Folder.at(store)
        return read_latest(root, read)

    def __reduce__(self) -> tuple[Any, ...]:
        # A task carries the commit, not the axes; each worker reads those once.
        cube_only = {
            key: getattr(self.manifest, key) for key in ("grid", "segments", "indexes", "tables")
        }
        reopen = _open_again if self.root.in_memory else _open_once  # a cache would keep it alive
        return reopen, (self.root, json.dumps(cube_only), self._state)

    @cached_property
    def index_log(self) -> AppendLog:
        """Copies of the segments' descriptions, so none if they cannot be read."""
        try:
            log = AppendLog.read(self.root / INDEXES, self.manifest.indexes, "segments")
        except DataError:
            return AppendLog({})
        return AppendLog({name: unabridged(copies) for name, copies in log.groups.items()})

    @cached_property
    def indexes(self) -> dict[str, SegmentIndex]:
        by_name = {entry["name"]: decode_index(entry) for entry in self.index_log.entries}
        others = [name for name in self.manifest.segments if name not in by_name]
        folders = [self.root / CUBE / name for name in others]
        by_name.update(zip(others, concurrently(read_index, folders), strict=True))
        return {name: by_name[name] for name in self.manifest.segments}

    @cached_property
    def stocks(self) -> list[str]:
        return _stocks_of(self.indexes.values())

    @cached_property
    def sessions(self) -> list[Session]:
        by_day = {s.day: s for index in reversed(self.indexes.values()) for s in index.sessions}
        return [by_day[day] for day in sorted(by_day)]

    @cached_property
    def days(self) -> list[str]:
        return [session.day for session in self.sessions]

    @cached_property
    def times(self) -> list[int]:
        return sorted({time for index in self.indexes.values() for time in index.times})

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.stocks), len(self.days), len(self.times)

    def require_prices(self) -> Grid:
        if self.grid is None or not self.stocks:
            raise DataError(f"{self.root}: the store holds no prices yet; run fcapm ingest")
        return self.grid

    def stock_blocks(self) -> list[slice]:
        """The stocks, as many at a time as are stored together."""
        return [slice(at, at + CHUNK_STOCKS) for at in range(0, len(self.stocks), CHUNK_STOCKS)]

    def has(self, variable: str) -> bool:
        return any(variable in index.variables for index in self.indexes.values())

    @cached_property
    def tables(self) -> Tables:
        return Tables.read(self.root, self.manifest.tables)

    @cached_property
    def ingest_log(self) -> AppendLog:
        return AppendLog.read(self.root / INPUTS, self.manifest.logs, "ingests")

    @cached_property
    def log(self) -> InputLog:
        return InputLog(self.ingest_log.entries)

    def start_log_from(self, entries: Sequence[Document]) -> None:
        """In place of the stored log. A writer then stores these entries with its own."""
        self.ingest_log, self.log = AppendLog({}), InputLog(entries)

    def ingests(self) -> list[Document]:
        """Each ingest's log, oldest first: its `files`, prices `replaced` and package `version`."""
        return self.log.ingests()

    def inputs(self) -> list[InputRecord]:
        return [record for log in self.ingests() for record in log["files"]]

    def stocks_between(self, first: str, last: str) -> list[str]:
        """Those that may have a price on one of these days."""
        indexes = (i for i in self.indexes.values() if i.days[0] <= last and i.days[-1] >= first)
        return _stocks_of(indexes)

    def require_whole(self) -> None:
        """Name a file that the segments lack, without reading any."""
        present = (self.root / CUBE).files()
        for name, index in self.indexes.items():
            arrays_of = Segment(self.root / CUBE / name, index.shape).metadata(index)
            by_path = {f"{name}/{variable}": metadata for variable, metadata in arrays_of.items()}
            if lacking := arrays.missing_files(by_path, present):
                raise damage(self.root / CUBE, lacking[0], "missing")

    def read(self, variable: str, stocks: Positions = ALL, days: Positions = ALL) -> np.ndarray:
        """(stocks, days, all times) at these positions of the axes; NaN where nothing was seen.

        A variable with one value a day has one time.
        """
        places, times = self._places(stocks, days), len(times_of(variable, self.times))
        return self._from_layers(lambda layers: overlay(layers, variable, *places, times))

    def opens(self, stocks: Positions = ALL, days: Positions = ALL) -> Floats:
        """(stocks, days), with NaN where a day has no open."""
        return self.read("open", stocks, days)[..., 0]

    def traded(self, stocks: Positions = ALL) -> Mask:
        """(stocks, days): whether the cube has any price."""
        return self._from_layers(lambda layers: traded_in(layers, *self._places(stocks, ALL)))

    def _places(self, stocks: Positions, days: Positions) -> tuple[Integers, Integers]:
        return np.arange(len(self.stocks))[stocks], np.arange(len(self.days))[days]

    def _from_layers(self, read: Callable[[list[Layer]], np.ndarray]) -> np.ndarray:
        while True:
            layers = self._layers
            try:
                return read(layers)
            except DataError:
                if layers is self._layers and not self._follow_compaction():
                    raise

    def read_at(
        self, variable: str, stocks: Sequence[str], days: Sequence[str], times: Sequence[int]
    ) -> np.ndarray:
        """The same by labels, which the cube need not have."""
        times, stored_times = times_of(variable, times), times_of(variable, self.times)
        shape = len(stocks), len(days), len(times)
        if not self.has(variable):
            return np.broadcast_to(np.nan, shape)
        axes = (stocks, self.stocks), (days, self.days), (times, stored_times)
        rows, columns, bars = places = [places_among(np.array(a), np.array(b)) for a, b in axes]
        if not all((along >= 0).any() for along in places):
            return np.broadcast_to(np.nan, shape)
        values = np.full(shape, np.nan)
        stored = self.read(variable, rows[rows >= 0], columns[columns >= 0])
        values[np.ix_(*(along >= 0 for along in places))] = stored[:, :, bars[bars >= 0]]
        return values

    @cached_property
    def _layers(self) -> list[Layer]:
        return self._stack(self.indexes)

    def _stack(self, indexes: dict[str, SegmentIndex]) -> list[Layer]:
        axes = [
            dict(zip(axis, count(), strict=False)) for axis in (self.stocks, self.days, self.times)
        ]
        return [self._layer(self.root / CUBE / name, i, *axes) for name, i in indexes.items()]

    @cached_property
    def _state(self) -> str:
        return self._state_in(self.manifest)

    def _state_in(self, manifest: Manifest) -> str:
        first, last = (self.days[0], self.days[-1]) if self.days else (None, None)
        return manifest.cube_state(first, last, opens=True)

    def _follow_compaction(self) -> bool:
        """Move to the segments that replaced ours, if they hold the same prices."""
        now = latest(self.root)
        if all(layer.folder.name in now.segments for layer in self._layers):
            return False
        if self._state_in(now) != self._state:
            raise DataError(f"{self.root}: the cube changed since it was opened; open it again")
        self._layers = self._stack(Cube(self.root, now).indexes)
        return True


class _LazyPrices(Protocol):
    @property
    def index(self) -> SegmentIndex: ...

    def read(self, variable: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray: ...


class LazyCube(Cube):
    """Its prices stay in the user's dask arrays, and are computed a few stocks at a time."""

    def __init__(self, root: Folder, manifest: Manifest, prices: _LazyPrices) -> None:
        super().__init__(root, manifest)
        self._prices, self.indexes = prices, {"lazy": prices.index}

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyCube, (self.root, self.manifest, self._prices)

    def require_whole(self) -> None:
        """It has no files to lose."""

    def read(self, variable: str, stocks: Positions = ALL, days: Positions = ALL) -> np.ndarray:
        rows, columns = self._places(stocks, days)
        if not (self.has(variable) and len(rows) and len(columns)):
            return np.full((len(rows), len(columns), len(times_of(variable, self.times))), np.nan)
        return self._prices.read(variable, rows, columns)

    def traded(self, stocks: Positions = ALL) -> Mask:
        rows = self._places(stocks, ALL)[0]
        blocks = np.split(rows, range(CHUNK_STOCKS, len(rows), CHUNK_STOCKS))
        return np.concatenate([has_any(self.read("price", block))[..., 0] for block in blocks])


def _stocks_of(indexes: Iterable[SegmentIndex]) -> list[str]:
    return sorted(set[str]().union(*(index.stocks for index in indexes)))


def _open_again(root: Folder, manifest: str, state: str) -> Cube:
    cube = Cube(root, Manifest(**json.loads(manifest)))
    cube._state = state
    return cube


@lru_cache(maxsize=4)
def _open_once(root: Folder, manifest: str, state: str) -> Cube:
    return _open_again(root, manifest, state)

"""Spill files: what one task read, kept in the store's scratch folder for other tasks.

A spill file holds its symbols, then one index entry for each run of a stock and day with its
open, then the records. A reader fetches the index and only the runs that it wants. Small
inputs that were read at one go share a file, in which each has a range of the runs.
"""

import io
import json
import sys
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np
import polars as pl
import zstandard
from numpy.typing import NDArray

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.files.faults import blaming
from fcapm_dask.locations import filesystem
from fcapm_dask.store.folder import Folder, unique_name
from fcapm_dask.ticks.bars import first_mids, last_mids, mean_spreads, standing_mids
from fcapm_dask.ticks.opens import NO_RANK, OPEN_RECORD
from fcapm_dask.ticks.placing import CELL, Placed, StockDayBars

BLOCK_BYTES = 1 << 15
_SMALL_BYTES = 1 << 19  # of a file that may be fetched at one go
_STRIDE = 32  # most records' size; their like bytes are put together, which packs a fifth better
TRADES, QUOTES, DOWNLOADS = "trades", "quotes", "downloads"  # single rows, in runs sorted by day
_RECORDS = {
    TRADES: np.dtype([("stamp", "i8"), ("price", "f8"), ("bar", "u4")]),
    QUOTES: np.dtype(
        [("stamp", "i8"), ("bid", "f8"), ("ask", "f8"), ("bar", "u4"), ("venue", "u4")]
    ),
    DOWNLOADS: np.dtype(
        [("stamp", "i8"), ("price", "f8"), ("volume", "f8"), ("download", "i8"), ("bar", "u4")]
    ),
}
_ENTRY = np.dtype(
    [("stock", "i4"), ("day", "i4"), ("count", "i8"), ("offset", "i8"), ("open", OPEN_RECORD)]
)
_GAP_BYTES = 1 << 15  # cheaper to read through than to ask twice
ROWS_AT_ONCE = 1_000_000


class Blob(NamedTuple):
    """A working file. In a bucket it is compressed in blocks, so that ranges can be fetched."""

    name: str
    size: int  # as stored
    blocks: tuple[int, ...] = ()  # where each compressed one begins, and the last one's end


@dataclass(frozen=True)
class SpillFile:
    blob: Blob
    kind: str  # for bars: price, mid, spread, or shared for volume to take back
    symbol_bytes: int
    runs: range
    # Only the client needs these: each year's symbols and days, and where single rows lie.
    years: Mapping[int, tuple[tuple[str, ...], tuple[int, ...]]]
    runs_by_day: Mapping[int, range]
    has_opens: bool = False
    cell: np.dtype = CELL  # of its bars
    totals: bool = False  # its volumes are each day's so far
    of_ticks: bool = True  # or of a vendor's bars, or of prices at whole minutes
    # Of bars, and also for the client: all its symbols, in order, and the first run of each
    symbols: tuple[str, ...] = ()
    starts: Integers | None = field(default=None, compare=False)

    @property
    def key(self) -> tuple[str, int]:
        return self.blob.name, self.runs.start

    def between(self, first: str, last: str) -> "SpillFile":
        """For a task that wants these symbols, and need not fetch the others' index."""
        assert self.starts is not None
        bounds = bisect_left(self.symbols, first), bisect_right(self.symbols, last)
        runs = range(*self.starts[[*bounds]].tolist())
        return replace(self, runs=runs, years={}, symbols=(), starts=None)

    def days(self) -> list[int]:
        return list(chain(self.runs_by_day, *(days for _, days in self.years.values())))

    def on(self, day: int) -> "SpillFile":
        return replace(self, runs=self.runs_by_day[day], runs_by_day={})


def write_spill(
    scratch: Folder, kind: str, symbols: Sequence[str], runs: StockDayBars
) -> SpillFile:
    return write_spills(scratch, kind, symbols, runs, [slice(0, len(runs.stocks))])[0]


def write_spills(
    scratch: Folder, kind: str, symbols: Sequence[str], runs: StockDayBars, parts: Sequence[slice]
) -> list[SpillFile]:
    """One for each part of the runs, all in one file."""
    used, stocks = np.unique(runs.stocks, return_inverse=True)
    names = [sys.intern(symbols[stock]) for stock in used]
    text = json.dumps(names).encode()
    if kind not in _RECORDS:
        runs, stocks = _by_symbol(runs, stocks, names, parts)
    index = np.empty(len(stocks), _ENTRY)
    index["stock"], index["day"], index["count"] = stocks, runs.days, runs.counts
    index["offset"] = len(text) + index.nbytes + runs.firsts * runs.records.itemsize
    index["open"] = (np.nan, NO_RANK) if runs.opens is None else runs.opens
    data = b"".join((text, index.tobytes(), runs.records.view(np.uint8).data))
    stored = write_blob(scratch, data)
    if kind in _RECORDS:
        days, firsts, counts = np.unique(runs.days, return_index=True, return_counts=True)
        by_day = dict(zip(days.tolist(), map(range, firsts, firsts + counts), strict=True))
        return [SpillFile(stored, kind, len(text), range(len(stocks)), {}, by_day)]
    year_of = runs.days.astype("M8[D]").astype("M8[Y]").astype(int) + 1970
    opened = index["open"]["rank"] < NO_RANK

    def spill_of(part: slice) -> SpillFile:
        years = {}
        for year in sorted(set(year_of[part].tolist())):
            inside = index[part][year_of[part] == year]
            symbols = tuple(names[stock] for stock in dict.fromkeys(inside["stock"].tolist()))
            years[year] = symbols, tuple(sorted(set(inside["day"].tolist())))
        span, has_opens = range(part.start, part.stop), bool(opened[part].any())
        spill = SpillFile(stored, kind, len(text), span, years, {}, has_opens, runs.records.dtype)
        starts = part.start + np.flatnonzero(np.diff(stocks[part], prepend=-1, append=-1))
        symbols = tuple(names[stock] for stock in stocks[starts[:-1]].tolist())
        return replace(spill, symbols=symbols, starts=starts)

    return list(map(spill_of, parts))


def _by_symbol(
    runs: StockDayBars, stocks: Integers, names: list[str], parts: Sequence[slice]
) -> tuple[StockDayBars, Integers]:
    """Each part in the order of its symbols, as a tile has them, so that it reads one range."""
    keys = np.argsort(sorted(range(len(names)), key=names.__getitem__))[stocks]
    stops = [part.stop for part in parts]
    keys += len(names) * np.searchsorted(stops, np.arange(len(keys)), "right")
    if (np.diff(keys) >= 0).all():
        return runs, stocks
    order = np.argsort(keys, kind="stable")
    counts = runs.counts[order]
    moves = np.repeat(runs.firsts[order] - (counts.cumsum() - counts), counts)
    records = runs.records.take(moves + np.arange(len(moves)))
    opens = None if runs.opens is None else runs.opens[order]
    return StockDayBars(runs.stocks[order], runs.days[order], counts, records, opens), stocks[order]


def joined(spills: Sequence[SpillFile]) -> list[SpillFile]:
    """Neighbours in one file as one, since a small spill costs as much to open as to read."""
    fewer = [*spills[:1]]
    for spill in spills[1:]:
        if (last := fewer[-1]).blob == spill.blob and last.runs.stop == spill.runs.start:
            fewer[-1] = replace(last, runs=range(last.runs.start, spill.runs.stop))
        else:
            fewer.append(spill)
    return fewer


class SpillReader:
    def __init__(self, scratch: Folder, spill: SpillFile) -> None:
        self.kind, self.totals, self.of_ticks = spill.kind, spill.totals, spill.of_ticks
        self._fetch = BlobReader(scratch, spill.blob, spill.kind not in _RECORDS).fetch
        self._dtype = _RECORDS.get(spill.kind, spill.cell)
        start = spill.symbol_bytes + _ENTRY.itemsize * spill.runs.start
        stop = start + _ENTRY.itemsize * len(spill.runs)
        head = self._fetch([0, start], [spill.symbol_bytes, stop])
        self.symbols: list[str] = json.loads(head[: spill.symbol_bytes])
        index = np.frombuffer(head, _ENTRY, offset=spill.symbol_bytes)
        self.stocks, self.days, self.counts = index["stock"], index["day"], index["count"]
        self.opens, self._offset = index["open"], index["offset"][0]

    def places(self, positions: Mapping[str, int]) -> Integers:
        """For each run, the position of its symbol; -1 if it has none."""
        return np.array([positions.get(symbol, -1) for symbol in self.symbols])[self.stocks]

    def records(self, wanted: Mask) -> NDArray[np.void]:
        """The records of these runs, in order."""
        if not wanted.any():
            return np.zeros(0, self._dtype)
        bounds = self._offset + np.r_[0, self.counts.cumsum()] * self._dtype.itemsize
        runs = np.flatnonzero(wanted)
        apart = np.flatnonzero(bounds[runs[1:]] - bounds[runs[:-1] + 1] > _GAP_BYTES)
        firsts, stops = runs[np.r_[0, apart + 1]], runs[np.r_[apart, -1]] + 1
        data = self._fetch(bounds[firsts].tolist(), bounds[stops].tolist())
        records = np.frombuffer(data, self._dtype)
        if len(records) == self.counts[runs].sum():
            return records
        fetched = np.concatenate([np.arange(*run) for run in zip(firsts, stops, strict=True)])
        return records.compress(np.repeat(wanted[fetched], self.counts[fetched]))


def single_rows(placed: Placed, kind: str) -> StockDayBars:
    keys = placed.day << 32 | placed.rows.stocks
    order = np.argsort(keys, kind="stable")
    columns = {"stamp": placed.rows.stamps, "bar": placed.bar, **placed.rows.values}
    records = np.zeros(len(order), _RECORDS[kind])
    for name in columns.keys() & (records.dtype.names or ()):
        records[name] = columns[name][order]
    keys, counts = np.unique(keys, return_counts=True)
    return StockDayBars(keys & 0xFFFFFFFF, keys >> 32, counts, records)


def by_day(spills: Sequence[SpillFile], kind: str) -> list[tuple[int, list[SpillFile]]]:
    """Each day that has rows of this kind, with all single rows that the files hold of it."""
    days = defaultdict(list)
    for spill in spills:
        for day in spill.runs_by_day:
            days[day].append(spill.on(day))
    return [(day, of_day) for day, of_day in days.items() if kind in {s.kind for s in of_day}]


def symbol_groups(
    readers: Sequence[SpillReader], beside: Sequence[SpillReader] = ()
) -> Iterator[list[str]]:
    """The readers' symbols, as many at a time as fit in memory with their rows in `beside`."""
    rows: Counter[str] = Counter()
    for number, reader in enumerate((*readers, *beside)):
        for stock, count in zip(reader.stocks.tolist(), reader.counts.tolist(), strict=True):
            if number < len(readers) or reader.symbols[stock] in rows:
                rows[reader.symbols[stock]] += count
    group, size = [], 0
    for symbol in sorted(rows):
        group.append(symbol)
        if (size := size + rows[symbol]) > ROWS_AT_ONCE:
            yield group
            group, size = [], 0
    if group:
        yield group


def read_rows(readers: Sequence[SpillReader], symbols: list[str]) -> pl.DataFrame:
    """In order of stock and time; equal stamps stay in file order."""
    positions = {symbol: index for index, symbol in enumerate(symbols)}
    stocks, records = [], []
    for reader in readers:
        places = reader.places(positions)
        stocks.append(np.repeat(places[places >= 0], reader.counts[places >= 0]))
        records.append(reader.records(places >= 0))
    table = np.concatenate(records)
    columns = {name: table[name].copy() for name in table.dtype.names or ()}
    frame = pl.DataFrame({"stock": np.concatenate(stocks), **columns})
    return frame.sort("stock", "stamp", maintain_order=True)


def match_quotes(scratch: Folder, work: tuple[int, list[SpillFile]]) -> list[SpillFile]:
    """One day's single quotes and trades as bars of mids and of spreads."""
    day, spills = work
    readers = [SpillReader(scratch, spill) for spill in spills]
    trades, quotes = ([r for r in readers if r.kind == kind] for kind in (TRADES, QUOTES))
    ticks, written = [reader for reader in quotes if reader.of_ticks], []
    for symbols in symbol_groups(quotes, trades):
        mids = standing_mids(read_rows(quotes, symbols))
        results = {"mid": bars_of_day(last_mids(mids), day)}
        if ticks:  # bars of quotes have spilled their opens themselves
            single = mids if ticks == quotes else standing_mids(read_rows(ticks, symbols))
            opens = first_mids(single, results["mid"].stocks, day)
            results["mid"] = replace(results["mid"], opens=opens)
        if trades:
            results["spread"] = bars_of_day(mean_spreads(read_rows(trades, symbols), mids), day)
        for kind, runs in results.items():
            if len(runs.stocks):
                written.append(write_spill(scratch, kind, symbols, runs))
    return written


def bars_of_day(bars: pl.DataFrame, day: int) -> StockDayBars:
    """From rows of `stock`, `bar`, and a `value` or a `volume`, in order of stock."""
    records = np.zeros(bars.height, CELL)
    records["volume"] = np.nan
    for name in set(bars.columns) - {"stock"}:
        records[name] = bars[name]
    stocks, counts = np.unique(bars["stock"].to_numpy(), return_counts=True)
    return StockDayBars(stocks, np.full(len(stocks), day), counts, records)


class BlobReader:
    def __init__(self, scratch: Folder, blob: Blob, may_keep: bool) -> None:
        self._location, self._blocks = scratch / blob.name, blob.blocks
        self._whole: memoryview | None = None
        if scratch.in_memory:
            self._whole = memoryview(scratch.read(blob.name) or b"")
        elif may_keep and blob.size <= _SMALL_BYTES:
            self._whole = memoryview(self._stored([0], [blob.size]))

    def fetch(self, starts: list[int], ends: list[int]) -> bytes:
        """These ranges of what was written, which are in order, one after another."""
        if not self._blocks:
            return self._stored(starts, ends)
        ranges = [(start, end) for start, end in zip(starts, ends, strict=True) if start < end]
        bounds, wanted = self._blocks, np.zeros(len(self._blocks), bool)
        for start, end in ranges:
            wanted[start // BLOCK_BYTES : -(-end // BLOCK_BYTES)] = True
        edges = [bounds[n] for n in np.flatnonzero(np.diff(wanted, prepend=False))]
        stored = io.BytesIO(self._stored(edges[::2], edges[1::2]))
        sizes = (bounds[n + 1] - bounds[n] for n in np.flatnonzero(wanted))
        plain = memoryview(b"".join(_unpacked(stored.read(size)) for size in sizes))
        skipped = np.cumsum(~wanted) * BLOCK_BYTES
        return b"".join(plain[s - skipped[s // BLOCK_BYTES] :][: e - s] for s, e in ranges)

    def _stored(self, starts: list[int], ends: list[int]) -> bytes:
        if self._whole is not None:
            return b"".join(self._whole[start:end] for start, end in zip(starts, ends, strict=True))
        system, path = filesystem(self._location.url)
        with blaming(repr(self._location)):
            data = b"".join(system.cat_ranges([path] * len(starts), starts, ends, on_error="raise"))
            if len(data) != sum(ends) - sum(starts):
                raise EOFError("it is shorter than it was written")
        return data


def write_blob(scratch: Folder, data: bytes) -> Blob:
    blocks: tuple[int, ...] = ()
    if not (scratch.is_local or scratch.in_memory):
        parts = [_packed(data[at : at + BLOCK_BYTES]) for at in range(0, len(data), BLOCK_BYTES)]
        data, blocks = b"".join(parts), tuple(accumulate(map(len, parts), initial=0))
    scratch.write(name := unique_name(), data)
    return Blob(name, len(data), blocks)


def _packed(block: bytes) -> bytes:
    by_record = np.frombuffer(block + bytes(-len(block) % _STRIDE), np.uint8).reshape(-1, _STRIDE)
    return zstandard.compress(by_record.T.tobytes(), 1)


def _unpacked(block: bytes) -> bytes:
    return np.frombuffer(zstandard.decompress(block), np.uint8).reshape(_STRIDE, -1).T.tobytes()

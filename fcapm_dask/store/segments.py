"""Segments: groups under cube/, written once, and laid over one another on the cube's axes.

`day_sums` is a checksum of each day's values, from which results know whether they are stale. It is
the sum, modulo 2⁶⁴, of a hash of every value with its variable, stock and time. So a write adds
what it brings and subtracts what it replaces, and the same values give the same sum however they
came about. A day's opens have a sum of their own, so that a store can gain them under its fits.
"""

import base64
import zlib
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.schedule import Session
from fcapm_dask.store import arrays
from fcapm_dask.store.folder import Document, Folder, concurrently, read_document
from fcapm_dask.store.manifest import OPENS
from fcapm_dask.store.variables import CUBE, DAILY, SEGMENT

# About 1 MB: small enough that one stock's history and one day of all stocks both read quickly.
CHUNK_CELLS = 160_000
CHUNK_STOCKS = 16
TILE_CHUNKS = 16
_CACHED_CELLS = 16_000  # that are hashed at once

Axis = Mapping[Any, int]  # each label's position
Sums = NDArray[np.uint64]  # (days, 2): of the bars, and of the opens
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Tile(NamedTuple):
    """Whole chunks of a segment, by position. Only one task may write them."""

    stocks: slice
    days: slice


@dataclass(frozen=True)
class SegmentIndex:
    """What a segment covers. It repeats the coordinates so that opening one is a single read."""

    stocks: Sequence[str]
    sessions: Sequence[Session]
    times: Sequence[int]
    variables: Sequence[str]
    traded: str | None = None  # see `with_traded`; formats 1 and 2 lack it

    def with_traded(self, traded: Mask) -> "SegmentIndex":
        """(stocks, days): where the segment has any price."""
        bits = zlib.compress(np.packbits(traded, axis=1).tobytes())
        return replace(self, traded=base64.b64encode(bits).decode())

    def description(self) -> Document:
        fields = vars(self) | {"sessions": list(map(vars, self.sessions))}  # `asdict` is slow
        return {key: value for key, value in fields.items() if value is not None}

    @property
    def days(self) -> list[str]:
        return [session.day for session in self.sessions]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.stocks), len(self.sessions), len(self.times)

    @property
    def labels(self) -> dict[str, Sequence[Any]]:
        return {"stock": self.stocks, "day": self.days, "time": self.times}


@dataclass(frozen=True)
class Segment:
    """A segment being written; small enough for every task to carry."""

    folder: Folder
    shape: tuple[int, int, int]

    @property
    def name(self) -> str:
        return self.folder.name

    def tiles(self) -> list[Tile]:
        return tiles_of(self.shape)

    def read(self, variable: str, tile: Tile) -> np.ndarray:
        values = arrays.bind(self.folder / variable, self._metadata(variable))[tuple(tile)]
        return np.atleast_3d(values)

    def write(self, variable: str, tile: Tile, values: np.ndarray) -> None:
        """Store (stocks, days, times) values. Every tile of every variable must be written."""
        values = values.reshape(values.shape[: len(SEGMENT[variable].dims)])
        arrays.bind(self.folder / variable, self._metadata(variable))[tuple(tile)] = values

    def seal(self, index: SegmentIndex) -> None:
        arrays.seal_group(self.folder, self.metadata(index), index.labels, index.description())

    def metadata(self, index: SegmentIndex) -> dict[str, Document]:
        return {variable: self._metadata(variable) for variable in index.variables}

    def _metadata(self, variable: str) -> Document:
        shape, chunks = list(self.shape), list(_chunks(self.shape))
        if variable in DAILY:  # a chunk for each tile
            shape, chunks = shape[:2], [min(chunks[0] * TILE_CHUNKS, shape[0]), chunks[1]]
        return arrays.describe(SEGMENT[variable], shape, chunks, arrays.COMPACT)


def times_of(variable: str, times: Sequence[int]) -> Sequence[int]:
    """The last axis of a variable's values."""
    return [0] if variable in DAILY else times


def has_any(values: Floats) -> Mask:
    """(stocks, days, 1)"""
    return np.asarray(~np.isnan(values).all(axis=2, keepdims=True))


def covered(variable: str, priced: Mask) -> Mask:
    """Where the prices of these bars hide what earlier segments have of a variable."""
    return np.asarray(priced.any(axis=2, keepdims=True)) if variable in DAILY else priced


def tiles_of(shape: tuple[int, int, int]) -> list[Tile]:
    (stocks, days, _), (chunk_stocks, chunk_days, _) = shape, _chunks(shape)
    height = chunk_stocks * TILE_CHUNKS
    return [
        Tile(slice(row, min(row + height, stocks)), slice(day, min(day + chunk_days, days)))
        for day in range(0, days, chunk_days)
        for row in range(0, stocks, height)
    ]


def _chunks(shape: tuple[int, int, int]) -> tuple[int, int, int]:
    """Part of the format: a stored segment's chunks are told from its shape."""
    stocks, days, times = shape
    chunk_days = min(days, max(CHUNK_CELLS // (CHUNK_STOCKS * times), 1))
    groups = max(CHUNK_CELLS // (CHUNK_STOCKS * chunk_days * times), 1)
    return min(stocks, groups * CHUNK_STOCKS), chunk_days, times


def read_index(folder: Folder) -> SegmentIndex:
    return decode_index(read_document(folder))


def decode_index(index: Document) -> SegmentIndex:
    sessions = [_session(record) for record in index["sessions"]]
    variables, traded = index["variables"], index.get("traded")
    return SegmentIndex(index["stocks"], sessions, index["times"], variables, traded)


def abridged(copies: Sequence[Document]) -> list[Document]:
    """Copies of descriptions. One night's stocks are nearly the last's, so only changes stay."""
    short = [*copies[:1]]
    for before, copy in pairwise(copies):
        old, new = set(before["stocks"]), set(copy["stocks"])
        change = {"added": sorted(new - old), "dropped": sorted(old - new)}
        in_order = sorted(old) == before["stocks"] and sorted(new) == copy["stocks"]
        pays = in_order and len(old ^ new) < len(new) / 2
        short.append(copy | {"stocks": change} if pays else copy)
    return short


def unabridged(copies: Sequence[Document]) -> list[Document]:
    whole = list[Document]()
    for copy in copies:
        if isinstance(change := copy["stocks"], dict):
            stocks = [*whole[-1]["stocks"]]
            for stock in change["dropped"]:
                del stocks[bisect_left(stocks, stock)]
            for stock in change["added"]:
                insort(stocks, stock)
            copy = copy | {"stocks": stocks}
        whole.append(copy)
    return whole


def _session(record: Document) -> Session:
    spans = (tuple(map(tuple, record[key])) for key in ("utc", "hours", "regular_hours"))
    return Session(record["day"], record["previous"], *spans)


class _Overlap(NamedTuple):
    """What one segment adds to a read."""

    layer: "Layer"
    inside: tuple[np.ndarray, np.ndarray]  # the cube's rows and columns
    target: tuple[Any, ...]  # their place in the result
    on_top: bool  # of an earlier segment, whose values stay where this one has no price


class Layer:
    """One segment, with the place in it of each of the cube's labels (-1 where it has none)."""

    def __init__(
        self, folder: Folder, index: SegmentIndex, stocks: Axis, days: Axis, times: Axis
    ) -> None:
        self.folder, self.index, self._stocks = folder, index, stocks
        self.columns, self.bars = places_of(days, index.days), places_of(times, index.times)
        self._arrays: dict[str, Any] = {}

    @cached_property
    def rows(self) -> np.ndarray:
        return places_of(self._stocks, self.index.stocks)

    @cached_property
    def _traded_bits(self) -> np.ndarray:
        bits = zlib.decompress(base64.b64decode(self.index.traded or ""))
        return np.frombuffer(bits, np.uint8).reshape(len(self.index.stocks), -1)

    def read(self, variable: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if variable not in self.index.variables:
            bars = 1 if variable in DAILY else len(self.bars)
            return np.full((len(rows), len(columns), bars), np.nan)
        values = np.atleast_3d(self._select(variable, self.rows[rows], self.columns[columns]))
        if variable in DAILY or np.array_equal(self.bars, np.arange(values.shape[2])):
            return values
        return np.where(self.bars >= 0, values[:, :, self.bars], np.nan)

    def traded(self, rows: np.ndarray, columns: np.ndarray) -> Mask:
        """(rows, columns): where it has any price. Only formats 1 and 2 need their chunks read."""
        if self.index.traded is None:
            blocks = np.split(rows, range(CHUNK_STOCKS, len(rows), CHUNK_STOCKS))
            return np.concatenate([has_any(self.read("price", b, columns))[..., 0] for b in blocks])
        of_rows = np.unpackbits(self._traded_bits[self.rows[rows]], axis=1)
        return of_rows.view(bool)[:, arrays.as_slice(self.columns[columns])]

    def _select(self, variable: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """By the segment's own positions."""
        if not self._arrays:  # other programs open a segment by this, so its damage must show
            read_document(self.folder)
        if variable not in self._arrays:
            metadata = Segment(self.folder, self.index.shape).metadata(self.index)[variable]
            self._arrays[variable] = arrays.open_array(self.folder / variable, metadata)
        return arrays.select(self._arrays[variable], (rows, columns))


def overlay(
    layers: list[Layer], variable: str, rows: np.ndarray, columns: np.ndarray, times: int
) -> np.ndarray:
    values = np.full((len(rows), len(columns), times), np.nan)
    below, parts = np.zeros(values.shape[:2], dtype=bool), []
    for layer, inside, target in _touched(layers, rows, columns):
        parts.append(_Overlap(layer, inside, target, bool(below[target].any())))
        below[target] = True

    def fetch(part: _Overlap) -> tuple[np.ndarray, Mask | None]:
        stored = part.layer.read(variable, *part.inside)
        if not part.on_top:
            return stored, None
        if variable in DAILY:
            return stored, part.layer.traded(*part.inside)[..., None]
        price = stored if variable == "price" else part.layer.read("price", *part.inside)
        return stored, ~np.isnan(price)

    for part, (stored, priced) in zip(parts, concurrently(fetch, parts), strict=True):
        target = part.target
        values[target] = stored if priced is None else np.where(priced, stored, values[target])
    return values


def traded_in(layers: list[Layer], rows: np.ndarray, columns: np.ndarray) -> Mask:
    traded = np.zeros((len(rows), len(columns)), bool)
    for layer, inside, target in _touched(layers, rows, columns):
        traded[target] |= layer.traded(*inside)
    return traded


def _touched(
    layers: list[Layer], rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[Layer, tuple[np.ndarray, np.ndarray], tuple[Any, ...]]]:
    for layer in layers:
        day_hits = (layer.columns[columns] >= 0).nonzero()[0]
        if len(day_hits) and len(row_hits := (layer.rows[rows] >= 0).nonzero()[0]):
            yield layer, (rows[row_hits], columns[day_hits]), _outer(row_hits, day_hits)


def places_of(axis: Axis, labels: Sequence[Any]) -> np.ndarray:
    """For each of the axis's labels, its position among these, or -1."""
    places = np.full(len(axis) + 1, -1, np.int32)  # the last is for those that the axis lacks
    places[np.fromiter(map(axis.get, labels, repeat(-1)), int)] = np.arange(len(labels))
    return places[:-1]


def places_among(labels: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Each label's position on the axis, or -1."""
    order = np.argsort(axis)
    places = order[np.searchsorted(axis, labels, sorter=order).clip(max=len(axis) - 1)]
    return np.where(axis[places] == labels, places, -1)


def _outer(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, ...]:
    runs = arrays.as_slice(rows), arrays.as_slice(columns)
    return runs if any(isinstance(run, slice) for run in runs) else np.ix_(rows, columns)


def day_sums(variable: str, values: Floats, stocks: Sequence[str], times: Sequence[int]) -> Sums:
    """From (stocks, days, times). NaN adds nothing, and neither does an open's rank."""
    sums, times = no_sums(values.shape[1]), times_of(variable, times)
    if variable not in CUBE:
        return sums
    keys = [xxh3_64_intdigest(f"{variable} {stock}".encode(errors="replace")) for stock in stocks]
    places = mixed(np.array(keys, np.uint64)[:, None] + np.array(times).astype(np.uint64))
    step = max(_CACHED_CELLS // values[:1].size, 1) if values.size else 1
    for at in range(0, len(values), step):
        part = values[at : at + step]
        hashes = mixed(part.view(np.uint64) ^ places[at : at + step, None])
        sums[:, int(variable in DAILY)] += hashes.sum(axis=(0, 2), where=~np.isnan(part))
    return sums


def no_sums(days: int) -> Sums:
    return np.zeros((days, 2), np.uint64)


def keyed(days: Sequence[str], sums: Sums) -> list[tuple[str, int]]:
    """Under their keys in a manifest's `day_sums`."""
    return list(zip(sum_keys(days), sums.ravel().tolist(), strict=True))


def sum_keys(days: Iterable[str]) -> list[str]:
    return [day + kind for day in days for kind in ("", OPENS)]


def with_changes(sums: Mapping[str, str], changes: Iterable[tuple[str, int]]) -> dict[str, str]:
    """A manifest's `day_sums` after these (key, difference) pairs."""
    totals = {day: int(total, 16) for day, total in sums.items()}
    for day, difference in changes:
        totals[day] = (totals.get(day, 0) + difference) % 2**64
    return {day: f"{total:016x}" for day, total in sorted(totals.items()) if total}


def mixed(bits: Sums) -> Sums:
    """In place; each bit of the input then bears on all of the output."""
    for _ in range(2):
        bits ^= bits >> np.uint64(32)
        bits *= _ODD
    bits ^= bits >> np.uint64(32)
    return bits

"""Groups under forecasts/: the segments of a record, each a run of days, and its saved state.

Like the cube, a record is kept by symbol, so that later names change no stored value.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.store import arrays
from fcapm_dask.store.folder import Document, Folder, concurrently, read_document
from fcapm_dask.store.variables import FORECASTS

CHUNKS = {"day": 64, "stock": 1024}  # a day of all stocks, and a stock's history, both read quickly
BY_DAY = "market_return", "opened", "recorded"  # the lists in a segment's description
_BY_BYTE = {"cname": "zstd", "shuffle": "shuffle", "typesize": 4}
_CODEC = arrays.QUICK | {"configuration": arrays.QUICK["configuration"] | _BY_BYTE}


class Span(NamedTuple):
    """A segment, as the manifest lists it."""

    group: str
    first: str
    last: str


def spans_of(record: Document) -> list[Span]:
    """Of a record's entry in the manifest, in order of time."""
    return sorted((Span(*span) for span in record["segments"]), key=lambda span: span.first)


def runs_of(days: Mask) -> Iterator[slice]:
    """A segment has no gap that could be filled, so each run of marked days needs its own."""
    edges = np.flatnonzero(np.diff(days, prepend=False, append=False)).tolist()
    return map(slice, edges[::2], edges[1::2])


def blank(name: str, labels: Mapping[str, Sequence[Any]]) -> np.ndarray:
    variable = FORECASTS[name]
    shape = [len(labels[dim]) for dim in variable.dims]
    return np.full(shape, 0 if variable.codes else np.nan, variable.dtype)


def metadata_of(description: Document) -> dict[str, Document]:
    def describe(name: str) -> Document:
        dims = FORECASTS[name].dims
        shape = [len(description["labels"][dim]) for dim in dims]
        most = CHUNKS if len(description["labels"].get("day", ())) > 1 else {}
        chunks = [min(size, most.get(dim, size)) for dim, size in zip(dims, shape, strict=True)]
        return arrays.describe(FORECASTS[name], shape, chunks, _CODEC)

    return {name: describe(name) for name in description["variables"]}


def write_group(
    folder: Folder,
    values: Mapping[str, np.ndarray],
    labels: Mapping[str, Sequence[Any]],
    **more: Any,
) -> None:
    description = {"variables": list(values), "labels": dict(labels), **more}
    metadata = metadata_of(description)

    def write(name: str) -> None:
        arrays.bind(folder / name, metadata[name])[...] = values[name]

    concurrently(write, values)
    arrays.seal_group(folder, metadata, labels, description)


class ForecastGroup:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.description = folder, read_document(folder)
        self.labels: dict[str, list[Any]] = self.description["labels"]
        self._arrays: dict[str, Any] = {}

    def read(self, variable: str, selection: Any = ...) -> np.ndarray:
        if variable not in self._arrays:
            metadata = metadata_of(self.description)[variable]
            self._arrays[variable] = arrays.open_array(self.folder / variable, metadata)
        return arrays.select(self._arrays[variable], selection)

    def cells(self, variable: str, days: Integers, stocks: Integers) -> np.ndarray:
        """At each of these pairs of positions."""
        top, left = days.min(), stocks.min()
        block = self.read(variable, np.s_[top : days.max() + 1, left : stocks.max() + 1])
        return block[days - top, stocks - left]

"""The cube as a lazy xarray Dataset, and variables that read only what is selected."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.local import get_sync
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to backends prescribes

from fcapm_dask.array_types import Integers, LazyArray, by_positions
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import HOURLY
from fcapm_dask.store import arrays
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import unique_name
from fcapm_dask.store.segments import CHUNK_CELLS, CHUNK_STOCKS
from fcapm_dask.store.variables import CUBE
from fcapm_dask.xarray_compat import clock_index

TASK_CELLS = 1_000_000  # a dask chunk spans stored chunks up to this size; slices read less
CHUNKS = "preferred_chunks"  # the key in a variable's encoding that `xarray.open_dataset` heeds
LOADED_BYTES = 8_000_000  # larger variables stay packed until a part of them is read


def open_cube(store: PathLike) -> xr.Dataset:
    """The store's prices by stock, day and time, as they were seen and by symbol, read on demand.

    It has `price`, `volume`, `spread` and each day's `open`. The coordinate `full_length` is false
    on half days. `attrs` has the `calendar`, `timezone`, `bar_seconds`, `sessions_a_year` and
    `close_rule`; for hourly bars their `alignment`; and `unapplied` if the store has names or
    actions.
    """
    return in_tasks(cube_dataset(store))


def cube_dataset(store: PathLike) -> xr.Dataset:
    """The same without dask."""
    cube = Cube.open(store)
    days = max(CHUNK_CELLS // (CHUNK_STOCKS * len(cube.times)), 1)
    chunks = CHUNK_STOCKS * (TASK_CELLS // CHUNK_CELLS), days, len(cube.times)
    variables = {}
    for name, variable in CUBE.items():
        rank, read = len(variable.dims), cube.opens if name == "open" else partial(cube.read, name)
        source = by_positions(cube.shape[:rank], chunks[:rank], read, leading=2)
        attrs = arrays.attributes(variable)
        variables[name] = lazy_variable(variable.dims, source, variable.dtype, attrs)
    full_length = ("day", np.array([session.full_length for session in cube.sessions]))
    coords = coordinates({"stock": cube.stocks, "day": cube.days, "time": cube.times})
    attrs = asdict(cube.require_prices())
    attrs["close_rule"] = attrs.pop("close")  # SciPy's netCDF files lose their method of that name
    if attrs["bar_seconds"] != HOURLY:
        del attrs["alignment"]
    if cube.manifest.tables:
        attrs["unapplied"] = "the store's names and actions"
    return xr.Dataset(variables, coords | {"full_length": full_length}, attrs)


def lazy_variable(
    dims: Sequence[Hashable], source: LazyArray, dtype: Any, attrs: Mapping[Any, Any]
) -> xr.Variable:
    if 0 in source.shape:
        return xr.Variable(dims, np.empty(source.shape, dtype), attrs)
    data = indexing.LazilyIndexedArray(_StoredArray(source.read, source.shape, dtype))
    return xr.Variable(dims, data, attrs, {CHUNKS: dict(zip(dims, source.chunks, strict=True))})


class _StoredArray(BackendArray):
    def __init__(
        self, read: Callable[[Any], np.ndarray], shape: tuple[int, ...], dtype: Any
    ) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        values = indexing.explicit_indexing_adapter(key, self.shape, support, self.read)
        return np.asarray(values, self.dtype)


def in_tasks(dataset: xr.Dataset) -> xr.Dataset:
    """The lazy variables as dask arrays."""
    variables = {
        name: variable.chunk(
            variable.encoding[CHUNKS], name=f"{name}-{unique_name()}"
        ).drop_encoding()
        for name, variable in dataset.variables.items()
        if CHUNKS in variable.encoding
    }
    return dataset.assign(variables)


def coordinates(labels: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """From labels as a store has them."""
    return with_clock_indexes({dim: arrays.coordinate(dim, names) for dim, names in labels.items()})


def with_clock_indexes(labels: Mapping[str, np.ndarray]) -> dict[str, Any]:
    clocks = {dim: clock_index(labels[dim], dim) for dim in arrays.CLOCK_DIMS if dim in labels}
    return {**labels, **clocks}


def joined(parts: Sequence[xr.Dataset], along: str) -> xr.Dataset:
    """Lazy Datasets on the union of their labels, along a new dimension or one that they share out.

    What a part lacks is NaN, or zero among codes and counts. `xarray.concat` would need dask for
    this, and leave chunks of uneven sizes, which zarr cannot write.
    """
    labels: dict[Hashable, pd.Index] = {}
    for dim in dict.fromkeys(dim for part in parts for dim in part.indexes):
        indexes = [part.indexes[dim] for part in parts if dim in part.indexes]
        labels[dim] = reduce(lambda a, b: a if a.equals(b) else a.union(b), indexes)
    sizes = {dim: max(part.sizes.get(dim, 0) for part in parts) for p in parts for dim in p.dims}
    sizes |= {dim: len(index) for dim, index in labels.items()}
    places = [
        {
            dim: part.indexes[dim].get_indexer(labels[dim])
            if dim in labels
            else np.where(np.arange(sizes[dim]) < size, np.arange(sizes[dim]), -1)
            for dim, size in part.sizes.items()
        }
        for part in parts
    ]
    is_new, variables = along not in sizes, {}
    for name in dict.fromkeys(name for part in parts for name in part.data_vars):
        pieces = [
            _Piece(part.variables[name], slot if is_new else None, places[slot])
            for slot, part in enumerate(parts)
            if name in part
        ]
        like = max((piece.variable for piece in pieces), key=lambda variable: variable.size)
        shape, its_chunks = [sizes[dim] for dim in like.dims], like.encoding.get(CHUNKS, {})
        chunks = [its_chunks.get(d, 1) if d in ("model", "stock") else sizes[d] for d in like.dims]
        dims = like.dims
        if is_new:
            dims, shape, chunks = (along, *dims), [len(parts), *shape], [1, *chunks]
        source = by_positions(tuple(shape), chunks, partial(_from_pieces, pieces), len(dims))
        variables[name] = lazy_variable(dims, source, like.dtype, like.attrs)
    return xr.Dataset(variables, {dim: (dim, index) for dim, index in labels.items()})


class _Piece(NamedTuple):
    variable: xr.Variable
    slot: int | None  # on the new dimension, if there is one
    places: Mapping[Hashable, Integers]  # in it of each joined label; -1 where it has none


def _from_pieces(pieces: Sequence[_Piece], *wanted: Integers) -> np.ndarray:
    dtype = pieces[0].variable.dtype
    values = np.full(
        [len(positions) for positions in wanted], np.nan if dtype.kind == "f" else 0, dtype
    )
    for variable, slot, places in pieces:
        in_piece = [] if slot is None else [np.where(wanted[0] == slot, 0, -1)]
        new = len(in_piece)
        in_piece += [
            places[dim][positions]
            for dim, positions in zip(variable.dims, wanted[new:], strict=True)
        ]
        if all((positions >= 0).any() for positions in in_piece):
            inside = tuple(
                arrays.as_slice(positions[positions >= 0]) for positions in in_piece[new:]
            )
            values[np.ix_(*(positions >= 0 for positions in in_piece))] = variable[inside].values
    return values


def without_dask(results: xr.Dataset) -> xr.Dataset:
    """The same results, read in this process even while the user has a Client open."""
    results = results.copy()
    for variable in results.variables.values():
        if variable.chunks and variable.nbytes <= LOADED_BYTES:
            variable.load(scheduler=get_sync)
        elif variable.chunks:
            read = partial(_compute_here, variable.copy(deep=False))
            stored = _StoredArray(read, variable.shape, variable.dtype)
            variable.data = indexing.LazilyIndexedArray(stored)
    return results


def _compute_here(lazy: xr.Variable, selection: tuple[Any, ...]) -> np.ndarray:
    return lazy[selection].compute(scheduler=get_sync).values

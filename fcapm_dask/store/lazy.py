"""xarray variables that read only what is selected, with or without dask."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to backends prescribes

from fcapm_dask.array_types import Integers
from fcapm_dask.labels.clock_index import clock_index
from fcapm_dask.store import arrays
from fcapm_dask.store.folder import unique_name

CHUNKS = "preferred_chunks"  # the key in a variable's encoding that `xarray.open_dataset` heeds


class Derived(NamedTuple):
    """`read` takes a position, a slice or an array of positions for each dimension."""

    shape: tuple[int, ...]
    chunks: Sequence[int]
    read: Callable[[Any], np.ndarray]


def by_positions(
    shape: tuple[int, ...], chunks: Sequence[int], compute: Callable[..., np.ndarray], leading: int
) -> Derived:
    """`compute` takes arrays of positions on the `leading` dimensions, and gives the rest whole."""
    return Derived(shape, chunks, partial(_select, shape, compute, leading))


def lazy_array(read: Callable[[Any], np.ndarray], shape: tuple[int, ...], dtype: Any) -> Any:
    return indexing.LazilyIndexedArray(_StoredArray(read, shape, dtype))


def lazy_variable(
    dims: Sequence[Hashable], source: Derived, dtype: Any, attrs: Mapping[Any, Any]
) -> xr.Variable:
    if 0 in source.shape:
        return xr.Variable(dims, np.empty(source.shape, dtype), attrs)
    data = lazy_array(source.read, source.shape, dtype)
    return xr.Variable(dims, data, attrs, {CHUNKS: dict(zip(dims, source.chunks, strict=True))})


def in_tasks(dataset: xr.Dataset) -> xr.Dataset:
    """The lazy variables as dask arrays."""
    variables = {
        name: own.chunk(own.encoding[CHUNKS], name=f"{name}-{unique_name()}").drop_encoding()
        for name, own in dataset.variables.items()
        if CHUNKS in own.encoding
    }
    return dataset.assign(variables)


def coordinates(labels: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    found = {dim: arrays.coordinate(dim, names) for dim, names in labels.items()}
    return found | {dim: clock_index(found[dim], dim) for dim in arrays.CLOCK_DIMS if dim in found}


def joined(parts: Sequence[xr.Dataset], along: str) -> xr.Dataset:
    """Lazy Datasets on the union of their labels, along a new dimension or one that they share out.

    What a part lacks is NaN, or zero among codes and counts. `xarray.concat` would need dask for
    this, and leave chunks of uneven sizes, which zarr cannot write.
    """
    labels: dict[Hashable, pd.Index] = {}
    for dim in dict.fromkeys(dim for part in parts for dim in part.indexes):
        own = [part.indexes[dim] for part in parts if dim in part.indexes]
        labels[dim] = reduce(lambda a, b: a if a.equals(b) else a.union(b), own)
    sizes = {dim: max(own.sizes.get(dim, 0) for own in parts) for p in parts for dim in p.dims}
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
        shape, own_chunks = [sizes[dim] for dim in like.dims], like.encoding.get(CHUNKS, {})
        chunks = [own_chunks.get(d, 1) if d in ("model", "stock") else sizes[d] for d in like.dims]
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
    values = np.full([len(own) for own in wanted], np.nan if dtype.kind == "f" else 0, dtype)
    for variable, slot, places in pieces:
        found = [] if slot is None else [np.where(wanted[0] == slot, 0, -1)]
        new = len(found)
        found += [places[dim][own] for dim, own in zip(variable.dims, wanted[new:], strict=True)]
        if all((own >= 0).any() for own in found):
            inside = tuple(arrays.as_slice(own[own >= 0]) for own in found[new:])
            values[np.ix_(*(own >= 0 for own in found))] = variable[inside].values
    return values


def _select(
    shape: tuple[int, ...], compute: Callable[..., np.ndarray], leading: int, key: tuple[Any, ...]
) -> np.ndarray:
    places = [np.atleast_1d(np.arange(size)[own]) for size, own in zip(shape, key, strict=True)]
    values = np.empty([len(own) for own in places[:leading]] + [*shape[leading:]])
    if values.size:
        values = compute(*places[:leading])
    for axis in range(leading, len(shape)):
        if not np.array_equal(places[axis], np.arange(shape[axis])):
            values = values.take(places[axis], axis)
    return values[tuple(0 if isinstance(own, int | np.integer) else slice(None) for own in key)]


class _StoredArray(BackendArray):
    def __init__(
        self, read: Callable[[Any], np.ndarray], shape: tuple[int, ...], dtype: Any
    ) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        values = indexing.explicit_indexing_adapter(key, self.shape, support, self.read)
        return np.asarray(values, self.dtype)

"""zarr arrays whose every chunk is written and checksummed, so that a lost one is an error."""

import asyncio
import json
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import StorePath

from fcapm_dask.errors import DataError
from fcapm_dask.locations import REQUESTS_AT_ONCE
from fcapm_dask.store.folder import METADATA, Document, Folder, concurrently, damage, write_document
from fcapm_dask.store.variables import Variable

_THREADS = ThreadPoolExecutor(REQUESTS_AT_ONCE)  # asyncio's own are as few as the cores
_Buffers = list[Buffer | None]  # since `list` is a method of a Store

DAY_DIMS = ("day", "fit_day", "session")  # labelled with ISO dates
CLOCK_DIMS = ("time", "u", "v")  # labelled with seconds from local midnight

# Prices repeat their digits and shrink well; estimates do not, so they get the quickest codec.
COMPACT = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
QUICK: Document = {
    "name": "blosc",
    "configuration": {
        "cname": "lz4",
        "clevel": 1,
        "shuffle": "noshuffle",
        "typesize": 8,
        "blocksize": 0,
    },
}


def has_checksum(chunk: bytes) -> bool:
    return len(chunk) > 4 and google_crc32c.value(chunk[:-4]).to_bytes(4, "little") == chunk[-4:]


class CheckedChunks(Store):
    """Whole chunks to and from a Folder. Each must be there, and end with its CRC-32C."""

    supports_writes = True
    supports_deletes = False
    supports_listing = False

    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedChunks) and other.folder == self.folder

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer:
        if byte_range is not None:
            raise NotImplementedError("a checksum covers a whole chunk")
        data = await self._read(key)
        if data is None:
            raise damage(self.folder, key, "missing")
        if not has_checksum(data):
            raise damage(self.folder, key, "damaged")
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> _Buffers:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._read(key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        data = value.as_numpy_array().data
        await asyncio.get_running_loop().run_in_executor(_THREADS, self.folder.write, key, data)

    async def delete(self, key: str) -> None:
        raise NotImplementedError("every chunk is kept, even one of NaN alone")

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    async def _read(self, key: str) -> bytes | None:
        return await asyncio.get_running_loop().run_in_executor(_THREADS, self.folder.read, key)


class NotWritten(DataError):
    """A file that was written without an error is not there."""


def attributes(variable: Variable) -> Document:
    described: Document = {"long_name": variable.meaning}
    if variable.unit:
        described["units"] = variable.unit
    if variable.codes:
        described["flag_values"] = [code.value for code in variable.codes]
        described["flag_meanings"] = " ".join(code.name.lower() for code in variable.codes)
    return described


def describe(
    variable: Variable, shape: Sequence[int], chunks: Sequence[int], codec: Document
) -> Document:
    """An array's zarr metadata. Tasks can write chunks with it before it is stored."""
    serializers: dict[str, Document] = {"string": {"name": "vlen-utf8", "configuration": {}}}
    as_bytes = {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": variable.dtype,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(size, 1) for size in chunks]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"float64": "NaN", "float32": "NaN", "string": ""}.get(variable.dtype, 0),
        "codecs": [serializers.get(variable.dtype, as_bytes), codec, {"name": "crc32c"}],
        "dimension_names": list(variable.dims),
        "attributes": attributes(variable),
    }


def chunk_shape(metadata: Document) -> list[int]:
    return metadata["chunk_grid"]["configuration"]["chunk_shape"]


def bind(folder: Folder, metadata: Document) -> Any:
    """The zarr array with this metadata whose chunks lie in the folder."""
    return _bind(folder, json.dumps(metadata))


@lru_cache(maxsize=256)  # checking the metadata takes zarr longer than writing a chunk
def _bind(folder: Folder, metadata: str) -> Any:
    array = zarr.Array.from_dict(StorePath(CheckedChunks(folder)), json.loads(metadata))
    return array.with_config({"write_empty_chunks": True})


def chunk_key(position: Sequence[int]) -> str:
    return ".".join(["c", *map(str, position)])


def chunk_positions(metadata: Document) -> Iterable[tuple[int, ...]]:
    sizes = zip(metadata["shape"], chunk_shape(metadata), strict=True)
    return np.ndindex(*(-(-size // chunk) for size, chunk in sizes))


def write_metadata(folder: Folder, metadata: Document) -> None:
    folder.write(METADATA, json.dumps(metadata).encode())


def open_array(folder: Folder, metadata: Document) -> Any:
    """A stored array. Its metadata has no checksum, so it must be what its group implies."""
    data = folder.read(METADATA)
    if data is None:
        raise damage(folder, METADATA, "missing")
    if not says_the_same(data, metadata):
        raise damage(folder, METADATA, "damaged")
    return bind(folder, metadata)


def says_the_same(stored: bytes, metadata: Document) -> bool:
    """Whatever the attributes, which do not bear on the values."""
    try:
        return json.loads(stored) | {"attributes": {}} == metadata | {"attributes": {}}
    except (ValueError, TypeError):
        return False


def select(array: Any, selection: Any) -> np.ndarray:
    """`array.oindex[selection]`. With a list of positions beside anything but slices, zarr copies
    cell by cell, so single positions and runs are given to it as slices."""
    keys = selection if isinstance(selection, tuple) else (selection,)
    if not any(isinstance(key, np.ndarray) for key in keys):
        return np.asarray(array.oindex[selection])
    single = tuple(axis for axis, key in enumerate(keys) if isinstance(key, int | np.integer))
    return np.asarray(array.oindex[tuple(map(as_slice, keys))]).squeeze(single)


def as_slice(key: Any) -> Any:
    """Consecutive positions as a slice, which zarr and NumPy copy far faster."""
    at = np.atleast_1d(key)
    if at.dtype.kind in "iu" and at.size and at[0] >= 0 and (np.diff(at) == 1).all():
        return slice(int(at[0]), int(at[-1]) + 1)
    return key


def seal_group(
    group: Folder,
    variables: Mapping[str, Document],
    labels: Mapping[str, Sequence[Any]],
    description: Document,
) -> None:
    """Finish a group whose variables' chunks are written; `variables` has their metadata.

    The description comes last, and only once every chunk is seen to be there.
    """
    coordinates = concurrently(lambda dim: write_coordinate(group, dim, labels[dim]), labels)
    metadata = {**variables, **dict(zip(labels, coordinates, strict=True))}
    concurrently(lambda name: write_metadata(group / name, metadata[name]), metadata)
    if lacking := missing_files(metadata, group.files()):
        raise NotWritten(
            f"{group / lacking[0]}: this file was written but is not there, so nothing was "
            "committed; check the disk and any ZARR_* variables, then run the same command again"
        )
    write_document(group, description)


def missing_files(variables: Mapping[str, Document], present: Collection[str]) -> list[str]:
    """Of these arrays' metadata and chunks, by their paths inside their group."""
    wanted = []
    for name, metadata in variables.items():
        keys = map(chunk_key, chunk_positions(metadata))
        wanted += [f"{name}/{key}" for key in (METADATA, *keys)]
    return [path for path in wanted if path not in present]


def write_coordinate(group: Folder, dim: str, labels: Sequence[Any]) -> Document:
    """Store a dimension's labels, and return their metadata."""
    values, metadata = _encoded(dim, labels)
    if values.size:
        bind(group / dim, metadata)[...] = values
    return metadata


def describe_coordinate(dim: str, labels: Sequence[Any]) -> Document:
    return _encoded(dim, labels)[1]


def _encoded(dim: str, labels: Sequence[Any]) -> tuple[np.ndarray, Document]:
    """As xarray expects to find them."""
    values, encoding = coordinate(dim, labels), {}
    if dim in DAY_DIMS:
        values = values.astype("datetime64[D]").astype("int64")
        encoding = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
    elif dim in CLOCK_DIMS:
        values = values.astype("timedelta64[s]").astype("int64")
        encoding = {"units": "seconds", "dtype": "timedelta64[ns]"}
    variable = Variable((dim,), "", "", "string" if values.dtype == object else "int64")
    metadata = describe(variable, values.shape, values.shape, COMPACT)
    return values, metadata | {"attributes": encoding}


def coordinate(dim: str, labels: Sequence[Any]) -> np.ndarray:
    """A dimension's labels as users see them."""
    if dim in DAY_DIMS:
        return np.array(labels, dtype="datetime64[ns]")
    if dim in CLOCK_DIMS:
        return np.array(labels, dtype="timedelta64[s]").astype("timedelta64[ns]")
    return np.array(labels, dtype=object if all(isinstance(x, str) for x in labels) else "int64")

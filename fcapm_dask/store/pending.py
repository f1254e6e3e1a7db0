"""A set of results being written by many tasks, and the arrays that they leave for each other."""

import io
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from fcapm_dask.errors import DataError
from fcapm_dask.store import arrays
from fcapm_dask.store.backends import PARTIAL
from fcapm_dask.store.commits import TRANSACTION_FILE, begin_transaction, open_transactions
from fcapm_dask.store.folder import Document, Folder, concurrently, unique_name
from fcapm_dask.store.manifest import RESULTS, WORK, Manifest
from fcapm_dask.store.soundness import results_metadata
from fcapm_dask.store.variables import RESULTS as VARIABLES

ONE_MODEL_CELLS = 50_000  # from this size on, each model has a chunk of its own

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class ByModel:
    """A block's share of a variable that only some models have. The others' is NaN."""

    shape: tuple[int, ...]
    slots: dict[int, np.ndarray] = field(default_factory=dict)

    def whole(self) -> np.ndarray:
        values = np.full(self.shape, np.nan)
        for slot, of_model in self.slots.items():
            values[slot] = of_model
        return values


@dataclass(frozen=True)
class PendingResults:
    """Each block owns whole chunks, and leaves a marker under work/ once they are all there.

    The markers let a killed fit resume, and carry the small results to `seal`.
    """

    root: Folder
    group: str
    stocks: int
    block_size: int

    @property
    def folder(self) -> Folder:
        return self.root / RESULTS / self.group

    @property
    def blocks(self) -> int:
        return math.ceil(self.stocks / self.block_size)

    def rows(self, block: int) -> slice:
        return slice(block * self.block_size, min((block + 1) * self.block_size, self.stocks))

    def missing_blocks(self) -> list[int]:
        done = set(self._markers.names())
        return [block for block in range(self.blocks) if str(block) not in done]

    def write_block(
        self,
        block: int,
        values: Mapping[str, np.ndarray | ByModel],
        seconds: Mapping[str, float],
        thin: Mapping[str, int],
        failures: Mapping[str, Mapping[str, str]],
    ) -> None:
        """Store the block's share of each variable. Those without stocks come with block 0.

        `seconds` and the counts of `thin` stocks are summed over the blocks, for the record.
        `failures` has the messages of the user's estimators, by model and stock.
        """
        sizes: dict[str, int] = {}
        small = {}
        for name, array in values.items():
            sizes |= zip(VARIABLES[name].dims, array.shape, strict=True)
            if _is_small(name):
                small[name] = (array.whole() if isinstance(array, ByModel) else array).tolist()
            else:
                self._write(name, sizes, block, array)
        marker = {"variables": list(values), "sizes": sizes, "seconds": seconds, "small": small}
        marker |= {"thin": thin, "failures": failures}
        self._markers.write(str(block), json.dumps(marker).encode())

    def failures(self) -> dict[str, dict[str, str]]:
        failures: dict[str, dict[str, str]] = {}
        for marker in concurrently(self._marker, range(self.blocks)):
            for model, messages in marker["failures"].items():
                failures.setdefault(model, {}).update(messages)
        return failures

    def seal(
        self, labels: Mapping[str, Sequence[Any]], record: Document, side_files: Document
    ) -> None:
        """Make the group whole and describe it. A commit then makes it count."""
        markers = concurrently(self._marker, range(self.blocks))
        sizes = {dim: size for marker in markers for dim, size in marker["sizes"].items()}
        sizes["stock"] = self.stocks
        written = {name for marker in markers for name in marker["variables"]}
        metadata = {name: self._metadata(name, sizes) for name in VARIABLES if name in written}
        concurrently(lambda name: self._complete(name, sizes, markers), metadata)
        labels = {dim: names for dim, names in labels.items() if dim in sizes}
        timings = [marker["seconds"] for marker in markers]
        seconds = {model: sum(t.get(model, 0) for t in timings) for model in labels["model"]}
        thin = Counter[str]()
        for marker in markers:
            thin.update(marker.get("thin", {}))
        description = {
            "labels": labels,
            "sizes": sizes,
            "chunks": {name: arrays.chunk_shape(array) for name, array in metadata.items()},
            "record": record | {"seconds": seconds, "thin": dict(thin)},
            "side_files": side_files,
        }
        try:
            arrays.seal_group(self.folder, metadata, labels, description)
        except arrays.NotWritten:
            discard_results(self.root, self.group)  # its markers are wrong
            raise

    def remove_partial_files(self) -> None:
        """Clear away what a killed run was writing."""
        for name in set(self.folder.names()) & set(VARIABLES) if self.root.is_local else ():
            for file in (self.folder / name).names():
                if file.startswith(PARTIAL):
                    (self.folder / name).remove(file)

    @property
    def _markers(self) -> Folder:
        return self.root / WORK / self.group

    def _marker(self, block: int) -> Document:
        try:
            return json.loads(self._markers.read(str(block)) or "")
        except ValueError:
            self._markers.remove(str(block))
            raise DataError(
                f"{self._markers / str(block)}: it is lost; run the same command again"
            ) from None

    def _complete(self, name: str, sizes: Mapping[str, int], markers: list[Document]) -> None:
        """Write what the blocks left of a variable."""
        metadata, folder = self._metadata(name, sizes), self.folder / name
        if _is_small(name):
            whole = np.full(metadata["shape"], np.nan)
            for block, marker in enumerate(markers):
                if name in marker["small"]:
                    whole[self._region(name, block)] = marker["small"][name]
            arrays.bind(folder, metadata)[...] = whole.astype(VARIABLES[name].dtype)
        elif "stock" in VARIABLES[name].dims:
            for block, marker in enumerate(markers):
                if name not in marker["variables"]:  # it had no stock that could be fitted
                    self._write(name, sizes, block, np.nan)

    def _write(self, name: str, sizes: Mapping[str, int], block: int, values: Any) -> None:
        if not all(sizes[dim] for dim in VARIABLES[name].dims):
            return
        metadata = self._metadata(name, sizes)
        array, region = arrays.bind(self.folder / name, metadata), self._region(name, block)
        if isinstance(values, ByModel) and arrays.chunk_shape(metadata)[0] == 1:
            for slot in range(sizes["model"]):
                of_model = values.slots[slot][None] if slot in values.slots else np.nan
                array[slot : slot + 1, *region[1:]] = of_model
        else:
            array[region] = values.whole() if isinstance(values, ByModel) else values

    def _region(self, name: str, block: int) -> tuple[slice, ...]:
        dims = VARIABLES[name].dims
        return tuple(self.rows(block) if dim == "stock" else slice(None) for dim in dims)

    def _metadata(self, name: str, sizes: Mapping[str, int]) -> Document:
        variable = VARIABLES[name]
        shape = {dim: self.stocks if dim == "stock" else sizes[dim] for dim in variable.dims}
        chunks = dict(shape)
        if "stock" in shape and not _is_small(name):
            chunks["stock"] = self.block_size
            if math.prod(chunks.values()) >= ONE_MODEL_CELLS * chunks.get("model", math.inf):
                chunks["model"] = 1
        return results_metadata(name, shape, [*chunks.values()])


def unfinished_fits(root: Folder, manifest: Manifest) -> dict[str, Document]:
    """By group, the `name`, `key` and `layout` of each set that was begun and not committed."""
    known = manifest.accounted_for()
    groups = [group for group in open_transactions(root) if f"{RESULTS}/{group}" not in known]
    notes = concurrently(lambda group: (root / WORK / group).read(TRANSACTION_FILE), groups)
    fits = {}
    for group, note in zip(groups, notes, strict=True):
        with suppress(ValueError):  # other runs leave no note, and a damaged one only costs time
            fits[group] = json.loads(note or "")
    return fits


def begin_results(root: Folder, note: Document) -> str:
    """A new group, with a note by which a later run can go on with it."""
    begin_transaction(root, group := unique_name(), json.dumps(note).encode())
    return group


def discard_results(root: Folder, group: str) -> None:
    (root / RESULTS).remove(group)
    (root / WORK).remove(group)


def _is_small(name: str) -> bool:
    """A few numbers a stock. These travel in the markers, to be stored as one chunk."""
    return set(VARIABLES[name].dims) <= {"model", "stock", "measure"}


def save_arrays(folder: Folder, name: str, **values: np.ndarray) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **values)
    folder.write(f"{name}.npz", buffer.getbuffer())


def load_arrays(folder: Folder, name: str) -> Arrays:
    data = folder.read(f"{name}.npz")
    if data is None:
        raise DataError(f"{folder}: another process cleared this away; run the same command again")
    return dict(np.load(io.BytesIO(data)))


@lru_cache(maxsize=2)
def load_arrays_once(folder: Folder, name: str) -> Arrays:
    return load_arrays(folder, name)

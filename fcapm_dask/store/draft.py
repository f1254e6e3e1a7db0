"""A set of results being written by many tasks, and the arrays that they leave for each other."""

import io
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from fcapm_dask.errors import DataError
from fcapm_dask.store import arrays
from fcapm_dask.store.backends import PARTIAL
from fcapm_dask.store.commits import CLAIM, claims, stake_claim
from fcapm_dask.store.folder import Document, Folder, concurrently, unique_name
from fcapm_dask.store.manifest import RESULTS, WORK, Manifest
from fcapm_dask.store.variables import RESULTS as VARIABLES

ONE_MODEL_CELLS = 50_000  # from this size on, each model has a chunk of its own


@dataclass(frozen=True)
class ByModel:
    """A block's share of a variable that only some models have. The others' is NaN."""

    shape: tuple[int, ...]
    slots: dict[int, np.ndarray] = field(default_factory=dict)

    def whole(self) -> np.ndarray:
        values = np.full(self.shape, np.nan)
        for slot, own in self.slots.items():
            values[slot] = own
        return values


@dataclass(frozen=True)
class Draft:
    """Each block owns whole chunks, and leaves a receipt under work/ once they are all there."""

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
        done = set(self._receipts.names())
        return [block for block in range(self.blocks) if str(block) not in done]

    def write_block(
        self,
        block: int,
        values: Mapping[str, np.ndarray | ByModel],
        seconds: Mapping[str, float],
        thin: Mapping[str, int],
        failures: Mapping[str, Mapping[str, str]] | None = None,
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
        receipt = {"variables": list(values), "sizes": sizes, "seconds": seconds, "small": small}
        counted = {"thin": thin, "failures": failures or {}}
        self._receipts.write(str(block), json.dumps(receipt | counted).encode())

    def failures(self) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = {}
        for receipt in concurrently(self._receipt, range(self.blocks)):
            for model, messages in receipt["failures"].items():
                found.setdefault(model, {}).update(messages)
        return found

    def seal(
        self, labels: Mapping[str, Sequence[Any]], record: Document, side_files: Document
    ) -> None:
        """Make the group whole and describe it. A commit then makes it count."""
        receipts = concurrently(self._receipt, range(self.blocks))
        sizes = {dim: size for receipt in receipts for dim, size in receipt["sizes"].items()}
        sizes["stock"] = self.stocks
        written = {name for receipt in receipts for name in receipt["variables"]}
        metadata = {name: self._metadata(name, sizes) for name in VARIABLES if name in written}
        concurrently(lambda name: self._complete(name, sizes, receipts), metadata)
        labels = {dim: names for dim, names in labels.items() if dim in sizes}
        seconds = {m: sum(r["seconds"].get(m, 0) for r in receipts) for m in labels["model"]}
        thin = Counter[str]()
        for receipt in receipts:
            thin.update(receipt.get("thin", {}))
        description = {
            "labels": labels,
            "sizes": sizes,
            "chunks": {name: arrays.chunk_shape(own) for name, own in metadata.items()},
            "record": record | {"seconds": seconds, "thin": dict(thin)},
            "side_files": side_files,
        }
        try:
            arrays.seal_group(self.folder, metadata, labels, description)
        except arrays.NotWritten:
            discard_draft(self.root, self.group)  # its receipts are wrong
            raise

    def remove_partial_files(self) -> None:
        """Clear away what a killed run was writing."""
        for name in set(self.folder.names()) & set(VARIABLES) if self.root.is_local else ():
            for file in (self.folder / name).names():
                if file.startswith(PARTIAL):
                    (self.folder / name).remove(file)

    @property
    def _receipts(self) -> Folder:
        return self.root / WORK / self.group

    def _receipt(self, block: int) -> Document:
        try:
            return json.loads(self._receipts.read(str(block)) or "")
        except ValueError:
            self._receipts.remove(str(block))
            raise DataError(
                f"{self._receipts / str(block)}: it is lost; run the same command again"
            ) from None

    def _complete(self, name: str, sizes: Mapping[str, int], receipts: list[Document]) -> None:
        """Write what the blocks left of a variable."""
        metadata, folder = self._metadata(name, sizes), self.folder / name
        if _is_small(name):
            whole = np.full(metadata["shape"], np.nan)
            for block, receipt in enumerate(receipts):
                if name in receipt["small"]:
                    whole[self._place(name, block)] = receipt["small"][name]
            arrays.bind(folder, metadata)[...] = whole.astype(VARIABLES[name].dtype)
        elif "stock" in VARIABLES[name].dims:
            for block, receipt in enumerate(receipts):
                if name not in receipt["variables"]:  # it had no stock that could be fitted
                    self._write(name, sizes, block, np.nan)

    def _write(self, name: str, sizes: Mapping[str, int], block: int, values: Any) -> None:
        if not all(sizes[dim] for dim in VARIABLES[name].dims):
            return
        folder, metadata = self.folder / name, self._metadata(name, sizes)
        array, place = arrays.bind(folder, metadata), self._place(name, block)
        if isinstance(values, ByModel) and arrays.chunk_shape(metadata)[0] == 1:
            for slot in range(sizes["model"]):
                if slot in values.slots:
                    array[slot : slot + 1, *place[1:]] = values.slots[slot][None]
                else:
                    arrays.write_blank(folder, metadata, [slot, block, *[0] * len(place[2:])])
        else:
            array[place] = values.whole() if isinstance(values, ByModel) else values

    def _place(self, name: str, block: int) -> tuple[slice, ...]:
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
        return arrays.describe(name, variable, [*shape.values()], [*chunks.values()], arrays.QUICK)


def unfinished_fits(root: Folder, manifest: Manifest) -> dict[str, Document]:
    """By group, the `name`, `key` and `layout` of each set that was begun and not committed."""
    known = manifest.accounted_for()
    groups = [group for group in claims(root) if f"{RESULTS}/{group}" not in known]
    notes = concurrently(lambda group: (root / WORK / group).read(CLAIM), groups)
    return {group: json.loads(note) for group, note in zip(groups, notes, strict=True) if note}


def begin_draft(root: Folder, note: Document) -> str:
    """A new group, with a note by which a later run can go on with it."""
    stake_claim(root, group := unique_name(), json.dumps(note).encode())
    return group


def discard_draft(root: Folder, group: str) -> None:
    (root / RESULTS).remove(group)
    (root / WORK).remove(group)


def _is_small(name: str) -> bool:
    """A few numbers a stock. These travel in the receipts, to be stored as one chunk."""
    return set(VARIABLES[name].dims) <= {"model", "stock", "measure"}


Arrays = dict[str, np.ndarray]


def save_arrays(folder: Folder, name: str, **values: np.ndarray) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **values)
    folder.write(f"{name}.npz", buffer.getbuffer())


def load_arrays(folder: Folder, name: str) -> Arrays:
    data = folder.read(f"{name}.npz")
    if data is None:
        raise DataError(f"{folder}: another process cleared this away; run the same command again")
    return dict(np.load(io.BytesIO(data)))


load_arrays_once = lru_cache(maxsize=2)(load_arrays)

"""A set of results being written, a block of stocks at a time, by many tasks."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcapm_dask.store import arrays
from fcapm_dask.store.folder import PARTIAL, Folder
from fcapm_dask.store.groups import Document, write_document
from fcapm_dask.store.manifest import RESULTS, WORK
from fcapm_dask.store.variables import RESULTS as VARIABLES

ONE_MODEL_CELLS = 50_000  # from this size on, each model has a chunk of its own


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
        self, block: int, values: Mapping[str, np.ndarray], seconds: Mapping[str, float]
    ) -> None:
        """Store the block's share of each variable. Those without stocks come with block 0."""
        sizes: dict[str, int] = {}
        for name, array in values.items():
            sizes |= zip(VARIABLES[name].dims, array.shape, strict=True)
            self._write(name, sizes, block, array)
        receipt = {"variables": list(values), "sizes": sizes, "seconds": seconds}
        self._receipts.write(str(block), json.dumps(receipt).encode())

    def seal(self, labels: Mapping[str, Sequence[Any]], record: Document) -> None:
        """Make the group whole and describe it. A commit then makes it count."""
        receipts = [json.loads(self._receipts.read(str(n)) or "") for n in range(self.blocks)]
        sizes = {dim: size for receipt in receipts for dim, size in receipt["sizes"].items()}
        sizes["stock"] = self.stocks
        chunks = {}
        for name, variable in VARIABLES.items():
            lacking = [n for n, receipt in enumerate(receipts) if name not in receipt["variables"]]
            if len(lacking) == self.blocks:
                continue
            for block in lacking if "stock" in variable.dims else ():
                self._write(name, sizes, block, np.nan)  # it had no stock that could be fitted
            metadata = self._metadata(name, sizes)
            arrays.write_metadata(self.folder / name, metadata)
            chunks[name] = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        labels = {dim: names for dim, names in labels.items() if dim in sizes}
        arrays.write_coordinates(self.folder, labels)
        models = labels["model"]
        seconds = {m: sum(receipt["seconds"].get(m, 0) for receipt in receipts) for m in models}
        write_document(
            self.folder,
            {
                "labels": labels,
                "sizes": sizes,
                "chunks": chunks,
                "record": record | {"seconds": seconds},
            },
        )

    def remove_partial_files(self) -> None:
        """Clear away what a killed run was writing."""
        for name in set(self.folder.names()) & set(VARIABLES) if self.root.is_local else ():
            for file in (self.folder / name).names():
                if file.startswith(PARTIAL):
                    (self.folder / name).remove(file)

    @property
    def _receipts(self) -> Folder:
        return self.root / WORK / self.group

    def _write(self, name: str, sizes: Mapping[str, int], block: int, values: Any) -> None:
        dims = VARIABLES[name].dims
        if all(sizes[dim] for dim in dims):
            place = tuple(self.rows(block) if dim == "stock" else slice(None) for dim in dims)
            arrays.bind(self.folder / name, self._metadata(name, sizes))[place] = values

    def _metadata(self, name: str, sizes: Mapping[str, int]) -> Document:
        variable = VARIABLES[name]
        chunks = {dim: self.block_size if dim == "stock" else sizes[dim] for dim in variable.dims}
        if "model" in chunks and math.prod(chunks.values()) >= ONE_MODEL_CELLS * chunks["model"]:
            chunks["model"] = 1
        shape = [self.stocks if dim == "stock" else sizes[dim] for dim in variable.dims]
        return arrays.describe(name, variable, shape, list(chunks.values()), arrays.QUICK)

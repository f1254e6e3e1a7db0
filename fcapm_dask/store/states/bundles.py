"""A growing list of entries, kept in at most two groups so that reading it takes two requests.

The first holds most entries, and the second the latest. Each write replaces the second, until
rewriting it has cost as much as rewriting both would. A night's work so grows only with the root of
the number of nights.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from fcapm_dask.store.backend.folder import Folder, concurrently
from fcapm_dask.store.backend.groups import Document, read_document


@dataclass(frozen=True)
class Bundles:
    groups: dict[str, list[Document]]  # by name, oldest first

    @classmethod
    def read(cls, folder: Folder, names: Sequence[str], key: str) -> Self:
        entries = concurrently(lambda name: read_document(folder / name)[key], names)
        return cls(dict(zip(names, entries, strict=True)))

    @property
    def entries(self) -> list[Document]:
        return [entry for entries in self.groups.values() for entry in entries]

    def adding(self, new: Sequence[Document]) -> tuple[list[str], list[Document]]:
        """The groups that stay, and the entries of the one to write after them."""
        for name, first in self.groups.items():
            latest = [*self.entries[len(first) :], *new]
            if len(latest) * len(json.dumps(latest)) <= len(json.dumps(first)):
                return [name], latest
            break
        return [], [*self.entries, *new]

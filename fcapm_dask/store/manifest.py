"""A manifest, which is all that the store holds in one of its numbered states, and its base."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Self

from fcapm_dask.store.folder import Damaged, Document, Folder, concurrently, read_document

COMMITS, WORK = "commits", "work"
GROUP_FOLDERS = "cube", "indexes", "inputs", "results", "tables", "forecasts", "bases"
CUBE, INDEXES, INPUTS, RESULTS, TABLES, FORECASTS, BASES = GROUP_FOLDERS
OPENS = " open"  # after a day, the key of its opens in `day_sums`


@dataclass(frozen=True)
class Manifest:
    """The names of its fields are the keys of a stored manifest."""

    number: int = 0
    time: str | None = None  # of the commit, in UTC; None in format 1
    format: int = 2  # at most, unless the commit states it
    change: str = ""  # from the state before, in words
    grid: Document | None = None  # the fields of schedule.Grid
    segments: list[str] = field(default_factory=list)  # groups under cube/; later ones lie on top
    indexes: list[str] = field(default_factory=list)  # groups under indexes/
    logs: list[str] = field(default_factory=list)  # groups under inputs/
    day_sums: dict[str, str] = field(default_factory=dict)  # see segments.py
    # {"id", "first": day, "last": day} for each ingest in format 1, which kept no sums
    ingests: list[Document] = field(default_factory=list)
    # name -> {"start", "end", "cube_state", "sets": {NAME or NAME-YEAR: {"group", "key", "year"}}}
    # After a fit by quarter, a set has a "quarter" in place of the year.
    results: dict[str, Document] = field(default_factory=dict)
    tables: dict[str, str] = field(default_factory=dict)  # part -> group; see tables.py
    # name -> {"settings", "segments": [[group, first day, last day]], "state": group, and more}
    forecasts: dict[str, Document] = field(default_factory=dict)
    former: list[str] = field(default_factory=list)  # superseded groups, for earlier states only
    compactions: int = 0  # a writer that began before one may have lost its files to it
    bases: list[str] = field(default_factory=list)  # the copies of one

    @staticmethod
    def from_document(document: Document) -> "Manifest":
        """Format 1 listed unfinished and replaced fits, which no later state needs."""
        fields = dict(document)
        unneeded = [*fields.pop("pending", {}).values(), *fields.pop("retired", {}).values()]
        fields.setdefault("former", sorted(_result_paths(unneeded)))
        return Manifest(**fields)

    @property
    def in_format_1(self) -> bool:
        return self.number > 0 and self.time is None

    def cube_state(
        self, start: str | None = None, end: str | None = None, opens: bool = False
    ) -> str:
        """The same for as long as the bars on the days in this range are, and if they return.

        With `opens`, those must be the same too.
        """
        start, end = start or "0000", end or "9999"
        parts = [i["id"] for i in self.ingests if i["last"] >= start and i["first"] <= end]
        parts += sorted(
            key + total
            for key, total in self.day_sums.items()
            if start <= key[:10] <= end and (opens or not key.endswith(OPENS))
        )
        return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:16]

    def groups(self) -> set[str]:
        """The paths of the groups that this state needs: all that is kept, and verified."""
        named = {CUBE: self.segments, INDEXES: self.indexes, INPUTS: self.logs, BASES: self.bases}
        named[TABLES], records = [*self.tables.values()], self.forecasts.values()
        named[FORECASTS] = [span[0] for record in records for span in record["segments"]]
        named[FORECASTS] += [record["state"] for record in records if record["state"]]
        paths = {f"{folder}/{name}" for folder, names in named.items() for name in names}
        return paths | _result_paths(self.results.values())

    def only_adds_to(self, before: "Manifest") -> bool:
        """Whether it has the other's segments, and any more on top, as after an ingest."""
        return self.segments[: len(before.segments)] == before.segments

    def superseding(self, groups: set[str]) -> "Manifest":
        """With those of them that it does not need last in `former`, which so differs little."""
        needed, paths = self.groups(), dict.fromkeys([*self.former, *sorted(groups)])
        return replace(self, former=[path for path in paths if path not in needed])

    def accounted_for(self) -> set[str]:
        return self.groups().union(self.former)


def _result_paths(fits: Iterable[Document]) -> set[str]:
    return {f"{RESULTS}/{part['group']}" for fit in fits for part in fit["sets"].values()}


@dataclass(frozen=True)
class AppendLog:
    """A growing list of entries, in at most two groups so that reading it takes two requests.

    The first holds most entries, and the second the latest. Each write replaces the second, until
    rewriting it has cost as much as rewriting both would. A night's work so grows only with the
    root of the number of nights.
    """

    groups: dict[str, list[Document]]  # by name, oldest first

    @classmethod
    def read(cls, folder: Folder, names: Sequence[str], key: str) -> Self:
        entries = concurrently(lambda name: read_document(folder / name)[key], names)
        return cls(dict(zip(names, entries, strict=True)))

    @property
    def entries(self) -> list[Document]:
        return [entry for entries in self.groups.values() for entry in entries]

    def with_entries(self, new: Sequence[Document]) -> tuple[list[str], list[Document]]:
        """The groups that stay, and the entries of the one to write after them."""
        for name, first in self.groups.items():
            latest = [*self.entries[len(first) :], *new]
            if len(latest) * len(json.dumps(latest)) <= len(json.dumps(first)):
                return [name], latest
            break
        return [], [*self.entries, *new]


def read_base(root: Folder, copies: Sequence[str]) -> Document | None:
    """Many commits rest on one base, so it is stored twice."""
    for name in copies:
        with suppress(Damaged):
            return read_document(root / BASES / name)["manifest"]
    return None


def difference(old: Any, new: Any) -> list[Any]:
    """`[VALUE]` replaces the old one. `[COUNT, MORE]` keeps the first entries of a list or object.

    A list's `MORE` is appended, and an object's has a difference for each changed or new key.
    """
    if type(old) is not type(new) or not isinstance(new, list | dict):
        return [new]
    unequal = (at for at, (one, other) in enumerate(zip(old, new, strict=False)) if one != other)
    count = next(unequal, min(len(old), len(new)))
    if isinstance(new, list):
        return [count, new[count:]]
    first = dict(islice(old.items(), count))
    keys = (key for key, value in new.items() if key not in first or first[key] != value)
    return [count, {key: difference(first.get(key), new[key]) for key in keys}]


def changed(old: Any, by: Sequence[Any]) -> Any:
    """The reverse of `difference`."""
    if len(by) == 1:
        return by[0]
    count, more = by
    if isinstance(more, list):
        return old[:count] + more
    first = dict(islice(old.items(), count))
    return first | {key: changed(first.get(key), part) for key, part in more.items()}

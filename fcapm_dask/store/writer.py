"""The one way to change a store: take a lock, write new groups, see that they are there, commit."""

import datetime
import itertools
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from fcapm_dask.array_types import Mask
from fcapm_dask.errors import DataError, listing
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Grid, Session
from fcapm_dask.store import commits
from fcapm_dask.store.commits import TRANSACTION_FILE, begin_transaction, group_name
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Document, Folder, concurrently, unique_name, write_document
from fcapm_dask.store.input_log import Span, entry
from fcapm_dask.store.locks import WHOLE_STORE, holding
from fcapm_dask.store.manifest import (
    BASES,
    CUBE,
    INDEXES,
    INPUTS,
    OPENS,
    TABLES,
    WORK,
    AppendLog,
    Manifest,
    read_base,
)
from fcapm_dask.store.segments import Segment, SegmentIndex, Tile, abridged, with_changes
from fcapm_dask.store.tables import Tables

LARGEST_COMMIT = 32_000  # bytes; a larger one gets a new base
COPIES = 2  # of a base


class Writer:
    def __init__(self, root: Folder, manifest: Manifest | None = None) -> None:
        self.root = root
        self.manifest = manifest or commits.latest(root)
        self.cube = Cube.at(root, self.manifest)  # as this writer found or left it; may be empty
        self.transaction = unique_name()
        self._count = itertools.count()
        self._uncommitted: dict[str, SegmentIndex | None] = {}  # by path
        self._indexes: dict[str, SegmentIndex] = {}  # of all segments, as last sealed
        self._staged: tuple[str, dict[str, str]] | None = None  # a change, and the new `tables`
        self._traded: dict[str, list[tuple[Tile, Mask]]] = defaultdict(list)  # by segment
        self._begun = self._in_doubt = False

    @cached_property
    def scratch(self) -> Folder:
        """A place that every worker can reach, emptied when the writer closes."""
        return replace(self.root / WORK / self.transaction, durable=False)

    def new_segment(
        self,
        grid: Grid,
        stocks: Sequence[str],
        sessions: Sequence[Session],
        variables: Sequence[str],
    ) -> Segment:
        """Room for these stocks and days, on the times that the grid gives them."""
        times = grid.times(sessions)
        index = SegmentIndex(list(stocks), list(sessions), times, list(variables))
        return Segment(self.new_group(CUBE, f"{sessions[0].day}_", index), index.shape)

    def note_traded(self, segment: Segment, tile: Tile, traded: Mask) -> None:
        """(stocks, days): where a tile was given any price. Sealing needs this of every tile."""
        self._traded[segment.name].append((tile, traded))

    def discard(self, segment: Segment) -> None:
        (self.root / CUBE).remove(segment.name)
        del self._uncommitted[f"{CUBE}/{segment.name}"]

    def commit_ingest(
        self,
        grid: Grid,
        segments: Sequence[Segment],
        records: Sequence[Mapping[str, Any]],
        replaced: int,
        changes: Iterable[tuple[str, int]],
        covers: Sequence[Span | None] = (),
        refilled: Mapping[str, str] | None = None,
        filled: Sequence[str] = (),
    ) -> None:
        """`changes` are the differences that the segments make to each day's sum, and `covers`
        says what each record's file held. `refilled` has the names of forgotten files that were
        read again, by their keys, and `filled` the holes that are known to be closed."""
        sums = with_changes(self.manifest.day_sums, changes)
        names = [*(record["name"] for record in records), *(refilled or {}).values()]
        new = entry(
            records,
            replaced,
            covers=list(covers),
            refilled=list(refilled or ()),
            filled=[*filled, *self.cube.log.filled_by(sums, covers)],
            grid=None if self.manifest.grid else asdict(grid),  # should the first commit be lost
        )
        keys = sorted(key for key, _ in sums.items() ^ self.manifest.day_sums.items())
        what = f"opens from {keys[0][:10]} to {keys[-1][:10]}" if keys else "no change"
        if days := [key for key in keys if not key.endswith(OPENS)]:
            what = f"prices from {days[0]} to {days[-1]}, {replaced:,} replaced"
        self.commit(
            f"ingest of {listing(names, 2) or 'part of some files'}: {what}",
            grid=asdict(grid),
            logs=self.write_logs([new]),
            day_sums=sums,
            **self.seal(segments),
        )

    def stage_tables(self, tables: Tables, change: str) -> None:
        """Write the names and actions that differ from the stored ones, for the next commit."""
        stored, groups = self.cube.tables.parts(), {}
        for part, document in tables.parts().items():
            if document == stored.get(part):
                groups[part] = self.manifest.tables[part]
            else:
                write_document(group := self.new_group(TABLES), document)
                groups[part] = group.name
        self._staged = change, groups

    def commit_staged(self) -> None:
        """For an ingest that brought no prices."""
        if self._staged:
            self.commit("ingest")

    def seal(self, segments: Sequence[Segment], dropped: Sequence[str] = ()) -> Document:
        """Finish the segments. Returns what to commit, to put them on top of all but `dropped`."""
        new = {segment.name: self._index_of(segment) for segment in segments}
        concurrently(lambda segment: segment.seal(new[segment.name]), segments)
        older = {name: index for name, index in self.cube.indexes.items() if name not in dropped}
        log = self.cube.index_log
        if [entry["name"] for entry in log.entries] != list(older):
            log, new = AppendLog({}), older | new
        indexes = list(log.groups)
        if new:
            entries = [{"name": name, **index.description()} for name, index in new.items()]
            indexes = self._append(INDEXES, "segments", log, entries)
        self._indexes = older | new
        return {"segments": list(self._indexes), "indexes": indexes}

    def write_logs(self, ingests: Sequence[Document]) -> list[str]:
        older = [] if self.cube.ingest_log.groups else self.cube.log.entries  # see start_log_from
        return self._append(INPUTS, "ingests", self.cube.ingest_log, [*older, *ingests])

    def commit(self, change: str, **fields: Any) -> None:
        """Publish the next state, beside what others have committed since, unless it clashes."""
        if self.manifest.time is None:
            commits.write_skeleton(self.root)
        elif self.root.is_local or self.manifest.format < commits.FORMAT:  # which saves a request
            commits.bring_up_to_date(self.root)
        if self._staged:
            (what, fields["tables"]), self._staged = self._staged, None
            change += f" of {what}" if len(fields) == 1 else f"; {what}"
        self.root.flush()
        while True:
            now = commits.latest(self.root, self.manifest)
            merged = replace(self._merged(now, fields), change=change, format=commits.FORMAT)
            merged, commit = self._encoded(merged)
            # A commit that seems to fail may have landed, so its groups are not ours to delete.
            self._in_doubt = True
            landed = commits.create(self.root, merged.number, commit)
            self._in_doubt = False
            if landed:
                break
        self.manifest, self._uncommitted = merged, {}
        self.cube = Cube.at(self.root, merged)
        if self._indexes and list(self._indexes) == merged.segments:  # which need not be read back
            self.cube.indexes = self._indexes

    def close(self) -> None:
        """Delete what was not committed, and last of all the transaction's folder."""
        with suppress(DataError):  # what stays is harmless, and compaction removes it
            if self._in_doubt:
                return
            for path in self._uncommitted:
                self.root.remove(path)
            if "scratch" in vars(self) or (self._begun and self.root.is_local):
                (self.root / WORK).remove(self.transaction)
            elif self._begun:
                (self.root / WORK / self.transaction).remove(TRANSACTION_FILE, with_contents=False)

    def _merged(self, now: Manifest, fields: Document) -> Manifest:
        base, fields = self.manifest, dict(fields)
        results = fields.pop("results", base.results)
        changed = {n for n in (*results, *base.results) if results.get(n) != base.results.get(n)}
        clash = any(getattr(now, key) != getattr(base, key) for key in (*fields, "compactions"))
        if clash or any(now.results.get(name) != base.results.get(name) for name in changed):
            raise DataError(
                f"{self.root}: another process wrote to the store first and this run stored "
                "nothing; run the same command again"
            )
        untouched = {name: fit for name, fit in now.results.items() if name not in changed}
        results = untouched | {name: fit for name, fit in results.items() if name in changed}
        time = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        merged = replace(now, number=now.number + 1, time=time, results=results, **fields)
        unused = {path for path in self._uncommitted if path.startswith(BASES)}  # of a failed try
        return merged.superseding(now.groups() | unused)

    def _encoded(self, manifest: Manifest) -> tuple[Manifest, bytes]:
        """With its commit, and on a new base if that would otherwise be large."""
        commit = commits.encode(manifest, read_base(self.root, manifest.bases))
        if len(commit) <= LARGEST_COMMIT:
            return manifest, commit
        copies = [self.new_group(BASES) for _ in range(COPIES)]
        rebased = replace(manifest, bases=[c.name for c in copies]).superseding(manifest.groups())
        concurrently(lambda copy: write_document(copy, {"manifest": vars(rebased)}), copies)
        return rebased, commits.encode(rebased, vars(rebased))

    def new_group(self, folder: str, prefix: str = "", index: SegmentIndex | None = None) -> Folder:
        if not self._begun:
            self._begun = True
            begin_transaction(self.root, self.transaction, b"")
        path = f"{folder}/{prefix}{group_name(self.transaction, next(self._count))}"
        self._uncommitted[path] = index
        return self.root / path

    def _index_of(self, segment: Segment) -> SegmentIndex:
        index = self._uncommitted[f"{CUBE}/{segment.name}"]
        tiles, traded = self._traded.pop(segment.name), np.zeros(segment.shape[:2], bool)
        assert index is not None and len(tiles) == len(segment.tiles())
        for tile, part in tiles:
            traded[tile] = part
        return index.with_traded(traded)

    def _append(self, folder: str, key: str, log: AppendLog, new: Sequence[Document]) -> list[str]:
        unchanged, entries = log.with_entries(new)
        group = self.new_group(folder)
        write_document(group, {key: abridged(entries) if folder == INDEXES else entries})
        return [*unchanged, group.name]


@contextmanager
def writing(
    location: PathLike, lock: str = WHOLE_STORE, *, create: bool = False
) -> Iterator[Writer]:
    root = Folder.at(location)
    with _locked(root, lock, create):
        writer = Writer(root)
        if create and not writer.manifest.number:
            commits.mark_as_store(root)  # again, in case a rival's failed first ingest unmarked it
        if lock != WHOLE_STORE:
            commits.warn_of_lost_commits(root, writer.manifest)
        with closing(writer):
            yield writer


@contextmanager
def _locked(root: Folder, lock: str, create: bool) -> Iterator[None]:
    """A first ingest that fails leaves things as it found them."""
    new_folder = root.is_local and not os.path.exists(root.url)
    is_new, unmarked = create and not commits.is_store(root), False
    if is_new:
        commits.mark_as_store(root)
    elif not create:
        commits.require_store(root)
    try:
        with holding(root, lock):
            try:
                yield
            except Exception:
                unmarked = is_new and commits.unmark_if_empty(root)
                raise
    finally:
        if unmarked:  # only now, since Windows cannot delete a lock that is held
            with suppress(DataError, OSError):
                root.remove(WORK)
                if new_folder:
                    os.rmdir(root.url)

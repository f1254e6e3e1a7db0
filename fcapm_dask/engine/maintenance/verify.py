"""Reading every file of a store's state, and telling from the rest what damaged ones held."""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from fcapm_dask.engine.maintenance import records
from fcapm_dask.engine.scheduling.runner import Runner, reading_runner
from fcapm_dask.errors import FcapmError, listing, plural
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Grid
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store import arrays, commits
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import METADATA, REPAIR, Damaged, Document, Folder, damage
from fcapm_dask.store.input_log import InputLog, Loss, Span, narrowed
from fcapm_dask.store.manifest import (
    BASES,
    CUBE,
    FORECASTS,
    INDEXES,
    INPUTS,
    RESULTS,
    TABLES,
    Manifest,
)
from fcapm_dask.store.segments import SegmentIndex, decode_index, read_index
from fcapm_dask.store.soundness import (
    Group,
    StoredFile,
    SurvivingCube,
    problems_of,
    read_groups,
    surviving_log,
)
from fcapm_dask.store.tables import describe_part, part_name
from fcapm_dask.store.variables import SEGMENT
from fcapm_dask.store.writer import Writer

_FILES_A_TASK = 32
_PURPOSES = {
    BASES: "a copy of the list of the store's contents",
    INDEXES: "the index of the segments",
    INPUTS: "the record of ingested files",
}


@dataclass(frozen=True)
class Verification:
    state: int  # after a repair, the new one
    files_read: int
    damage: tuple[Loss, ...]  # after a repair, what it found
    missing: tuple[Loss, ...]  # what repairs have left out, and no ingest has brought back yet
    notes: tuple[str, ...] = ()  # what a repair did


class DamageFound(Damaged):
    """Carries all that was found, of which its one line can name only a part."""

    verification: Verification


class Findings(NamedTuple):
    groups: dict[str, Group]  # by path
    faults: list[tuple[StoredFile, str]]  # each with its problem
    files_read: int


def verify(store: PathLike, compute: ComputeSettings) -> Verification:
    """Takes no lock, so it starts again if a compaction clears its state away meanwhile."""
    root = Folder.at(store)
    while True:
        manifest, lost_commits = readable_state(root)
        earlier = EarlierStates(root, manifest)
        with reading_runner(root, manifest, compute) as runner:
            findings = examine(earlier, runner, manifest.groups())
        losses = [*lost_commits, *skeleton_losses(root, manifest), *losses_of(findings, earlier)]
        now = readable_state(root)[0] if losses else manifest
        is_kept = not lost_commits and manifest.groups() <= now.accounted_for()
        if now.number == manifest.number or is_kept:
            break
    missing = (earlier.log() if losses else Cube(root, manifest).log).missing()
    verification = Verification(manifest.number, findings.files_read, tuple(losses), missing)
    if not losses:
        return verification
    worst = max(losses, key=lambda loss: len(loss.stocks))
    inputs = f", read from {listing(worst.inputs, 3)}" if worst.inputs else ""
    more = f", and {plural(len(losses) - 1, 'more part')}" if losses[1:] else ""
    error = DamageFound(f"{root}: the store is damaged in {worst.describe()}{inputs}{more}", REPAIR)
    error.verification = verification
    raise error


def readable_state(root: Folder) -> tuple[Manifest, list[Loss]]:
    """The last state that can be read, under the last commit's number; and the commits after it."""
    with suppress(Damaged):  # which `skeleton_losses` reports
        commits.require_store(root)
    try:
        manifest, unreadable = commits.latest(root), []
    except Damaged:
        states = commits.read_all(root)
        manifest = next(filter(None, reversed(states.values())), Manifest())
        unreadable = [number for number in states if number > manifest.number]
        manifest = commits.with_format_1_history(root, manifest)
        manifest = replace(manifest, number=max(states, default=0))
    files = {f"{commits.path_of(number)}/{METADATA}": "damaged" for number in unreadable}
    if not files and commits.find_unlisted(root, manifest).unexplained:
        files = {f"{commits.path_of(manifest.number + 1)}/{METADATA}": "missing"}
    return manifest, [Loss("the record of the latest change", files=files)] if files else []


def skeleton_losses(root: Folder, manifest: Manifest) -> list[Loss]:
    files = commits.damaged_skeleton(root, manifest)
    return [Loss("the marks that make the folder a store", files=files)] if files else []


class EarlierStates:
    """Nothing is read until damage calls for it."""

    def __init__(self, root: Folder, manifest: Manifest) -> None:
        self.root, self.manifest = root, manifest
        self._indexes: dict[str, SegmentIndex | None] = {}

    @cached_property
    def states(self) -> list[Manifest]:
        """Those that can be read, newest first. The current one is the first."""
        readable = filter(None, reversed(commits.read_all(self.root).values()))
        return [
            self.manifest,
            *(state for state in readable if state.number < self.manifest.number),
        ]

    def index(self, segment: str) -> SegmentIndex | None:
        """From the segment's description, from a copy of that, or else from its coordinates."""
        if segment not in self._indexes:
            try:
                self._indexes[segment] = read_index(self.root / CUBE / segment)
            except Damaged:
                self._indexes[segment] = self._copy_of(segment) or self._from_coordinates(segment)
        return self._indexes[segment]

    def cube(self, state: Manifest) -> SurvivingCube:
        """Without the segments of which not even the axes are known."""
        if set(state.segments) - self._indexes.keys():
            copies = Cube(self.root, state).index_log.entries
            self._indexes |= {copy["name"]: decode_index(copy) for copy in copies}
        indexes = {name: index for name in state.segments if (index := self.index(name))}
        return SurvivingCube(self.root, state, indexes)

    def log(self) -> InputLog:
        """What is left of it. Where an earlier release did not note what a file held, the
        segments that its ingest added say so."""
        entries = surviving_log(self.cube(self.manifest))
        if any(entry["files"] and "covers" not in entry for entry in entries):
            spans = dict(self._spans_of_ingests())
            entries = [_with_covers(entry, spans) for entry in entries]
        return InputLog(entries)

    def _spans_of_ingests(self) -> Iterator[tuple[str, Span]]:
        for after, before in pairwise([*self.states, Manifest()]):
            added = [self.index(name) for name in after.segments[len(before.segments) :]]
            is_next = after.number == before.number + 1 and after.only_adds_to(before)
            is_restore = not after.groups().isdisjoint(before.former)
            if is_next and added and all(added) and not is_restore:
                indexes = list(filter(None, added))
                days = [day for index in indexes for day in index.days]
                stocks = {stock for index in indexes for stock in index.stocks}
                with suppress(Damaged, IndexError):
                    ingest = Cube(self.root, after).ingest_log.entries[-1]
                    yield json.dumps(ingest), Span.of_file(stocks, min(days), max(days))

    def _copy_of(self, segment: str) -> SegmentIndex | None:
        for state in (state for state in self.states if segment in state.segments):
            for copy in Cube(self.root, state).index_log.entries:
                if copy["name"] == segment:
                    return decode_index(copy)
        return None

    def _from_coordinates(self, segment: str) -> SegmentIndex | None:
        """Format 1 kept no copy. The library's hours must give the segment's own bars."""
        from fcapm_dask.ticks.calendars import day_text, sessions_between

        folder, grid = self.root / CUBE / segment, Grid(**self.manifest.grid or {})
        with suppress(FcapmError, ValueError, KeyError, TypeError):
            stocks, numbers, times = (_coordinate(folder / d) for d in ("stock", "day", "time"))
            days = list(map(day_text, numbers))
            calendar = sessions_between(grid.calendar, days[0], days[-1], corrected=False)
            sessions = [session for session in calendar if session.day in days]
            if len(sessions) == len(days) and grid.times(sessions) == times:
                present = {"price", *folder.names()}
                variables = [name for name in SEGMENT if name in present]
                return SegmentIndex(stocks, sessions, times, variables)
        return None


def _coordinate(folder: Folder) -> list:
    return np.asarray(arrays.bind(folder, json.loads(folder.read(METADATA) or ""))[...]).tolist()


def _with_covers(ingest: Document, spans: dict[str, Span]) -> Document:
    if "covers" in ingest or not ingest["files"]:
        return ingest
    span = spans.get(json.dumps(ingest), Span())
    return ingest | {"covers": [narrowed(span, record) for record in ingest["files"]]}


def examine(earlier: EarlierStates, runner: Runner, paths: Collection[str]) -> Findings:
    """Read these groups whole. A task holds one chunk at a time, and returns only verdicts."""
    root = earlier.root
    groups = read_groups(root, sorted(paths), earlier.index)
    files = [file for group in groups for file in group.files()]
    batches = [files[at : at + _FILES_A_TASK] for at in range(0, len(files), _FILES_A_TASK)]
    verdicts = chain.from_iterable(runner.map(partial(problems_of, root), batches, "Verifying"))
    suspects = [file for file, problem in zip(files, verdicts, strict=True) if problem]
    faults = [(StoredFile(group.path), group.problem) for group in groups]
    # Once more from here: to a worker that has lost its mount, every file is missing.
    faults += zip(suspects, problems_of(root, suspects), strict=True)
    by_path = {group.path: group for group in groups}
    return Findings(by_path, [fault for fault in faults if fault[1]], len(groups) + len(files))


def require_sound(cube: Cube, runner: Runner, paths: Collection[str]) -> None:
    for file, problem in examine(EarlierStates(cube.root, cube.manifest), runner, paths).faults:
        raise damage(cube.root, file.path, problem)


def commit_if_sound(
    writer: Writer, runner: Runner, change: str, fields: Document, suspect: Collection[str] = ()
) -> None:
    """The new state's new groups are read back whole first, and those that are `suspect`."""
    trusted = writer.manifest.groups().difference(suspect)
    require_sound(writer.cube, runner, replace(writer.manifest, **fields).groups() - trusted)
    writer.commit(change, **fields)


def losses_of(findings: Findings, earlier: EarlierStates) -> list[Loss]:
    """Files that held the same thing are named together."""
    if not findings.faults:
        return []
    log, losses = earlier.log(), dict[str, Loss]()
    for file, problem in findings.faults:
        group = findings.groups[file.group]
        if group.kind == CUBE:
            loss = _of_segment(log, group, file)
        else:
            loss = Loss(_purpose_of(earlier.manifest, group))
        losses.setdefault(repr(loss), loss).files[file.path] = problem
    return list(losses.values())


def _purpose_of(manifest: Manifest, group: Group) -> str:
    if group.kind == RESULTS:
        return f"the results {set_name(manifest, group.name)!r}"
    if group.kind == FORECASTS:
        return records.describe(manifest, group.name)
    if group.kind == TABLES:
        return describe_part(part_name(manifest, group.name))
    return _PURPOSES[group.kind]


def _of_segment(log: InputLog, group: Group, file: StoredFile) -> Loss:
    if group.description is None:
        span = span_of_unknown(group.name)
    else:
        stocks, days = group.covered_by(file)
        span = Span(stocks, days[0], days[-1])
    variable = file.array if file.array in group.variables else "price"
    loss = Loss.of([variable], span, [holder.name for holder in log.holders([span])])
    if group.can_rewrite(file):
        return replace(loss, what=f"the description of {loss.what}")
    return loss


def span_of_unknown(segment: str) -> Span:
    """A segment's name begins with its first day, and an ingest writes one for each year."""
    return Span(None, segment[:10], f"{segment[:4]}-12-31")


def set_name(manifest: Manifest, group: str) -> str:
    sets = (item for fit in manifest.results.values() for item in fit["sets"].items())
    return next(name for name, part in sets if part["group"] == group)

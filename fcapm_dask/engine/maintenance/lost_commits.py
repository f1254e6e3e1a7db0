"""Going on from a store whose newest commits cannot be read.

The groups that those commits listed are still there. An ingest or a removal is committed again if
its log is just what the last readable log would have become, and a fit if it is of the prices as
they then are. Any other change is given up.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.engine.maintenance import records
from fcapm_dask.engine.maintenance.salvage import sums_on
from fcapm_dask.engine.maintenance.verify import EarlierStates
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError, listing
from fcapm_dask.results.groups import STATES, state_of
from fcapm_dask.schedule import quarter_of
from fcapm_dask.store import commits
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged, Document, Folder, read_document
from fcapm_dask.store.manifest import (
    BASES,
    COMMITS,
    CUBE,
    FORECASTS,
    INDEXES,
    INPUTS,
    RESULTS,
    TABLES,
    Manifest,
)
from fcapm_dask.store.segments import keyed, with_changes
from fcapm_dask.store.writer import Writer

_REBUILT = ("grid", "segments", "logs", "day_sums", "results", "tables", "forecasts")


def recommit(writer: Writer, runner: Runner) -> list[str]:
    """Commit a readable state, and say what became of the changes after the last one."""
    root, state = writer.root, writer.manifest
    orphans = commits.find_unlisted(root, state).unexplained
    runs = defaultdict(list)
    for path in orphans:
        if not path.startswith(BASES):
            runs[commits.transaction_of(path)].append(path)
    notes = []
    while len(steps := dict(_next_states(root, state, runs, runner))) == 1:
        run, state = steps.popitem()
        notes.append(f"Committed again: {_change_of(root, runs.pop(run))}.")
    for run, paths in list(runs.items()):
        if fit := _fit_of(root, state, paths):
            state = replace(state, results=state.results | fit)
            notes.append(f"Committed again: {_change_of(root, runs.pop(run))}.")
    copies = {run: records.of_lost_commit(root, _names_in(FORECASTS, runs[run])) for run in runs}
    for run in sorted(filter(copies.get, runs), key=lambda run: _last_day(copies[run])):
        after = replace(state, forecasts=state.forecasts | copies[run])
        if after.groups() <= {*state.groups(), *runs[run]}:
            state = after
            notes.append(f"Committed again: {_change_of(root, runs.pop(run))}.")
    if not (state.number or notes):  # more likely an incomplete copy than a loss
        raise DataError(
            f"{root / COMMITS}: the commits are missing and cannot be made again; copy that folder "
            "again, or ingest into a new store"
        )
    notes += [f"Given up: {_change_of(root, paths)}; do it again." for paths in runs.values()]
    if not notes:
        notes.append("The last change was given up. If it was a restore or a removal, repeat it.")
    # A compaction deletes only what a commit accounts for.
    writer.manifest = replace(writer.manifest, former=[*writer.manifest.former, *orphans])
    rebuilt = {field: getattr(state, field) for field in _REBUILT}
    if state.segments != writer.manifest.segments:
        writer.cube = EarlierStates(root, state).cube(state)
        rebuilt |= writer.seal([])
    writer.commit("repair: a new commit for those that were lost", **rebuilt)
    return notes


def _next_states(
    root: Folder, state: Manifest, runs: dict[str, list[str]], runner: Runner
) -> Iterator[tuple[str, Manifest]]:
    for run, paths in runs.items():
        with suppress(Damaged):
            if after := _state_after(root, state, paths, runner):
                yield run, after


def _state_after(
    root: Folder, state: Manifest, paths: Sequence[str], runner: Runner
) -> Manifest | None:
    logs, segments, indexes = (_names_in(folder, paths) for folder in (INPUTS, CUBE, INDEXES))
    if len(logs) != 1:
        return None
    parts = {read_document(root / TABLES / n)["part"]: n for n in _names_in(TABLES, paths)}
    state = replace(state, tables=state.tables | parts)
    entries, log = read_document(root / INPUTS / logs[0])["ingests"], Cube(root, state).ingest_log
    unchanged, expected = log.with_entries(entries[-1:])
    grid = state.grid or (entries and entries[-1].get("grid"))
    if not (entries and grid) or expected != entries or "hole" in entries[-1]:
        return None
    if "removed" in entries[-1]:  # whose index lists all segments
        copies = [c for i in indexes for c in read_document(root / INDEXES / i)["segments"]]
        segments = [copy["name"] for copy in copies]
        if not (segments and set(segments) <= {*state.segments, *_names_in(CUBE, paths)}):
            return None
    else:
        segments = [*state.segments, *segments]
    after = replace(state, grid=grid, segments=segments, logs=[*unchanged, *logs])
    earlier = EarlierStates(root, after)
    changed = [earlier.index(name) for name in {*segments} ^ {*state.segments}]
    days = sorted({day for index in filter(None, changed) for day in index.days})
    (old, was_whole), (new, is_whole) = (
        sums_on(earlier.cube(manifest), days, runner) for manifest in (state, after)
    )
    if not (all(changed) and was_whole.all() and is_whole.all()):
        return None
    return replace(after, day_sums=with_changes(state.day_sums, keyed(days, new - old)))


def _fit_of(root: Folder, state: Manifest, paths: Sequence[str]) -> dict[str, Document]:
    """Its entry in the manifest. Only the lost commit had its key, and knew a period's parent."""
    with suppress(Damaged):
        for group in _names_in(RESULTS, paths):
            record = read_document(root / RESULTS / group)["record"]
            name, start, end = (record["settings"][key] for key in ("name", "start", "end"))
            is_period = start and name.endswith((f"-{start[:4]}", f"-{quarter_of(start)}"))
            fit = {"start": start, "end": end, "from_open": record["settings"].get("from_open")}
            fit |= state_of(SecurityCube(Cube(root, state)), fit)
            is_current = all(record.get(key) == fit.get(key) for key in STATES)
            if state.grid and not is_period and is_current:
                sets = {name: {"group": group, "key": None, "year": None}}
                return {name: fit | {"key": None, "sets": sets}}
    return {}


def _last_day(forecasts: dict[str, Document]) -> str:
    return max(record["through"] for record in forecasts.values())


def _names_in(folder: str, paths: Sequence[str]) -> list[str]:
    return [path.partition("/")[2] for path in paths if path.startswith(f"{folder}/")]


def _change_of(root: Folder, paths: Sequence[str]) -> str:
    """As far as one run's groups tell."""
    with suppress(Damaged, IndexError):
        for name in _names_in(RESULTS, paths):
            settings = read_document(root / RESULTS / name)["record"]["settings"]
            return f"the fit {settings['name']!r}"
        for name in _names_in(INPUTS, paths):
            last = read_document(root / INPUTS / name)["ingests"][-1]
            if "removed" in last:
                return "a removal of prices"
            if names := [record["name"] for record in last["files"]]:
                return f"the ingest of {listing(names)}"
    if _names_in(FORECASTS, paths):
        return "a run of forecasts"
    if _names_in(TABLES, paths):
        return "an ingest of names or actions"
    return f"the change that wrote {listing(list(paths), 2)}"

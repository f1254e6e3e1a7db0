"""Gives up a store's history, and merges the segments of many small ingests into one a year."""

import os
from dataclasses import dataclass

from fcapm_dask.engine.scheduling.schedulers import open_runner
from fcapm_dask.engine.upkeep.rewrite import Years, copy_to_segment, separate_years
from fcapm_dask.errors import DataError
from fcapm_dask.locations import PathLike
from fcapm_dask.settings.operations import CompactSettings, ComputeSettings
from fcapm_dask.store import commits
from fcapm_dask.store.backends import PARTIAL
from fcapm_dask.store.commits import claims, find_unlisted, require_store
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder, concurrently
from fcapm_dask.store.manifest import INDEXES, INPUTS, WORK
from fcapm_dask.store.writer import Writer, writing


@dataclass(frozen=True)
class CompactSummary:
    segments_before: int
    segments_after: int
    leftovers_removed: int  # of dead runs and earlier states


def compact(store: PathLike, settings: CompactSettings, compute: ComputeSettings) -> CompactSummary:
    """Deleting comes first and needs no room, so this frees a full disk."""
    if settings.over is not None:  # judged without the lock, so that no running fit is waited for
        require_store(root := Folder.at(store))
        cube = Cube(root, commits.latest(root))
        if sum(map(_spare_segments, separate_years(cube))) <= settings.over:
            return CompactSummary(len(cube.indexes), len(cube.indexes), 0)
    with writing(store) as writer:
        before = len(writer.manifest.segments)
        removed = _give_up_history(writer)
        if crowded := [years for years in separate_years(writer.cube) if _spare_segments(years)]:
            with open_runner(compute, writer) as runner:
                for years in crowded:  # in turn, so that a year's room is enough
                    merged = [
                        copy_to_segment(writer, runner, region, years.variables, None)
                        for region in years.regions.values()
                    ]
                    change = f"compaction: merged the segments of {', '.join(years.regions)}"
                    writer.commit(change, **writer.seal(merged, years.segments))
                    _give_up_history(writer)
        if len(writer.manifest.logs) > 2 or (writer.cube.stocks and not writer.manifest.indexes):
            # Format 1 has a log for each ingest, and no index.
            writer.commit("compaction", logs=writer.write_logs([]), **writer.seal([]))
            _give_up_history(writer)
        return CompactSummary(before, len(writer.manifest.segments), removed)


def _spare_segments(years: Years) -> int:
    """How many fewer segments there would be; at least one wherever two share a year."""
    return max(len(years.segments) - len(years.regions), len(years.segments) > 1)


def _give_up_history(writer: Writer) -> int:
    """Delete all that the current state does not need, and count it."""
    root, manifest = writer.root, writer.manifest
    uncommitted, unexplained = find_unlisted(root, manifest)
    if unexplained:
        raise DataError(commits.lost_commits(root, manifest, unexplained))
    groups = [*manifest.former, *uncommitted]
    work = [f"{WORK}/{claim}" for claim in claims(root) if claim != writer.claim]
    work += [name for name in root.names() if name.startswith(PARTIAL)]
    if not (manifest.number and (groups or work)):  # without a commit nothing is proved
        return 0
    writer.cube.require_whole()  # or else an earlier state may hold the only copy of some prices
    if manifest.in_format_1 and root.is_local and hasattr(os, "sync"):
        os.sync()  # that release did not flush what it wrote
    try:
        # From here on no writer that began earlier can commit, even if its lease had run out.
        writer.commit("compaction", compactions=manifest.compactions + 1)
    except DataError:
        if not root.is_local:  # a disk may be full, and its locks do not run out
            raise
    commits.remove_before(root, writer.manifest.number)
    concurrently(root.remove, groups)
    concurrently(root.remove, work)
    writer.commit("compaction: deleted what only earlier states needed", former=[])
    return sum(not path.startswith((INDEXES, INPUTS)) for path in (*groups, *work))

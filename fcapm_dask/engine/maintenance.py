"""Removing stocks, days or a fit from a store, and compacting it. Both rewrite whole years."""

import os
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.curves.selection import days_between, find_symbol
from fcapm_dask.engine.scheduling.runner import Runner, open_runner
from fcapm_dask.errors import DataError, listing
from fcapm_dask.locations import PathLike
from fcapm_dask.results.groups import unknown_name
from fcapm_dask.schedule import time_axis
from fcapm_dask.settings.operations import CompactSettings, ComputeSettings, RemoveSettings
from fcapm_dask.store import commits
from fcapm_dask.store.backends import PARTIAL
from fcapm_dask.store.commits import find_unlisted, open_transactions, require_store
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Folder, concurrently
from fcapm_dask.store.history import State
from fcapm_dask.store.manifest import INDEXES, INPUTS, WORK
from fcapm_dask.store.segments import Segment, Sums, Tile, day_sums, tiles_of, with_changes
from fcapm_dask.store.variables import CUBE
from fcapm_dask.store.writer import Writer, writing


@dataclass(frozen=True)
class _Region:
    """Some stocks on some days, by their positions in the cube."""

    rows: Integers
    days: Integers

    def part(self, tile: Tile) -> "_Region":
        return _Region(self.rows[tile.stocks], self.days[tile.days])

    def inside(self, other: "_Region") -> Mask:
        """(rows, days): which of its stock-days the other has too."""
        return np.outer(np.isin(self.rows, other.rows), np.isin(self.days, other.days))


@dataclass(frozen=True)
class _YearGroup:
    """Years whose segments hold no day of any other year."""

    segments: list[str]
    regions: dict[str, _Region]  # by year
    variables: list[str]


def remove(store: PathLike, settings: RemoveSettings, compute: ComputeSettings) -> State:
    with writing(store) as writer:
        if settings.results:
            _remove_results(writer, settings.results)
        else:
            _remove_prices(writer, settings, compute)
        return State.of(writer.manifest)


def _remove_results(writer: Writer, name: str) -> None:
    """A whole fit, or one year of a fit by year."""
    results = dict(writer.manifest.results)
    if results.pop(name, None) is None:
        parent = next((key for key, fit in results.items() if name in fit["sets"]), None)
        if parent is None:
            raise unknown_name(writer.root, writer.manifest, name)
        fit = results.pop(parent)
        if sets := {key: part for key, part in fit["sets"].items() if key != name}:
            results[parent] = fit | {"sets": sets, "key": None}
    writer.commit(f"removal of the results {name!r}", results=results)


def _remove_prices(writer: Writer, settings: RemoveSettings, compute: ComputeSettings) -> None:
    cube = writer.cube
    cube.require_prices()
    stocks = [find_symbol(cube, "--stocks", symbol) for symbol in settings.stocks or ()]
    rows = np.flatnonzero(np.isin(cube.stocks, stocks or cube.stocks))
    unwanted = _Region(rows, days_between(cube, settings.start, settings.end))
    first, last = (cube.days[day] for day in unwanted.days[[0, -1]])
    what = f"{listing(stocks) or 'all stocks'} from {first} to {last}"
    prices, dropped, segments = 0, [], []
    changes: list[tuple[str, int]] = []
    with open_runner(compute, writer) as runner:
        for years in _year_groups(cube):
            if not any(region.inside(unwanted).any() for region in years.regions.values()):
                continue
            regions = list(years.regions.values())
            effects = [_effect_on(region, cube, unwanted, runner) for region in regions]
            if not any(effect.prices for effect in effects):
                continue
            dropped += years.segments
            for region, effect in zip(regions, effects, strict=True):
                prices += effect.prices
                days = (cube.days[day] for day in region.days)
                changes += zip(days, (-effect.sums).tolist(), strict=True)
                if effect.left.any():  # stocks and days with nothing left leave the axes too
                    left = _Region(region.rows[effect.left.any(1)], region.days[effect.left.any(0)])
                    segments.append(
                        _copy_to_segment(writer, runner, left, years.variables, unwanted)
                    )
    if not prices:
        raise DataError(f"{writer.root}: it has no price of {what}; fcapm info shows what it has")
    writer.commit(
        f"removal of {prices:,} prices: {what}",
        day_sums=with_changes(writer.manifest.day_sums, changes),
        **writer.seal(segments, dropped),
    )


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
        if sum(map(_spare_segments, _year_groups(cube))) <= settings.over:
            return CompactSummary(len(cube.indexes), len(cube.indexes), 0)
    with writing(store) as writer:
        before = len(writer.manifest.segments)
        removed = _drop_history(writer)
        if fragmented := [years for years in _year_groups(writer.cube) if _spare_segments(years)]:
            with open_runner(compute, writer) as runner:
                for years in fragmented:  # in turn, so that a year's room is enough
                    merged = [
                        _copy_to_segment(writer, runner, region, years.variables, None)
                        for region in years.regions.values()
                    ]
                    change = f"compaction: merged the segments of {', '.join(years.regions)}"
                    writer.commit(change, **writer.seal(merged, years.segments))
                    _drop_history(writer)
        if len(writer.manifest.logs) > 2 or (writer.cube.stocks and not writer.manifest.indexes):
            # Format 1 has a log for each ingest, and no index.
            writer.commit("compaction", logs=writer.write_logs([]), **writer.seal([]))
            _drop_history(writer)
        return CompactSummary(before, len(writer.manifest.segments), removed)


def _spare_segments(years: _YearGroup) -> int:
    """How many fewer segments there would be; at least one wherever two share a year."""
    return max(len(years.segments) - len(years.regions), len(years.segments) > 1)


def _drop_history(writer: Writer) -> int:
    """Delete all that the current state does not need, and count it."""
    root, manifest = writer.root, writer.manifest
    uncommitted, unexplained = find_unlisted(root, manifest)
    if unexplained:
        raise DataError(commits.lost_commits(root, manifest, unexplained))
    groups = [*manifest.former, *uncommitted]
    work = [
        f"{WORK}/{transaction}"
        for transaction in open_transactions(root)
        if transaction != writer.transaction
    ]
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


class _Effect(NamedTuple):
    """Of a removal on one region."""

    prices: int
    sums: Sums  # (days,) of what goes
    left: Mask  # (stocks, days) with a price that stays


def _effect_on(region: _Region, cube: Cube, unwanted: _Region, runner: Runner) -> _Effect:
    shape = len(region.rows), len(region.days)
    tiles = tiles_of((*shape, len(cube.times)))
    parts = runner.map(
        partial(_effect_on_tile, cube, unwanted), list(map(region.part, tiles)), "Reading"
    )
    sums, left = np.zeros(shape[1], np.uint64), np.empty(shape, bool)
    for tile, part in zip(tiles, parts, strict=True):
        sums[tile.days] += part.sums
        left[tile] = part.left
    return _Effect(sum(part.prices for part in parts), sums, left)


def _effect_on_tile(cube: Cube, unwanted: _Region, region: _Region) -> _Effect:
    goes, stocks = region.inside(unwanted), [cube.stocks[row] for row in region.rows]
    price, sums = cube.read("price", region.rows, region.days), np.zeros(goes.shape[1], np.uint64)
    for variable in filter(cube.has, CUBE) if goes.any() else ():
        values = price if variable == "price" else cube.read(variable, region.rows, region.days)
        sums += day_sums(variable, np.where(goes[..., None], values, np.nan), stocks, cube.times)
    seen = ~np.isnan(price)
    return _Effect(int(seen[goes].sum()), sums, seen.any(axis=2) & ~goes)


def _year_groups(cube: Cube) -> list[_YearGroup]:
    """Each year by itself, unless a segment runs over New Year."""
    spans = {name: {day[:4] for day in index.days} for name, index in cube.indexes.items()}
    joined: list[set[str]] = []
    for span in spans.values():
        apart = [years for years in joined if not years & span]
        joined = [*apart, span.union(*(years for years in joined if years & span))]
    groups = []
    for years in sorted(map(sorted, joined)):
        names = [name for name, span in spans.items() if span & set(years)]
        stored = {variable for name in names for variable in cube.indexes[name].variables}
        regions = {year: _region_of(cube, year) for year in years}
        groups.append(
            _YearGroup(names, regions, [variable for variable in CUBE if variable in stored])
        )
    return groups


def _region_of(cube: Cube, year: str) -> _Region:
    present = set(cube.stocks_between(f"{year}-01-01", f"{year}-12-31"))
    return _Region(
        np.flatnonzero([stock in present for stock in cube.stocks]),
        np.flatnonzero([day[:4] == year for day in cube.days]),
    )


@dataclass(frozen=True)
class _Copy:
    segment: Segment
    tile: Tile
    source: _Region
    bars: Integers
    variables: list[str]


def _copy_to_segment(
    writer: Writer, runner: Runner, region: _Region, variables: list[str], without: _Region | None
) -> Segment:
    """A new segment with the cube's values in a region of one year, less those in `without`."""
    cube, grid = writer.cube, writer.cube.require_prices()
    sessions = [cube.sessions[day] for day in region.days]
    stocks = [cube.stocks[row] for row in region.rows]
    segment = writer.new_segment(grid, stocks, sessions, variables)
    bars = np.searchsorted(cube.times, time_axis(sessions, grid.bar_seconds))
    copies = [_Copy(segment, tile, region.part(tile), bars, variables) for tile in segment.tiles()]
    runner.map(partial(_copy, cube, without), copies, f"Writing {sessions[0].day[:4]}")
    return segment


def _copy(cube: Cube, without: _Region | None, copy: _Copy) -> None:
    for variable in copy.variables:
        values = cube.read(variable, copy.source.rows, copy.source.days)[:, :, copy.bars]
        if without:
            values[copy.source.inside(without)] = np.nan
        copy.segment.write(variable, copy.tile, values)
        # The old segments will be deleted, so the copy must be known to be good.
        if not np.array_equal(copy.segment.read(variable, copy.tile), values, equal_nan=True):
            raise DataError(
                f"{copy.segment.folder}: the copy differs from what was written, so nothing was "
                "committed; check the disk and any ZARR_* variables"
            )

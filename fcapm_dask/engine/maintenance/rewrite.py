"""Removing from a store and compacting it. Both copy a cube's years into new segments."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.selection import days_between
from fcapm_dask.engine.maintenance import records
from fcapm_dask.engine.maintenance.verify import commit_if_sound, require_sound
from fcapm_dask.engine.scheduling.runner import Runner, open_runner
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing, plural, suggestion
from fcapm_dask.locations import PathLike
from fcapm_dask.results.groups import unknown_name
from fcapm_dask.securities import ALWAYS, Action
from fcapm_dask.settings.operations import CompactSettings, ComputeSettings, RemoveSettings
from fcapm_dask.store import commits
from fcapm_dask.store.backends import PARTIAL
from fcapm_dask.store.commits import find_unlisted, open_transactions, require_store
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Document, FileError, Folder, concurrently
from fcapm_dask.store.history import State
from fcapm_dask.store.input_log import Span, entry, still_missing
from fcapm_dask.store.manifest import BASES, INDEXES, INPUTS, WORK
from fcapm_dask.store.segments import (
    Segment,
    Sums,
    Tile,
    day_sums,
    has_any,
    keyed,
    no_sums,
    tiles_of,
    with_changes,
)
from fcapm_dask.store.tables import NAMES, Tables
from fcapm_dask.store.variables import CUBE, DAILY, SEGMENT
from fcapm_dask.store.writer import Writer, writing


@dataclass(frozen=True)
class Region:
    """Some stocks on some days, by their positions in the cube."""

    rows: Integers
    days: Integers

    def part(self, tile: Tile) -> "Region":
        return Region(self.rows[tile.stocks], self.days[tile.days])

    def inside(self, other: "Region") -> Mask:
        """(rows, days): which of its stock-days the other has too."""
        return np.outer(np.isin(self.rows, other.rows), np.isin(self.days, other.days))

    def labels(self, cube: Cube) -> tuple[list[str], list[str]]:
        return [cube.stocks[row] for row in self.rows], [cube.days[day] for day in self.days]


# A variable's values at some rows and days of the cube, like `Cube.read`
Reader = Callable[[str, Integers, Integers], np.ndarray]
Totals = tuple[Sums, np.ndarray]  # a region's sums, and (kinds, stocks, days) counts or marks


@dataclass(frozen=True)
class YearGroup:
    """Years whose segments hold no day of any other year."""

    segments: list[str]
    regions: dict[str, Region]  # by year
    variables: list[str]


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
        if sum(map(_spare_segments, year_groups(cube))) <= settings.over:
            return CompactSummary(len(cube.indexes), len(cube.indexes), 0)
    with writing(store) as writer, open_runner(compute, writer) as runner:
        before = len(writer.manifest.segments)
        # Or else an earlier state may hold the only sound copy of something.
        require_sound(writer.cube, runner, writer.manifest.groups())
        if missing := writer.cube.log.missing():
            warnings.warn(still_missing(missing), DataWarning, stacklevel=3)
        removed = _drop_history(writer)
        for change, fields in _merges(writer, runner):  # in turn, so that a year's room is enough
            commit_if_sound(writer, runner, change, fields)
            _drop_history(writer)
        return CompactSummary(before, len(writer.manifest.segments), removed)


def _merges(writer: Writer, runner: Runner) -> Iterator[tuple[str, Document]]:
    """Each change is written, and must be committed with its fields before the next."""
    for years in filter(_spare_segments, year_groups(writer.cube)):
        merged = [
            copy_to_segment(writer, runner, region, years.variables, writer.cube.read)
            for region in years.regions.values()
        ]
        change = f"compaction: merged the segments of {', '.join(years.regions)}"
        yield change, writer.seal(merged, years.segments)
    yield from records.merges(writer)
    if len(writer.manifest.logs) > 2 or (writer.cube.stocks and not writer.manifest.indexes):
        # Format 1 has a log for each ingest, and no index.
        yield "compaction", {"logs": writer.write_logs([]), **writer.seal([])}


def _spare_segments(years: YearGroup) -> int:
    """How many fewer segments there would be; at least one wherever two share a year."""
    return max(len(years.segments) - len(years.regions), len(years.segments) > 1)


def _drop_history(writer: Writer) -> int:
    """Delete all that the current state does not need, and count it."""
    root, manifest = writer.root, writer.manifest
    uncommitted, unexplained = find_unlisted(root, manifest)
    if unexplained:
        raise commits.lost_commits(root, manifest, unexplained)
    groups = [*manifest.former, *uncommitted]
    work = [
        f"{WORK}/{transaction}"
        for transaction in open_transactions(root)
        if transaction != writer.transaction
    ]
    work += [name for name in root.names() if name.startswith(PARTIAL)]
    if not (manifest.number and (groups or work)):  # without a commit nothing is proved
        return 0
    if manifest.in_format_1 and root.is_local and hasattr(os, "sync"):
        os.sync()  # that release did not flush what it wrote
    try:
        # From here on no writer that began earlier can commit, even if its lease had run out.
        writer.commit("compaction", compactions=manifest.compactions + 1, former=groups)
    except FileError:
        if not root.is_local:  # a disk may be full, and the lock then has to do
            raise
    commits.latest(root)  # read back, as it will be the only one
    commits.remove_before(root, writer.manifest.number)
    concurrently(root.remove, {*groups, *writer.manifest.former})  # it may have a new base
    concurrently(root.remove, work)
    writer.commit("compaction: deleted what only earlier states needed", former=[])
    return sum(not path.startswith((BASES, INDEXES, INPUTS)) for path in (*groups, *work))


def remove(store: PathLike, settings: RemoveSettings, compute: ComputeSettings) -> State:
    with writing(store) as writer:
        if settings.results:
            _remove_results(writer, settings.results)
        elif name := settings.forecasts:
            if name not in (records := writer.manifest.forecasts):
                hint = suggestion(name, [*records]) if records else "the store holds none"
                raise SettingError(f"{writer.root}: no forecasts are named {name!r}; {hint}")
            others = {other: record for other, record in records.items() if other != name}
            writer.commit(f"removal of the forecasts {name!r}", forecasts=others)
        elif settings.names:
            _remove_names(writer)
        elif settings.actions:
            _remove_actions(writer, settings)
        else:
            _remove_prices(writer, settings, compute)
        return State.of(writer.manifest)


def _remove_results(writer: Writer, name: str) -> None:
    """A whole fit, or one year of a fit by year."""
    results = dict(writer.manifest.results)
    if results.pop(name, None) is None:
        if not any(name in fit["sets"] for fit in results.values()):
            if name in writer.manifest.forecasts:
                raise SettingError(f"--results {name}: those are forecasts; give --forecasts")
            raise unknown_name(writer.root, writer.manifest, name)
        results = without_set(results, name)
    writer.commit(f"removal of the results {name!r}", results=results)


def without_set(results: Mapping[str, Document], name: str) -> dict[str, Document]:
    """A fit that loses one of its periods loses its key, so that it is not taken for done."""
    left = {}
    for parent, fit in results.items():
        if sets := {key: part for key, part in fit["sets"].items() if key != name}:
            left[parent] = fit if sets == fit["sets"] else fit | {"sets": sets, "key": None}
    return left


def _remove_names(writer: Writer) -> None:
    """Their files count as new again."""
    if not (tables := writer.cube.tables).names:
        raise DataError(f"{writer.root}: it has no names; fcapm info shows what it has")
    files = {kind: taken for kind, taken in tables.files.items() if kind != NAMES}
    writer.stage_tables(Tables((), tables.actions, files), "the names")
    writer.commit("removal")


def _remove_actions(writer: Writer, settings: RemoveSettings) -> None:
    """By security, or of no stock by its symbol or id. Their files still count as ingested."""
    store, tables = SecurityCube(writer.cube), writer.cube.tables
    strays = {action.symbol or action.id for action in store.unmatched_actions}
    stocks = {store.find("--stocks", symbol, *strays) for symbol in settings.stocks or ()}
    first, last = settings.start or ALWAYS[0], settings.end or ALWAYS[1]

    def goes(stock: str | None, action: Action) -> bool:
        label = stock or action.symbol or action.id
        return first <= action.day <= last and (label in stocks or not stocks)

    left = [action for stock, action in store.matched_actions() if not goes(stock, action)]
    if not (count := len(tables.actions) - len(left)):
        raise DataError(f"{writer.root}: it has no such action; see fcapm export STORE actions")
    writer.stage_tables(Tables(tables.names, left, tables.files), plural(count, "action"))
    writer.commit("removal")


def _remove_prices(writer: Writer, settings: RemoveSettings, compute: ComputeSettings) -> None:
    cube = writer.cube
    cube.require_prices()
    symbols = SecurityCube(cube, Tables())  # as the cube has them, whatever the names say
    stocks = [symbols.find("--stocks", symbol) for symbol in settings.stocks or ()]
    rows = np.flatnonzero(np.isin(cube.stocks, stocks or cube.stocks))
    unwanted = Region(rows, days_between(cube, settings.start, settings.end))
    first, last = (cube.days[day] for day in unwanted.days[[0, -1]])
    what = f"{listing(stocks) or 'all stocks'} from {first} to {last}"
    prices, dropped, segments = 0, [], []
    changes: list[tuple[str, int]] = []
    count, read = partial(_count_prices, cube, unwanted), partial(_read_without, cube, unwanted)
    with open_runner(compute, writer) as runner:
        for years in year_groups(cube):
            regions = list(years.regions.values())
            if not any(region.inside(unwanted).any() for region in regions):
                continue
            totals = [total_by_tile(runner, cube, region, count) for region in regions]
            if not any(going.any() for _, (going, _) in totals):
                continue
            dropped += years.segments
            for region, (sums, (going, staying)) in zip(regions, totals, strict=True):
                prices += int(going.sum())
                changes += keyed(region.labels(cube)[1], -sums)
                if staying.any():  # stocks and days with nothing left leave the axes too
                    left = Region(region.rows[staying.any(1)], region.days[staying.any(0)])
                    segments.append(copy_to_segment(writer, runner, left, years.variables, read))
    if not prices:
        raise DataError(f"{writer.root}: it has no price of {what}; fcapm info shows what it has")
    writer.commit(
        f"removal of {prices:,} prices: {what}",
        day_sums=with_changes(writer.manifest.day_sums, changes),
        # So that no repair brings them back.
        logs=writer.write_logs([entry(removed=Span(stocks or None, first, last))]),
        **writer.seal(segments, dropped),
    )


def _read_without(
    cube: Cube, unwanted: Region, variable: str, rows: np.ndarray, days: np.ndarray
) -> np.ndarray:
    values = cube.read(variable, rows, days)
    values[Region(rows, days).inside(unwanted)] = np.nan
    return values


def _count_prices(cube: Cube, unwanted: Region, region: Region) -> Totals:
    """The sums of what goes; and by stock-day the number of prices that go, and that stay."""
    goes, stocks = region.inside(unwanted), region.labels(cube)[0]
    price, sums = cube.read("price", region.rows, region.days), no_sums(goes.shape[1])
    for variable in filter(cube.has, CUBE) if goes.any() else ():
        values = price if variable == "price" else cube.read(variable, region.rows, region.days)
        sums += day_sums(variable, np.where(goes[..., None], values, np.nan), stocks, cube.times)
    prices = (~np.isnan(price)).sum(axis=2, dtype=np.uint16)
    return sums, np.stack([prices * goes, prices * ~goes])


def year_groups(cube: Cube) -> list[YearGroup]:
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
            YearGroup(names, regions, [variable for variable in SEGMENT if variable in stored])
        )
    return groups


def _region_of(cube: Cube, year: str) -> Region:
    present = set(cube.stocks_between(f"{year}-01-01", f"{year}-12-31"))
    return Region(
        np.flatnonzero([stock in present for stock in cube.stocks]),
        np.flatnonzero([day[:4] == year for day in cube.days]),
    )


def total_by_tile(
    runner: Runner, cube: Cube, region: Region, of_tile: Callable[[Region], Totals]
) -> Totals:
    shape = len(region.rows), len(region.days)
    tiles = tiles_of((*shape, len(cube.times)))
    parts = runner.map(of_tile, list(map(region.part, tiles)), "Reading")
    sums, cells = no_sums(shape[1]), np.empty_like(parts[0][1], shape=(len(parts[0][1]), *shape))
    for tile, (its_sums, its_cells) in zip(tiles, parts, strict=True):
        sums[tile.days] += its_sums
        cells[:, tile.stocks, tile.days] = its_cells
    return sums, cells


def copy_to_segment(
    writer: Writer, runner: Runner, region: Region, variables: list[str], read: Reader
) -> Segment:
    """A new segment for a region of one year, with the values that `read` gives."""
    cube, grid = writer.cube, writer.cube.require_prices()
    sessions = [cube.sessions[day] for day in region.days]
    stocks = [cube.stocks[row] for row in region.rows]
    segment = writer.new_segment(grid, stocks, sessions, variables)
    bars = np.searchsorted(cube.times, grid.times(sessions))
    copy = partial(_copy, read, region, bars, variables, segment)
    tiles, label = segment.tiles(), f"Writing {sessions[0].day[:4]}"
    for tile, traded in zip(tiles, runner.map(copy, tiles, label), strict=True):
        writer.note_traded(segment, tile, traded)
    return segment


def _copy(
    read: Reader, region: Region, bars: Integers, variables: list[str], segment: Segment, tile: Tile
) -> Mask:
    """Returns the stock-days that have a price."""
    for variable in variables:
        values = read(variable, region.rows[tile.stocks], region.days[tile.days])
        values = values if variable in DAILY else values[:, :, bars]
        if variable == "price":
            traded = has_any(values)[..., 0]
        segment.write(variable, tile, values)
        # The old segments will be deleted, so the copy must be known to be good.
        if not np.array_equal(segment.read(variable, tile), values, equal_nan=True):
            raise DataError(
                f"{segment.folder}: the copy differs from what was written, so nothing was "
                "committed; check the disk and any ZARR_* variables"
            )
    return traded

"""Filling the holes that a repair has left, from the files that it forgot.

The files are taken as they first came, ingest by ingest, and write only inside their holes. So what
was corrected or removed since stays as it is.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.review import review_again
from fcapm_dask.engine.ingest.spill import SpillFile
from fcapm_dask.engine.ingest.stats import InputFile
from fcapm_dask.engine.ingest.tiles import (
    TileWork,
    WriteCounts,
    keep_changed,
    plan_tiles,
    span_of,
    spills_of,
    variables_of,
)
from fcapm_dask.errors import DataWarning, listing, plural
from fcapm_dask.schedule import Grid
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged, Folder
from fcapm_dask.store.input_log import Hole, InputLog, Refill, Span, key_of, within
from fcapm_dask.store.segments import covered, day_sums, has_any, keyed, no_sums
from fcapm_dask.store.variables import CUBE, DAILY
from fcapm_dask.store.writer import Writer
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.opens import MID, Day, standing_opens


class _Ingest(NamedTuple):
    refill: Refill
    spills: frozenset[tuple[str, int]]  # by key


class _Filled(NamedTuple):
    counts: WriteCounts
    repeated: int  # prices for bars that have one
    differing: int  # those of them that differ, and were not stored


def is_forgotten(file: InputFile, batch: FileBatch, cube: Cube | None) -> bool:
    if cube is None or batch.settings.force or batch.settings.check or not cube.log.forgotten:
        return False
    return key_of(file.record()) in cube.log.forgotten


def refill(files: list[InputFile], batch: FileBatch, writer: Writer) -> tuple[list[InputFile], int]:
    """Commit the files that the store has had before. Returns the others, and a count of prices."""
    log = writer.cube.log
    if batch.settings.force or not log.holes:
        return files, 0
    # Where records are lost, any file that stays within the days of that time may be an old one.
    unrecorded = [hole for hole in log.holes if not hole.variables]
    last_day = max((span.last for hole in unrecorded for span in hole.spans), default="")
    by_ingest, maybe_old, new = defaultdict(list), [], []
    for file in files:
        if is_forgotten(file, batch, writer.cube):
            by_ingest[log.positions[key_of(file.record())]].append(file)
        elif (span := span_of(file)) and span.last <= last_day:
            maybe_old.append(file)
        else:
            new.append(file)
    ingests = []
    if maybe_old:
        removed = log.removals(unrecorded[0].position)
        ingests.append((Refill(-1, [Span()], removed, [], []), maybe_old))
    for _, together in sorted(by_ingest.items()):
        review_again(together, batch)
        ingests.append((log.refill([key_of(file.record()) for file in together]), together))
    if not ingests:
        return new, 0
    try:
        prices = _commit(ingests, maybe_old, unrecorded, batch, writer)
    except Damaged as damage:  # which must not keep the new files out
        if not new:
            raise
        warnings.warn(f"old files were not read in again: {damage}", DataWarning, stacklevel=4)
        return new, 0
    _warn_of_differences(log, writer.cube)
    return new, prices


def _commit(
    ingests: Sequence[tuple[Refill, list[InputFile]]],
    maybe_old: list[InputFile],
    unrecorded: Sequence[Hole],
    batch: FileBatch,
    writer: Writer,
) -> int:
    runner, grid, cube = batch.runner, batch.exchange.grid, writer.cube
    files = [file for _, together in ingests for file in together]
    layers, spills = [], []
    for where, together in ingests:
        its_spills = [_within_holes(spill, where) for spill in spills_of(together, runner)]
        layers.append(_Ingest(where, frozenset(spill.key for spill in its_spills)))
        spills += its_spills
    variables = [*variables_of(files), *filter(cube.has, CUBE)]
    works = plan_tiles(writer, batch.exchange, spills, variables)
    mids = batch.settings.price == "mid"
    task = partial(_fill_tile, runner.scratch, cube, grid, mids, layers)
    tiles = runner.map(task, works, "Filling holes")
    if maybe_old and (differing := sum(tile.differing for tile in tiles)):
        warnings.warn(
            f"{listing([file.source.name for file in maybe_old], 3)}: {plural(differing, 'price')} "
            "did not replace the stored ones, since the store has lost its record of which came "
            "last; if a file is a new correction, ingest it with --force",
            DataWarning,
            stacklevel=5,
        )
    segments, sums = keep_changed(writer, works, [tile.counts for tile in tiles])
    names = {key_of(file.record()): file.source.name for file in files}
    old_files_are_back = maybe_old and any(tile.repeated for tile in tiles)
    writer.commit_ingest(
        grid,
        segments,
        [file.record() for file in maybe_old],
        0,
        sums,
        list(map(span_of, maybe_old)),
        {key: name for key, name in names.items() if key in cube.log.forgotten},
        [hole.id for hole in unrecorded if old_files_are_back],
    )
    return sum(tile.counts.prices for tile in tiles)


def _open_to(where: Refill, stocks: Sequence[str], days: Sequence[str]) -> Mask:
    return within(where.holes, stocks, days) & ~within(where.removed, stocks, days)


def _within_holes(spill: SpillFile, where: Refill) -> SpillFile:
    """So that no stock or day which was removed comes back to the cube's axes."""
    years = {}
    for year, (symbols, days) in spill.years.items():
        if (wanted := _open_to(where, symbols, list(map(day_text, days)))).any():
            years[year] = (
                tuple(symbols[row] for row in np.flatnonzero(wanted.any(axis=1))),
                tuple(days[column] for column in np.flatnonzero(wanted.any(axis=0))),
            )
    return replace(spill, years=years)


def _fill_tile(
    scratch: Folder,
    cube: Cube,
    grid: Grid,
    mids: bool,
    ingests: Sequence[_Ingest],
    work: TileWork,
) -> _Filled:
    stored = {v: cube.read_at(v, work.stocks, work.days, work.times) for v in work.variables}
    read, replaces = _read_in_order(scratch, grid, mids, ingests, work, stored["price"])
    seen, is_empty = ~np.isnan(read["price"]), np.isnan(stored["price"])
    taken, agrees = seen & (is_empty | replaces), read["price"] == stored["price"]
    # A bar that has kept its price may have lost its volume or spread.
    new = {
        variable: np.where(taken | (agrees & np.isnan(before)), read[variable], before)
        for variable, before in stored.items()
        if variable not in DAILY
    }
    if "open" in stored:
        new |= _opens_after(stored, read, covered("open", seen & replaces), grid, work)
    changed = np.zeros(seen.shape, bool)
    for variable, values in new.items():
        changed |= ~np.isclose(values, stored[variable], 0, 0, equal_nan=True)
    changed &= ~np.isnan(new["price"])
    sums = no_sums(len(work.days))
    for variable, values in new.items():
        work.segment.write(
            variable, work.tile, np.where(covered(variable, changed), values, np.nan)
        )
        sums += day_sums(variable, values, work.stocks, work.times)
        sums -= day_sums(variable, stored[variable], work.stocks, work.times)
    changes, traded = keyed(work.days, sums), np.asarray(changed.any(axis=2))
    counts = WriteCounts(int(changed.sum()), 0, bool(traded.any()), day_sums=changes, traded=traded)
    return _Filled(counts, int((seen & ~is_empty).sum()), int((seen & ~taken & ~agrees).sum()))


def _opens_after(
    stored: dict[str, Floats], read: dict[str, Floats], is_newest: Mask, grid: Grid, work: TileWork
) -> dict[str, Floats]:
    """As if the files had come in their first order. A lost open may have left its rank."""
    firsts = np.searchsorted(work.times, [grid.ends(s.hours)[0] for s in work.sessions])
    ranks = np.where(np.isnan(stored["open"]), np.nan, stored["open_rank"])
    kept = Day.of(stored["price"], firsts, stored["open"], ranks)
    back = Day.of(read["price"], firsts, read["open"], read["open_rank"])
    on_top = standing_opens(kept, back, back.ranks >= MID)
    below = standing_opens(back, kept, np.where(np.isnan(ranks), back.ranks, ranks) >= MID)
    return {
        name: np.where(np.isnan(back.ranks), stored[name], values)
        for name, values in zip(DAILY, np.where(is_newest, on_top, below), strict=True)
    }


def _read_in_order(
    scratch: Folder,
    grid: Grid,
    mids: bool,
    ingests: Sequence[_Ingest],
    work: TileWork,
    stored_price: Floats,
) -> tuple[dict[str, Floats], Mask]:
    """What the ingests give, one laid over the other, and where that replaces a stored price."""
    shape = stored_price.shape
    read = {v: np.full((*shape[:2], 1) if v in DAILY else shape, np.nan) for v in work.variables}
    replaces, traded = np.zeros(stored_price.shape, bool), has_any(stored_price)
    axes = work.stocks, work.days
    for where, keys in ingests:
        if not (spills := [spill for spill in work.spills if spill.key in keys]):
            continue
        merged = work.merge(scratch, spills, grid)
        price, has_trades = merged.prices(mids), has_any(merged.values("price"))
        seen = ~np.isnan(price) & _open_to(where, *axes)[..., None]
        if not mids:  # quotes do not replace the trades of an earlier ingest
            seen &= has_trades | ~traded
            traded = traded | has_trades
        if "open" in read:
            read |= merged.opens_over(read.__getitem__, np.where(seen, price, np.nan), mids)
        for variable in read.keys() - DAILY:
            values = price if variable == "price" else merged.values(variable)
            np.copyto(read[variable], values, where=seen)
        is_newest = within(where.older, *axes) & ~within(where.newer, *axes)
        np.copyto(replaces, is_newest[..., None], where=seen)
    return read, replaces


def _warn_of_differences(before: InputLog, cube: Cube) -> None:
    """For the days whose last hole has just been closed."""
    still_open = {day for hole in cube.log.holes for day in hole.day_sums}
    original = {day: total for hole in before.holes[::-1] for day, total in hole.day_sums.items()}
    sums = cube.manifest.day_sums
    if days := sorted({k[:10] for k in original.keys() - still_open if sums.get(k) != original[k]}):
        warnings.warn(
            f"the values of {listing(days, 3)} are not what they were before the damage; check "
            "that the files were read with the same flags, and repeat any fcapm remove",
            DataWarning,
            stacklevel=5,
        )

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
from fcapm_dask.engine.ingest import tiles
from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.review import review_again
from fcapm_dask.engine.ingest.spill import SpillFile
from fcapm_dask.engine.ingest.stats import InputFile
from fcapm_dask.engine.ingest.tiles import BarMerger, Block, TileWork, WriteCounts
from fcapm_dask.errors import DataWarning, listing, plural
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged
from fcapm_dask.store.input_log import Hole, InputLog, Refill, Span, key_of, within
from fcapm_dask.store.segments import covered, day_sums, has_any, keyed, no_sums
from fcapm_dask.store.variables import CUBE, DAILY
from fcapm_dask.store.writer import Writer
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.opens import MID, DayPrices, standing_opens


class _Ingest(NamedTuple):
    refill: Refill
    spills: frozenset[tuple[str, int]]  # by key


class _Filled(NamedTuple):
    counts: WriteCounts
    repeated: int  # prices for bars that have one
    differing: int  # those of them that differ, and were not stored


def is_forgotten(file: InputFile, batch: FileBatch) -> bool:
    if batch.cube is None or batch.settings.force or batch.settings.check:
        return False
    return bool(forgotten := batch.cube.log.forgotten) and key_of(file.record()) in forgotten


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
        if is_forgotten(file, batch):
            by_ingest[log.positions[key_of(file.record())]].append(file)
        elif (span := file.span()) and span.last <= last_day:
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
        inside = [_within_holes(spill, where) for spill in tiles.spills_of(together, runner)]
        layers.append(_Ingest(where, frozenset(spill.key for spill in inside)))
        spills += inside
    variables = [*tiles.variables_of(files), *filter(cube.has, CUBE)]
    works = tiles.plan_tiles(writer, batch, spills, variables)
    filled = runner.map(partial(_fill_tile, cube, layers), works, "Filling holes")
    if maybe_old and (differing := sum(tile.differing for tile in filled)):
        warnings.warn(
            f"{listing([file.source.name for file in maybe_old], 3)}: {plural(differing, 'price')} "
            "did not replace the stored ones, since the store has lost its record of which came "
            "last; if a file is a new correction, ingest it with --force",
            DataWarning,
            stacklevel=5,
        )
    segments, sums = tiles.keep_changed(writer, works, [tile.counts for tile in filled])
    names = {key_of(file.record()): file.source.name for file in files}
    old_files_are_back = maybe_old and any(tile.repeated for tile in filled)
    writer.commit_ingest(
        grid,
        segments,
        [file.record() for file in maybe_old],
        0,
        sums,
        [file.span() for file in maybe_old],
        {key: name for key, name in names.items() if key in cube.log.forgotten},
        [hole.id for hole in unrecorded if old_files_are_back],
    )
    return sum(tile.counts.prices for tile in filled)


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


def _fill_tile(cube: Cube, ingests: Sequence[_Ingest], work: TileWork) -> _Filled:
    block, days = work.block, work.block.days
    stored = {v: cube.read_at(v, block.stocks, days, block.times) for v in work.variables}
    read, replaces = _read_in_order(ingests, block, stored)
    seen, is_empty = ~np.isnan(read["price"]), np.isnan(stored["price"])
    taken, agrees = seen & (is_empty | replaces), read["price"] == stored["price"]
    # A bar that has kept its price may have lost its volume or spread.
    new = {
        variable: np.where(taken | (agrees & np.isnan(before)), read[variable], before)
        for variable, before in stored.items()
        if variable not in DAILY
    }
    if "open" in stored:
        new |= _opens_after(stored, read, covered("open", seen & replaces), block)
    changed = np.zeros(seen.shape, bool)
    for variable, values in new.items():
        changed |= ~np.isclose(values, stored[variable], 0, 0, equal_nan=True)
    changed &= ~np.isnan(new["price"])
    sums = no_sums(len(days))
    for variable, values in new.items():
        to_write = np.where(covered(variable, changed), values, np.nan)
        work.segment.write(variable, work.tile, to_write)
        sums += day_sums(variable, values, block.stocks, block.times)
        sums -= day_sums(variable, stored[variable], block.stocks, block.times)
    changes, traded = keyed(days, sums), np.asarray(changed.any(axis=2))
    counts = WriteCounts(int(changed.sum()), 0, bool(traded.any()), day_sums=changes, traded=traded)
    return _Filled(counts, int((seen & ~is_empty).sum()), int((seen & ~taken & ~agrees).sum()))


def _opens_after(
    stored: dict[str, Floats], read: dict[str, Floats], is_newest: Mask, block: Block
) -> dict[str, Floats]:
    """As if the files had come in their first order. A lost open may have left its rank."""
    firsts = np.searchsorted(block.times, [block.grid.ends(s.hours)[0] for s in block.sessions])
    ranks = np.where(np.isnan(stored["open"]), np.nan, stored["open_rank"])
    present = DayPrices.of(stored["price"], firsts, stored["open"], ranks)
    back = DayPrices.of(read["price"], firsts, read["open"], read["open_rank"])
    on_top = standing_opens(present, back, back.ranks >= MID)
    below = standing_opens(back, present, np.where(np.isnan(ranks), back.ranks, ranks) >= MID)
    return {
        name: np.where(np.isnan(back.ranks), stored[name], values)
        for name, values in zip(DAILY, np.where(is_newest, on_top, below), strict=True)
    }


def _read_in_order(
    ingests: Sequence[_Ingest], block: Block, stored: dict[str, Floats]
) -> tuple[dict[str, Floats], Mask]:
    """What the ingests give, one laid over the other, and where that replaces a stored price."""
    read = {variable: np.full(values.shape, np.nan) for variable, values in stored.items()}
    replaces, traded = np.zeros(stored["price"].shape, bool), has_any(stored["price"])
    axes = block.stocks, block.days
    for where, keys in ingests:
        if not (spills := [spill for spill in block.spills if spill.key in keys]):
            continue
        merged = BarMerger(block, spills)
        price, has_trades = merged.prices(), has_any(merged.values("price"))
        seen = ~np.isnan(price) & _open_to(where, *axes)[..., None]
        if not block.mids_first:  # quotes do not replace the trades of an earlier ingest
            seen &= has_trades | ~traded
            traded = traded | has_trades
        if "open" in read:
            read |= merged.opens_over(read.__getitem__, np.where(seen, price, np.nan))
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

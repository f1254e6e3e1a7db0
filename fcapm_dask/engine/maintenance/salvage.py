"""Rewriting the years that have a damaged chunk, with all that can be proved to belong there.

The proof is the manifest's sum of each day. If the sound values and an earlier state's values for
the lost bars add up to it, then those are the values that were lost.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.engine.maintenance.rewrite import (
    Region,
    copy_to_segment,
    total_by_tile,
    year_groups,
)
from fcapm_dask.engine.maintenance.verify import EarlierStates
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.store.input_log import InputLog, Span, spans_of, within
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.segments import Segment, Sums, day_sums, keyed, no_sums, sum_keys
from fcapm_dask.store.soundness import LOST, SurvivingCube, surviving_log
from fcapm_dask.store.variables import CUBE
from fcapm_dask.store.writer import Writer


@dataclass(frozen=True)
class Donor:
    """An earlier state's cube, less what has been removed since."""

    cube: SurvivingCube
    removed: Sequence[Span]

    def read(
        self, variable: str, stocks: Sequence[str], days: Sequence[str], times: Sequence[int]
    ) -> np.ndarray:
        values = self.cube.read_at(variable, stocks, days, times)
        return np.where(within(self.removed, stocks, days)[..., None], np.nan, values)


class Tally(NamedTuple):
    sums: Sums  # of the values that can be read
    lost: Mask  # (variables, stocks, days)

    @property
    def is_whole(self) -> Mask:
        """(days,)"""
        return np.asarray(~self.lost.any(axis=(0, 1)))


@dataclass
class Salvage:
    segments: list[Segment] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)  # the segments that they replace
    recovered: dict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))  # by state
    holes: dict[str, list[Span]] = field(default_factory=lambda: defaultdict(list))  # by variable
    day_sums: dict[str, int] = field(default_factory=dict)  # what is left on the holes' days


def salvage(
    writer: Writer, runner: Runner, earlier: EarlierStates, damaged: Mapping[str, Collection[str]]
) -> Salvage:
    """`damaged` has the days of the damaged chunks, by segment."""
    cube, outcome = writer.cube, Salvage()
    assert isinstance(cube, SurvivingCube)
    for years in year_groups(cube):
        names = damaged.keys() & set(years.segments)
        if not names:
            continue
        outcome.dropped += years.segments
        days = {day for name in names for day in damaged[name]}
        for year in years.regions.values():
            hit = Region(year.rows, np.array([d for d in year.days if cube.days[d] in days], int))
            donors = _recover(cube, hit, runner, earlier, names, outcome) if len(hit.days) else {}
            read = partial(_read_mended, cube, donors)
            outcome.segments.append(copy_to_segment(writer, runner, year, years.variables, read))
    return outcome


def _recover(
    cube: SurvivingCube,
    region: Region,
    runner: Runner,
    earlier: EarlierStates,
    damaged: Collection[str],
    outcome: Salvage,
) -> dict[int, Donor]:
    """The donor for each day that has one, by the day's position. The outcome notes the rest."""
    (stocks, days), manifest = region.labels(cube), cube.manifest
    sound = tally(cube, region, runner)
    lost, recorded = np.asarray(sound.lost.any(axis=0)), _recorded_sums(manifest, days)
    in_format_1 = np.array([bool(format_1_ingests(manifest, day)) for day in days])
    # Where the sound values make up the sum, the lost bars were empty.
    unproven = ~sound.is_whole & (in_format_1 | (sound.sums != recorded).any(axis=1))
    donors, spans = dict[int, Donor](), spans_of(lost, stocks, days)
    for donor in _donors(earlier, damaged, spans, cube.log) if unproven.any() else ():
        mended = tally(cube, region, runner, donor)
        expected, is_known = recorded, ~in_format_1
        if in_format_1.any():
            unrecorded, comparable = _format_1_sums(donor.cube, manifest, days, runner)
            expected, is_known = recorded + unrecorded * in_format_1[:, None], is_known | comparable
        proven = unproven & is_known & mended.is_whole & (mended.sums == expected).all(axis=1)
        donors |= dict.fromkeys(region.days[proven].tolist(), donor)
        outcome.recovered[donor.cube.manifest.number] += spans_of(lost & proven, stocks, days)
        if not (unproven := unproven & ~proven).any():
            break
    lost_price = sound.lost[0]
    for variable, of_variable in zip(CUBE, sound.lost, strict=True):
        alone = of_variable if variable == "price" else of_variable & ~lost_price
        outcome.holes[variable] += spans_of(alone & unproven, stocks, days)
    outcome.day_sums |= keyed(list(compress(days, unproven)), sound.sums[unproven])
    return donors


def _donors(
    earlier: EarlierStates, damaged: Collection[str], spans: Sequence[Span], log: InputLog
) -> Iterator[Donor]:
    """Newest first, and only one of those states that have the same segments there."""
    tried = set()
    for state in earlier.states:
        if set(damaged) <= set(state.segments):
            continue
        cube = earlier.cube(state)
        there = tuple(
            name
            for name, index in cube.indexes.items()
            if any(map(Span(index.stocks, index.days[0], index.days[-1]).overlaps, spans))
        )
        if there and there not in tried:
            tried.add(there)
            yield Donor(cube, log.removals()[len(InputLog(surviving_log(cube)).removals()) :])


def _recorded_sums(manifest: Manifest, days: Sequence[str]) -> Sums:
    sums = [int(manifest.day_sums.get(key, "0"), 16) for key in sum_keys(days)]
    return np.array(sums, np.uint64).reshape(-1, 2)


def format_1_ingests(manifest: Manifest, day: str) -> list[str]:
    """What these stored is in no sum."""
    return [i["id"] for i in manifest.ingests if i["first"] <= day <= i["last"]]


def _format_1_sums(
    cube: SurvivingCube, now: Manifest, days: Sequence[str], runner: Runner
) -> tuple[Sums, Mask]:
    """What each day's recorded sum leaves out, and where that is known to be the same now."""
    sums, is_whole = sums_on(cube, days, runner)
    alike = [format_1_ingests(cube.manifest, day) == format_1_ingests(now, day) for day in days]
    return sums - _recorded_sums(cube.manifest, days), is_whole & np.array(alike)


def sums_on(cube: SurvivingCube, days: Sequence[str], runner: Runner) -> tuple[Sums, Mask]:
    """Of all stocks on these sorted days, and on which of them every value could be read."""
    sums, is_whole = no_sums(len(days)), np.ones(len(days), bool)
    if (present := np.isin(days, cube.days)).any():
        region = Region(np.arange(len(cube.stocks)), np.flatnonzero(np.isin(cube.days, days)))
        total = tally(cube, region, runner)
        sums[present], is_whole[present] = total.sums, total.is_whole
    return sums, is_whole


def tally(cube: SurvivingCube, region: Region, runner: Runner, donor: Donor | None = None) -> Tally:
    donors = dict.fromkeys(region.days.tolist(), donor) if donor else {}
    return Tally(*total_by_tile(runner, cube, region, partial(_tally_tile, cube, donors)))


def _tally_tile(cube: SurvivingCube, donors: Mapping[int, Donor], region: Region) -> Tally:
    stocks, shape = region.labels(cube)[0], (len(region.rows), len(region.days))
    total = Tally(no_sums(shape[1]), np.zeros((len(CUBE), *shape), bool))
    for slot, variable in enumerate(CUBE):
        if cube.has(variable):
            values = _read_with(cube, donors, variable, region)
            total.lost[slot] = (values == LOST).any(axis=2)
            values[values == LOST] = np.nan
            total.sums[:] += day_sums(variable, values, stocks, cube.times)
    return total


def _read_with(
    cube: SurvivingCube, donors: Mapping[int, Donor], variable: str, region: Region
) -> np.ndarray:
    """The cube's values, and for the lost ones those of each day's donor."""
    values, (stocks, days) = cube.read(variable, region.rows, region.days), region.labels(cube)
    lost, of_day = values == LOST, [donors.get(day) for day in region.days.tolist()]
    for donor in {id(donor): donor for donor in of_day if donor}.values():
        wanted = lost & np.array([other is donor for other in of_day])[:, None]
        if wanted.any():
            np.copyto(values, donor.read(variable, stocks, days, cube.times), where=wanted)
    return values


def _read_mended(
    cube: SurvivingCube, donors: Mapping[int, Donor], variable: str, rows: Integers, days: Integers
) -> np.ndarray:
    values = _read_with(cube, donors, variable, Region(rows, days))
    return np.where(values == LOST, np.nan, values)

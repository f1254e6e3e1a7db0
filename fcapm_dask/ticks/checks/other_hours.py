"""Noticing prices that begin, pause or end at other times than the calendar has."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from statistics import median_high, median_low

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.schedule import Grid, Spans, clock
from fcapm_dask.ticks.checks.shifted_clock import QuarterHours
from fcapm_dask.ticks.checks.stock_days import DayTotals, Problem, dates
from fcapm_dask.ticks.stamps.clock import QUARTER, SECOND
from fcapm_dask.ticks.timetable import Timetable

_HALF_HOUR = 1800
_LEAST_GAP = 900  # seconds; a closing call takes less
_LONGEST_OVERRUN = 8  # quarters of an hour; extended hours take more


def overruns(busy: QuarterHours, timetable: Timetable, step: int) -> Integers:
    """Where trading goes on across a session's edge as busily as within it, and then stops.

    A row has the day, the edge and the time of the stop, in seconds from midnight.
    """
    unit = max(-(-step // QUARTER), 1)  # quarters, of which each has a row
    if timetable.unbroken or unit > 2:
        return np.zeros((0, 3), int)
    spans = np.unique(timetable.span_of(busy.stamps, "start"))
    spans = spans[spans < len(timetable.start) - 1]
    opens, closes = timetable.start[spans] // QUARTER, -(-timetable.end[spans] // QUARTER)
    roots, sums = (np.r_[0, weights.cumsum()] for weights in (np.sqrt(busy.weights), busy.weights))

    def between(totals: Floats, first: Integers, stop: Integers) -> Floats:
        return totals[busy.quarters.searchsorted(stop)] - totals[busy.quarters.searchsorted(first)]

    usual = (between(roots, opens, closes) * unit / (closes - opens)) ** 2
    midnights, rows = timetable.midnight[spans] // SECOND, []
    places = np.arange(_LONGEST_OVERRUN // unit + 1)
    next_opens, last_closes = timetable.start[spans + 1], timetable.end[spans - 1]
    breaks = np.where(timetable.before_break[spans], next_opens // QUARTER - closes, 99)
    after_breaks = np.where(timetable.first_bar[spans] > 0, opens - last_closes // QUARTER, 99)
    for edges, way, room in ((opens, -unit, after_breaks), (closes, unit, breaks)):
        starts = edges[:, None] + way * places + min(way, 0)
        beyond = between(sums, starts, starts + unit) / np.where(usual, usual, np.inf)[:, None]
        beyond[(places + 1) * unit > room[:, None]] = 0
        length = np.argmin(beyond >= 0.35, axis=1)
        # The first may be an auction's, so the others must show it.
        others = (beyond * (places < length[:, None]))[:, 1:].sum(axis=1)
        stops = beyond[np.arange(len(spans)), length] < 0.1
        hit = (length > 1) & (others >= 0.7 * (length - 1)) & stops
        hit &= (way > 0) | ((length + 1) * unit <= room)  # a break that is filled counts once
        times = (at * (QUARTER // SECOND) - midnights for at in (edges, edges + way * length))
        rows.append(np.stack([timetable.day[spans], *times], axis=1)[hit])
    return np.concatenate(rows)


def busy_outside(by_file: Sequence[Integers | None], totals: DayTotals) -> Iterator[Problem]:
    """From each file's `overruns`. A day counts if half of the files that have it agree."""
    rows = [
        np.insert(part, 0, file, axis=1) for file, part in enumerate(by_file) if part is not None
    ]
    if not sum(map(len, rows)):
        return
    names = dict.fromkeys(("file", "day", "edge", "stop"), pl.Int32)
    busy = pl.DataFrame(np.concatenate(rows), names, orient="row")
    files = totals.on(busy["day"].unique().to_list()).group_by("day").agg(files=pl.len())
    busy = busy.join(files, "day").filter(2 * pl.len().over("day", "edge") >= pl.col("files"))
    for (edge,), group in busy.sort("edge").group_by("edge", maintain_order=True):
        if _is_lasting(when := group["day"].unique().sort().to_list(), totals.days):
            start, end = sorted((edge, median_low(group["stop"])))
            yield Problem(
                group["file"].unique().sort().to_list(),
                f"its rows from {clock(start)} to about {clock(end)} on {dates(when)} are as busy "
                "as the session's, but were dropped; if the exchange kept other hours, give them "
                "with --calendar",
            )


def empty_hours(totals: DayTotals, timetable: Timetable) -> Iterator[Problem]:
    """Times without a bar of any stock, on days that are otherwise full."""
    numbers, stocks = totals.days, totals.by_day["stocks"].to_numpy()
    filled, most, begins, stops = (
        totals.by_day[name].to_list() for name in ("half_hours", "bars", "first", "last")
    )
    grid, seconds = timetable.grid, timetable.grid.bar_seconds
    by_hours, by_place = defaultdict(list), defaultdict(list)
    for index, day in enumerate(numbers.tolist()):
        bits, session = filled[index], timetable.session_on(day)
        midnight = (session.utc[0][0] - session.hours[0][0]) * SECOND
        edges = (-((midnight - stamp) // SECOND) for stamp in (begins[index], stops[index]))
        for place, *times in _sure_gaps(bits, most[index], session.hours, grid, *edges):
            by_place[place].append((day, *times))
        if most[index] * seconds < 0.8 * _HALF_HOUR * bits.bit_count() or bits.bit_count() < 3:
            continue  # a thin day has gaps by chance
        for start, end, length, inner in _gaps(bits, session.hours, grid):
            if length < 2:
                continue
            # A download starts and stops where it likes, and an outage takes an hour or so.
            edge_day = 0 if start == session.hours[0][0] else len(numbers) - 1
            alone = (inner or index != edge_day) and length >= 4 and stocks[index] > 1
            alone = alone or (inner and len(numbers) <= 2 < stocks.sum())
            by_hours[start, end].append((day, alone))

    def problem(start: int, end: int, when: Sequence[int]) -> Problem:
        return Problem(
            totals.files_on(when),
            f"no stock has a price from {clock(start)} to {clock(end)} on {dates(when)}; if the "
            "exchange kept other hours, give them with --calendar, and otherwise check --tz and "
            "that the download is whole",
        )

    told = set()
    for alike in by_place.values():
        when, starts, ends = map(list, zip(*alike, strict=True))
        if _is_lasting(when, numbers):
            told.update(when)
            yield problem(median_high(starts), median_low(ends), when)
    for (start, end), gaps in by_hours.items():
        many = len(gaps) >= max(3, len(numbers) / 50) or any(alone for _, alone in gaps)
        if many and not told.issuperset(when := [day for day, _ in gaps]):
            yield problem(start, end, when)


def _is_lasting(when: Sequence[int], days: Integers) -> bool:
    """On five of seven days in a row, or on most of a few."""
    places = np.searchsorted(days, when)
    return len(places) >= max(3, 0.75 * len(days)) or bool((places[4:] - places[:-4] < 7).any())


def _sure_gaps(
    bits: int, bars: int, hours: Spans, grid: Grid, first: int, last: int
) -> Iterator[tuple[Hashable, int, int]]:
    """Those that so many `bars` leave by no chance: which gap it is, its start and its end."""
    ends = _ends(hours, grid)
    if (len(ends) - bars) * grid.bar_seconds < _LEAST_GAP or bars < 0.4 * len(ends):
        return
    begin, stop = (min(bisect_left(ends, time), len(ends) - 1) for time in (first, last))
    gaps: dict[Hashable, tuple[int, int]] = {
        (start, end): (start, end) for start, end, _, inner in _gaps(bits, hours, grid) if inner
    }
    gaps["from", hours[0][0]] = hours[0][0], ends[begin - 1] if begin else hours[0][0]
    gaps["until", ends[-1]] = ends[stop], ends[-1]
    empty = {key: bisect_right(ends, b) - bisect_right(ends, a) for key, (a, b) in gaps.items()}
    lacking = 1 - bars / max(len(ends) - sum(empty.values()), bars)
    for key, count in empty.items():
        if count * grid.bar_seconds >= _LEAST_GAP and lacking < 0.5 and lacking**count < 0.01:
            yield key, *gaps[key]


@lru_cache(maxsize=16)
def _ends(hours: Spans, grid: Grid) -> list[int]:
    return grid.ends(hours)


@lru_cache(maxsize=256)  # most days are alike
def _gaps(bits: int, hours: Spans, grid: Grid) -> list[tuple[int, int, int, bool]]:
    """The start, the end, the half hours, and whether prices surround it."""
    ends, seconds, gaps = np.array(grid.ends(hours)), grid.bar_seconds, []
    halves = np.arange(len(ends)) * seconds // _HALF_HOUR
    empty = np.array([not bits >> half & 1 for half in halves.tolist()])
    edges = np.flatnonzero(np.diff(np.r_[False, empty, False])).reshape(-1, 2)
    for first, stop in edges.tolist():
        if (length := (stop - first) * seconds // _HALF_HOUR) >= 1:
            start = int(ends[first - 1]) if first else hours[0][0]
            gaps.append((start, int(ends[stop - 1]), length, first > 0 and stop < len(ends)))
    return gaps

"""Noticing days whose busy hours lie beside the session, and the zones that would correct them.

Only rows that show both the open and the close single out a zone. Part of a day fits several.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import Message, listing
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.stamps.clock import (
    DAY,
    HALF_HOUR,
    HOUR,
    MINUTE,
    QUARTER,
    SECOND,
    Clock,
    Stamps,
    to_utc,
)
from fcapm_dask.ticks.timetable import Timetable

SHIFTED_CLOCK = "shifted clock"  # the code of a warning
_HALVES = 48  # half hours in a day
_SHIFTS = np.array(sorted(range(-24, 24), key=abs))  # in half hours
_STEP = 2  # between the weights on either side of a session's edge; fourfold in volume
_USUAL_ZONES = (
    *("America/New_York", "America/Chicago", "America/Los_Angeles", "Europe/London"),
    *("Europe/Berlin", "Europe/Athens", "Europe/Moscow", "Asia/Kolkata", "Asia/Shanghai"),
    *("Asia/Tokyo", "Australia/Sydney"),
)
_NEARLY = 0.05  # of a day's weight


@dataclass(frozen=True)
class QuarterHours:
    """The rows, or the volume, in each quarter of an hour since 1970 that has any."""

    quarters: Integers
    weights: Floats

    @classmethod
    def of(cls, stamps: Stamps, volume: Floats | None = None) -> "QuarterHours":
        # A row without volume still shows that its hour is in the file.
        weights = None if volume is None else np.fmax(volume, 0) + 1e-6
        return cls._summed(stamps // QUARTER, weights)

    @classmethod
    def _summed(cls, quarters: Integers, weights: Floats | None) -> "QuarterHours":
        first = quarters.min() if len(quarters) else 0
        sums = np.bincount(quarters - first, weights)
        return cls(np.flatnonzero(sums) + first, sums[sums > 0].astype(float))

    def __add__(self, other: "QuarterHours") -> "QuarterHours":
        quarters = np.r_[self.quarters, other.quarters]
        return self._summed(quarters, np.r_[self.weights, other.weights])

    @property
    def stamps(self) -> Stamps:
        return self.quarters * QUARTER


@dataclass(frozen=True)
class ClockShift:
    message: str
    sure: bool  # enough to stop for
    beyond_doubt: bool = True  # the rows cannot be part of a day with its extended hours


@dataclass(frozen=True)
class _DayProfiles:
    """A row for each day, and a column for each half hour from its open, round the clock."""

    days: Integers
    opens: Stamps
    weights: Floats
    hours: Floats  # 1 within the session; a half for the closing auction's

    def fits(self) -> tuple[Floats, Mask]:
        """For each shift: the share of a day's weight in the session, and whether it fills it."""
        share, filled = np.zeros((2, len(self.days), _HALVES))
        columns = (np.arange(_HALVES)[:, None] - _SHIFTS) % _HALVES
        shapes = self.hours @ (1.1 ** np.arange(_HALVES))
        for shape in np.unique(shapes):
            rows = shapes == shape
            moved = self.hours[rows.argmax()][columns]
            share[rows] = self.weights[rows] @ moved
            filled[rows] = (self.weights[rows] > 0) @ np.floor(moved) / np.floor(moved[:, 0]).sum()
        return share / self.weights.sum(axis=1, keepdims=True), filled >= 0.6

    def earlier(self, shifts: Integers) -> "_DayProfiles":
        """With each day's rows so many half hours earlier."""
        columns = (np.arange(_HALVES) + shifts[:, None]) % _HALVES
        return replace(self, weights=np.take_along_axis(self.weights, columns, axis=1))

    def where(self, days: Mask | list[int]) -> "_DayProfiles":
        return _DayProfiles(self.days[days], self.opens[days], self.weights[days], self.hours[days])

    def pooled(self) -> tuple["_DayProfiles", Integers]:
        """The days that open at one time in UTC, each group under its first; each day's group."""
        _, firsts, group = np.unique(self.opens % DAY, return_index=True, return_inverse=True)
        weights = np.zeros((len(firsts), _HALVES))
        np.add.at(weights, group, self.weights)
        return replace(self.where(firsts.tolist()), weights=weights), group

    def share(self) -> float:
        """Of all days' weight, in the session."""
        return float((self.weights * self.hours).sum() / self.weights.sum())

    def quiet_outside(self) -> Mask:
        """Days with rows on both sides of an edge, whose trading falls off there."""
        inside = self.weights * (self.hours == 1)
        count, outside = np.count_nonzero(inside, axis=1), (self.weights * (self.hours == 0)).max(1)
        return (count > 1) & (outside > 0) & (inside.sum(axis=1) >= _STEP * outside * count)

    def show_both_edges(self) -> bool:
        """Whether trading sets in at the open and ends at the close, over all days together."""
        close = _HALVES - 1 - np.argmax(self.hours[:, ::-1] == 1, axis=1)
        columns = np.stack([0 * close, close, 0 * close - 1, (close + 2) % _HALVES], axis=1)
        first, last, before, after = np.take_along_axis(self.weights, columns, axis=1).sum(axis=0)
        busy = 4 * min(first, last) >= self.weights.sum(axis=0).max()
        return bool(busy and first >= _STEP * before and last >= _STEP * after)

    def are_stretches(self) -> Mask:
        """Days whose rows fill two hours or more without a gap, and no other time."""
        active = self.weights > 0
        starts = active & ~np.roll(active, 1, axis=1)
        return (active.sum(axis=1) >= 4) & (starts.sum(axis=1) == 1)


class _OffDays(NamedTuple):
    days: Mask
    dates: Integers  # to be named; of a thin stock, only the first of each season
    half_hours: float  # the least by which they are late
    share: float  # of their weight that a shift can bring into the session
    short: bool  # they hold only a few hours


def judge_clock(busy: QuarterHours, timetable: Timetable, clock: Clock) -> ClockShift | None:
    if (profiles := _day_profiles(busy, timetable)) is None:
        return None
    if _has_twelve_hours(profiles, timetable) and clock.naive:
        cause = "its afternoons are empty and its nights busy, as on a 12-hour clock"
        return ClockShift(f"{cause} without AM and PM; export the times with 24 hours", True)
    if (off := _off_days(profiles)) is None:
        return None
    used = clock.zone if clock.naive else "UTC"
    zones, singled_out = _fitting_zones(profiles, off, used, timetable.grid.timezone)
    flags = " or ".join(map(_flag, zones))
    if not (clock.naive or (clock.unix and zones)):
        remedy = "check --calendar, and the zone that its stamps state"
    elif not zones:
        remedy = "check --calendar, or ingest those days apart with their own --tz"
    elif singled_out:
        remedy = f"{flags} makes them fit, unless it is another exchange's and needs --calendar"
    else:
        as_read = "" if clock.user_zone else f" ({_flag(used)} if these are extended hours)"
        remedy = f"{flags} would fit, but the rows do not show which zone is right, so give the "
        remedy += f"one that its stamps are in{as_read}, or check --calendar"
    if clock.unix and zones and not clock.naive:
        remedy = f"if its Unix times count a local clock, {remedy}"
    dates = [day_text(day) for day in off.dates]
    when = listing(dates) if len(dates) <= 3 else f"{len(dates):,} days, {dates[0]} to {dates[-1]}"
    side = "later" if off.half_hours > 0 else "earlier"
    hours = f"{'at least ' if zones and not singled_out else ''}{abs(off.half_hours) / 2:g} h"
    cause = f"its busy hours lie {hours} {side} than the session on {when}"
    mendable = bool(zones) and (clock.naive or (clock.unix and singled_out)) and not clock.user_zone
    # Files that one remedy mends are refused together, whatever their days.
    message = Message(f"{cause}; {remedy}", f"{side}; {remedy}")
    return ClockShift(message, mendable and len(dates) > 1 and not off.short, singled_out)


def doubt_of_zone(busy: QuarterHours, timetable: Timetable, clock: Clock) -> str | None:
    """For a zone that the user gave: "" if the rows confirm it, and a warning if they only fit it.

    None if they would also have passed without it.
    """
    if (profiles := _day_profiles(busy, timetable)) is None:
        return None
    if all(profiles.where([day]).show_both_edges() for day in (0, -1)):
        return ""
    without = _in_zone(profiles, clock.zone, clock.usual_zone)
    if off := _off_days(without):
        zones, singled_out = _fitting_zones(without, off, clock.usual_zone, timetable.grid.timezone)
        if singled_out and (_offsets(profiles, zones[0]) == _offsets(profiles, clock.zone)).all():
            return ""
    else:  # nearly off is enough, since advice was given before the stamps were known
        share, hours = without.fits()[0], np.count_nonzero(without.weights.sum(axis=0)) / 2
        gain = (share.max(axis=1) - share[:, 0]).max()
        if hours < 2 or gain < 0.02 or profiles.show_both_edges():
            return None
    return (
        f"its rows do not show both the open and the close, so they cannot confirm "
        f"{_flag(clock.zone)}; if its stamps are in another zone, undo this with fcapm restore"
    )


def counts_local_clock(busy: QuarterHours, timetable: Timetable, zone: str) -> bool | None:
    """Whether Unix times, read as UTC, are really this zone's clock. None if they may be either."""
    if (as_utc := _day_profiles(busy, timetable)) is None:
        return None
    if not _offsets(as_utc, zone).any() or as_utc.show_both_edges():
        return False
    local = _in_zone(as_utc, "UTC", zone)
    if local.show_both_edges() or as_utc.share() == 0 < local.share():
        return True
    if (off := _off_days(as_utc)) and _mends(local, as_utc, off):
        return True
    return None if local.share() >= 0.75 * as_utc.share() else False


def _day_profiles(busy: QuarterHours, timetable: Timetable) -> _DayProfiles | None:
    times, stamps = timetable.sessions.utc, busy.stamps
    after = timetable.session[timetable.span_of(stamps, "start")]
    before = (after - 1).clip(0)
    apart = [np.abs(stamps - (times[s, 0] + times[s, 3]) * (SECOND // 2)) for s in (before, after)]
    near = np.minimum(*apart) < 12 * HOUR
    nearest = np.where(apart[0] < apart[1], before, after)
    sessions, rows = np.unique(nearest[near], return_inverse=True)
    edges = times[sessions] * SECOND
    if not len(sessions) or np.median(edges[:, 3] - edges[:, 0]) > 20 * HOUR:
        return None
    columns = (stamps[near] + QUARTER - 1 - edges[rows, 0]) // HALF_HOUR % _HALVES
    sums = np.bincount(rows * _HALVES + columns, busy.weights[near], len(sessions) * _HALVES)
    starts = edges[:, :1] + np.arange(_HALVES) * HALF_HOUR
    _, pause, resumption, close = edges.T[..., None]
    hours = (starts < pause) | ((starts + HALF_HOUR > resumption) & (starts < close))
    hours = np.maximum(hours, np.roll(hours, 1, axis=1) / 2)
    # The root keeps one busy half hour, as after earnings, from outweighing the day.
    weights = np.sqrt(sums).reshape(-1, _HALVES)
    return _DayProfiles(timetable.sessions.days[sessions], edges[:, 0], weights, hours)


def _flag(zone: str) -> str:
    return f"--tz={zone}" if zone[0] == "-" else f"--tz {zone}"


def _off_days(daily: _DayProfiles) -> _OffDays | None:
    profiles, group = daily, np.arange(len(daily.days))
    share, filled = profiles.fits()
    if not filled.any():  # a thin stock shows its hours only over many days
        profiles, group = daily.pooled()
        share, filled = profiles.fits()
    top = share.max(axis=1)
    best = np.argmax(share >= top[:, None] - 1e-9, axis=1)
    gain, judged = top - share[:, 0], filled[np.arange(len(best)), best]
    if short := not judged.any():
        judged = profiles.are_stretches() & (gain > 0.25) & (share[:, 0] > 0)
    off = judged.copy()
    off[judged] = _surely_off(_SHIFTS[best[judged]], top[judged], gain[judged])
    if not (off := off & ~profiles.quiet_outside()).any():
        return None
    shifts, weights = _SHIFTS[best[off]], profiles.weights[off].sum(axis=1)
    usual = np.median(shifts[np.sign(shifts) == np.sign(shifts[0])]) // 1
    attainable = np.average(top[off], weights=weights)
    return _OffDays(off[group], profiles.days[off], usual, attainable, short)


def _has_twelve_hours(profiles: _DayProfiles, timetable: Timetable) -> bool:
    opens = timetable.sessions.hours[np.searchsorted(timetable.sessions.days, profiles.days), :1]
    wall = (opens * SECOND + np.arange(_HALVES) * HALF_HOUR) % DAY
    active, session = profiles.weights > 0, profiles.hours == 1
    if active[wall >= 13 * HOUR].any() or not active[session & (wall < 12 * HOUR)].any():
        return False
    # A clock that is some hours early would leave no gap between the night and the morning.
    night = np.roll(session & (wall >= 13 * HOUR), _HALVES // 2, axis=1)
    dawn = ~night & ~session & (wall >= 6 * HOUR) & (wall < 9 * HOUR)
    return bool(active[night].sum() >= 2 and 2 * active[dawn].sum() < active[night].sum())


def _surely_off(shifts: Integers, top: Floats, gain: Floats) -> Mask:
    """Auctions move the best fit by half an hour, and news moves that of extended hours by more.

    So a day counts by itself only if the shifted session holds all its rows.
    """
    off = (np.abs(shifts) > 1) & (gain > 0.06) & (top > 0.6)
    alike = np.r_[False, off[1:] & off[:-1] & (np.abs(np.diff(shifts)) <= 1)]
    streaks = np.cumsum(~alike)
    lasting = np.bincount(streaks)[streaks] >= 5
    throughout = off.all() and (len(off) >= 3 or gain.min(initial=1) > 0.25)
    return off & ((top > 0.95) | lasting | throughout)


def _fitting_zones(
    profiles: _DayProfiles, off: _OffDays, used: str, local_zone: str
) -> tuple[list[str], bool]:
    """The zones in which the same wall times fit, and whether the rows single one out."""
    readings = ((zone, _in_zone(profiles, used, zone)) for zone in _zones(profiles, local_zone))
    fitting = {zone: moved for zone, moved in readings if _mends(moved, profiles, off)}
    shares = {zone: moved.share() for zone, moved in fitting.items()}
    best = [zone for zone, share in shares.items() if share >= max(shares.values()) - 0.002]
    singled_out = len(best) == 1 and fitting[best[0]].show_both_edges()
    return best if singled_out else list(fitting), singled_out


def _mends(moved: _DayProfiles, profiles: _DayProfiles, off: _OffDays) -> bool:
    """What stays outside the session must be little, or as quiet as extended hours are."""
    days = moved.where(off.days)
    fits = days.share() >= off.share - _NEARLY or days.quiet_outside().mean() > 0.5
    return bool(fits) and moved.share() > profiles.share()


def _zones(profiles: _DayProfiles, local_zone: str) -> Iterator[str]:
    """Of the zones that have the same offsets on these days, only the likeliest."""
    fixed = [
        f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02d}:{abs(offset) // MINUTE % 60:02d}"
        for offset in (_offsets(profiles, local_zone)[0], *range(-11 * HOUR, 13 * HOUR, HOUR))
    ]
    seen = set()
    for zone in ("UTC", local_zone, fixed[0], *_USUAL_ZONES, *fixed[1:]):
        if (offsets := _offsets(profiles, zone).tobytes()) not in seen:
            seen.add(offsets)
            yield zone


def _offsets(profiles: _DayProfiles, zone: str) -> Stamps:
    noons = profiles.opens // DAY * DAY + 12 * HOUR
    return noons - to_utc(noons, zone)


def _in_zone(profiles: _DayProfiles, used: str, zone: str) -> _DayProfiles:
    """As they would be had the same wall times been read in `zone`."""
    ahead = _offsets(profiles, zone) - _offsets(profiles, used)
    return profiles.earlier(np.rint(ahead / HALF_HOUR).astype(int))

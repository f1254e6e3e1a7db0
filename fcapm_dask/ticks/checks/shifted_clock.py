"""Noticing days whose busy hours lie beside the session, and the zone that would correct them."""

from dataclasses import dataclass

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import Message, listing
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.stamps.clock import Clock
from fcapm_dask.ticks.stamps.zones import DAY, HOUR, MINUTE, SECOND, Stamps, to_utc
from fcapm_dask.ticks.timetable import Timetable

SHIFTED_CLOCK = "shifted clock"  # the code of a warning

_QUARTER, _BUCKET, _BUCKETS = 15 * MINUTE, 30 * MINUTE, 48
_SHIFTS = np.array(sorted(range(-24, 24), key=abs))
_USUAL_ZONES = (
    *("America/New_York", "America/Chicago", "America/Los_Angeles", "Europe/London"),
    *("Europe/Berlin", "Europe/Athens", "Europe/Moscow", "Asia/Kolkata", "Asia/Shanghai"),
    *("Asia/Tokyo", "Australia/Sydney"),
)


@dataclass(frozen=True)
class QuarterHours:
    """The rows, or the volume, in each quarter of an hour since 1970 that has any."""

    quarters: Integers
    weights: Floats

    @classmethod
    def of(cls, stamps: Stamps, volume: Floats | None = None) -> "QuarterHours":
        # A row without volume still shows that its hour is in the file.
        weights = None if volume is None else np.fmax(volume, 0) + 1e-6
        return cls._summed(stamps // _QUARTER, weights)

    @classmethod
    def _summed(cls, quarters: Integers, weights: Floats | None) -> "QuarterHours":
        first = quarters.min() if len(quarters) else 0
        sums = np.bincount(quarters - first, weights)
        return cls(np.flatnonzero(sums) + first, sums[sums > 0].astype(float))

    def __add__(self, other: "QuarterHours") -> "QuarterHours":
        return self._summed(
            np.r_[self.quarters, other.quarters], np.r_[self.weights, other.weights]
        )


@dataclass(frozen=True)
class ClockShift:
    message: str
    sure: bool  # enough to stop for


@dataclass(frozen=True)
class _DayProfiles:
    """A row for each day, and a column for each half hour from its open, round the clock."""

    days: Integers
    opens: Stamps
    weights: Floats
    hours: Floats  # 1 within the session; a half for the closing auction's

    def fits(self) -> tuple[Floats, Mask]:
        """For each shift: the share of a day's weight in the session, and whether it fills it."""
        share, filled = np.zeros((2, len(self.days), _BUCKETS))
        columns = (np.arange(_BUCKETS)[:, None] - _SHIFTS) % _BUCKETS
        shapes = self.hours @ (1.1 ** np.arange(_BUCKETS))
        for shape in np.unique(shapes):
            rows = shapes == shape
            moved = self.hours[rows.argmax()][columns]
            share[rows] = self.weights[rows] @ moved
            filled[rows] = (self.weights[rows] > 0) @ np.floor(moved) / np.floor(moved[:, 0]).sum()
        return share / self.weights.sum(axis=1, keepdims=True), filled >= 0.6


def judge_clock(
    busy: QuarterHours, timetable: Timetable, clock: Clock, naive: bool
) -> ClockShift | None:
    """`naive` stamps name no zone of their own."""
    if (profiles := _by_day(busy, timetable)) is None:
        return None
    if _has_twelve_hours(profiles, timetable) and naive:
        cause = "its afternoons are empty and its nights busy, as on a 12-hour clock"
        return ClockShift(f"{cause} without AM and PM; export the times with 24 hours", True)
    share, filled = profiles.fits()
    if not filled.any():  # a thin stock shows its hours only over many days
        profiles = _pooled(profiles)
        share, filled = profiles.fits()
    best = np.argmax(share >= share.max(axis=1, keepdims=True) - 1e-9, axis=1)
    judged = np.flatnonzero(filled[np.arange(len(best)), best])
    share, shifts = share[judged], _SHIFTS[best[judged]]
    top = share.max(axis=1, initial=0)
    off = _surely_off(shifts, top, top - share[:, 0])
    if not off.any():
        return None
    dates = [day_text(day) for day in profiles.days[judged][off]]
    hours = np.median(shifts[off][np.sign(shifts[off]) == np.sign(shifts[off][0])]) // 1 / 2
    when = (
        listing(dates, 3) if len(dates) <= 3 else f"{len(dates):,} days, {dates[0]} to {dates[-1]}"
    )
    side = "later" if hours > 0 else "earlier"
    cause = f"its busy hours lie {abs(hours):g} h {side} than the session on {when}"

    def shift(remedy: str, sure: bool = False) -> ClockShift:
        """Files that one remedy mends are refused together, whatever their days."""
        return ClockShift(Message(f"{cause}; {remedy}", f"{side}; {remedy}"), sure)

    if not naive:
        return shift("check --calendar, and the zone that its stamps state")
    if zone := _fitting_zone(
        profiles.opens[judged], share, off, clock.zone, timetable.grid.timezone
    ):
        flag = f"--tz={zone}" if zone[0] == "-" else f"--tz {zone}"
        remedy = f"{flag} makes them fit, unless it is another exchange's and needs --calendar"
        return shift(remedy, len(dates) > 1 and not clock.user_zone)
    return shift("check --calendar, or ingest those days apart with their own --tz")


def _by_day(busy: QuarterHours, timetable: Timetable) -> _DayProfiles | None:
    times, stamps = timetable.sessions.utc, busy.quarters * _QUARTER
    after = timetable.session[timetable.span_of(stamps, "start")]
    before = (after - 1).clip(0)
    apart = [np.abs(stamps - (times[s, 0] + times[s, 3]) * (SECOND // 2)) for s in (before, after)]
    near = np.minimum(*apart) < 12 * HOUR
    sessions, rows = np.unique(
        np.where(apart[0] < apart[1], before, after)[near], return_inverse=True
    )
    edges = times[sessions] * SECOND
    if not len(sessions) or np.median(edges[:, 3] - edges[:, 0]) > 20 * HOUR:
        return None
    columns = (stamps[near] + _QUARTER - 1 - edges[rows, 0]) // _BUCKET % _BUCKETS
    sums = np.bincount(rows * _BUCKETS + columns, busy.weights[near], len(sessions) * _BUCKETS)
    starts, (_, pause, resumption, close) = (
        edges[:, :1] + np.arange(_BUCKETS) * _BUCKET,
        edges.T[..., None],
    )
    hours = (starts < pause) | ((starts + _BUCKET > resumption) & (starts < close))
    hours = np.maximum(hours, np.roll(hours, 1, axis=1) / 2)
    # The root keeps one busy half hour, as after earnings, from outweighing the day.
    weights = np.sqrt(sums).reshape(-1, _BUCKETS)
    return _DayProfiles(timetable.sessions.days[sessions], edges[:, 0], weights, hours)


def _pooled(profiles: _DayProfiles) -> _DayProfiles:
    """The days that open at one time in UTC, each group under its first day."""
    _, firsts, group = np.unique(profiles.opens % DAY, return_index=True, return_inverse=True)
    weights = np.zeros((len(firsts), _BUCKETS))
    np.add.at(weights, group, profiles.weights)
    return _DayProfiles(
        profiles.days[firsts], profiles.opens[firsts], weights, profiles.hours[firsts]
    )


def _has_twelve_hours(profiles: _DayProfiles, timetable: Timetable) -> bool:
    opens = timetable.sessions.hours[np.searchsorted(timetable.sessions.days, profiles.days), :1]
    wall = (opens * SECOND + np.arange(_BUCKETS) * _BUCKET) % DAY
    active, session = profiles.weights > 0, profiles.hours == 1
    if active[wall >= 13 * HOUR].any() or not active[session & (wall < 12 * HOUR)].any():
        return False
    # A clock that is some hours early would leave no gap between the night and the morning.
    night = np.roll(session & (wall >= 13 * HOUR), _BUCKETS // 2, axis=1)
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


def _fitting_zone(
    opens: Stamps, share: Floats, off: Mask, used: str, local_zone: str
) -> str | None:
    """The zone in which the same wall times fit best, and the likeliest of equally good ones."""
    noons = opens // DAY * DAY + 12 * HOUR

    def offsets(zone: str) -> Stamps:
        return noons - to_utc(noons, zone)

    fixed = [*offsets(local_zone)[[0]], *offsets(used)[[0]], *range(-11 * HOUR, 13 * HOUR, HOUR)]
    named = [
        f"{'-' if o < 0 else '+'}{abs(o) // HOUR:02d}:{abs(o) // MINUTE % 60:02d}" for o in fixed
    ]
    column, scores = np.argsort(_SHIFTS % _BUCKETS), {}
    for zone in ("UTC", local_zone, *named[:2], *_USUAL_ZONES, *named[2:]):
        shifts = np.rint((offsets(zone) - offsets(used)) / _BUCKET).astype(int) % _BUCKETS
        shares = share[np.arange(len(share)), column[shifts]]
        corrected = shares[off] >= share[off].max(axis=1) - 0.05
        if corrected.mean() > 0.9 and np.mean(shares >= share[:, 0] - 0.05) > 0.9:
            scores[zone] = shares.mean()
    return next((zone for zone in scores if scores[zone] >= max(scores.values()) - 0.005), None)

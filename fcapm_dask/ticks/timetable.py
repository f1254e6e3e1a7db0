"""Placing stamps in sessions and bars."""

import threading
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.schedule import ALIGNMENTS, FROM_OPEN, Grid, Session, lead_of
from fcapm_dask.ticks.calendars import (
    Schedule,
    auction_seconds,
    day_number,
    edges,
    last_auction_day,
    schedule,
)
from fcapm_dask.ticks.stamps.clock import DAY, HOUR, SECOND, Stamps

# Building a calendar costs about the same for any range, so one range serves nearly all data.
_USUAL_YEARS, _ALL_YEARS = (2000, 2035), (1971, 2100)
_LOCK = threading.Lock()


class Timetable:
    """A calendar's spans in order. A session has one span, or two if it has a break."""

    def __init__(self, sessions: Schedule, grid: Grid) -> None:
        self.sessions, self.grid, self.bar = sessions, grid, grid.bar_seconds * SECOND
        times = sessions.utc.reshape(-1, 2) * SECOND
        real, openings = times[:, 0] < times[:, 1], sessions.hours[:, ::2]
        leads = {a: lead_of(openings, openings[:, :1], a).ravel() * SECOND for a in ALIGNMENTS}
        self._leads = {alignment: np.r_[lead[real], 0] for alignment, lead in leads.items()}
        origins = times[:, 0] - leads[grid.alignment]
        counts = (-((origins - times[:, 1]) // self.bar) * real).reshape(-1, 2)
        self.width = int(counts.sum(axis=1).max())  # bars in the longest session
        # A last span that no stamp reaches saves a test for the end.
        never = np.iinfo(np.int64).max // 4 * 3 + 10**18
        self.start, self.end = (np.r_[times[real, side], never] for side in (0, 1))
        self.session = np.r_[np.flatnonzero(real) // 2, len(sessions.days) - 1]
        self.day = sessions.days[self.session]
        self.midnight = (sessions.utc[:, 3] - sessions.hours[:, 3])[self.session] * SECOND
        self.first_bar = np.r_[(counts.cumsum(axis=1) - counts).ravel()[real], 0]
        hours = np.arange(self.end[-2] // HOUR + 2) * HOUR
        self._span_by_hour = np.searchsorted(self.end, hours)
        self.unbroken = bool((self.start[1:-1] == self.end[:-2]).any())  # it never closes
        self.before_break = np.r_[self.session[:-2] == self.session[1:-1], False, False]
        self.has_breaks = bool(self.before_break.any())

    def origins(self, alignment: str, span: Integers) -> Stamps:
        """Where these spans' first hourly bars would start if they were whole."""
        return self.start[span] - self._leads[alignment][span]

    def whole_ends(self, alignment: str, span: Integers) -> Stamps:
        """Where their last hourly bars would end."""
        return self.end[span] + (self.origins(alignment, span) - self.end[span]) % HOUR

    def is_inside(self, stamps: Stamps, span: Integers) -> Mask:
        """Whether stamps lie between their spans' edges, and on neither."""
        return (stamps > self.start[span]) & (stamps < self.end[span])

    def bars_of(self, span: Integers, since_open: Stamps) -> Integers:
        """Counted from the day's first."""
        if self.grid.alignment != FROM_OPEN:
            since_open = since_open + self._leads[self.grid.alignment][span]
        return since_open // self.bar + self.first_bar[span]

    def auction_windows(self, span: Integers) -> tuple[Stamps, Stamps]:
        """The first and the last moment after these spans' ends at which an auction may print."""
        windows = np.array([auction_seconds(self.grid.calendar, pause) for pause in (False, True)])
        first, last = windows[self.before_break[span].astype(int)].T * SECOND
        over = self.day[span] > day_number(str(last_auction_day(self.grid.calendar)))
        return first, np.where(over, -1, last + SECOND - 1)

    def span_of(self, stamps: Stamps, stamp_kind: str) -> Integers:
        """The span that holds each stamp, else the next one.

        A stamp on a span's close belongs to it if it is an `end`, and not if it is a `start`. A
        `tick` there does unless the next span opens at that moment.
        """
        span = self._span_by_hour.take(stamps // HOUR, mode="clip")
        passed = np.greater_equal if stamp_kind == "start" else np.greater
        while (late := passed(stamps, self.end[span])).any():
            span += late
        if stamp_kind == "tick" and self.unbroken:
            span += stamps == self.start.take(span + 1, mode="clip")
        return span

    def local_days(self, stamps: Stamps, span: Integers) -> Integers:
        return self.day[span] + (stamps - self.midnight[span]) // DAY

    def on_trading_day(self, stamps: Stamps, span: Integers) -> Mask:
        days = self.local_days(stamps, span)
        return (days == self.day[span]) | (days == self.day[(span - 1).clip(0)])

    def session_on(self, day: int) -> Session:
        return self.sessions.session(int(np.searchsorted(self.sessions.days, day)))


@dataclass(frozen=True)
class Exchange:
    """A grid, and those of a store's sessions that the calendar library now sees otherwise."""

    grid: Grid
    recorded: tuple[Session, ...] = ()
    registered: Schedule | None = None  # the user's own calendar, which a cluster's workers lack
    last_known: int | None = None  # the day on which the calendar ends

    @classmethod
    def of(cls, grid: Grid, stored: list[Session]) -> "Exchange":
        usual = schedule(grid.calendar, *_USUAL_YEARS)
        registered = schedule(grid.calendar, *_ALL_YEARS) if usual.registered else None
        exchange = cls(grid, (), registered, usual.last_known)
        days = [day_number(session.day) for session in stored]
        table = exchange.timetable(np.array(days, int) * DAY)
        known = set(table.sessions.days.tolist())
        pairs = zip(days, stored, strict=True)
        changed = (s for day, s in pairs if day not in known or table.session_on(day) != s)
        return replace(exchange, recorded=tuple(changed))

    def timetable(self, stamps: Stamps) -> Timetable:
        """One that covers these stamps, as far as the calendar does."""
        usual, widest = (_bounds(years) for years in (_USUAL_YEARS, _ALL_YEARS))
        years = _USUAL_YEARS
        if len(stamps) and not usual[0] < stamps.min() <= stamps.max() < usual[1]:
            real = stamps[(stamps > widest[0]) & (stamps < widest[1])]
            if ((real <= usual[0]) | (real >= usual[1])).any():
                years = _ALL_YEARS
        with _LOCK:
            return _timetable(self, years)


def _bounds(years: tuple[int, int]) -> tuple[int, int]:
    return day_number(f"{years[0]}-01-15") * DAY, day_number(f"{years[1]}-12-15") * DAY


@lru_cache(maxsize=8)
def _timetable(exchange: Exchange, years: tuple[int, int]) -> Timetable:
    sessions = exchange.registered or schedule(exchange.grid.calendar, *years)
    if recorded := exchange.recorded:
        days = np.r_[[day_number(session.day) for session in recorded], sessions.days]
        days, first = np.unique(days, return_index=True)
        columns = (
            np.r_[[edges(getattr(session, name)) for session in recorded], getattr(sessions, name)]
            for name in ("utc", "hours", "regular_hours")
        )
        utc, hours, regular_hours = (column[first] for column in columns)
        sessions = replace(sessions, days=days, utc=utc, hours=hours, regular_hours=regular_hours)
    return Timetable(sessions, exchange.grid)

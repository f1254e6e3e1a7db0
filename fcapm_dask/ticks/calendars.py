"""Trading sessions, from exchange_calendars or from hours given by hand.

`--calendar` takes any exchange of that library, `24/7` (days in UTC), or hours without holidays
such as `"09:00-11:30,12:30-15:00 Asia/Tokyo Sun-Thu"` and `"18:00-17:00 America/New_York"`. A
calendar that you register with the library works in each process that ingests. `exchanges.toml`
corrects the earlier hours of Hong Kong, Tokyo and São Paulo. A stored day keeps its hours.

The calendars of Shanghai, India, Singapore and Dubai gain a year only with a new version of the
library. Past their end, each usual weekday with prices is a session, with a warning. A half day
then looks like a thin day, and the night after a holiday gives no return.
"""

import datetime
import hashlib
import re
import threading
import warnings
import zoneinfo
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.errors import DataError, DataWarning, SettingError, suggestion
from fcapm_dask.files.dialect import read_package_table
from fcapm_dask.schedule import CONTINUOUS, SECONDS_A_DAY, Grid, Session, Spans, seconds_at
from fcapm_dask.settings.ingest import time_zone
from fcapm_dask.ticks.stamps.clock import SECOND, to_utc

EXCHANGES = read_package_table(__name__, "exchanges.toml")
_NO_AUCTION = (0, -1)
_RECENT_SESSIONS = 60  # which show the weekdays of a calendar that has ended
_ALWAYS_OPEN = "24/7"
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SPAN = r"\d{1,2}:[0-5]\d-\d{1,2}:[0-5]\d"
_BY_HAND = re.compile(
    rf"(?P<spans>{_SPAN}(?:, ?{_SPAN})?)(?: +(?P<zone>(?!\w{{3}}-\w{{3}}$)\S+))?"
    r"(?: +(?P<first>\w{3})-(?P<last>\w{3}))?"
)
_LIBRARY_LOCK = threading.Lock()  # exchange_calendars keeps unguarded global caches


@dataclass(frozen=True, eq=False)
class Schedule:
    """Sessions as arrays. A row of times is open, break, resumption, close, in seconds.

    Without a break, the last three are all the close.
    """

    days: Integers  # since 1970
    utc: Integers
    hours: Integers
    regular_hours: Integers
    zone: str
    last_known: int | None = None  # the day on which the calendar ends, if weekdays follow it
    registered: bool = False  # by the user in this process, so that no other can build it

    @cached_property
    def _contents(self) -> bytes:
        return hashlib.sha256(self.utc.tobytes() + self.zone.encode()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self._contents)

    def session(self, index: int) -> Session:
        previous = self.days[index - 1] if index else self.days[0] - 1
        return Session(
            day_text(self.days[index]),
            day_text(previous),
            *(_spans(times[index]) for times in (self.utc, self.hours, self.regular_hours)),
        )


def day_number(day: str) -> int:
    return int(np.datetime64(day, "D").astype(np.int64))


def day_text(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def edges(spans: Spans) -> tuple[int, int, int, int]:
    """A row of a Schedule."""
    close = spans[-1][1]
    return (*spans[0], spans[1][0] if len(spans) > 1 else close, close)


def sessions_between(calendar: str, start: str, end: str, corrected: bool = True) -> list[Session]:
    """The sessions of a calendar from one ISO date to another, both included."""
    table = schedule(calendar_name(calendar), int(start[:4]) - 1, int(end[:4]), corrected)
    wanted = (table.days >= day_number(start)) & (table.days <= day_number(end))
    return [table.session(int(index)) for index in np.flatnonzero(wanted)]


def make_grid(calendar: str, bar_seconds: int, close: str = CONTINUOUS) -> Grid:
    name = calendar_name(calendar)
    if name == "XNYS":  # the paper's count
        return Grid(name, "America/New_York", bar_seconds, 251, close)
    # The same three years whatever is ingested, unless the calendar begins later.
    table, first, end = schedule(name, 2022, 2024), *map(day_number, ("2022-01-01", "2025-01-01"))
    count = np.count_nonzero((table.days >= first) & (table.days < end)) / 3
    if table.days[0] > first + 14:
        count = 365 * len(table.days) / (table.days[-1] - table.days[0] + 1)
    return Grid(name, table.zone, bar_seconds, round(count), close)


def calendar_name(calendar: str, zone: str | None = None) -> str:
    """The one spelling that a store records. `zone` serves for hours that name none."""
    if calendar == _ALWAYS_OPEN:
        return calendar
    if match := _BY_HAND.fullmatch(calendar):
        return _hand_name(match, zone)
    import exchange_calendars

    name = calendar.upper()
    known = {known.upper(): known for known in exchange_calendars.get_calendar_names()}
    if name not in known and (other := EXCHANGES.get(name, {}).get("same_as")):
        message = f"there is no calendar {name}; using {other}, which has the same hours"
        warnings.warn(message, DataWarning, stacklevel=2)
        return other
    if name not in known:
        raise SettingError(
            f"--calendar {calendar!r} is neither an exchange's code nor hours such as "
            f"'09:00-17:30 Europe/Oslo'; {suggestion(name, list(known.values()))}"
        )
    return exchange_calendars.resolve_alias(known[name])


def schedule(name: str, first_year: int, last_year: int, corrected: bool = True) -> Schedule:
    """The sessions of these years, from the calendar's start on. Past its end they are weekdays."""
    table = _schedule(*(key := (name, first_year, last_year, corrected)))
    # The user may have registered another under its name since.
    return _schedule.__wrapped__(*key) if table.registered else table


def last_auction_day(calendar: str) -> datetime.date:
    return EXCHANGES.get(calendar, {}).get("until", datetime.date(2200, 1, 1))


def resumes_without_auction(calendar: str) -> bool:
    return EXCHANGES.get(calendar, {}).get("plain_break", False)


def auction_seconds(calendar: str, before_break: bool) -> tuple[int, int]:
    """The first and the last second after a close at which its auction may print."""
    which = "break_auction" if before_break else "auction"
    first, last = EXCHANGES.get(calendar, {}).get(which, _NO_AUCTION)
    return first, last


def past_the_end(name: str, last_known: int, days: str) -> str:
    """The warning for prices on `days` that the calendar does not reach."""
    return (
        f"the calendar {name} ends on {day_text(last_known)}, so its last usual hours were taken "
        f"for {days}, and a half day will look thin; upgrade exchange_calendars once it has these "
        "days"
    )


@lru_cache(maxsize=64)
def _schedule(name: str, first_year: int, last_year: int, corrected: bool) -> Schedule:
    if name == _ALWAYS_OPEN or _BY_HAND.fullmatch(name):
        times, zone, weekdays = _hand_rules(name)
        first, last = day_number(f"{first_year}-01-01"), day_number(f"{last_year}-12-31")
        days, utc = _weekly(first, last, weekdays, (times + times[-1:] * 2)[:4], zone)
        return _with_hours(days, utc, np.zeros(len(days), bool), zone)
    return _from_library(name, first_year, last_year, corrected)


def _from_library(name: str, first_year: int, last_year: int, corrected: bool) -> Schedule:
    with _LIBRARY_LOCK:
        calendar, last_known, registered = _library_calendar(name, first_year, last_year)
    nanos = [calendar.opens_nanos, calendar.break_starts_nanos, calendar.break_ends_nanos]
    utc = np.stack([*nanos, calendar.closes_nanos], axis=1) // 10**9
    days, zone = calendar.sessions.to_numpy("M8[D]").astype(np.int64), str(calendar.tz)
    if corrected and not registered:
        _correct_hours(name, days, utc, calendar.sessions.isin(calendar.early_closes), zone)
    late = (utc[:, 1] > 0) & (utc[:, 1] <= utc[:, 0])
    utc[late, 0] = np.maximum(utc[late, 0], utc[late, 2])
    early = (utc[:, 1] > 0) & (utc[:, 2] >= utc[:, 3])
    utc[early, 3] = np.minimum(utc[early, 1], utc[early, 3])
    unbroken = ~(np.diff(utc, axis=1) > 0).all(axis=1)
    utc[unbroken, 1:3] = utc[unbroken, 3:]
    special = calendar.sessions.isin(calendar.early_closes.union(calendar.late_opens))
    table = _with_hours(days, utc, special, zone)
    if last_known is not None:
        # A weekday that was open only now and then, as for a budget on a Saturday, is not usual.
        recent = np.bincount(_weekday(days[-_RECENT_SESSIONS:]), minlength=7)
        weekdays = np.flatnonzero(2 * recent > recent.max()).tolist()
        last, hours = day_number(f"{last_year}-12-31"), table.regular_hours[-1].tolist()
        more_days, more_utc = _weekly(last_known + 1, last, weekdays, hours, zone)
        special = np.r_[special, np.zeros(len(more_days), bool)]
        table = _with_hours(np.r_[days, more_days], np.r_[utc, more_utc], special, zone)
    return replace(table, last_known=last_known, registered=registered)


def _library_calendar(name: str, first_year: int, last_year: int) -> tuple[Any, int | None, bool]:
    """As much of these years as it has; its last day if that is sooner; whether it is a user's."""
    import exchange_calendars
    import pandas as pd

    if name not in exchange_calendars.get_calendar_names():
        raise DataError(
            f"the store's calendar {name} is not registered in this process; register it with "
            "exchange_calendars, and ingest from Python"
        )
    start, end = pd.Timestamp(first_year, 1, 1), pd.Timestamp(last_year, 12, 31)
    last, is_instance = end, False
    try:
        calendar = exchange_calendars.get_calendar(name, start, end)
    except ValueError:  # these years exceed its bounds, or it is an instance, which has its own
        calendar = exchange_calendars.get_calendar(name)
        first, last = calendar.bound_min() or start, min(end, calendar.bound_max() or end)
        if first >= end:
            message = f"--calendar {name} does not reach {last_year}; give the hours by hand"
            raise SettingError(message) from None
        start = max(first, min(start, last - pd.DateOffset(years=1)))  # a year shows the hours
        try:
            calendar = exchange_calendars.get_calendar(name, start, last)
        except ValueError:
            last, is_instance = calendar.last_session, True
    is_theirs = type(calendar).__module__.startswith("exchange_calendars.")
    last_known = day_number(str(last.date())) if last < end else None
    return calendar, last_known, is_instance or not is_theirs or calendar.name != name


def _correct_hours(name: str, days: Integers, utc: Integers, closes_early: Mask, zone: str) -> None:
    """Give `utc` the `hours` of exchanges.toml."""
    for period in EXCHANGES.get(name, {}).get("hours", ()):
        dates = days.astype("M8[D]")
        first, last = period.get("from", dates[0]), period.get("until", dates[-1])
        applies = (dates >= first) & (dates <= last)
        if other := period.get("in_summer_of"):
            noon = datetime.time(12, tzinfo=zoneinfo.ZoneInfo(other))
            applies &= [bool(datetime.datetime.combine(day, noon).dst()) for day in dates.tolist()]
        for column, edge in enumerate(("pause", "resumption", "close"), 1):
            if edge in period:
                rows = applies & (~closes_early if edge == "close" else utc[:, column] > 0)
                wall = days[rows] * SECONDS_A_DAY + seconds_at(period[edge])
                utc[rows, column] = to_utc(wall * SECOND, zone) // SECOND


def _hand_name(match: re.Match[str], zone: str | None) -> str:
    where = f"--calendar {match[0]!r}"
    if not (zone := match["zone"] or zone):
        raise SettingError(f"{where} names no time zone; write '{match['spans']} Europe/Oslo'")
    first, last = (match["first"] or "mon").lower(), (match["last"] or "fri").lower()
    if not {first, last} <= set(_WEEKDAYS):
        raise SettingError(f"{where}: expected days such as Mon-Fri or Sun-Thu")
    spans = re.sub(r"\b(\d):", r"0\1:", match["spans"].replace(" ", ""))
    try:
        name = f"{spans} {time_zone(zone)} {first.title()}-{last.title()}"
    except ValueError as error:
        raise SettingError(f"{where}: {error}") from None
    times = _hand_rules(name)[0]
    if (np.diff(times) <= 0).any() or max(times[-1], times[-1] - times[0]) > SECONDS_A_DAY:
        raise SettingError(f"{where}: the times must rise, and lie within 24 hours")
    return name


def _hand_rules(name: str) -> tuple[list[int], str, list[int]]:
    """Seconds from midnight of each opening and close, the zone, and the weekdays."""
    spans, zone, week = ("00:00-24:00 UTC Mon-Sun" if name == _ALWAYS_OPEN else name).split()
    times = [seconds_at(time) for time in re.findall(r"\d+:\d+", spans)]
    for index in reversed(range(len(times) - 1)):
        if times[index] >= times[index + 1]:  # on the evening before
            times[index] -= SECONDS_A_DAY
    first, last = (_WEEKDAYS.index(day) for day in week.lower().split("-"))
    return times, zone, [(first + step) % 7 for step in range((last - first) % 7 + 1)]


def _with_hours(days: Integers, utc: Integers, special: NDArray, zone: str) -> Schedule:
    """`special` marks the days that open late or close early."""
    import pandas as pd

    # One offset a session, so that its bars stay evenly spaced over a clock change.
    closes = pd.to_datetime(utc[:, 3], unit="s", utc=True).tz_convert(zone).tz_localize(None)
    offsets = closes.to_numpy("M8[s]").astype(np.int64) - utc[:, 3]
    hours = utc + (offsets - days * SECONDS_A_DAY)[:, None]
    as_next = (hours[1:] == hours[:-1]).all(axis=1)
    ordinary = np.flatnonzero(~special & (np.r_[as_next, False] | np.r_[False, as_next]))
    if not len(ordinary):
        return Schedule(days, utc, hours, hours, zone)
    latest = np.searchsorted(ordinary, np.arange(len(days)), side="right") - 1
    return Schedule(days, utc, hours, hours[ordinary[latest.clip(0)]], zone)


def _spans(row: Integers) -> Spans:
    opening, pause, resumption, close = row.tolist()
    return ((opening, close),) if pause == close else ((opening, pause), (resumption, close))


def _weekday(days: Integers) -> Integers:
    """From 0 for Monday."""
    return (days + 3) % 7  # 1970 began on a Thursday


def _weekly(
    first: int, last: int, weekdays: list[int], hours: list[int], zone: str
) -> tuple[Integers, Integers]:
    """These weekdays from one day to another, and the same row of local hours on each, in UTC."""
    import pandas as pd

    days = np.arange(first, last + 1)
    days = days[np.isin(_weekday(days), weekdays)]
    wall = (days[:, None] * SECONDS_A_DAY + hours).ravel()
    moments = pd.to_datetime(wall, unit="s").tz_localize(
        zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward"
    )
    utc = moments.tz_convert(None).to_numpy("M8[s]").astype(np.int64).reshape(-1, 4)
    return days, utc

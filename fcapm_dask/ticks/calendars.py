"""Trading sessions, from exchange_calendars or from hours given by hand."""

import datetime
import re
import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Integers
from fcapm_dask.errors import DataWarning, SettingError, suggestion
from fcapm_dask.files.package_data import read_package_table
from fcapm_dask.schedule import CONTINUOUS, SECONDS_A_DAY, Grid, Session, Spans, seconds_at
from fcapm_dask.settings.ingest import time_zone

EXCHANGES = read_package_table(__name__, "exchanges.toml")
_NO_AUCTION = (0, -1)

_ALWAYS_OPEN = "24/7"

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SPAN = r"\d{1,2}:[0-5]\d-\d{1,2}:[0-5]\d"
_BY_HAND = re.compile(
    rf"(?P<spans>{_SPAN}(?:, ?{_SPAN})?)(?: +(?P<zone>(?!\w{{3}}-\w{{3}}$)\S+))?"
    r"(?: +(?P<first>\w{3})-(?P<last>\w{3}))?"
)
_LIBRARY_LOCK = threading.Lock()  # exchange_calendars keeps unguarded global caches


def _substitute(code: str) -> str | None:
    """The calendar that serves for a code without one."""
    return EXCHANGES.get(code, {}).get("same_as")


def last_auction_day(calendar: str) -> datetime.date:
    return EXCHANGES.get(calendar, {}).get("until", datetime.date(2200, 1, 1))


def auction_seconds(calendar: str, before_break: bool) -> tuple[int, int]:
    """The first and the last second after a close at which its auction may print."""
    which = "break_auction" if before_break else "auction"
    first, last = EXCHANGES.get(calendar, {}).get(which, _NO_AUCTION)
    return first, last


@dataclass(frozen=True)
class Schedule:
    """Sessions as arrays. A row of times is open, break, resumption, close, in seconds.

    Without a break, the last three are all the close.
    """

    days: Integers  # since 1970
    utc: Integers
    hours: Integers
    regular_hours: Integers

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


def sessions_between(calendar: str, start: str, end: str) -> list[Session]:
    """The sessions of a calendar from one ISO date to another, both included."""
    table = schedule(calendar_name(calendar), int(start[:4]) - 1, int(end[:4]))
    wanted = (table.days >= day_number(start)) & (table.days <= day_number(end))
    return [table.session(int(index)) for index in np.flatnonzero(wanted)]


def make_grid(calendar: str, bar_seconds: int, close: str = CONTINUOUS) -> Grid:
    name = calendar_name(calendar)
    # The same three years whatever is ingested; the paper's count for New York.
    fixed = {"XNYS": 251, _ALWAYS_OPEN: 365}
    count = fixed.get(name) or round(len(schedule(name, 2022, 2024).days) / 3)
    if name == _ALWAYS_OPEN or _BY_HAND.fullmatch(name):
        return Grid(name, _hand_rules(name)[1], bar_seconds, count, close)
    return Grid(name, str(_library_class(name).tz), bar_seconds, count, close)


def calendar_name(calendar: str, zone: str | None = None) -> str:
    """The one spelling that a store records. `zone` serves for hours that name none."""
    if calendar == _ALWAYS_OPEN:
        return calendar
    if match := _BY_HAND.fullmatch(calendar):
        return _hand_name(match, zone)
    import exchange_calendars

    name = calendar.upper()
    known = {known.upper(): known for known in exchange_calendars.get_calendar_names()}
    if name not in known and (other := _substitute(name)):
        message = f"there is no calendar {name}; using {other}, which has the same hours"
        warnings.warn(message, DataWarning, stacklevel=2)
        return other
    if name not in known:
        raise SettingError(
            f"--calendar {calendar!r} is neither an exchange's code nor hours such as "
            f"'09:00-17:30 Europe/Oslo'; {suggestion(name, list(known.values()))}"
        )
    return exchange_calendars.resolve_alias(known[name])


@lru_cache(maxsize=64)
def schedule(name: str, first_year: int, last_year: int) -> Schedule:
    """The sessions of these years, as far as the calendar reaches."""
    import pandas as pd

    by_hand = name == _ALWAYS_OPEN or _BY_HAND.fullmatch(name)
    days, utc, special, zone = (_by_hand if by_hand else _from_library)(name, first_year, last_year)
    # One offset a session, so that its bars stay evenly spaced over a clock change.
    closes = pd.to_datetime(utc[:, 3], unit="s", utc=True).tz_convert(zone).tz_localize(None)
    offsets = closes.to_numpy("M8[s]").astype(np.int64) - utc[:, 3]
    hours = utc + (offsets - days * SECONDS_A_DAY)[:, None]
    as_next = (hours[1:] == hours[:-1]).all(axis=1)
    ordinary = np.flatnonzero(~special & (np.r_[as_next, False] | np.r_[False, as_next]))
    if not len(ordinary):
        return Schedule(days, utc, hours, hours)
    latest = np.searchsorted(ordinary, np.arange(len(days)), side="right") - 1
    return Schedule(days, utc, hours, hours[ordinary[latest.clip(0)]])


def _spans(row: Integers) -> Spans:
    opening, pause, resumption, close = row.tolist()
    return ((opening, close),) if pause == close else ((opening, pause), (resumption, close))


def _library_class(name: str) -> Any:
    from exchange_calendars.calendar_utils import global_calendar_dispatcher as dispatcher

    return dispatcher._calendar_factories[name]


def _from_library(name: str, first: int, last: int) -> tuple[Integers, Integers, NDArray, str]:
    import pandas as pd

    kind = _library_class(name)
    start, end = pd.Timestamp(first, 1, 1), pd.Timestamp(last, 12, 31)
    start, end = max(start, kind.bound_min() or start), min(end, kind.bound_max() or end)
    if start >= end:
        raise SettingError(f"--calendar {name} does not reach {last}; give the hours by hand")
    with _LIBRARY_LOCK:
        calendar = kind(start=start, end=end)
    nanos = [calendar.opens_nanos, calendar.break_starts_nanos, calendar.break_ends_nanos]
    utc = np.stack([*nanos, calendar.closes_nanos], axis=1) // 10**9
    late = (utc[:, 1] > 0) & (utc[:, 1] <= utc[:, 0])
    utc[late, 0] = np.maximum(utc[late, 0], utc[late, 2])
    early = (utc[:, 1] > 0) & (utc[:, 2] >= utc[:, 3])
    utc[early, 3] = np.minimum(utc[early, 1], utc[early, 3])
    unbroken = ~(np.diff(utc, axis=1) > 0).all(axis=1)
    utc[unbroken, 1:3] = utc[unbroken, 3:]
    special = calendar.sessions.isin(calendar.early_closes.union(calendar.late_opens))
    return calendar.sessions.to_numpy("M8[D]").astype(np.int64), utc, special, str(calendar.tz)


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
    if (
        (np.diff(times) <= 0).any()
        or times[-1] > SECONDS_A_DAY
        or times[-1] - times[0] > SECONDS_A_DAY
    ):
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


def _by_hand(name: str, first: int, last: int) -> tuple[Integers, Integers, NDArray, str]:
    import pandas as pd

    times, zone, weekdays = _hand_rules(name)
    days = np.arange(day_number(f"{first}-01-01"), day_number(f"{last}-12-31") + 1)
    days = days[np.isin((days + 3) % 7, weekdays)]  # 1970 began on a Thursday
    wall = (days[:, None] * SECONDS_A_DAY + (times + times[-1:] * 2)[:4]).ravel()
    moments = pd.to_datetime(wall, unit="s").tz_localize(
        zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward"
    )
    utc = moments.tz_convert(None).to_numpy("M8[s]").astype(np.int64).reshape(-1, 4)
    return days, utc, np.zeros(len(days), bool), zone

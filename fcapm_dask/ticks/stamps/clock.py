"""How a file tells the time, what a stamp stands for, and wall clocks to nanoseconds in UTC."""

import datetime
import re
import zoneinfo
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.files.faults import Fault
from fcapm_dask.settings.ingest import time_zone

SECOND = 10**9
MINUTE = 60 * SECOND
QUARTER = 15 * MINUTE  # clocks change only on these
HALF_HOUR = 30 * MINUTE
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# Stamps that are no moment. They lie below every real one.
NO_TIME = np.iinfo(np.int64).min
UNREADABLE = NO_TIME + 1
CLOCK_CHANGE = NO_TIME + 2  # a wall time that came twice, or never

Stamps = NDArray[np.int64]

_PERIOD = 1 << 14  # quarters whose offsets are looked up at once; about half a year
_LETTERS = {
    "-08": "PST", "-07": "PDT MST", "-06": "MDT CST", "-05": "CDT EST", "-04": "EDT",
    "-03": "BRT", "+00": "UTC GMT WET Z", "+01": "BST CET MEZ WEST", "+02": "CEST MESZ EET SAST",
    "+03": "EEST MSK", "+08": "HKT SGT", "+09": "JST KST", "+10": "AEST", "+11": "AEDT",
}  # fmt: skip
# The tz database keeps these on winter time all year, which is seldom what people mean by them.
_WINTER_ONLY = {"EST": ("America/New_York", "-05:00"), "MST": ("America/Denver", "-07:00")}


@dataclass(frozen=True)
class Clock:
    """How one file tells the time."""

    zone: str  # of stamps that name none
    order: str | None = None  # dmy, mdy or ymd
    time_unit: str | None = None  # of a time of day: text, hhmm, hhmmss, s, ms, us, ns or day
    day: str | None = None  # the date in the file's name, if no column has it
    user_zone: bool = False  # the user gave the zone
    usual_zone: str = ""  # in which the stamps would have been read otherwise, if that is another
    unix: bool = False  # the stamps are numbers that count from 1970
    local_unix: bool = False  # and they count the zone's clock, as if that were UTC
    naive: bool = field(default=True, compare=False)  # the first stamps name no zone


@dataclass(frozen=True)
class Stamping:
    stamp: str = "tick"  # or start or end, of a bar
    step: int = 0  # nanoseconds in a bar
    why: str = field(default="", compare=False)  # one of `detect.terms`
    warning: str = field(default="", compare=False)
    refusal: str = ""  # why the rows cannot be read
    opening_bar: bool = False  # a bar that ends at the open is its auction, not earlier trading
    # Of hourly bars:
    alignments: tuple[str, ...] = field(default=(), compare=False)  # that their stamps fit
    overhangs: bool = False  # a bar that the session cuts short is stamped as if it were whole
    early_trades: bool = False  # the day's first bar holds trades from before the open


def length(step: int) -> str:
    for unit, size in (("day", DAY), ("minute", MINUTE)):
        if step % size == 0:
            return f"{step // size}-{unit}"
    return f"{step // SECOND}-second"


@lru_cache(maxsize=256)
def zone_named(label: str, local_zone: str) -> str | None:
    """The zone or offset that ends a stamp. CST means `local_zone` if that goes by it."""
    label = re.sub(r"(?<=[\dZ]) ?[\[(].*[\])]$", "", label).strip("[]() ")
    if label.isalpha() and (offset := _abbreviations(local_zone).get(label.upper())):
        return time_zone(offset)
    offsets = [offset for offset, letters in _LETTERS.items() if label.upper() in letters.split()]
    try:
        return time_zone(offsets[0] if offsets else re.sub(r"(?<=\d) [A-Z]+$", "", label))
    except ValueError:
        return None


def is_seasonal(label: str, local_zone: str) -> bool:
    """Whether `local_zone` goes by these letters for part of the year only. GMT never counts."""
    letters = _abbreviations(local_zone)
    return len(letters) > 1 and label.strip("[]() ").upper() in letters.keys() - {"GMT"}


def _abbreviations(zone: str) -> dict[str | None, str]:
    """The letters of a zone's winter and summer, with their offsets."""
    if zone[0] in "+-":
        return {}
    moments = (datetime.datetime(2024, m, 1, tzinfo=zoneinfo.ZoneInfo(zone)) for m in (1, 7))
    return {moment.tzname(): moment.strftime("%z") for moment in moments}


def to_utc(wall: Stamps, zone: str) -> Stamps:
    real = wall > CLOCK_CHANGE
    if not real.all():
        moments = wall.copy()
        moments[real] = to_utc(wall[real], zone)
        return moments
    if zone == "UTC" or not len(wall):
        return wall
    if zone in _WINTER_ONLY:
        return _in_winter(wall, zone)
    if zone[0] in "+-":
        return wall - int(f"{zone[0]}1") * (int(zone[1:3]) * HOUR + int(zone[4:]) * MINUTE)
    quarters = wall // QUARTER
    first, last = int(quarters.min()) // _PERIOD, int(quarters.max()) // _PERIOD
    if last - first > 24:
        offsets = _offsets(quarters, zone)
    else:
        table = np.concatenate([_period(number, zone) for number in range(first, last + 1)])
        offsets = table.take(quarters - first * _PERIOD)
    if offsets.min() == NO_TIME:
        return np.where(offsets == NO_TIME, CLOCK_CHANGE, wall - offsets)
    return wall - offsets


def out_of_season_fault(zone: str, letters: str, offset: str, wall: int) -> Fault:
    return Fault(
        f"{zone} was not on {letters} on {np.datetime64(wall // DAY, 'D')}; give --tz {zone} if "
        f"the stamps follow its clock, or --tz={offset} if they keep one offset all year",
        code=f"{letters} out of season in {zone}",
    )


def _in_winter(wall: Stamps, letters: str) -> Stamps:
    zone, offset = _WINTER_ONLY[letters]
    fixed = to_utc(wall, offset)
    if (summer := to_utc(wall, zone) - fixed == -HOUR).any():
        raise out_of_season_fault(zone, letters, offset, int(wall[summer][0]))
    return fixed


@lru_cache(maxsize=128)
def _period(number: int, zone: str) -> Stamps:
    return _offsets(np.arange(number * _PERIOD, (number + 1) * _PERIOD), zone)


def _offsets(quarters: Stamps, zone: str) -> Stamps:
    wall = pl.Series(quarters * QUARTER)
    local = wall.cast(pl.Datetime("ns")).dt.replace_time_zone(
        zone, ambiguous="null", non_existent="null"
    )
    return (wall - local.to_physical()).fill_null(NO_TIME).to_numpy()

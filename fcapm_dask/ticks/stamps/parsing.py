"""Time stamps, in one column or in several, to nanoseconds since 1970 in UTC.

A stamp may be ISO text, text with month names or a 12-hour clock, a Unix time from seconds to
nanoseconds, a number such as `20240102093000`, or a spreadsheet's serial number. Its parts may
stand in separate columns, down to the nanoseconds.

The zone is the first of: one in the stamp; `--tz`; a `timezone` column or the column's name; the
vendor's; the exchange's. Unix times are UTC, unless `--tz` is given and the rows fit the session
only as that zone's clock. MetaTrader's always follow `--tz`. An abbreviation that is out of season,
such as `EST` in July, needs `--tz America/New_York`, or `--tz -05:00` for a fixed offset.

The order of a date's parts is settled by the first of: `--date-order`; a day above 12; the year
being the number that changes less; dots, which put the day first; the order that puts every date on
a trading day; other files with the same columns.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from fcapm_dask.files.values import MISSING, ORDERS, SERIALS, parse_date
from fcapm_dask.schedule import SECONDS_A_DAY
from fcapm_dask.ticks.stamps.clock import (
    CLOCK_CHANGE,
    DAY,
    LAST_DAY,
    NANOS_A_UNIT,
    NO_TIME,
    PADDING,
    SECOND,
    UNREADABLE,
    Clock,
    Stamps,
    as_floats,
    day_numbers,
    nanoseconds,
    separated,
    to_utc,
    trimmed,
)
from fcapm_dask.ticks.stamps.spellings import from_numbers, from_text, time_of_day

_NUMBER = r"^\d+([.,]\d*)?([eE]\+?\d+)?$"
_SWAPPABLE = (
    r"^\W*(?:[A-Za-z]+,? )?(\d\d?[-/._, ]+\d\d?[-/._, ]+\d{2,4}|\d\d[-/. ][A-Za-z]{3}[-/. ]\d\d"
    r"|\d{5,8})(?:[^\d.]|\.\D|$)"
)
# Numbers of these sizes are no stamps after 1980: they count from midnight, or are HHMMSS and more.
_FINE_TIMES = (("us", 7 * 10**9, 25 * 10**10), ("ns", 7 * 10**12, 25 * 10**13))

_BOUNDS = {
    "year": (0, 2100), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59),
    "second": (0, 61), "ms": (0, 1000), "us": (0, 10**6), "ns": (0, 10**9),
}  # fmt: skip

FINER = "finer"  # the role of a column with the nanoseconds that the stamps' own digits lack

Cells = Mapping[str, pl.Series]  # by role


def read_stamps(time: pl.Series, date: pl.Series | None, clock: Clock) -> Stamps:
    if clock.time_unit is None:
        return _whole_stamps(time, clock)
    date = pl.Series([clock.day]).new_from_index(0, len(time)) if date is None else date
    days = day_numbers(date.cast(pl.Date) if date.dtype == pl.Datetime else date, clock.order)
    if clock.time_unit == "text":
        # Only a whole stamp can say what a zone's name at its end means.
        first = int(days.min(initial=LAST_DAY, where=days >= 0))
        dates = np.arange(first, days.max(initial=first) + 1).astype("M8[D]")
        iso = pl.Series([*(f"{day} " for day in dates), "? "])
        iso = iso.gather(np.where(days >= 0, days - first, len(dates)))
        stamps = from_text(iso + trimmed(time), clock)
    else:
        nanos = time_of_day(time, clock.time_unit)
        readable = (days >= 0) & (nanos >= 0) & (nanos <= DAY)
        stamps = to_utc(np.where(readable, days * DAY + nanos, UNREADABLE), clock.zone)
    return _with_missing(stamps, time, date)


def needs_zone(time: pl.Series, date: pl.Series | None, clock: Clock) -> bool:
    """Whether the stamps leave their zone unsaid."""
    if clock.time_unit not in (None, "text"):
        return True
    east, west = (read_stamps(time, date, replace(clock, zone=zone)) for zone in ("+01:00", "UTC"))
    return bool((east != west).any() or (east <= CLOCK_CHANGE).all())


def time_of_day_unit(time: pl.Series) -> str | None:
    """How a column counts from midnight; None if it holds dates as well."""
    if time.dtype in (pl.Time, pl.Duration):
        return "ns"
    cells = _examples(time)
    if time.dtype.is_temporal() or not cells:
        return None
    if _mostly(cells, r"(?i)^(0 days?,? |0D|\w\w ?|P(0D)?T)??\d\d?(:|h ?|[时時시] ?)\d"):
        return "text"
    if not _mostly(cells, _NUMBER):
        return None
    values = np.array([float(cell.replace(",", ".")) for cell in cells if re.match(_NUMBER, cell)])
    largest, whole = values.max(), values.clip(max=1e18).astype(np.int64)
    serial = values.min() > 37_000 and np.ptp(values) < 4000 and (values != whole).any()
    fine = next((unit for unit, low, high in _FINE_TIMES if low < largest < high), None)
    if fine and str(whole.max()).startswith(("19", "20")) and len(str(whole.max())) in (12, 14):
        return None  # 20240102093000
    if not fine and (largest >= 5e8 or (serial and largest < SERIALS[1])):
        return None
    if largest <= 1:
        return "day"
    if largest <= 2400 and max(map(len, cells)) != 6:
        return "hhmm"
    unit = fine or ("ms" if largest > 240_000 else "s")
    digits = whole // (SECOND // NANOS_A_UNIT[unit])
    morning = 28_800 <= digits.min() < 40_000  # as HHMMSS, a day that starts at three
    if not morning and (digits % 100 < 60).all() and (digits // 100 % 100 < 60).all():
        return "hhmmss"
    return fine or ("s" if largest <= SECONDS_A_DAY else "ms")


def holds_stamps(column: pl.Series, numbers_too: bool = False) -> bool:
    if column.dtype == pl.Datetime:
        return True
    pattern = r"\d[ T]\d\d?:\d" + (r"|^1\d{9}(\d{3})*$" if numbers_too else "")
    return _mostly(_examples(column, 20), pattern)


def holds_dates_only(column: pl.Series, digits_too: bool = False) -> bool:
    """With `digits_too`, 240305 is a date and no time of day."""
    cells = separated(_examples(column)) if digits_too else _examples(column)
    if re.search(r"(?m):|^\d{5}[.,]|^\d{9}", "\n".join(cells)):
        return False
    return 2 * sum(any(parse_date(cell, order) for order in ORDERS) for cell in cells) > len(cells)


def date_texts(column: pl.Series) -> list[str]:
    """The distinct dates in a column of dates or stamps, where day and month could be swapped."""

    def swappable(cells: Iterable[str]) -> list[str]:
        dates = separated([match[1] for cell in cells if (match := re.match(_SWAPPABLE, cell))])
        return [date for date in dates if not date.isdecimal()]

    if not (column.dtype == pl.String or column.dtype.is_integer()):
        return []
    if not swappable(set(_examples(column))):
        return []
    return swappable(column.cast(pl.String).str.extract(_SWAPPABLE).drop_nulls().unique())


def _examples(column: pl.Series, most: int = 400) -> list[str]:
    """The first cells that hold something. On so few, Python is quicker than polars."""
    cells = (str(cell).strip(PADDING) for cell in column[:most].to_list() if cell is not None)
    return [cell for cell in cells if cell]


def _mostly(cells: list[str], pattern: str) -> bool:
    return 2 * sum(map(bool, map(re.compile(pattern).search, cells))) > len(cells)


def _with_missing(stamps: Stamps, *columns: pl.Series) -> Stamps:
    """Tell cells that are empty from those that cannot be read."""
    if len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps = stamps.copy()
        for column in columns:
            empty = trimmed(column.gather(rows)).str.contains(MISSING).fill_null(True)
            stamps[rows[empty.to_numpy()]] = NO_TIME
    return stamps


def _whole_stamps(time: pl.Series, clock: Clock) -> Stamps:
    if isinstance(time.dtype, pl.Datetime):
        stamps = nanoseconds(time)
        return _with_missing(stamps if time.dtype.time_zone else to_utc(stamps, clock.zone), time)
    numbers = time.dtype.is_numeric() or _mostly(_examples(time, 20), _NUMBER)
    first, second = (from_numbers, from_text) if numbers else (from_text, from_numbers)
    stamps = _with_missing(first(time, clock), time)
    if stamps.min(initial=0) <= UNREADABLE and len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps[rows] = second(time.gather(rows), clock)
    return stamps


def holds_part(column: pl.Series, part: str) -> bool:
    """Whether a column's values fit a month, an hour, milliseconds and so on."""
    text = trimmed(column[:200]).drop_nulls()
    if part == "month" and text.str.contains(r"^[^\W\d]{3,9}\.?$").any():
        return True
    values, (least, most) = as_floats(text).drop_nulls().to_numpy(), _BOUNDS[part]
    whole = part == "second" or bool((values % 1 == 0).all())
    return 2 * len(values) > len(text) and whole and least <= values.min() <= values.max() <= most


def holds_fractions(time: pl.Series) -> bool:
    """Whether stamps have fractions of a second already."""
    cells = "\n".join(str(cell) for cell in time[:200].to_list())
    return bool(re.search(r"(?m)(:\d\d|^\d+)[.,]\d*[1-9]|^1\d{12}", cells))


def time_and_date(cells: Cells) -> tuple[pl.Series, pl.Series | None]:
    time, date = cells["time"], cells.get("date")
    if "minute" in cells:
        time = _digits(cells["hour"]) + ":" + _digits(cells["minute"])
        time = time + ":" + _digits(cells["second"]) if "second" in cells else time
    if "half" in cells:
        time = time.cast(pl.String) + " " + cells["half"].fill_null("")
    if "year" in cells:
        year = _digits(cells["year"]).str.replace(r"^[7-9]\d$", "19${0}")
        year = year.str.replace(r"^\d\d$", "20${0}")
        date = year + "-" + _digits(cells["month"]) + "-" + _digits(cells["day"])
    return time, date


def stamps_of(cells: Cells, clock: Clock) -> Stamps:
    stamps = read_stamps(*time_and_date(cells), clock)
    for unit in NANOS_A_UNIT.keys() & cells.keys() - {"day"}:
        text = trimmed(cells[unit]).fill_null("0").replace("", "0")
        nanos = as_floats(text).fill_null(-1).to_numpy() * NANOS_A_UNIT[unit]
        fit = (nanos >= 0) & (nanos <= SECOND)
        later = np.where(fit, stamps + np.where(fit, nanos, 0).astype(np.int64), UNREADABLE)
        stamps = np.where(stamps > CLOCK_CHANGE, later, stamps)
    if FINER in cells:
        nanos = _counts(cells[FINER]) % SECOND
        # Such a column counts from the stamp's last digit, or repeats the whole fraction.
        later = np.where(nanos < stamps % SECOND, stamps + nanos, stamps - stamps % SECOND + nanos)
        stamps = np.where(stamps > CLOCK_CHANGE, later, stamps)
    return stamps


def _counts(column: pl.Series) -> Stamps:
    text = trimmed(column).str.replace(r"\.0*$", "")
    return text.cast(pl.Int64, strict=False).fill_null(0).to_numpy().clip(0)


def refines(nanos: pl.Series, stamps: Stamps) -> bool:
    """Whether these nanoseconds go on where the stamps' digits stop, or agree with those."""
    counts, fractions = (
        _counts(nanos)[stamps > CLOCK_CHANGE],
        stamps[stamps > CLOCK_CHANGE] % SECOND,
    )
    last_digit = next(size for size in (SECOND, 10**6, 10**3, 1) if not (fractions % size).any())
    rest = counts % SECOND - fractions
    agree = ((rest >= 0) & (rest < last_digit)).all()
    # One that counts from midnight or 1970 must keep step with the stamps.
    in_step = len(set((stamps[stamps > CLOCK_CHANGE] // SECOND - counts // SECOND) % 900)) == 1
    return last_digit > 1 and bool(
        (counts < last_digit).all() or (agree and (in_step or (counts < SECOND).all()))
    )


def _digits(column: pl.Series) -> pl.Series:
    """Two at least, and 9 for the 9.0 of a column of floats."""
    return trimmed(column).str.replace(r"[.,]0*$", "").str.replace(r"^\d([.,]|$)", "0${0}")

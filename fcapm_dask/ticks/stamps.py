"""Time stamps in every usual spelling, to nanoseconds since 1970 in UTC."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from fcapm_dask.ticks.dates import ORDERS, SERIAL_EPOCH, SERIALS, parse_date
from fcapm_dask.ticks.numbers import MISSING
from fcapm_dask.ticks.zones import (
    CLOCK_CHANGE,
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    SECOND,
    UNREADABLE,
    Stamps,
    to_utc,
    zone_named,
)

_STAMP = (
    r"^(?<date>[^:]+?)(?:[ T_,;D@-]+(?<hour>\d{1,2}):(?<minute>\d\d)"
    r"(?::(?<second>\d\d)(?:[.,:](?<fraction>\d+))?)? ?(?<half>[AaPp]\.?[Mm]\b\.?)? ?(?<zone>.*))?$"
)
_RESPELLINGS = {
    r"^(\d\d[A-Za-z]{3}\d+):": "${1} ",
    r"^(\d{4}-?\d\d-?\d\d)[ T_-]+(\d\d)(\d\d)(\d\d)": "${1} ${2}:${3}:${4}",
    r"^(\d{8})[ T](\d\d)(\d\d)$": "${1} ${2}:${3}",
    r"(\d) (\d\d?)\.(\d\d)\.(\d\d)$": "${1} ${2}:${3}:${4}",
    r"^(\D+ \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$": "${1} ${3} ${2}",
}
_REGULAR = re.compile(
    r"(?P<date>\d{4}([-/.]?)\d\d\2\d\d|\d\d([-/.])\d\d\3\d{4})(?P<gap>[ T])\d\d?:\d\d(?P<s>:\d\d)?"
    r"(?P<fraction>\.\d{1,9})?(?P<zone>Z| ?[-+][\d:]+| [\w/]+|)"
)
_NUMBER = r"^\d+([.,]\d*)?([eE]\+?\d+)?$"
_SWAPPABLE = r"^\W*(?:[A-Za-z]+,? )?(\d\d?[-/.]\d\d?[-/.]\d{2,4})(?:\D|$)"
_PADDING = " \t\"'\xa0"
_TICKS_A_UNIT = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "day": DAY}
_LATEST = 7 * 10**18  # 2191; later ones would overflow
_LAST_DAY = _LATEST // DAY


@dataclass(frozen=True)
class Clock:
    """How one file tells the time."""

    zone: str  # of stamps that name none
    order: str | None = None  # dmy or mdy
    time_unit: str | None = None  # of a time of day: text, hhmm, hhmmss, s, ms, us, ns or day
    day: str | None = None  # the date in the file's name, if no column has it


def read_stamps(time: pl.Series, date: pl.Series | None, clock: Clock) -> Stamps:
    if clock.time_unit is None:
        return _whole_stamps(time, clock)
    date = pl.Series([clock.day]).new_from_index(0, len(time)) if date is None else date
    days = _day_numbers(date.cast(pl.Date) if date.dtype == pl.Datetime else date, clock.order)
    if clock.time_unit == "text":
        # Only a whole stamp can say what a zone's name at its end means.
        first = int(days.min(initial=_LAST_DAY, where=days >= 0))
        dates = np.arange(first, days.max(initial=first) + 1).astype("M8[D]")
        iso = pl.Series([*(f"{day} " for day in dates), "? "])
        iso = iso.gather(np.where(days >= 0, days - first, len(dates)))
        stamps = _from_text(iso + _trimmed(time), clock)
    else:
        nanos = _time_of_day(time, clock.time_unit)
        readable = (days >= 0) & (nanos >= 0) & (nanos <= DAY)
        stamps = to_utc(np.where(readable, days * DAY + nanos, UNREADABLE), clock.zone)
    return _with_missing(stamps, time, date)


def needs_zone(time: pl.Series, date: pl.Series | None, clock: Clock) -> bool:
    """Whether the stamps leave their zone unsaid."""
    east, west = (read_stamps(time, date, replace(clock, zone=zone)) for zone in ("+01:00", "UTC"))
    return bool((east != west).any() or (east <= CLOCK_CHANGE).all())


def time_of_day_unit(time: pl.Series) -> str | None:
    """How a column counts from midnight; None if it holds dates as well."""
    if time.dtype in (pl.Time, pl.Duration):
        return "ns"
    cells = _examples(time)
    if time.dtype.is_temporal() or not cells:
        return None
    if _mostly(cells, r"^\d\d?:\d\d"):
        return "text"
    if not _mostly(cells, _NUMBER):
        return None
    values = np.array([float(cell.replace(",", ".")) for cell in cells if re.match(_NUMBER, cell)])
    largest, whole = values.max(), values.clip(max=1e18).astype(np.int64)
    serial = values.min() > 37_000 and np.ptp(values) < 4000 and (values != whole).any()
    if largest >= 5e8 or (serial and largest < SERIALS[1]):
        return None
    if largest <= 1:
        return "day"
    if largest <= 2400 and max(map(len, cells)) != 6:
        return "hhmm"
    digits = whole // 1000 if largest > 240_000 else whole
    morning = 28_800 <= digits.min() < 40_000  # as HHMMSS, a day that starts at three
    if not morning and (digits % 100 < 60).all() and (digits // 100 % 100 < 60).all():
        return "hhmmss"
    return "s" if largest <= 86_400 else "ms"


def holds_stamps(column: pl.Series, numbers_too: bool = False) -> bool:
    if column.dtype == pl.Datetime:
        return True
    pattern = r"\d[ T]\d\d?:\d\d" + (r"|^1\d{9}(\d{3})*$" if numbers_too else "")
    return _mostly(_examples(column, 20), pattern)


def holds_dates_only(column: pl.Series) -> bool:
    cells = _examples(column)
    if any(re.search(r":|^\d{5}[.,]|^\d{9}", cell) for cell in cells):
        return False
    return 2 * sum(any(parse_date(cell, order) for order in ORDERS) for cell in cells) > len(cells)


def date_texts(column: pl.Series) -> list[str]:
    """The distinct dates in a column of dates or stamps, where day and month could be swapped."""
    if column.dtype != pl.String or not any(
        re.match(_SWAPPABLE, cell) for cell in _examples(column)
    ):
        return []
    dates = column.str.extract(_SWAPPABLE)
    return dates.drop_nulls().unique().to_list()


def _examples(column: pl.Series, most: int = 400) -> list[str]:
    """The first cells that hold something. On so few, Python is quicker than polars."""
    cells = (str(cell).strip(_PADDING) for cell in column[:most].to_list() if cell is not None)
    return [cell for cell in cells if cell]


def _mostly(cells: list[str], pattern: str) -> bool:
    return 2 * sum(map(bool, map(re.compile(pattern).search, cells))) > len(cells)


def _trimmed(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Duration, pl.Binary, pl.Object):
        return pl.Series([None] * len(column), dtype=pl.String)
    return column.cast(pl.String).str.strip_chars(_PADDING)


def _floats(text: pl.Series) -> pl.Series:
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _array(stamps: pl.Series) -> Stamps:
    return (stamps.fill_null(UNREADABLE) if stamps.has_nulls() else stamps).to_numpy()


def _with_missing(stamps: Stamps, *columns: pl.Series) -> Stamps:
    """Tell cells that are empty from those that cannot be read."""
    if len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps = stamps.copy()
        for column in columns:
            empty = _trimmed(column.gather(rows)).str.contains(MISSING).fill_null(True)
            stamps[rows[empty.to_numpy()]] = NO_TIME
    return stamps


def _day_numbers(date: pl.Series, order: str | None) -> Stamps:
    """Days since 1970, and -1 for what is no date."""
    text = date.cast(pl.String)
    text = text.fill_null("") if text.has_nulls() else text
    distinct = text.unique()
    days = (parse_date(cell.strip(_PADDING), order) for cell in distinct.to_list())
    table = np.array([-1 if day is None else min(max(day, 0), _LAST_DAY) for day in days], np.int64)
    return table.take(text.cast(pl.Enum(distinct)).to_physical().to_numpy())


def _nanoseconds(moments: pl.Series) -> Stamps:
    scale = _TICKS_A_UNIT[getattr(moments.dtype, "time_unit", "ns")]
    counts = _array(moments.to_physical())
    nanos = counts.clip(0, _LATEST // scale) * scale
    return np.where(counts == UNREADABLE, UNREADABLE, nanos) if moments.has_nulls() else nanos


def _whole_stamps(time: pl.Series, clock: Clock) -> Stamps:
    if isinstance(time.dtype, pl.Datetime):
        stamps = _nanoseconds(time)
        return _with_missing(stamps if time.dtype.time_zone else to_utc(stamps, clock.zone), time)
    numbers = time.dtype.is_numeric() or _mostly(_examples(time, 20), _NUMBER)
    first, second = (_from_numbers, _from_text) if numbers else (_from_text, _from_numbers)
    stamps = _with_missing(first(time, clock), time)
    if stamps.min(initial=0) <= UNREADABLE and len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps[rows] = second(time.gather(rows), clock)
    return stamps


def _exact(column: pl.Series) -> tuple[Stamps, Stamps]:
    """Whole parts, and billionths. As a float, 34200.000000001 would lose its last digit."""
    if column.dtype.is_float():
        # Shortest digits: 1704207665.123 is meant, not the float nearest to it.
        column = column.fill_nan(None).cast(pl.String)
    whole = column.cast(pl.Int64, strict=False)
    if whole.null_count() == column.null_count() and not column.dtype.is_decimal():
        return _array(whole), np.zeros(len(whole), np.int64)
    text = _trimmed(column)
    parts = text.str.extract_groups(r"^(\d+)(?:[.,](\d*))?$").struct.unnest()
    billionths = parts[:, 1].str.pad_end(9, "0").str.head(9).cast(pl.Int64).fill_null(0)
    whole, floats = parts[:, 0].cast(pl.Int64, strict=False), _floats(text)
    # 1.7042E+12 is what a spreadsheet leaves of a stamp, and too coarse to be used.
    precise = text.str.contains(r"^\d[.,]\d{8,}[eE]").fill_null(False) & whole.is_null()
    whole = floats.cast(pl.Int64, strict=False).zip_with(precise, whole)
    return _array(whole), billionths.to_numpy()


def _from_numbers(time: pl.Series, clock: Clock) -> Stamps:
    """Epochs in any unit, spreadsheet serials and 20240102093000, told apart by their size."""
    values, parts = _exact(time)
    stamps = np.where(values == UNREADABLE, UNREADABLE, 0)  # 0 is 1970, outside every session
    least, most = values.min(initial=_LATEST), values.max(initial=0)

    def between(low: int, high: int) -> slice | np.ndarray | None:
        if low <= least and most < high:
            return slice(None)
        rows = None if most < low or least >= high else (values >= low) & (values < high)
        return rows if rows is not None and rows.any() else None

    for scale in (SECOND, 10**6, 10**3, 1):
        if (rows := between(10**17 // scale, _LATEST // scale)) is not None:
            stamps[rows] = values[rows] * scale + parts[rows] // (SECOND // scale)
    if (rows := between(*SERIALS)) is not None:
        stamps[rows] = to_utc(_from_days(time)[rows] - SERIAL_EPOCH * DAY, clock.zone)
    for digits, pattern in ((12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (17, "%Y%m%d%H%M%S%3f")):
        size = 10 ** (digits - 4)
        if (rows := between(1980 * size, 2100 * size)) is not None:
            text = pl.Series(values[rows]).cast(pl.String)
            wall = text.str.to_datetime(pattern, time_unit="ns", strict=False).to_physical()
            stamps[rows] = to_utc(_array(wall + parts[rows]), clock.zone)
    return stamps


def _from_days(cells: pl.Series) -> Stamps:
    """Days and their fractions, rounded to what the digits can hold: seconds or milliseconds."""
    text = _trimmed(cells)
    days = np.nan_to_num(_floats(text).to_numpy(), nan=-1).clip(-1, SERIALS[1])
    unit = np.where(text.str.contains(r"[.,]\d{9}").fill_null(False).to_numpy(), 10**6, SECOND)
    return np.rint(days * (DAY // unit)).astype(np.int64) * unit


def _time_of_day(time: pl.Series, unit: str) -> Stamps:
    """Nanoseconds since midnight; negative for what cannot be read."""
    if time.dtype in (pl.Time, pl.Duration):
        return _array(time.cast(pl.Duration("ns")).to_physical())
    if unit == "day":
        return _from_days(time)
    whole, billionths = _exact(time)
    if scale := _TICKS_A_UNIT.get(unit):
        return whole.clip(-1, 2 * DAY // scale) * scale + billionths // (SECOND // scale)
    whole = whole.clip(-1, 10**16) * (100 if unit == "hhmm" else 1)
    # Daily TAQ appends 3, 6 or 9 digits of the second.
    scale = 10 ** min(max(len(str(whole.max(initial=0))) - 4, 0) // 3 * 3, 9)
    digits, fraction = whole // scale, whole % scale * (SECOND // scale)
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    nanos = hour * HOUR + minute * MINUTE + second * SECOND + fraction + billionths
    return np.where((whole < 0) | (minute > 59) | (second > 59), -1, nanos)


def _from_text(text: pl.Series, clock: Clock) -> Stamps:
    """Rows shaped like the first take polars' quick way; then those like the first one left."""
    stamps, rows, text = np.full(len(text), UNREADABLE), None, text.cast(pl.String)
    for _ in range(4):
        first = next(filter(None, text[:20].to_list()), "")
        if not (form := _form(first, clock)):
            break
        # In nanoseconds, a year such as 9999 would wrap round.
        nanos = "%9f" in form[0] or "%.f" in form[0]
        if nanos and not "19" < str(text.min()) <= str(text.max()) < "22":
            break
        unit: Literal["ns", "us"] = "ns" if nanos else "us"
        moments = text.str.to_datetime(form[0], time_unit=unit, strict=False, cache=False)
        found = to_utc(_nanoseconds(moments), form[1])
        if rows is None and not moments.has_nulls():
            return found
        rows = np.arange(len(text)) if rows is None else rows
        stamps[rows] = found
        rows, text = rows[found == UNREADABLE], text.filter(moments.is_null())
    if len(text):
        stamps[slice(None) if rows is None else rows] = _from_any_text(text, clock)
    return stamps


def _form(example: str, clock: Clock) -> tuple[str, str] | None:
    """The format and the zone of a regular stamp."""
    if not (found := _REGULAR.fullmatch(example)):
        return None
    if not (zone := zone_named(found["zone"], clock.zone) if found["zone"] else clock.zone):
        return None
    if found[3] and not clock.order:
        return None
    fields = "Ymd" if not found[3] else "dmY" if clock.order == "dmy" else "mdY"
    date = (found[3] or found[2]).join(f"%{letter}" for letter in fields)
    digits = len(found["fraction"] or ".") - 1
    fraction = "" if not digits else f".%{digits}f" if digits % 3 == 0 else "%.f"
    seconds = ":%S" if found["s"] else ""
    if fraction and not seconds:
        return None
    return f"{date}{found['gap']}%H:%M{seconds}{fraction}{found['zone']}", zone


def _from_any_text(text: pl.Series, clock: Clock) -> Stamps:
    text = _trimmed(text).str.normalize("NFKC").str.replace_all(r"\s\s+", " ")
    for pattern, spelling in _RESPELLINGS.items():
        text = text.str.replace(pattern, spelling)
    parts = text.str.extract_groups(_STAMP).struct.unnest()
    hour, minute, second, fraction = (
        column.cast(pl.Int64, strict=False).fill_null(0).to_numpy()
        for column in (*parts[:, 1:4], parts["fraction"].str.pad_end(9, "0").str.head(9))
    )
    half = parts["half"].str.head(1).str.to_lowercase().fill_null("")
    morning, evening = (half == "a").to_numpy(), (half == "p").to_numpy()
    hour = hour - 12 * (morning & (hour == 12)) + 12 * (evening & (hour < 12))
    nanos = hour * HOUR + minute * MINUTE + second * SECOND + fraction
    days = _day_numbers(parts["date"], clock.order)
    readable = (days >= 0) & (minute < 60) & (second <= 60) & (nanos <= DAY)
    stamps = np.where(readable, days * DAY + nanos, UNREADABLE)
    labels = parts["zone"].fill_null("")
    for number, label in enumerate(labels.unique(maintain_order=True)):
        rows = (labels == label).to_numpy()
        if not (zone := zone_named(label, clock.zone) if label else clock.zone):
            stamps[rows] = UNREADABLE
            if number > 50:  # it is no column of stamps, and one example will do
                return np.where(stamps > CLOCK_CHANGE, UNREADABLE, stamps)
        else:
            stamps[rows] = to_utc(stamps[rows], zone)
    return stamps

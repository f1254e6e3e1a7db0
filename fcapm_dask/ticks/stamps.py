"""Time stamps in every usual spelling, to nanoseconds since 1970 in UTC."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from fcapm_dask.ticks.dates import SERIAL_EPOCH, SERIALS, parse_date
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
_TICKS_A_UNIT = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "day": DAY}
_LATEST = 7 * 10**18  # 2191; later ones would overflow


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
        dates = days.cast(pl.Int32).cast(pl.Date)
        distinct = dates.unique()
        iso = dates.replace_strict(distinct, distinct.dt.to_string("%Y-%m-%d "), default=None)
        stamps = _from_text(iso.cast(pl.String) + _trimmed(time), clock)
    else:
        stamps = to_utc(_array(days * DAY + _time_of_day(time, clock.time_unit)), clock.zone)
    return _with_missing(stamps, time, date)


def time_of_day_unit(time: pl.Series) -> str | None:
    """How a column counts from midnight; None if it holds dates as well."""
    if time.dtype in (pl.Time, pl.Duration):
        return "ns"
    text = _trimmed(time.head(2000)).drop_nulls()
    if time.dtype.is_temporal() or not len(text):
        return None
    if _mostly(text, r"^\d\d?:\d\d"):
        return "text"
    if not _mostly(text, _NUMBER):
        return None
    values = _floats(text).drop_nulls().to_numpy()
    largest, whole = values.max(), values.astype(np.int64, casting="unsafe")
    serial = values.min() > SERIALS[0] and np.ptp(values) < 4000 and (values != whole).any()
    if largest >= 5e8 or (serial and largest < SERIALS[1]):
        return None
    if largest <= 1:
        return "day"
    if largest <= 2400 and text.str.len_bytes().max() != 6:
        return "hhmm"
    digits = whole // 1000 if largest > 240_000 else whole
    if (digits % 100 < 60).all() and (digits // 100 % 100 < 60).all():
        return "hhmmss"
    return "s" if largest <= 86_400 else "ms"


def holds_stamps(column: pl.Series, numbers_too: bool = False) -> bool:
    if column.dtype == pl.Datetime:
        return True
    text = _trimmed(column.head(50)).drop_nulls()
    return _mostly(text, r"\d[ T]\d\d?:\d\d" + (r"|^1\d{9}(\d{3})*$" if numbers_too else ""))


def holds_dates_only(column: pl.Series) -> bool:
    text = _trimmed(column.head(2000)).drop_nulls().unique()
    if not len(text) or text.str.contains(r":|^\d{5}\.").any():
        return False
    dates = [cell for cell in text if parse_date(cell, "dmy") or parse_date(cell, "mdy")]
    return 2 * len(dates) > len(text)


def date_texts(column: pl.Series) -> list[str]:
    """The distinct dates in a column of dates or stamps, where day and month could be swapped."""
    if column.dtype != pl.String:
        return []
    dates = column.str.extract(r"^\W*(?:[A-Za-z]+,? )?(\d\d?[-/.]\d\d?[-/.]\d{2,4})(?:\D|$)")
    return dates.drop_nulls().unique().to_list()


def _mostly(text: pl.Series, pattern: str) -> bool:
    return 2 * text.str.contains(pattern).sum() > len(text)


def _trimmed(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Duration, pl.Binary, pl.Object):
        return pl.Series([None] * len(column), dtype=pl.String)
    return column.cast(pl.String).str.strip_chars(" \t\"'\xa0")


def _floats(text: pl.Series) -> pl.Series:
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _array(stamps: pl.Series) -> Stamps:
    return stamps.fill_null(UNREADABLE).to_numpy()


def _with_missing(stamps: Stamps, *columns: pl.Series) -> Stamps:
    """Tell cells that are empty from those that cannot be read."""
    if len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps = stamps.copy()
        for column in columns:
            empty = _trimmed(column.gather(rows)).str.contains(MISSING).fill_null(True)
            stamps[rows[empty.to_numpy()]] = NO_TIME
    return stamps


def _day_numbers(date: pl.Series, order: str | None) -> pl.Series:
    text = date.cast(pl.String)
    distinct = text.drop_nulls().unique()
    days = pl.Series([parse_date(cell.strip('" '), order) for cell in distinct], dtype=pl.Int64)
    days = days.clip(0, _LATEST // DAY)
    return text.replace_strict(distinct, days, default=None).cast(pl.Int64)


def _whole_stamps(time: pl.Series, clock: Clock) -> Stamps:
    if isinstance(time.dtype, pl.Datetime):
        scale = _TICKS_A_UNIT[time.dtype.time_unit]
        stamps = _array(time.to_physical().clip(0, _LATEST // scale) * scale)
        stamps = stamps if time.dtype.time_zone else to_utc(stamps, clock.zone)
    elif time.dtype.is_numeric() or _mostly(_trimmed(time.head(20)).drop_nulls(), _NUMBER):
        stamps = _from_numbers(time, clock.zone)
    else:
        stamps = _from_text(time.cast(pl.String), clock)
    return _with_missing(stamps, time)


def _exact(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Whole parts, and billionths. As a float, 34200.000000001 would lose its last digit."""
    if column.dtype.is_float():
        # Shortest digits: 1704207665.123 is meant, not the float nearest to it.
        column = column.fill_nan(None).cast(pl.String)
    whole = column.cast(pl.Int64, strict=False)
    if whole.null_count() == column.null_count() and not column.dtype.is_decimal():
        return whole, pl.Series([0])
    text = _trimmed(column)
    parts = text.str.extract_groups(r"^(\d+)(?:[.,](\d*))?$").struct.unnest()
    billionths = parts[:, 1].str.pad_end(9, "0").str.head(9).cast(pl.Int64).fill_null(0)
    whole, floats = parts[:, 0].cast(pl.Int64, strict=False), _floats(text)
    # 1.7042E+12 is what a spreadsheet leaves of a stamp, and too coarse to be used.
    precise = text.str.contains(r"^\d[.,]\d{8,}[eE]").fill_null(False) & whole.is_null()
    return floats.cast(pl.Int64, strict=False).zip_with(precise, whole), billionths


def _from_numbers(time: pl.Series, zone: str) -> Stamps:
    """Epochs in any unit, spreadsheet serials and 20240102093000, told apart by their size."""
    whole, billionths = _exact(time)
    values, parts = _array(whole), np.broadcast_to(billionths.to_numpy(), len(whole))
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
        days = _floats(_trimmed(time)).to_numpy()[rows] - SERIAL_EPOCH
        stamps[rows] = to_utc(_from_days(days, time), zone)
    for digits, pattern in ((12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (17, "%Y%m%d%H%M%S%3f")):
        size = 10 ** (digits - 4)
        if (rows := between(1980 * size, 2100 * size)) is not None:
            text = pl.Series(values[rows]).cast(pl.String)
            wall = text.str.to_datetime(pattern, time_unit="ns", strict=False).to_physical()
            stamps[rows] = to_utc(_array(wall + parts[rows]), zone)
    return stamps


def _from_days(days: np.ndarray, cells: pl.Series) -> Stamps:
    """Fractions of a day, rounded to what their digits can hold: seconds or milliseconds."""
    precise = _trimmed(cells).str.contains(r"[.,]\d{9}").any()
    unit = 10**6 if precise else SECOND
    return np.rint(days * (DAY // unit)).astype(np.int64) * unit


def _time_of_day(time: pl.Series, unit: str) -> pl.Series:
    if time.dtype in (pl.Time, pl.Duration):
        return time.cast(pl.Duration("ns")).to_physical()
    if unit == "day":
        days = _floats(_trimmed(time)).fill_nan(None).clip(-1, 2)
        nanos = pl.Series(_from_days(days.fill_null(0).to_numpy(), time)).set(days.is_null(), None)
    elif unit in _TICKS_A_UNIT:
        whole, billionths = _exact(time)
        scale = _TICKS_A_UNIT[unit]
        nanos = whole.clip(-1, 2 * DAY // scale) * scale + billionths // (SECOND // scale)
    else:
        whole, billionths = _exact(time)
        whole = whole * 100 if unit == "hhmm" else whole
        # Daily TAQ appends 3, 6 or 9 digits of the second.
        extra = max(len(str(whole.max() or 0)) - 4, 0) // 3 * 3 if unit == "hhmmss" else 0
        scale = 10 ** min(extra, 9)
        digits, fraction = whole // scale, whole % scale * (SECOND // scale)
        minute, second = digits // 100 % 100, digits % 100
        nanos = digits // 10_000 * HOUR + minute * MINUTE + second * SECOND + fraction + billionths
        nanos = nanos.set(((minute > 59) | (second > 59)).fill_null(True), None)
    return nanos.set(((nanos < 0) | (nanos > DAY)).fill_null(True), None)


def _from_text(text: pl.Series, clock: Clock) -> Stamps:
    """Rows shaped like the first take polars' quick way; then those like the first one left."""
    stamps, rows = np.full(len(text), UNREADABLE), None
    for _ in range(4):
        first = next(iter(text.head(20).drop_nulls()), "")
        if not (form := _form(first, clock)):
            break
        # In microseconds, a year such as 9999 cannot overflow.
        nanos = form[0].count("9f") or form[0].count("%.f")
        moments = text.str.to_datetime(
            form[0], time_unit="ns" if nanos else "us", strict=False, cache=False
        ).to_physical()
        found = to_utc(
            _array(moments if nanos else moments.clip(0, _LATEST // 1000) * 1000), form[1]
        )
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
    wall = _array(_day_numbers(parts["date"], clock.order) * DAY + nanos)
    stamps = np.where((minute > 59) | (second > 60) | (nanos > DAY), UNREADABLE, wall)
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

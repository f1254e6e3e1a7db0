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
from collections.abc import Mapping
from functools import cache
from typing import Literal

import numpy as np
import polars as pl

from fcapm_dask.files.values import (
    MISSING,
    PADDING,
    SERIAL_EPOCH,
    SERIALS,
    distinct_cells,
    parse_date,
    trimmed,
    with_separators,
)
from fcapm_dask.ticks.stamps.clock import (
    CLOCK_CHANGE,
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    SECOND,
    UNREADABLE,
    Clock,
    Stamps,
    is_seasonal,
    out_of_season_fault,
    to_utc,
    zone_named,
)

FINER = "finer"  # the role of a column with the nanoseconds that the stamps' own digits lack
NANOS_A_UNIT = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "day": DAY}
NUMBER = r"^\d+([.,]\d*)?([eE]\+?\d+)?$"
_LATEST = 7 * 10**18  # 2191; later ones would overflow
_LAST_DAY = _LATEST // DAY
_SERIAL_OF_2030 = 47_484

_STAMP = (
    r"^(?<date>[^:]+?)(?:[ T_,;D@-]+(?<hour>\d{1,2}):(?<minute>\d\d?)"
    r"(?::(?<second>\d\d?)(?:[.,:](?<fraction>\d+))?)?"
    r" ?(?<half>[AaPp]\.?[Mm]\b\.?)? ?(?<zone>.*))?$"
)
_RESPELLINGS = {
    r" 0( days?,? |D)": " ",  # a duration for a time of day, as pandas or kdb+ writes it
    r"(?i) (?:P(?:0D)?T)?(\d\d?)(?:h|[时時시]) ?(\d\d?)(?:m|min|[分분])?$": " ${1}:${2}",
    r"(?i) (?:P(?:0D)?T)?(\d\d?)(?:h|[时時시]) ?(\d\d?)(?:m|[分분]) ?([\d.]+)[s秒초]$": (
        " ${1}:${2}:${3}"
    ),
    r" (?:上午|午前|오전) ?([\d:.]+)$": " ${1} AM",
    r" (?:下午|午後|오후) ?([\d:.]+)$": " ${1} PM",
    r"^(\d\d[A-Za-z]{3}\d+):": "${1} ",
    r"^(\d{4}-?\d\d-?\d\d|\d{6})[ T_-]+(\d\d)(\d\d)(\d\d)": "${1} ${2}:${3}:${4}",
    r"^(\d{4}-?\d\d-?\d\d)[ T](\d)(\d\d)(\d\d)$": "${1} ${2}:${3}:${4}",
    r"^(\d{8})[ T](\d\d)(\d\d)$": "${1} ${2}:${3}",
    r"(\d) (\d\d?)\.(\d\d)\.(\d\d)$": "${1} ${2}:${3}:${4}",
    r"^(\D+ \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$": "${1} ${3} ${2}",
}
_REGULAR = re.compile(
    r"(?P<date>\d{4}([-/.]?)\d\d\2\d\d|\d\d([-/.])\d\d\3\d{4})(?P<gap>[ T])\d\d?:\d\d(?P<s>:\d\d)?"
    r"(?P<fraction>\.\d{1,9})?(?P<zone>Z| ?[-+][\d:]+| [\w/]+|)"
)

_Cells = Mapping[str, pl.Series]  # by role


def stamps_of(cells: _Cells, clock: Clock) -> Stamps:
    stamps = read_stamps(*time_and_date(cells), clock)
    for unit in NANOS_A_UNIT.keys() & cells.keys() - {"day"}:
        text = trimmed(cells[unit]).fill_null("0").replace("", "0")
        nanos = as_floats(text).fill_null(-1).to_numpy() * NANOS_A_UNIT[unit]
        fit = (nanos >= 0) & (nanos <= SECOND)
        later = np.where(fit, stamps + np.where(fit, nanos, 0).astype(np.int64), UNREADABLE)
        stamps = np.where(stamps > CLOCK_CHANGE, later, stamps)
    if FINER in cells:
        nanos = as_counts(cells[FINER]) % SECOND
        # Such a column counts from the stamp's last digit, or repeats the whole fraction.
        later = np.where(nanos < stamps % SECOND, stamps + nanos, stamps - stamps % SECOND + nanos)
        stamps = np.where(stamps > CLOCK_CHANGE, later, stamps)
    return stamps


def time_and_date(cells: _Cells) -> tuple[pl.Series, pl.Series | None]:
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


def read_stamps(time: pl.Series, date: pl.Series | None, clock: Clock) -> Stamps:
    if clock.time_unit is None:
        return _whole_stamps(time, clock)
    date = pl.Series([clock.day]).new_from_index(0, len(time)) if date is None else date
    days = day_numbers(date.cast(pl.Date) if date.dtype == pl.Datetime else date, clock.order)
    if clock.time_unit == "text":
        # Only a whole stamp can say what a zone's name at its end means.
        first = int(days.min(initial=_LAST_DAY, where=days >= 0))
        dates = np.arange(first, days.max(initial=first) + 1).astype("M8[D]")
        iso = pl.Series([*(f"{day} " for day in dates), "? "])
        iso = iso.gather(np.where(days >= 0, days - first, len(dates)))
        stamps = _from_text(iso + trimmed(time), clock)
    else:
        nanos = _time_of_day(time, clock.time_unit)
        readable = (days >= 0) & (nanos >= 0) & (nanos <= DAY)
        stamps = to_utc(np.where(readable, days * DAY + nanos, UNREADABLE), clock.zone)
    return _with_missing(stamps, time, date)


def _whole_stamps(time: pl.Series, clock: Clock) -> Stamps:
    if isinstance(time.dtype, pl.Datetime):
        stamps = _nanoseconds(time)
        return _with_missing(stamps if time.dtype.time_zone else to_utc(stamps, clock.zone), time)
    numbers = time.dtype.is_numeric() or mostly_match(examples(time, 20), NUMBER)
    first, second = (_from_numbers, _from_text) if numbers else (_from_text, _from_numbers)
    stamps = _with_missing(first(time, clock), time)
    if stamps.min(initial=0) <= UNREADABLE and len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps[rows] = second(time.gather(rows), clock)
    return stamps


def _with_missing(stamps: Stamps, *columns: pl.Series) -> Stamps:
    """Tell cells that are empty from those that cannot be read."""
    if len(rows := np.flatnonzero(stamps == UNREADABLE)):
        stamps = stamps.copy()
        for column in columns:
            empty = trimmed(column.gather(rows)).str.contains(MISSING).fill_null(True)
            stamps[rows[empty.to_numpy()]] = NO_TIME
    return stamps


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
    if clock.local_unix:
        stamps = to_utc(stamps, clock.zone)
    if (rows := between(*SERIALS)) is not None:
        stamps[rows] = to_utc(_from_days(time)[rows] - SERIAL_EPOCH * DAY, clock.zone)
    for digits, pattern in ((12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (17, "%Y%m%d%H%M%S%3f")):
        size = 10 ** (digits - 4)
        if (rows := between(1980 * size, 2100 * size)) is not None:
            text = pl.Series(values[rows]).cast(pl.String)
            wall = text.str.to_datetime(pattern, time_unit="ns", strict=False).to_physical()
            stamps[rows] = to_utc(_as_stamps(wall + parts[rows]), clock.zone)
    return stamps


def _exact(column: pl.Series) -> tuple[Stamps, Stamps]:
    """Whole parts, and billionths. As a float, 34200.000000001 would lose its last digit."""
    if column.dtype.is_float():
        # Shortest digits: 1704207665.123 is meant, not the float nearest to it.
        column = column.fill_nan(None).cast(pl.String)
    whole = column.cast(pl.Int64, strict=False)
    if whole.null_count() == column.null_count() and not column.dtype.is_decimal():
        return _as_stamps(whole), np.zeros(len(whole), np.int64)
    text = trimmed(column)
    parts = text.str.extract_groups(r"^(\d+)(?:[.,](\d*))?$").struct.unnest()
    billionths = parts[:, 1].str.pad_end(9, "0").str.head(9).cast(pl.Int64).fill_null(0)
    whole, floats = parts[:, 0].cast(pl.Int64, strict=False), as_floats(text)
    # 1.7042E+12 is what a spreadsheet leaves of a stamp, and too coarse to be used.
    precise = text.str.contains(r"^\d[.,]\d{8,}[eE]").fill_null(False) & whole.is_null()
    whole = floats.cast(pl.Int64, strict=False).zip_with(precise, whole)
    return _as_stamps(whole), billionths.to_numpy()


def _from_days(cells: pl.Series) -> Stamps:
    """Days and their fractions, rounded to what the digits can hold: seconds or milliseconds."""
    text = trimmed(cells)
    days = np.nan_to_num(as_floats(text).to_numpy(), nan=-1).clip(-1, SERIALS[1])
    unit = np.where(text.str.contains(r"[.,]\d{9}").fill_null(False).to_numpy(), 10**6, SECOND)
    return np.rint(days * (DAY // unit)).astype(np.int64) * unit


def _time_of_day(time: pl.Series, unit: str) -> Stamps:
    """Nanoseconds since midnight; negative for what cannot be read."""
    if time.dtype in (pl.Time, pl.Duration):
        return _as_stamps(time.cast(pl.Duration("ns")).to_physical())
    if unit == "day":
        return _from_days(time)
    whole, billionths = _exact(time)
    if scale := NANOS_A_UNIT.get(unit):
        return whole.clip(-1, 2 * DAY // scale) * scale + billionths // (SECOND // scale)
    whole = whole.clip(-1, 10**16) * (100 if unit == "hhmm" else 1)
    # Daily TAQ appends 3, 6 or 9 digits of the second.
    scale = 10 ** min(max(len(str(whole.max(initial=0))) - 4, 0) // 3 * 3, 9)
    digits = whole // scale if scale > 1 else whole
    nanos = _clock_times().take(digits + 1, mode="clip") + billionths
    return nanos + (whole - digits * scale) * (SECOND // scale) if scale > 1 else nanos


@cache
def _clock_times() -> Stamps:
    """For HHMMSS from -1 on. A lookup is several times quicker than the divisions."""
    digits = np.arange(-1, 240_002)
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    nanos = hour * HOUR + minute * MINUTE + second * SECOND
    return np.where((digits < 0) | (minute > 59) | (second > 59), -DAY, nanos)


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
        parsed = _from_wall(_nanoseconds(moments), form[1], clock)
        if rows is None and not moments.has_nulls():
            return parsed
        rows = np.arange(len(text)) if rows is None else rows
        stamps[rows] = parsed
        rows, text = rows[parsed == UNREADABLE], text.filter(moments.is_null())
    if len(text):
        stamps[slice(None) if rows is None else rows] = _from_any_text(text, clock)
    return stamps


def _form(example: str, clock: Clock) -> tuple[str, str] | None:
    """The format and the zone's label of a regular stamp."""
    if not (match := _REGULAR.fullmatch(example)):
        return None
    if match["zone"] and not zone_named(match["zone"], clock.zone):
        return None
    if match[3] and clock.order not in ("dmy", "mdy"):
        return None
    fields = "Ymd" if not match[3] else "dmY" if clock.order == "dmy" else "mdY"
    date = (match[3] or match[2]).join(f"%{letter}" for letter in fields)
    digits = len(match["fraction"] or ".") - 1
    fraction = "" if not digits else f".%{digits}f" if digits % 3 == 0 else "%.f"
    seconds = ":%S" if match["s"] else ""
    if fraction and not seconds:
        return None
    return f"{date}{match['gap']}%H:%M{seconds}{fraction}{match['zone']}", match["zone"]


def _from_wall(wall: Stamps, label: str, clock: Clock) -> Stamps:
    """Wall times that end in one label. People also write EST for New York's summer time."""
    zone = label and zone_named(label, clock.zone)
    literal = to_utc(wall, zone or clock.zone)
    if not (label and is_seasonal(label, clock.zone)):
        return literal
    local = to_utc(wall, clock.zone)
    out_of_season = (local != literal) & (local > CLOCK_CHANGE)
    if out_of_season.any() and not clock.user_zone:
        raise out_of_season_fault(clock.zone, label.strip(), str(zone), int(wall[out_of_season][0]))
    return np.where(out_of_season, local, literal)


def _from_any_text(text: pl.Series, clock: Clock) -> Stamps:
    text = trimmed(text).str.normalize("NFKC").str.replace_all(r"\s\s+", " ")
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
    days = day_numbers(parts["date"], clock.order)
    readable = (days >= 0) & (minute < 60) & (second <= 60) & (nanos <= DAY)
    stamps = np.where(readable, days * DAY + nanos, UNREADABLE)
    labels = parts["zone"].fill_null("")
    for number, label in enumerate(labels.unique(maintain_order=True)):
        rows = (labels == label).to_numpy()
        if label and not zone_named(label, clock.zone):
            stamps[rows] = UNREADABLE
            if number > 50:  # it is no column of stamps, and one example will do
                return np.where(stamps > CLOCK_CHANGE, UNREADABLE, stamps)
        else:
            stamps[rows] = _from_wall(stamps[rows], label, clock)
    return stamps


def separated(dates: list[str]) -> list[str]:
    """Dates of digits alone get dashes. Held as a number, 050324 has lost its zero."""
    numbers = (date for date in dates if re.fullmatch(r"\d{5,8}", date))
    if all(len(date) == 5 and SERIALS[0] < int(date) < _SERIAL_OF_2030 for date in numbers):
        return dates
    padded = ("0" + date if re.fullmatch(r"\d{5}(\d\d)?", date) else date for date in dates)
    return [with_separators(date) for date in padded]


def day_numbers(date: pl.Series, order: str | None) -> Stamps:
    """Days since 1970, and -1 for what is no date."""
    cells, places = distinct_cells(date)
    cells = [cell.strip(PADDING) for cell in cells]
    days = (parse_date(cell, order) for cell in (separated(cells) if order else cells))
    table = np.array([-1 if day is None else min(max(day, 0), _LAST_DAY) for day in days], np.int64)
    return table.take(places)


def as_floats(text: pl.Series) -> pl.Series:
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _as_stamps(stamps: pl.Series) -> Stamps:
    return (stamps.fill_null(UNREADABLE) if stamps.has_nulls() else stamps).to_numpy()


def _nanoseconds(moments: pl.Series) -> Stamps:
    scale = NANOS_A_UNIT[getattr(moments.dtype, "time_unit", "ns")]
    counts = _as_stamps(moments.to_physical())
    nanos = counts.clip(0, _LATEST // scale) * scale
    return np.where(counts == UNREADABLE, UNREADABLE, nanos) if moments.has_nulls() else nanos


def examples(column: pl.Series, most: int = 400) -> list[str]:
    """The first cells that hold something. On so few, Python is quicker than polars."""
    cells = (str(cell).strip(PADDING) for cell in column[:most].to_list() if cell is not None)
    return [cell for cell in cells if cell]


def mostly_match(cells: list[str], pattern: str) -> bool:
    return 2 * sum(map(bool, map(re.compile(pattern).search, cells))) > len(cells)


def as_counts(column: pl.Series) -> Stamps:
    text = trimmed(column).str.replace(r"\.0*$", "")
    return text.cast(pl.Int64, strict=False).fill_null(0).to_numpy().clip(0)


def _digits(column: pl.Series) -> pl.Series:
    """Two at least, and 9 for the 9.0 of a column of floats."""
    return trimmed(column).str.replace(r"[.,]0*$", "").str.replace(r"^\d([.,]|$)", "0${0}")

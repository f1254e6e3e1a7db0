"""Stamps and times of day, written as numbers or as text."""

import re
from functools import cache
from typing import Literal

import numpy as np
import polars as pl

from fcapm_dask.files.values import SERIAL_EPOCH, SERIALS
from fcapm_dask.ticks.stamps.clock import (
    CLOCK_CHANGE,
    DAY,
    HOUR,
    LATEST,
    MINUTE,
    NANOS_A_UNIT,
    SECOND,
    UNREADABLE,
    Clock,
    Stamps,
    as_floats,
    as_stamps,
    day_numbers,
    is_seasonal,
    nanoseconds,
    out_of_season_fault,
    to_utc,
    trimmed,
    zone_named,
)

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


def _exact(column: pl.Series) -> tuple[Stamps, Stamps]:
    """Whole parts, and billionths. As a float, 34200.000000001 would lose its last digit."""
    if column.dtype.is_float():
        # Shortest digits: 1704207665.123 is meant, not the float nearest to it.
        column = column.fill_nan(None).cast(pl.String)
    whole = column.cast(pl.Int64, strict=False)
    if whole.null_count() == column.null_count() and not column.dtype.is_decimal():
        return as_stamps(whole), np.zeros(len(whole), np.int64)
    text = trimmed(column)
    parts = text.str.extract_groups(r"^(\d+)(?:[.,](\d*))?$").struct.unnest()
    billionths = parts[:, 1].str.pad_end(9, "0").str.head(9).cast(pl.Int64).fill_null(0)
    whole, floats = parts[:, 0].cast(pl.Int64, strict=False), as_floats(text)
    # 1.7042E+12 is what a spreadsheet leaves of a stamp, and too coarse to be used.
    precise = text.str.contains(r"^\d[.,]\d{8,}[eE]").fill_null(False) & whole.is_null()
    whole = floats.cast(pl.Int64, strict=False).zip_with(precise, whole)
    return as_stamps(whole), billionths.to_numpy()


def from_numbers(time: pl.Series, clock: Clock) -> Stamps:
    """Epochs in any unit, spreadsheet serials and 20240102093000, told apart by their size."""
    values, parts = _exact(time)
    stamps = np.where(values == UNREADABLE, UNREADABLE, 0)  # 0 is 1970, outside every session
    least, most = values.min(initial=LATEST), values.max(initial=0)

    def between(low: int, high: int) -> slice | np.ndarray | None:
        if low <= least and most < high:
            return slice(None)
        rows = None if most < low or least >= high else (values >= low) & (values < high)
        return rows if rows is not None and rows.any() else None

    for scale in (SECOND, 10**6, 10**3, 1):
        if (rows := between(10**17 // scale, LATEST // scale)) is not None:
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
            stamps[rows] = to_utc(as_stamps(wall + parts[rows]), clock.zone)
    return stamps


def _from_days(cells: pl.Series) -> Stamps:
    """Days and their fractions, rounded to what the digits can hold: seconds or milliseconds."""
    text = trimmed(cells)
    days = np.nan_to_num(as_floats(text).to_numpy(), nan=-1).clip(-1, SERIALS[1])
    unit = np.where(text.str.contains(r"[.,]\d{9}").fill_null(False).to_numpy(), 10**6, SECOND)
    return np.rint(days * (DAY // unit)).astype(np.int64) * unit


def time_of_day(time: pl.Series, unit: str) -> Stamps:
    """Nanoseconds since midnight; negative for what cannot be read."""
    if time.dtype in (pl.Time, pl.Duration):
        return as_stamps(time.cast(pl.Duration("ns")).to_physical())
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


def from_text(text: pl.Series, clock: Clock) -> Stamps:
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
        parsed = _from_wall(nanoseconds(moments), form[1], clock)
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

"""What a column's first cells show: stamps, dates, times of day in some unit, or a part of one."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from fcapm_dask.files.values import ORDERS, SERIALS, parse_date, trimmed
from fcapm_dask.schedule import SECONDS_A_DAY
from fcapm_dask.ticks.stamps import parsing
from fcapm_dask.ticks.stamps.clock import CLOCK_CHANGE, SECOND, Clock, Stamps
from fcapm_dask.ticks.stamps.parsing import NUMBER, examples, mostly_match, separated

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


def time_of_day_unit(time: pl.Series) -> str | None:
    """How a column counts from midnight; None if it holds dates as well."""
    if time.dtype in (pl.Time, pl.Duration):
        return "ns"
    cells = examples(time)
    if time.dtype.is_temporal() or not cells:
        return None
    if mostly_match(cells, r"(?i)^(0 days?,? |0D|\w\w ?|P(0D)?T)??\d\d?(:|h ?|[时時시] ?)\d"):
        return "text"
    if not mostly_match(cells, NUMBER):
        return None
    values = np.array([float(cell.replace(",", ".")) for cell in cells if re.match(NUMBER, cell)])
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
    digits = whole // (SECOND // parsing.NANOS_A_UNIT[unit])
    morning = 28_800 <= digits.min() < 40_000  # as HHMMSS, a day that starts at three
    if not morning and (digits % 100 < 60).all() and (digits // 100 % 100 < 60).all():
        return "hhmmss"
    return fine or ("s" if largest <= SECONDS_A_DAY else "ms")


def needs_zone(time: pl.Series, date: pl.Series | None, clock: Clock) -> bool:
    """Whether the stamps leave their zone unsaid."""
    if clock.time_unit not in (None, "text"):
        return True
    east = parsing.read_stamps(time, date, replace(clock, zone="+01:00"))
    west = parsing.read_stamps(time, date, replace(clock, zone="UTC"))
    return bool((east != west).any() or (east <= CLOCK_CHANGE).all())


def holds_stamps(column: pl.Series, numbers_too: bool = False) -> bool:
    if column.dtype == pl.Datetime:
        return True
    pattern = r"\d[ T]\d\d?:\d" + (r"|^1\d{9}(\d{3})*$" if numbers_too else "")
    return mostly_match(examples(column, 20), pattern)


def holds_dates_only(column: pl.Series, digits_too: bool = False) -> bool:
    """With `digits_too`, 240305 is a date and no time of day."""
    cells = separated(examples(column)) if digits_too else examples(column)
    if re.search(r"(?m):|^\d{5}[.,]|^\d{9}", "\n".join(cells)):
        return False
    return 2 * sum(any(parse_date(cell, order) for order in ORDERS) for cell in cells) > len(cells)


def holds_part(column: pl.Series, part: str) -> bool:
    """Whether a column's values fit a month, an hour, milliseconds and so on."""
    text = trimmed(column[:200]).drop_nulls()
    if part == "month" and text.str.contains(r"^[^\W\d]{3,9}\.?$").any():
        return True
    values, (least, most) = parsing.as_floats(text).drop_nulls().to_numpy(), _BOUNDS[part]
    whole = part == "second" or bool((values % 1 == 0).all())
    return 2 * len(values) > len(text) and whole and least <= values.min() <= values.max() <= most


def holds_fractions(time: pl.Series) -> bool:
    """Whether stamps have fractions of a second already."""
    cells = "\n".join(str(cell) for cell in time[:200].to_list())
    return bool(re.search(r"(?m)(:\d\d|^\d+)[.,]\d*[1-9]|^1\d{12}", cells))


def date_texts(column: pl.Series) -> list[str]:
    """The distinct dates in a column of dates or stamps, where day and month could be swapped."""

    def swappable(cells: Iterable[str]) -> list[str]:
        dates = separated([match[1] for cell in cells if (match := re.match(_SWAPPABLE, cell))])
        return [date for date in dates if not date.isdecimal()]

    if not (column.dtype == pl.String or column.dtype.is_integer()):
        return []
    if not swappable(set(examples(column))):
        return []
    return swappable(column.cast(pl.String).str.extract(_SWAPPABLE).drop_nulls().unique())


def refines(nanos: pl.Series, stamps: Stamps) -> bool:
    """Whether these nanoseconds go on where the stamps' digits stop, or agree with those."""
    real = stamps > CLOCK_CHANGE
    counts, fractions = parsing.as_counts(nanos)[real], stamps[real] % SECOND
    last_digit = next(size for size in (SECOND, 10**6, 10**3, 1) if not (fractions % size).any())
    rest = counts % SECOND - fractions
    agree = ((rest >= 0) & (rest < last_digit)).all()
    # One that counts from midnight or 1970 must keep step with the stamps.
    in_step = len(set((stamps[real] // SECOND - counts // SECOND) % 900)) == 1
    return last_digit > 1 and bool(
        (counts < last_digit).all() or (agree and (in_step or (counts < SECOND).all()))
    )

"""Rates of a day, a week or a month, in percent or as fractions, turned into percent a year."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats
from fcapm_dask.curves.yield_names import NEAR_ZERO

Days = NDArray[np.datetime64]


class Period(NamedTuple):
    name: str
    a_year: int
    least_market_move: float  # a median return in percent is above this, and a fraction below


DAY = Period("day", 251, 0.05)  # as the fit divides in New York, which gives the day's rate back
WEEK = Period("week", 48, 0.1)  # French's weekly rate compounds to the month's in four weeks
MONTH = Period("month", 12, 0.25)

# In percent a year.
_HIGHEST_IN_FACTOR_LIBRARIES = 25
_LOWEST_IN_USUAL_TIMES = 0.2
_LOWEST_QUOTED = 0.01
_LOWEST_AS_A_FRACTION = -0.012  # no one-year yield has been -1.2%, so a lower number is percent
_REMEDY = "give percent a year, as 4.7 for 4.7%"


class Reading(NamedTuple):
    days: Days
    percent: Floats
    doubt: str | None = None  # goes on from "column 'x' "


def in_percent_a_year(days: Days, rates: Floats, market: Floats | None, *, is_rf: bool) -> Reading:
    """`days` are sorted. `market` is the market factor beside the rates, if there is one.

    `is_rf` says that the column is named as factor libraries name their rate of one period.
    """
    period = _period_of(days)
    if period and (is_rf or market is not None):
        if is_rf and market is not None:
            unit = 1 if np.median(np.abs(market)) > period.least_market_move else 100
            percent = rates * unit * period.a_year
            if np.abs(percent).max() <= _HIGHEST_IN_FACTOR_LIBRARIES:
                sure = _could_be_us_bills(days, percent) and not _is_too_low(days, percent)
                return _converted(days, rates, period, unit, sure=sure)
        if period is not DAY or _is_set_monthly(days, rates):
            for unit in (100, 1):  # of two units that fit, the smaller would leave next to nothing
                if _could_be_us_bills(days, rates * unit * period.a_year):
                    return _converted(days, rates, period, unit, sure=not rates.any())
    if not _is_too_low(days, rates):
        return Reading(days, rates)
    doubt = (
        f"is taken as percent a year, but never exceeds {np.abs(rates).max():g}; "
        f"if it is a fraction, or the rate of a day or a month, {_REMEDY}"
    )
    return Reading(days, rates, doubt)


def _period_of(days: Days) -> Period | None:
    gap = np.median(np.diff(days).astype(int)) if len(days) > 1 else 0
    return DAY if 1 <= gap <= 4 else WEEK if 6 <= gap <= 8 else MONTH if 28 <= gap <= 33 else None


def _converted(days: Days, rates: Floats, period: Period, unit: int, *, sure: bool) -> Reading:
    percent = rates * unit * period.a_year
    doubt = (
        f"is taken as {'percent' if unit == 1 else 'a fraction'} a {period.name}, so that its "
        f"last rate is {percent[-1]:.3g}% a year; if that is wrong, {_REMEDY}, under '1 Yr' alone"
    )
    return Reading(*_on_every_day(days, percent, period), None if sure else doubt)


def _on_every_day(days: Days, percent: Floats, period: Period) -> tuple[Days, Floats]:
    """A week's or a month's return holds for its own days, whichever of them dates it."""
    if period is DAY:
        return days, percent
    day, months = np.timedelta64(1, "D"), days.astype("datetime64[M]")
    starts = days - 6 * day if period is WEEK else months.astype(days.dtype)
    stops = days + day if period is WEEK else (months + np.timedelta64(1, "M")).astype(days.dtype)
    spans = [np.arange(start, stop, day) for start, stop in zip(starts, stops, strict=True)]
    return np.concatenate(spans), np.repeat(percent, [len(span) for span in spans])


def _is_set_monthly(days: Days, rates: Floats) -> bool:
    """French's daily rate is one number for each month, where a market's yield moves."""
    same_month = np.diff(days.astype("datetime64[M]")).astype(int) == 0
    return not np.diff(rates)[same_month].any()


def _near_zero(days: Days) -> NDArray[np.bool_]:
    return np.logical_or.reduce([(first <= days) & (days <= last) for first, last in NEAR_ZERO])


def _could_be_us_bills(days: Days, percent: Floats) -> bool:
    """The limits are a little above the highest RF in French's daily file."""
    highest = np.where(_near_zero(days), 0.4, np.where(days < np.datetime64("1991"), 17, 7.5))
    return bool((np.abs(percent) <= highest).all())


def _is_too_low(days: Days, percent: Floats) -> bool:
    """Real yields were this low only in some years, or where they also fell below zero."""
    largest, lowest = np.abs(percent).max(), percent.min()
    if lowest < _LOWEST_AS_A_FRACTION or largest >= _LOWEST_IN_USUAL_TIMES:
        return False
    return bool(0 < largest < _LOWEST_QUOTED or percent[~_near_zero(days)].any())

"""Daily one-year yields, from the files of treasuries, central banks and factor libraries.

Downloads of the US Treasury, FRED, the H.15, the Bank of England, the Bundesbank and the ECB can be
given as they are; `yield_names.toml` has their columns. Kenneth French's `RF` a day, week or month
is multiplied by 251, 48 or 12, and WRDS's fractions are recognised. Real files of the Treasury,
FRED and French were tried. Where files overlap, the later wins.

Any other file is in percent a year. Values that all look like fractions get a warning, but 0.024 in
the years of rates near zero cannot be noticed, nor a monthly 0.4 under an ordinary name.
"""

import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.files.dialect import first_named, key, keys_of, read_package_table
from fcapm_dask.files.small_tables import is_numeric, read_table, to_dates, to_numbers
from fcapm_dask.locations import PathLike, redact

_TABLE = read_package_table(__name__, "yield_names.toml")

_DATES = keys_of(_TABLE["date"])
_ONE_YEAR = keys_of(_TABLE["one_year"])
_PERIOD_RATES = keys_of(_TABLE["period_rate"])
_MARKET_FACTORS = keys_of(_TABLE["market_factor"])
_FACTORS = _MARKET_FACTORS + keys_of(_TABLE["other_factor"])
_ONE_YEAR_MARK = re.compile("|".join(_TABLE["one_year_marks"]), re.IGNORECASE)
_NEAR_ZERO = np.array(_TABLE["near_zero"], dtype="datetime64[D]")
_YIELDS = _ONE_YEAR + keys_of(_TABLE["any_yield"]) + _PERIOD_RATES
_MONTH = r"^((?:19|20)\d\d)[-/M]?(0[1-9]|1[0-2])$"

# In percent a year.
_PERCENT_RANGE = (-20, 100)
_HIGHEST_IN_FACTOR_LIBRARIES = 25
_LOWEST_IN_USUAL_TIMES = 0.2
_LOWEST_QUOTED = 0.01
_LOWEST_AS_A_FRACTION = -0.012  # no one-year yield has been -1.2%, so a lower number is percent
_REMEDY = "give percent a year, as 4.7 for 4.7%"

Days = NDArray[np.datetime64]
DatedRates = tuple[Days, Floats]  # sorted days, and a rate for each


class _Frequency(NamedTuple):
    name: str  # of one period
    a_year: int
    least_market_move: float  # a median return in percent is above this, and a fraction below


DAY = _Frequency(
    "day", 251, 0.05
)  # as the fit divides in New York, which gives the day's rate back
WEEK = _Frequency("week", 48, 0.1)  # French's weekly rate compounds to the month's in four weeks
MONTH = _Frequency("month", 12, 0.25)


def read_yields(paths: Iterable[PathLike]) -> DatedRates:
    """Sorted days, and their yields in percent a year. Where files overlap, the later wins."""
    days, percent = (np.concatenate(parts) for parts in zip(*map(_read, paths), strict=True))
    days, last = np.unique(days[::-1], return_index=True)
    return days, percent[::-1][last]


def _read(path: PathLike) -> DatedRates:
    table = read_table(path, _DATES + _YIELDS + _FACTORS)
    date = first_named(table.columns, _DATES) or _unnamed_dates(table)
    table = _observations(table, date)
    column = _yield_column(table, date, path)
    table = _one_year_series(table, date)
    where = f"{redact(path)}: column {column!r}"
    days, rates = to_dates(table, date, path), to_numbers(table, column, path)
    known = ~np.isnat(days) & ~np.isnan(rates)
    if not known.any():
        raise DataError(f"{where} holds no yields; check the download")
    if undated := (np.isnat(days) & ~np.isnan(rates)).sum():
        _warn(f"{where} has yields without a date ({undated:,}), which are left out.")
    days, rates = _one_a_day(days[known], rates[known], where)
    if len(wrong := rates[(rates < _PERCENT_RANGE[0]) | (rates > _PERCENT_RANGE[1])]):
        raise DataError(f"{where} holds {max(wrong, key=abs):g}; give percent a year")
    is_rf = key(column) in _PERIOD_RATES
    return _in_percent_a_year(days, rates, _market(table, path), where, is_rf=is_rf)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def _unnamed_dates(table: pl.DataFrame) -> str:
    """The first column in which most cells begin or end with a year, or else the first."""
    for cells in table:
        if 2 * cells.str.contains(r"^(19|20)\d\d|[ /.-](19|20)\d\d$").sum() > table.height:
            return cells.name
    return table.columns[0]


def _observations(table: pl.DataFrame, date: str) -> pl.DataFrame:
    """Without the descriptions above and below the dated rows, and French's annual section."""
    if len(annual := table[date].str.contains(r"(?i)^annual\b").arg_true()) and annual[0]:
        table = table.head(annual[0])
    dated = table[date].str.contains(r"^\d|\d\d$").fill_null(False)
    # A date may be mistyped or lacking, so a row of bare numbers is never taken for a comment.
    numbers = pl.any_horizontal(pl.all().str.contains(r"^-?\d*[.,]\d+ ?%?$")).fill_null(False)
    if len(rows := (dated | table.select(numbers).to_series()).arg_true()):
        table = table[rows[0] : rows[-1] + 1]
    if table[date].str.contains(_MONTH).all():
        table = table.with_columns(table[date].str.replace(_MONTH, "${1}-${2}-01"))
    return table


def _yield_column(table: pl.DataFrame, date: str, path: PathLike) -> str:
    if named := first_named(table.columns, _ONE_YEAR):
        return named
    numeric = [
        name
        for name in table.columns
        if name != date and key(name) not in _FACTORS and is_numeric(table, name)
    ]
    if len(marked := list(filter(_ONE_YEAR_MARK.search, numeric))) == 1:
        return marked[0]
    if named := first_named(numeric, _YIELDS) or first_named(table.columns, _YIELDS):
        return named
    if len(numeric) != 1:
        raise DataError(
            f"{redact(path)}: no one-year yield among {listing(table.columns)}; "
            "name its column '1 Yr' or DGS1"
        )
    return numeric[0]


def _one_year_series(table: pl.DataFrame, date: str) -> pl.DataFrame:
    """SDMX stacks its series, and a column of keys tells them apart."""
    if table[date].is_duplicated().any():
        for labels in table.drop(date):
            one_year = [
                label
                for label in labels.drop_nulls().unique()
                if _ONE_YEAR_MARK.search(label) or key(label) in _ONE_YEAR
            ]
            if len(one_year) == 1 and labels.n_unique() > 1:
                return table.filter(labels == one_year[0])
    return table


def _one_a_day(days: Days, rates: Floats, where: str) -> DatedRates:
    distinct, first, places = np.unique(days, return_index=True, return_inverse=True)
    if len(twice := days[rates != rates[first][places]]):
        raise DataError(f"{where} has several yields for {twice[0]}; keep one series and one row")
    return distinct, rates[first]


def _market(table: pl.DataFrame, path: PathLike) -> Floats | None:
    column = first_named(table.columns, _MARKET_FACTORS)
    returns = to_numbers(table, column, path) if column else np.array([])
    return returns[np.isfinite(returns)] if np.isfinite(returns).any() else None


def _in_percent_a_year(
    days: Days, rates: Floats, market: Floats | None, where: str, *, is_rf: bool
) -> DatedRates:
    """`market` is the market factor beside the rates, if there is one.

    `is_rf` says that the column is named as factor libraries name their rate of one period.
    """
    period = _period_of(days)
    if period and (is_rf or market is not None):
        if is_rf and market is not None:
            unit = 1 if np.median(np.abs(market)) > period.least_market_move else 100
            percent = rates * unit * period.a_year
            if np.abs(percent).max() <= _HIGHEST_IN_FACTOR_LIBRARIES:
                sure = _could_be_us_bills(days, percent) and not _is_too_low(days, percent)
                return _converted(days, rates, period, unit, where, sure=sure)
        if period is not DAY or _is_set_monthly(days, rates):
            for unit in (100, 1):  # of two units that fit, the smaller would leave next to nothing
                if _could_be_us_bills(days, rates * unit * period.a_year):
                    return _converted(days, rates, period, unit, where, sure=not rates.any())
    if _is_too_low(days, rates):
        _warn(
            f"{where} is taken as percent a year, but never exceeds {np.abs(rates).max():g}; "
            f"if it is a fraction, or the rate of a day or a month, {_REMEDY}."
        )
    return days, rates


def _period_of(days: Days) -> _Frequency | None:
    gap = np.median(np.diff(days).astype(int)) if len(days) > 1 else 0
    return DAY if 1 <= gap <= 4 else WEEK if 6 <= gap <= 8 else MONTH if 28 <= gap <= 33 else None


def _converted(
    days: Days, rates: Floats, period: _Frequency, unit: int, where: str, *, sure: bool
) -> DatedRates:
    """A week's or a month's return holds for its own days, whichever of them dates it."""
    percent = rates * unit * period.a_year
    if not sure:
        _warn(
            f"{where} is taken as {'percent' if unit == 1 else 'a fraction'} a {period.name}, so "
            f"that its last rate is {percent[-1]:.3g}% a year; if that is wrong, {_REMEDY}, under "
            "'1 Yr' alone."
        )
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
    return np.logical_or.reduce([(first <= days) & (days <= last) for first, last in _NEAR_ZERO])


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

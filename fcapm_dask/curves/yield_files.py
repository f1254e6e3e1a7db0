"""Daily one-year yields, from the files of treasuries, central banks and factor libraries."""

import warnings
from collections.abc import Iterable

import numpy as np
import polars as pl

from fcapm_dask.array_types import Floats
from fcapm_dask.curves import yield_names as names
from fcapm_dask.curves.yield_units import Days, in_percent_a_year
from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.small_tables import is_numeric, read_table, to_dates, to_numbers
from fcapm_dask.locations import PathLike, redact

_YIELDS = names.ONE_YEAR + names.ANY_YIELD + names.PERIOD_RATES
_PERCENT_RANGE = (-20, 100)
_MONTH = r"^((?:19|20)\d\d)[-/M]?(0[1-9]|1[0-2])$"

Yields = tuple[Days, Floats]


def read_yields(paths: Iterable[PathLike]) -> Yields:
    """Sorted days, and their yields in percent a year. Where files overlap, the later wins."""
    days, percent = (np.concatenate(parts) for parts in zip(*map(_read, paths), strict=True))
    days, last = np.unique(days[::-1], return_index=True)
    return days, percent[::-1][last]


def _read(path: PathLike) -> Yields:
    table = read_table(path, names.DATES + _YIELDS + names.FACTORS)
    date = first_named(table.columns, names.DATES) or _unnamed_dates(table)
    table = _observations(table, date)
    column = _yield_column(table, date, path)
    table = _one_year_series(table, date)
    where = f"{redact(path)}: column {column!r}"
    days, rates = to_dates(table, date, path), to_numbers(table, column, path)
    known = ~np.isnat(days) & ~np.isnan(rates)
    if not known.any():
        raise DataError(f"{where} holds no yields; check the download")
    if undated := (np.isnat(days) & ~np.isnan(rates)).sum():
        message = f"{where} has yields without a date ({undated:,}), which are left out."
        warnings.warn(message, DataWarning, stacklevel=2)
    days, rates = _one_a_day(days[known], rates[known], where)
    if len(wrong := rates[(rates < _PERCENT_RANGE[0]) | (rates > _PERCENT_RANGE[1])]):
        raise DataError(f"{where} holds {max(wrong, key=abs):g}; give percent a year")
    is_rf = key(column) in names.PERIOD_RATES
    days, percent, doubt = in_percent_a_year(days, rates, _market(table, path), is_rf=is_rf)
    if doubt:
        warnings.warn(f"{where} {doubt}.", DataWarning, stacklevel=2)
    return days, percent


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
    if named := first_named(table.columns, names.ONE_YEAR):
        return named
    numeric = [
        name
        for name in table.columns
        if name != date and key(name) not in names.FACTORS and is_numeric(table, name)
    ]
    if len(marked := list(filter(names.ONE_YEAR_MARK.search, numeric))) == 1:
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
            found = [
                label
                for label in labels.drop_nulls().unique()
                if names.ONE_YEAR_MARK.search(label) or key(label) in names.ONE_YEAR
            ]
            if len(found) == 1 and labels.n_unique() > 1:
                return table.filter(labels == found[0])
    return table


def _one_a_day(days: Days, rates: Floats, where: str) -> Yields:
    distinct, first, own = np.unique(days, return_index=True, return_inverse=True)
    if len(twice := days[rates != rates[first][own]]):
        raise DataError(f"{where} has several yields for {twice[0]}; keep one series and one row")
    return distinct, rates[first]


def _market(table: pl.DataFrame, path: PathLike) -> Floats | None:
    column = first_named(table.columns, names.MARKET_FACTORS)
    returns = to_numbers(table, column, path) if column else np.array([])
    return returns[np.isfinite(returns)] if np.isfinite(returns).any() else None

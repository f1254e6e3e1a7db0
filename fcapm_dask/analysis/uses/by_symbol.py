"""A number for each symbol, from a mapping, a Series or a file: weights, or opening prices."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from fcapm_dask.analysis.firms.column_names import DATES, IDENTIFIERS, SYMBOLS
from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.small_tables import is_numeric, read_table, to_numbers
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.symbols import match_symbols

BySymbol: TypeAlias = Mapping[str, float] | pd.Series | xr.DataArray | PathLike


def read_by_symbol(
    source: BySymbol, stocks: Sequence[str], columns: Sequence[str]
) -> tuple[pd.Series, list[str], str]:
    """The numbers by the store's symbols, the symbols that it lacks, and the source's name."""
    if isinstance(source, str | os.PathLike):
        name, (table, symbol, column) = redact(source), read_symbol_table(source, columns)
        given = with_symbols(to_numbers(table, column, source), table[symbol], name)
    else:
        given, name = from_mapping(source, columns[0])
    return *matched(given, stocks, name), name


def from_mapping(source: object, what: str) -> tuple[pd.Series, str]:
    if isinstance(source, xr.DataArray) and source.ndim == 1:
        source = source.to_series()
    if not isinstance(source, Mapping | pd.Series):
        raise DataError(f"the {what}s are a {type(source).__name__}; give a dict or a Series")
    return pd.to_numeric(pd.Series(source), errors="coerce"), f"the {what}s"


def matched(
    given: pd.Series, stocks: Sequence[str], name: str, *, firms_only: bool = False
) -> tuple[pd.Series, list[str]]:
    """The numbers by the store's symbols, and the symbols that it lacks."""
    given = given.astype(float).rename(index=str)
    if given.empty:
        raise DataError(f"{name}: no symbol is listed; give at least one")
    if twice := given.index[given.index.duplicated()].unique().tolist():
        raise DataError(f"{name}: {listing(twice)} stands more than once; keep one row for each")
    if blank := given.index[~np.isfinite(given)].tolist():
        raise DataError(f"{name}: {listing(blank)} has no number; give one, or leave it out")
    matches = match_symbols(given.index, stocks, firms_only=firms_only)
    strangers = [symbol for symbol in given.index if symbol not in matches]
    return given.drop(strangers).rename(index=matches), strangers


def read_symbol_table(path: PathLike, columns: Sequence[str]) -> tuple[pl.DataFrame, str, str]:
    """The table, its column of symbols, and the first of `columns` or else its only numeric one."""
    table = read_table(path, (*SYMBOLS, *columns))
    if table.width == 2 and re.fullmatch(r"[-+]?[\d.,]+ ?%?", table.columns[1]):  # no header
        first_row = pl.DataFrame([table.columns], table.columns, orient="row")
        table = pl.concat([first_row, table])
        table.columns = ["symbol", columns[0]]
    # pandas writes a Series' index without a header, which the reader calls "column 1".
    symbol = first_named(table.columns, (*SYMBOLS, "column1"))
    if named_column := first_named(table.columns, columns):
        found = [named_column]
    else:
        others = [c for c in table.columns if c != symbol and key(c) not in IDENTIFIERS + DATES]
        found = [column for column in others if is_numeric(table, column)]
    if symbol is None or len(found) != 1:
        raise DataError(
            f"{redact(path)}: its columns are {listing(table.columns)}; "
            f"name one symbol and one {columns[0]}"
        )
    return table, symbol, found[0]


def totals(numbers: Floats, symbols: pl.Series) -> NDArray[np.bool_]:
    """The rows that have no symbol, and the sum of the other rows for a number."""
    return symbols.is_null().to_numpy() & np.isclose(2 * numbers, np.nansum(numbers), rtol=1e-3)


def with_symbols(numbers: Floats, symbols: pl.Series, name: str) -> pd.Series:
    named = symbols.is_not_null().to_numpy()
    if len(stray := numbers[~named & np.isfinite(numbers) & ~totals(numbers, symbols)]):
        raise DataError(f"{name}: {stray[0]:g} has no symbol; give one, or leave it out")
    return pd.Series(numbers[named], symbols.filter(named).to_list())

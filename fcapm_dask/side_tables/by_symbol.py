"""A number for each stock, from a mapping, a Series or a file: a book, or opening prices."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.small_tables import is_numeric, read_table, to_numbers
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.securities import Securities
from fcapm_dask.side_tables.cells import counts_rows, rough_days
from fcapm_dask.side_tables.headers import DATES, IDENTIFIERS, SYMBOLS
from fcapm_dask.side_tables.owners import IN_A_HEADER, LABELS, label_column, owners_of

BySymbol: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame | xr.DataArray | PathLike


def among(securities: Securities, stocks: Sequence[str]) -> Securities:
    """For results of which the user kept only some stocks."""
    return replace(securities, stocks=stocks)


def read_by_symbol(
    source: BySymbol, securities: Securities, columns: Sequence[str]
) -> tuple[pd.Series, list[str], str]:
    """The numbers by the store's symbols, the symbols that it lacks, and the source's name."""
    if isinstance(source, str | os.PathLike):
        name = redact(source)
        table, symbol = with_its_symbols(read_rows(source, columns), securities, name, columns[0])
        if not (column := first_named(table.columns, columns) or only_numbers(table, symbol)):
            raise lacking_columns(table, name, columns[0])
        table, matches = with_labels(table, symbol, securities, name, firms_only=False)
        given = with_symbols(to_numbers(table, column, source), table[symbol], name)
    else:
        name = f"the {columns[0]}s"
        given, matches = from_mapping(source, securities, name, firms_only=False)
    return *matched(given, matches, name), name


def from_mapping(
    source: object, securities: Securities, name: str, *, firms_only: bool
) -> tuple[pd.Series, dict[str, str]]:
    """Its numbers, and the stock that each key means, as a symbol or else as an id."""
    if isinstance(source, xr.DataArray) and source.ndim == 1:
        source = source.to_series()
    if not isinstance(source, Mapping | pd.Series):
        raise DataError(f"{name} are a {type(source).__name__}; give a dict or a Series")
    given = pd.to_numeric(pd.Series(source), errors="coerce").astype(float).rename(index=str)
    keys = list(map(str, given.index))
    stocks = securities.match(keys, firms_only=firms_only), securities.match(None, keys)
    matches = {key: stock for key, a, b in zip(keys, *stocks, strict=True) if (stock := a or b)}
    return given, matches


def with_labels(
    table: pl.DataFrame, symbol: str, securities: Securities, name: str, *, firms_only: bool
) -> tuple[pl.DataFrame, dict[str, str]]:
    """With one label for each stock in the column `symbol`, and the stock that each means."""
    date, notes = first_named(table.columns, DATES), list[str]()
    days = rough_days(table[date]) if date else None
    stocks, labels, _ = owners_of(table, symbol, securities, notes, days, firms_only=firms_only)
    if notes:
        raise DataError(f"{name}: {notes[0]}")
    pairs = list(zip(labels, stocks, strict=True))
    meanings = Counter(label for label, _ in set(pairs))
    labels = [(stock or f"{label}?") if meanings[label] > 1 else label for label, stock in pairs]
    matches = {label: stock for label, stock in zip(labels, stocks, strict=True) if label and stock}
    return table.with_columns(pl.Series(symbol, labels, pl.String)), matches


def matched(given: pd.Series, matches: Mapping[str, str], name: str) -> tuple[pd.Series, list[str]]:
    """The numbers by the store's symbols, and the symbols that it lacks."""
    if given.empty:
        raise DataError(f"{name}: no symbol is listed; give at least one")
    if twice := given.index[given.index.duplicated()].unique().tolist():
        raise DataError(f"{name}: {listing(twice)} stands more than once; keep one row for each")
    if blank := given.index[~np.isfinite(given)].tolist():
        raise DataError(f"{name}: {listing(blank)} has no number; give one, or leave it out")
    unmatched = [symbol for symbol in given.index if symbol not in matches]
    known = given.drop(unmatched)
    if twice := known.index[known.index.map(matches).duplicated(keep=False)].tolist():
        raise DataError(f"{name}: {listing(twice)} are of the same stock; keep one row for each")
    return known.rename(index=matches), unmatched


def read_rows(
    path: PathLike, columns: Sequence[str], amounts: Collection[str] = ()
) -> pl.DataFrame:
    table = read_table(path, (*IN_A_HEADER, *columns), amounts=amounts)
    if table.width == 2 and re.fullmatch(r"\(?[-+]?[\d.,]+ ?%?\)?", table.columns[1]):  # no header
        first_row = pl.DataFrame([table.columns], table.columns, orient="row")
        table = pl.concat([first_row, table])
        table.columns = ["symbol", "column 2"]
    return table


def with_its_symbols(
    table: pl.DataFrame, securities: Securities, name: str, what: str
) -> tuple[pl.DataFrame, str]:
    """And the column that has them, or ids."""
    # pandas writes a Series' index without a header, which the reader calls "column 1".
    symbol = first_named(table.columns, (*SYMBOLS, "column1"))
    is_unnamed = symbol is None or (key(symbol) == "column1" and counts_rows(table[symbol]))
    if is_unnamed and (by_id := label_column(table, securities, name)):
        table, symbol = table.drop(symbol or []), by_id
    if symbol is None:
        raise lacking_columns(table, name, what)
    return table, symbol


def only_numbers(table: pl.DataFrame, symbol: str) -> str | None:
    """The column of numbers, if there is just one."""
    others = (c for c in table.columns if key(c) not in (*IDENTIFIERS, *LABELS, *DATES))
    candidates = [column for column in others if column != symbol and is_numeric(table, column)]
    return candidates[0] if len(candidates) == 1 else None


def lacking_columns(table: pl.DataFrame, name: str, what: str) -> DataError:
    return DataError(
        f"{name}: its columns are {listing(table.columns)}; name one symbol and one {what}"
    )


def totals(numbers: Floats, symbols: pl.Series) -> NDArray[np.bool_]:
    """The rows that have no symbol, and the sum of the other rows for a number."""
    return symbols.is_null().to_numpy() & np.isclose(2 * numbers, np.nansum(numbers), rtol=1e-3)


def with_symbols(numbers: Floats, symbols: pl.Series, name: str) -> pd.Series:
    named = symbols.is_not_null().to_numpy()
    if len(stray := numbers[~named & np.isfinite(numbers) & ~totals(numbers, symbols)]):
        raise DataError(f"{name}: {stray[0]:g} has no symbol; give one, or leave it out")
    return pd.Series(numbers[named], symbols.filter(named).to_list())

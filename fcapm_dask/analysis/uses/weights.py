"""A portfolio's weights as the user gives them, or as a fund publishes its holdings."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl

from fcapm_dask.analysis.firms import holdings
from fcapm_dask.analysis.firms.column_names import CASH_SYMBOL, POSITION_VALUES, WEIGHTS
from fcapm_dask.analysis.uses import by_symbol
from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataError, DataWarning, listing, suggestion
from fcapm_dask.files.dialect import first_named
from fcapm_dask.files.small_tables import to_numbers
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.symbols import match_symbols

USUAL_LEVERAGE = 3  # weights with a larger sum are probably percentages or amounts
_SURELY_PERCENT = 10  # the absolute sum under a header with %; a sheet may hold 0.6 and show 60%
_SAYS_PERCENT = re.compile(r"[%％]|percent|pct", re.IGNORECASE)


class Weights(NamedTuple):
    values: pd.Series
    source: str
    of_a_fund: bool  # nobody chose its rows for this fit, so those it cannot use are left out


def read_weights(given: by_symbol.BySymbol, stocks: Sequence[str]) -> Weights:
    """By the store's symbols, as fractions."""
    if isinstance(given, str | os.PathLike):
        weights, source, of_a_fund = _read_file(given, stocks)
    else:
        (weights, source), of_a_fund = by_symbol.from_mapping(given, "weight"), False
    weights, strangers = by_symbol.matched(weights, stocks, source, firms_only=True)
    if strangers:
        advice = suggestion(strangers[0], list(stocks))
        raise DataError(f"{source}: the fit has no {listing(strangers)}; {advice}")
    return Weights(weights, source, of_a_fund)


def leave_out(weights: pd.Series, symbols: list[str], source: str, reason: str) -> pd.Series:
    gone = weights.index.isin(symbols)
    _say_left_out(symbols, weights[gone].sum(), source, reason)
    return weights[~gone]


def _say_left_out(labels: list[str], weight: float, source: str, reason: str) -> None:
    if labels:
        _warn(
            f"{source}: left out as {reason}, with a weight of {weight:.3g} in all: "
            f"{listing(labels)}. The other weights are not scaled up."
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def _read_file(path: PathLike, stocks: Sequence[str]) -> Weights:
    """Still by the file's symbols, but without cash and what else a fund holds beside the fit's."""
    source, (table, symbol, column) = redact(path), by_symbol.read_symbol_table(path, WEIGHTS)
    if of_a_fund := holdings.is_holdings(table):
        weights = _of_a_fund(table, symbol, column, path)
    else:
        fractions = _as_fractions(table, symbol, column, path)
        weights = by_symbol.with_symbols(fractions, table[symbol], source)
    matches = match_symbols(weights.index, stocks, firms_only=True)
    if matches:
        cash = [s for s in weights.index if s not in matches and CASH_SYMBOL.match(s)]
        weights = leave_out(weights, cash, source, "cash")
        if of_a_fund:
            absent = [s for s in weights.index if s not in matches]
            weights = leave_out(weights, absent, source, "not in the fit")
    return Weights(weights, source, of_a_fund)


def _of_a_fund(table: pl.DataFrame, symbol: str, column: str, path: PathLike) -> pd.Series:
    tiny = table[column].str.starts_with("<").fill_null(False)  # Vanguard's <0.01%
    table = table.with_columns(table[column].set(tiny, "0%"))
    weights = _as_fractions(table, symbol, column, path)
    if tiny.any():
        weights = _with_tiny_weights(weights, tiny.to_numpy(), table, path)
    no_stock = holdings.no_stock_rows(table, symbol)
    is_total = by_symbol.totals(weights, table[symbol])
    named = no_stock & np.isfinite(weights) & ~is_total
    labels = holdings.row_labels(table.filter(named), symbol)
    _say_left_out(labels, weights[named].sum(), redact(path), "cash, derivatives or unlisted")
    return pd.Series(weights[~no_stock], table[symbol].filter(~no_stock).to_list())


def _with_tiny_weights(
    weights: Floats, tiny: np.ndarray, table: pl.DataFrame, path: PathLike
) -> Floats:
    """Thousands of weights too small to print add up, so they come from the market values."""
    if column := first_named(table.columns, POSITION_VALUES):
        values = to_numbers(table, column, path)
        printed = ~tiny & np.isfinite(values * weights)
        if total := values[printed].sum():
            return np.where(tiny, values * weights[printed].sum() / total, weights)
    _warn(f"{redact(path)}: weights that are only said to be small ({tiny.sum():,}) count as 0.")
    return weights


def _as_fractions(table: pl.DataFrame, symbol: str, column: str, path: PathLike) -> Floats:
    numbers = to_numbers(table, column, path)
    signed = table[column].str.ends_with("%").fill_null(False).to_numpy()
    bare = numbers[~signed & ~by_symbol.totals(numbers, table[symbol])]
    net, gross = np.nansum(bare), np.nansum(np.abs(bare))
    says_percent = bool(_SAYS_PERCENT.search(column))
    where = f"{redact(path)}: column {column!r} sums to {net:g}"
    if (says_percent and gross > _SURELY_PERCENT) or (
        holdings.is_holdings(table) and USUAL_LEVERAGE < net < 100 * USUAL_LEVERAGE
    ):
        return numbers / 100
    if abs(net - 100) < 2:
        _warn(f"{where}, so it is taken as percent; name it 'weight (%)' to say so.")
        return numbers / 100
    if says_percent and gross and abs(net - 1) > 0.02:
        _warn(f"{where} and is taken as fractions; if it is percent, write 0.5 as 0.5%.")
    return np.where(signed, numbers / 100, numbers)

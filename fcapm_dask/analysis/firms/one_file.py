"""One firms file as a row for each stock and year."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd
import polars as pl

from fcapm_dask.analysis.firms import frames, holdings, raw_columns
from fcapm_dask.analysis.firms.characteristics import GIVEN
from fcapm_dask.analysis.firms.column_names import DATES, IDENTIFIERS, RAW, SECTORS, SYMBOLS
from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.dates import ORDERS, parse_date
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.numbers import MISSING
from fcapm_dask.files.small_tables import is_numeric, read_table, to_numbers
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.settings.models import FirmFrame
from fcapm_dask.symbols import match_symbols

NO_YEAR = 0
MOST_LISTED = 500  # symbols in a note
GICS = {
    "10": "Energy",
    "15": "Materials",
    "20": "Industrials",
    "25": "Consumer Discretionary",
    "30": "Consumer Staples",
    "35": "Health Care",
    "40": "Financials",
    "45": "Information Technology",
    "50": "Communication Services",
    "55": "Utilities",
    "60": "Real Estate",
}
_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_RAW_NAMES = {name for names in RAW.values() for name in names}
_LABELS = {*SYMBOLS, *SECTORS, *DATES, *IDENTIFIERS}


@dataclass(frozen=True)
class FirmFile:
    name: str
    numbers: pd.DataFrame  # indexed by (stock, year), in order; the year may be NO_YEAR
    sectors: pd.Series  # on the same index, where there is one
    sector_rank: int  # its sector column's place in SECTORS
    notes: list[str]


def read_firm_file(path: PathLike, stocks: Sequence[str]) -> FirmFile:
    """The rows that belong to these stocks. Several dated rows in one year are averaged."""
    name, left_out = redact(path), list[str]()
    if isinstance(path, FirmFrame):
        table = frames.table_of(path)
    else:
        table = read_table(path, SYMBOLS, left_out)
    by_key = {key(column): column for column in table.columns}
    symbol, sector, date = (first_named(table.columns, n) for n in (SYMBOLS, SECTORS, DATES))
    if symbol is None:
        raise DataError(
            f"{name}: none of {listing(table.columns)} is a symbol column; name one symbol"
        )
    short_name = PurePath(name).name  # a report travels, and our folders need not
    by_manager = by_key.keys() & {"mgrno", "mgrname"}
    if holdings.is_holdings(table) and not by_manager:
        table = _firms_of_a_fund(table, symbol, left_out)
    notes = [f"{short_name}: {note}." for note in left_out]
    if nameless := table[symbol].null_count():
        notes.append(f"{short_name}: rows without a symbol are left out ({nameless:,}).")
        table = table.filter(table[symbol].is_not_null())
    if "fpi" in by_key and (period := table[by_key["fpi"]]).n_unique() > 1:
        # A mean over I/B/E/S's forecast periods would mix quarters' earnings with years'.
        if "1" not in period:
            raise DataError(f"{name}: it has several forecast periods; keep one value of FPI")
        notes.append(f"{short_name}: only forecasts for the current year (FPI 1) are used.")
        table = table.filter(period == "1")
    symbols = table[symbol].unique(maintain_order=True).to_list()
    matches = match_symbols(symbols, stocks, firms_only=True)
    if not symbols:
        raise DataError(f"{name}: no symbol is listed; give a row for each stock")
    if not matches:
        raise DataError(
            f"{name}: none of its symbols ({listing(symbols, 3)}) is among the store's "
            f"({listing(list(stocks), 3)}); give the symbols of the price files"
        )
    if strangers := [text for text in symbols if text not in matches]:
        notes.append(
            f"{short_name}: the store has no prices for {listing(strangers, MOST_LISTED)}."
        )

    if codes := [c for c in table.columns if key(c) in IDENTIFIERS and is_numeric(table, c)]:
        named = listing(codes, MOST_LISTED)
        notes.append(f"{short_name}: left out as identifiers, not characteristics: {named}.")
    numbers = _numbers(table, path, notes)
    years = _years(table[date], name) if date else [NO_YEAR] * len(table)
    stamps = pl.DataFrame({"symbol": table[symbol], "year": years, "date": table[date or symbol]})
    raw_columns.translate_prices(numbers)
    own = bool(by_key.keys() & GIVEN.keys() - {"vol"})
    raw_columns.translate_volume(numbers, stamps, by_key.keys(), own=own)
    if by_manager:
        raw_columns.translate_holdings(numbers, stamps)
    if "rolename" in by_key:
        numbers |= raw_columns.boards(table[by_key["rolename"]])
    owners = [matches.get(text) for text in table[symbol]]
    index = pd.MultiIndex.from_arrays([owners, years], names=["stock", "year"])
    values = pd.DataFrame(numbers, index=index)
    sectors = pd.Series(_sectors(table[sector]) if sector else None, index, dtype=object)
    if date is None and not by_manager and "rolename" not in by_key:
        _refuse_conflicts(name, {**dict(values.items()), sector or "": sectors})
    return FirmFile(
        short_name,
        values.groupby(level=index.names).mean(),
        sectors.groupby(level=index.names).last().dropna(),
        SECTORS.index(key(sector)) if sector else len(SECTORS),
        notes,
    )


def _firms_of_a_fund(table: pl.DataFrame, symbol: str, notes: list[str]) -> pl.DataFrame:
    no_stock = holdings.no_stock_rows(table, symbol)
    if labels := holdings.row_labels(table.filter(no_stock), symbol):
        notes.append(f"left out as cash, derivatives or unlisted: {listing(labels)}")
    if amounts := holdings.funds_own_columns(table):
        notes.append(
            f"left out as a fund's holding, and not the firm's own: {listing(amounts)}; "
            "name a firm's size 'Market Cap' or 'Shares Outstanding'"
        )
    return table.filter(~no_stock).drop(amounts)


def _refuse_conflicts(name: str, columns: dict[str, pd.Series]) -> None:
    for column, values in columns.items():
        distinct = values.groupby(level="stock").nunique()
        if (distinct > 1).any():
            raise DataError(
                f"{name}: {distinct.idxmax()} has several rows that differ in {column!r}; "
                "keep one, or add a year column"
            )


def _numbers(table: pl.DataFrame, path: PathLike, notes: list[str]) -> dict[str, np.ndarray]:
    """Every column of numbers or of yes and no. A flaw is an error only in a column we know."""
    numbers = {}
    for column in table.columns:
        if key(column) in _LABELS:
            continue
        words = _without_missing(table[column]).str.to_lowercase()
        if words.count() and words.drop_nulls().is_in(list(_ANSWERS)).all():
            numbers[column] = words.replace_strict(_ANSWERS, default=None).to_numpy()
        elif key(column) in GIVEN or is_numeric(table, column):
            try:
                numbers[column] = to_numbers(table, column, path)
            except DataError as error:
                if key(column) in GIVEN or key(column) in _RAW_NAMES:
                    raise
                notes.append(
                    f"Left out: {str(error).replace(redact(path), PurePath(redact(path)).name)}."
                )
    return numbers


def _without_missing(texts: pl.Series) -> pl.Series:
    return texts.set(texts.str.contains(MISSING).fill_null(False), None)


def _sectors(texts: pl.Series) -> list[str | None]:
    return [
        text and GICS.get(text.removesuffix(".0"), " ".join(text.split()))
        for text in _without_missing(texts)
    ]


def _years(texts: pl.Series, name: str) -> list[int]:
    """Only the year is needed, so it does not matter whether the day or the month is first."""
    years: dict[str | None, int] = {None: NO_YEAR}
    texts = _without_missing(texts)
    for text in texts.drop_nulls().unique(maintain_order=True):
        days = [day for order in ORDERS if (day := parse_date(text, order)) is not None]
        if days:
            years[text] = np.datetime64(days[0], "D").item().year
        elif found := re.match(r"(?:FY ?)?((?:19|20)\d\d)", text):
            years[text] = int(found[1])
        else:
            raise DataError(
                f"{name}: {text!r} in column {texts.name!r} is no year or date; write it as 2021"
            )
    return [years[text] for text in texts]

"""Firms files, each as a row for each stock and year, and several joined for one year.

A row needs a symbol or an id, and may have a sector (`GICS Sector`, `gsector`, `sector`,
`industry`), a year or a date, and any numbers. `column_names.toml` lists all names, in ten
languages. An id decides whose row it is, or else the symbol on the row's date, which for a year is
30 June. `BF-B`, `BF.B` and `BLK.N`, or `sh.600000` and `600000.SS`, match if only one stock can be
meant.

- The year with most of the fit's days is used, or else a stock's latest earlier one. Rows within it
  are averaged. Without dates, two different rows for one stock are an error.
- Where files have the same column, the first counts and the next fills its gaps. Kinds of sector
  are never mixed.
- A fund's holdings from iShares, SPDR, Invesco or Vanguard give sectors and prices. Their amounts
  are the fund's and not the firm's, so they are left out.
"""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import polars as pl

from fcapm_dask.errors import DataError, listing, naming, reworded
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.frames import from_frame
from fcapm_dask.files.small_tables import as_text, is_numeric, read_table, to_numbers
from fcapm_dask.files.values import MISSING, ORDERS, parse_date
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.securities import Column, Securities
from fcapm_dask.settings.models import NamedFrame
from fcapm_dask.side_tables import headers, quantities
from fcapm_dask.side_tables.cells import rough_days
from fcapm_dask.side_tables.characteristics import GIVEN
from fcapm_dask.side_tables.headers import DATES, IDENTIFIERS, IDS, RAW, SECTORS, SYMBOLS
from fcapm_dask.side_tables.owners import IN_A_HEADER, LABELS, label_column, owners_of
from fcapm_dask.side_tables.quantities import DAY, MANAGERS, ROLES, Splits, quantities_in

NO_YEAR = 0
OVER_SECTORS = ("Mean", "Median")  # the last rows of a table by sector, so no sector's name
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
_PERIOD = re.compile(r"(?:FY ?)?((?:19|20)\d\d)(?:\W?[Qq]([1-4])|[-/mM]?(1[0-2]|0?[1-9])$)?")
_YEARS_END = "-12-32"  # after every day of the year
_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_RAW_NAMES = {name for names in RAW.values() for name in names}
_NO_NUMBERS = {*LABELS, *SECTORS, *DATES, *IDENTIFIERS}
_Rows = TypeVar("_Rows", pd.DataFrame, pd.Series)


@dataclass(frozen=True)
class FirmFile:
    name: str
    numbers: pd.DataFrame  # indexed by (stock, year), in order; the year may be NO_YEAR
    sectors: pd.Series  # on the same index, where there is one
    sector_rank: int  # its sector column's place in SECTORS
    notes: list[str]
    per_share: pd.DataFrame  # every row of the columns that a split changes, with its DAY


@dataclass(frozen=True)
class Firms:
    sectors: pd.Series  # by stock, for those that have one
    columns: pd.DataFrame  # by stock
    unmatched: list[str]  # the stocks that some file lacks
    notes: list[str]


def read_firm_file(path: PathLike, securities: Securities) -> FirmFile:
    """The rows that belong to these stocks. Several dated rows in one year are averaged."""
    name, left_out = redact(path), list[str]()
    table = (
        _table_of(path) if isinstance(path, NamedFrame) else read_table(path, IN_A_HEADER, left_out)
    )
    sector, date = (first_named(table.columns, names) for names in (SECTORS, DATES))
    if (symbol := label_column(table, securities, name)) is None:
        raise DataError(
            f"{name}: none of {listing(table.columns)} is a symbol column; name one symbol"
        )
    short_name = PurePath(name).name  # a report travels, and our folders need not
    if headers.is_holdings(table) and not first_named(table.columns, MANAGERS):
        table = _firms_of_a_fund(table, symbol, left_out)
    if (period := first_named(table.columns, ["fpi"])) and table[period].n_unique() > 1:
        # A mean over I/B/E/S's forecast periods would mix quarters' earnings with years'.
        if "1" not in table[period]:
            raise DataError(f"{name}: it has several forecast periods; keep one value of FPI")
        left_out.append("only forecasts for the current year (FPI 1) are used")
        table = table.filter(table[period] == "1")
    days = _days(table)
    # A row for a whole year is of the firm that had the symbol in its middle.
    middles = [day and day.replace(_YEARS_END, "-06-30") for day in days]
    owners, labels, _ = owners_of(table, symbol, securities, left_out, middles)
    _account_for(labels, owners, securities, name, left_out)
    notes: list[str] = [reworded(note, f"{short_name}: {note}.") for note in left_out]
    owners = [owner or None for owner in owners]
    is_named = pl.Series([label is not None for label in labels])
    owners, labels, days = (list(compress(cells, is_named)) for cells in (owners, labels, days))
    table = table.filter(is_named)

    if codes := [c for c in table.columns if key(c) in IDENTIFIERS and is_numeric(table, c)]:
        opening = f"{short_name}: left out as identifiers, not characteristics: "
        notes.append(naming(opening, codes, "."))
    numbers = _numbers(table, path, notes)
    years = _years(table[date], name) if date else [NO_YEAR] * len(table)
    stamps = pl.DataFrame(
        {"symbol": labels, "year": years, "date": table[date] if date else labels}
    )
    quantities.translate(numbers, table, stamps)
    index = pd.MultiIndex.from_arrays([owners, years], names=["stock", "year"])
    values = pd.DataFrame(numbers, index=index)
    sectors = pd.Series(_sectors(table[sector]) if sector else None, index, dtype=object)
    if not (date or first_named(table.columns, MANAGERS + ROLES)):
        _refuse_conflicts(name, {**dict(values.items()), sector or "": sectors})
    return FirmFile(
        short_name,
        values.groupby(level=index.names).mean(),
        sectors.groupby(level=index.names).last().dropna(),
        SECTORS.index(key(sector)) if sector else len(SECTORS),
        notes,
        values[list(quantities_in(list(numbers)))].assign(**{DAY: days})[pd.notna(owners)],
    )


def _account_for(
    labels: Column, owners: Column, securities: Securities, name: str, notes: list[str]
) -> None:
    symbols = list(dict.fromkeys(filter(None, labels)))
    if not symbols:
        raise DataError(f"{name}: no symbol is listed; give a row for each stock")
    if "" in owners and not any(owners):
        raise DataError(f"{name}: {notes[-1]}")
    if not any(owners):
        raise DataError(
            f"{name}: none of its symbols ({listing(symbols, 3)}) is among the store's "
            f"({listing(list(securities.stocks), 3)}); give the symbols of the price files"
        )
    if nameless := sum(label is None for label in labels):
        notes.append(f"rows without a symbol are left out ({nameless:,})")
    matched = {label for label, owner in zip(labels, owners, strict=True) if owner is not None}
    if unmatched := [text for text in symbols if text not in matched]:
        notes.append(naming("the store has no prices for ", unmatched))


def _days(table: pl.DataFrame) -> list[str | None]:
    """Each row's day from the finest column of dates, or else the end of its period."""
    by_key, ends = {key(column): column for column in table.columns}, None
    for texts in (table[by_key[known]] for known in DATES if known in by_key):
        if any(days := rough_days(texts)):
            return days
        of_text = {text: _end_of(text) for text in texts.drop_nulls().unique()}
        ends = ends or [of_text.get(text) for text in texts]
    return ends or [None] * len(table)


def _end_of(period: str) -> str | None:
    if not (match := _PERIOD.match(period)):
        return None
    year, quarter, month = match.groups()
    month = 3 * int(quarter) if quarter else month and int(month)
    return (
        str(np.datetime64(f"{year}-{month:02}") + 1 - np.timedelta64(1, "D"))
        if month
        else year + _YEARS_END
    )


def _firms_of_a_fund(table: pl.DataFrame, symbol: str, notes: list[str]) -> pl.DataFrame:
    no_stock = headers.no_stock_rows(table, symbol)
    if labels := headers.row_labels(table.filter(no_stock), symbol):
        notes.append(naming("left out as cash, derivatives or unlisted: ", labels))
    if amounts := headers.funds_own_columns(table):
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
        if key(column) in _NO_NUMBERS:
            continue
        words = _without_missing(table[column]).str.to_lowercase()
        if words.count() and words.drop_nulls().is_in(list(_ANSWERS)).all():
            numbers[column] = words.replace_strict(_ANSWERS, default=None).to_numpy()
        elif key(column) in GIVEN or (key(column) in _RAW_NAMES and is_numeric(table, column)):
            numbers[column] = to_numbers(table, column, path)
        elif is_numeric(table, column):
            try:
                numbers[column] = to_numbers(table, column, PurePath(redact(path)).name)
            except DataError as error:
                notes.append(f"Left out: {error}.")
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
        elif year := _PERIOD.match(text):
            years[text] = int(year[1])
        else:
            raise DataError(
                f"{name}: {text!r} in column {texts.name!r} is no year or date; write it as 2021"
            )
    return [years[text] for text in texts]


def packed(firms: NamedFrame) -> NamedFrame:
    """With the table as one text, which later changes to the user's frame do not touch."""
    buffer = io.BytesIO()
    _table_of(firms).rechunk().write_parquet(buffer)
    return NamedFrame(firms, base64.b64encode(buffer.getbuffer()).decode())


def _table_of(firms: NamedFrame) -> pl.DataFrame:
    """Every cell as text, as `read_table` gives it."""
    with blaming(firms):
        if isinstance(firms.payload, str):
            return pl.read_parquet(base64.b64decode(firms.payload))
        if isinstance(firms.payload, pd.DataFrame | pd.Series):
            return as_text(from_frame(_with_named_index(firms.payload)))
        if not isinstance(firms.payload, pl.DataFrame | pl.LazyFrame):
            raise Fault("it is no DataFrame; give one with a column of symbols")
        return as_text(from_frame(firms.payload))


def _with_named_index(frame: Any) -> pd.DataFrame:
    """An index holds the symbols if no column does. Mere row numbers are no characteristic."""
    if isinstance(frame, pd.Series):
        if frame.name is None:
            raise Fault("the Series has no name; name it sector, or after its characteristic")
        frame = frame.to_frame()
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    names = [str(name) for name in (*frame.index.names, *frame.columns) if name is not None]
    named = []
    for level in levels:
        name, is_date = level.name, level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex)
        is_year = (
            len(levels) > 1 and level.dtype.kind == "i" and level.isin(range(1900, 2100)).all()
        )
        if is_date or is_year:
            name = name or (None if first_named(names, DATES) else "date")
        elif not (
            first_named(names, SYMBOLS) or isinstance(level, pd.RangeIndex) or key(str(name)) in IDS
        ):
            name = "symbol"
        if name is not None:
            named.append(level.rename(name))
            names.append(str(name))
    return frame.set_index(named) if named else frame.reset_index(drop=True)


def latest_sectors(files: Sequence[FirmFile], year: int | None = None) -> dict[str, str]:
    """Of each stock that has one, up to this year if one is given."""
    return _joined_sectors(files, year).to_dict()


def join_firms(files: Sequence[FirmFile], stocks: Sequence[str], year: int) -> Firms:
    """What the files say of these stocks in one year. Where they differ, the first one counts."""
    index = pd.Index(stocks, name="stock")
    columns: dict[str, pd.Series] = {}
    unmatched: set[str] = set()
    notes = [note for file in files for note in file.notes]
    for file in files:
        known = file.numbers[file.numbers.index.isin(stocks, level="stock")]
        rows = _as_of(known, year)
        years = file.numbers.index.get_level_values("year")
        if years.nunique() > 1:
            notes.append(f"{file.name} has several years; {year}, with most of the days, is used.")
        if absent := index.difference(rows.index.get_level_values("stock")).tolist():
            unmatched.update(absent)
            dated = f" for {year} or before" if years.any() else ""
            notes.append(naming(f"{file.name} has no row{dated} for ", absent, "."))
        if older := [stock for stock, dated_in in rows.index if dated_in not in (year, NO_YEAR)]:
            notes.append(
                naming(f"{file.name}: an earlier year stands in for {year} for ", older, ".")
            )
        for name, values in rows.droplevel("year").reindex(index).items():
            same = GIVEN.get(key(name), name.casefold())
            earlier = columns.setdefault(same, values)
            both = earlier.notna() & values.notna()
            if not np.allclose(earlier[both], values[both], atol=0):
                notes.append(
                    f"{file.name}: {name!r} differs from an earlier such column, which is used."
                )
            columns[same] = earlier.fillna(values)
    sectors = _joined_sectors(files, year).reindex(index).dropna()
    if len(sectors) and (absent := index.difference(sectors.index).tolist()):
        notes.append(naming("No sector is given for ", absent, "; results by sector omit them."))
    joined = pd.DataFrame({values.name: values for values in columns.values()}, index=index)
    return Firms(sectors, joined, sorted(unmatched), notes)


def restated_columns(
    files: Sequence[FirmFile], stocks: Sequence[str], year: int, splits: Splits, last_day: str
) -> tuple[pd.DataFrame, list[str]]:
    """The columns that a split changes, in one size of share; and the stocks that have split.

    Where the store's `splits` have none for a stock, the files' counts of shares may show some.
    """
    for file in files:
        splits = {**quantities.splits_in(file.per_share), **splits}
    files = [replace(f, numbers=quantities.restated(f.per_share, splits, last_day)) for f in files]
    return join_firms(files, stocks, year).columns, [stock for stock in stocks if stock in splits]


def _as_of(rows: _Rows, year: int) -> _Rows:
    """Each stock's last row that is not later than the year."""
    return rows[rows.index.get_level_values("year") <= year].groupby(level="stock").tail(1)


def _joined_sectors(files: Sequence[FirmFile], year: int | None) -> pd.Series:
    """From the best kind of sector column alone, since two classifications do not mix."""
    given = [file for file in files if len(file.sectors)]
    best = min((file.sector_rank for file in given), default=None)
    sectors: dict[str, str] = {}
    for file in reversed([file for file in given if file.sector_rank == best]):
        # Sectors change so rarely that a later year's is better than none.
        sectors |= file.sectors.groupby(level="stock").first().to_dict()
        sectors |= _as_of(file.sectors, year or 9999).droplevel("year").to_dict()
    names = pd.Series(sectors, dtype=str)
    names = names.groupby(names.str.casefold()).transform("min")  # one spelling for each
    return names.mask(names.isin(OVER_SECTORS), names + " (sector)")

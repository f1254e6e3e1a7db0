"""Firms files, each as a row for each stock and year, and several joined for one year."""

import base64
import io
import re
from collections.abc import Sequence, Set
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import polars as pl

from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.dates import ORDERS, parse_date
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.frames import from_frame
from fcapm_dask.files.numbers import MISSING
from fcapm_dask.files.small_tables import as_text, is_numeric, read_table, to_numbers
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.settings.models import FirmFrame
from fcapm_dask.side_tables import column_names
from fcapm_dask.side_tables.characteristics import GIVEN
from fcapm_dask.side_tables.column_names import DATES, IDENTIFIERS, RAW, SECTORS, SYMBOLS
from fcapm_dask.symbols import match_symbols

NO_YEAR = 0
OVER_SECTORS = ("Mean", "Median")  # the last rows of a table by sector, so no sector's name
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
    table = table_of(path) if isinstance(path, FirmFrame) else read_table(path, SYMBOLS, left_out)
    by_key = {key(column): column for column in table.columns}
    symbol, sector, date = (first_named(table.columns, n) for n in (SYMBOLS, SECTORS, DATES))
    if symbol is None:
        raise DataError(
            f"{name}: none of {listing(table.columns)} is a symbol column; name one symbol"
        )
    short_name = PurePath(name).name  # a report travels, and our folders need not
    by_manager = by_key.keys() & {"mgrno", "mgrname"}
    if column_names.is_holdings(table) and not by_manager:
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
    if unmatched := [text for text in symbols if text not in matches]:
        notes.append(
            f"{short_name}: the store has no prices for {listing(unmatched, MOST_LISTED)}."
        )

    if codes := [c for c in table.columns if key(c) in IDENTIFIERS and is_numeric(table, c)]:
        named = listing(codes, MOST_LISTED)
        notes.append(f"{short_name}: left out as identifiers, not characteristics: {named}.")
    numbers = _numbers(table, path, notes)
    years = _years(table[date], name) if date else [NO_YEAR] * len(table)
    stamps = pl.DataFrame({"symbol": table[symbol], "year": years, "date": table[date or symbol]})
    translate_prices(numbers)
    has_papers_names = bool(by_key.keys() & GIVEN.keys() - {"vol"})
    translate_volume(numbers, stamps, by_key.keys(), has_papers_names=has_papers_names)
    if by_manager:
        translate_holdings(numbers, stamps)
    if "rolename" in by_key:
        numbers |= boards(table[by_key["rolename"]])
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
    no_stock = column_names.no_stock_rows(table, symbol)
    if labels := column_names.row_labels(table.filter(no_stock), symbol):
        notes.append(f"left out as cash, derivatives or unlisted: {listing(labels)}")
    if amounts := column_names.funds_own_columns(table):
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
            if key(column) in GIVEN or key(column) in _RAW_NAMES:
                numbers[column] = to_numbers(table, column, path)
                continue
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
        elif year := re.match(r"(?:FY ?)?((?:19|20)\d\d)", text):
            years[text] = int(year[1])
        else:
            raise DataError(
                f"{name}: {text!r} in column {texts.name!r} is no year or date; write it as 2021"
            )
    return [years[text] for text in texts]


def table_of(firms: FirmFrame) -> pl.DataFrame:
    """Every cell as text, as `read_table` gives it."""
    with blaming(firms):
        if isinstance(firms.payload, str):
            return pl.read_parquet(base64.b64decode(firms.payload))
        if isinstance(firms.payload, pd.DataFrame | pd.Series):
            return as_text(from_frame(_with_named_index(firms.payload)))
        if not isinstance(firms.payload, pl.DataFrame | pl.LazyFrame):
            raise Fault("it is no DataFrame; give one with a column of symbols")
        return as_text(from_frame(firms.payload))


def packed(firms: FirmFrame) -> FirmFrame:
    """With the table as one text, which later changes to the user's frame do not touch."""
    buffer = io.BytesIO()
    table_of(firms).rechunk().write_parquet(buffer)
    return FirmFrame(firms, base64.b64encode(buffer.getbuffer()).decode())


def _with_named_index(frame: Any) -> pd.DataFrame:
    """An index holds the symbols if no column does. Mere row numbers are no characteristic."""
    if isinstance(frame, pd.Series):
        if frame.name is None:
            raise Fault("the Series has no name; name it sector, or after its characteristic")
        frame = frame.to_frame()
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    names = [str(name) for name in (*frame.index.names, *frame.columns) if name is not None]
    kept = []
    for level in levels:
        name, is_date = level.name, level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex)
        is_year = (
            len(levels) > 1 and level.dtype.kind == "i" and level.isin(range(1900, 2100)).all()
        )
        if is_date or is_year:
            name = name or (None if first_named(names, DATES) else "date")
        elif not (first_named(names, SYMBOLS) or isinstance(level, pd.RangeIndex)):
            name = "symbol"
        if name is not None:
            kept.append(level.rename(name))
            names.append(str(name))
    return frame.set_index(kept) if kept else frame.reset_index(drop=True)


def translate_volume(
    numbers: dict[str, np.ndarray], stamps: pl.DataFrame, keys: Set[str], *, has_papers_names: bool
) -> None:
    """CRSP's VOL is no turnover but shares traded; in a daily file, so many in a day.

    `keys` are those of all the file's columns. If it has others of the paper's names, its VOL is
    the paper's too.
    """
    by_key = {key(column): column for column in numbers}
    crsp = "vol" in by_key and not has_papers_names and keys & {"shrout", "prc", "permno"}
    column = by_key.get("vol" if crsp else "volume")
    if column and (stamps.unique().group_by("symbol", "year").len()["len"] > 12).any():
        numbers["Daily volume"] = numbers.pop(column)
    elif column and crsp:
        numbers["Monthly volume"] = 100 * numbers.pop(column)  # the monthly file counts in hundreds


def translate_prices(numbers: dict[str, np.ndarray]) -> None:
    """CRSP's negative price is a mid quote."""
    for column in numbers:
        if key(column) in ("prc", "mthprc", "dlyprc"):
            numbers[column] = np.abs(numbers[column])


def translate_holdings(numbers: dict[str, np.ndarray], stamps: pl.DataFrame) -> None:
    """13F has a row for each manager, whose `shares` are those held and not those outstanding."""
    for column in [column for column in numbers if key(column) == "shares"]:
        holdings = stamps.with_columns(holdings=pl.Series(numbers.pop(column), nan_to_null=True))
        reports = holdings.select(pl.col("holdings").sum().over("symbol", "date"))[
            "holdings"
        ].to_numpy()
        # Once for each date, or the year's mean would favour the dates with many managers.
        first = (
            holdings.select(pl.struct("symbol", "date").is_first_distinct()).to_series().to_numpy()
        )
        numbers["Institutional shares"] = np.where(first, reports, np.nan)


def boards(roles: pl.Series) -> dict[str, np.ndarray]:
    """BoardEx has a row for each director, whose role says all that we need."""
    role = roles.str.to_lowercase().str.replace_all(
        r"non.?independent|(vice|deputy).chair|(deputy|division|regional).ceo", ""
    )
    chairs = role.str.contains("chair") & role.str.contains("ceo|chief executive")
    return {
        "Board independence": role.str.contains("independent").cast(float).to_numpy(),
        "CEO chair": chairs.cast(float).to_numpy(),
    }


Rows = TypeVar("Rows", pd.DataFrame, pd.Series)


@dataclass(frozen=True)
class Firms:
    sectors: pd.Series  # by stock, for those that have one
    columns: pd.DataFrame  # by stock
    unmatched: list[str]  # the stocks that some file lacks
    notes: list[str]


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
            notes.append(f"{file.name} has no row{dated} for {listing(absent, MOST_LISTED)}.")
        if older := [stock for stock, dated_in in rows.index if dated_in not in (year, NO_YEAR)]:
            notes.append(f"{file.name}: an earlier year stands in for {year} for {listing(older)}.")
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
        notes.append(
            f"No sector is given for {listing(absent, MOST_LISTED)}; results by sector omit them."
        )
    joined = pd.DataFrame({values.name: values for values in columns.values()}, index=index)
    return Firms(sectors, joined, sorted(unmatched), notes)


def _as_of(rows: Rows, year: int) -> Rows:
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

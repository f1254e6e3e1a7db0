"""Firms files joined by symbol and year: each stock's sector and numeric columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from fcapm_dask.analysis.firms.characteristics import GIVEN
from fcapm_dask.analysis.firms.one_file import MOST_LISTED, NO_YEAR, FirmFile, read_firm_file
from fcapm_dask.analysis.sorts.sectors import OVER_SECTORS
from fcapm_dask.errors import listing
from fcapm_dask.files.dialect import key
from fcapm_dask.locations import PathLike

Rows = TypeVar("Rows", pd.DataFrame, pd.Series)


@dataclass(frozen=True)
class Firms:
    sectors: pd.Series  # by stock, for those that have one
    columns: pd.DataFrame  # by stock
    unmatched: list[str]  # the stocks that some file lacks
    notes: list[str]


def read_sectors(paths: Sequence[PathLike], stocks: Sequence[str]) -> dict[str, str]:
    """The latest sector of each stock that has one. Any fault in the files is raised here."""
    return _sectors([read_firm_file(path, stocks) for path in paths], None).to_dict()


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
        if older := [stock for stock, own in rows.index if own not in (year, NO_YEAR)]:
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
    sectors = _sectors(files, year).reindex(index).dropna()
    if len(sectors) and (absent := index.difference(sectors.index).tolist()):
        notes.append(
            f"No sector is given for {listing(absent, MOST_LISTED)}; results by sector omit them."
        )
    joined = pd.DataFrame({values.name: values for values in columns.values()}, index=index)
    return Firms(sectors, joined, sorted(unmatched), notes)


def _as_of(rows: Rows, year: int) -> Rows:
    """Each stock's last row that is not later than the year."""
    return rows[rows.index.get_level_values("year") <= year].groupby(level="stock").tail(1)


def _sectors(files: Sequence[FirmFile], year: int | None) -> pd.Series:
    """From the best kind of sector column alone, since two classifications do not mix."""
    given = [file for file in files if len(file.sectors)]
    best = min((file.sector_rank for file in given), default=None)
    sectors: dict[str, str] = {}
    for file in reversed([file for file in given if file.sector_rank == best]):
        # Sectors change so rarely that a later year's is better than none.
        sectors |= file.sectors.groupby(level="stock").first().to_dict()
        sectors |= _as_of(file.sectors, year or 9999).droplevel("year").to_dict()
    found = pd.Series(sectors, dtype=str)
    found = found.groupby(found.str.casefold()).transform("min")  # one spelling for each
    return found.mask(found.isin(OVER_SECTORS), found + " (sector)")  # the table's last rows

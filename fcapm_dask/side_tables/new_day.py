"""One day's curves as a user gives them, put on a fit's grid as excess CIDRs.

Times must be the ends of bars, and a missing bar takes the previous value. Prices start at the
first bar, and the fit's last risk-free rate is taken off. CIDRs start at the second, in percent.
After a fit with factors, add a column for each of their symbols, or for every stock if they were
`sector` or `peers`.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr

from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.small_tables import is_numeric, read_table, to_numbers
from fcapm_dask.kernels.prices import BAD_PRINT_JUMP, cidr, fill_gaps
from fcapm_dask.locations import redact
from fcapm_dask.schedule import SECONDS_A_DAY, clock, seconds_at
from fcapm_dask.securities import match_symbols
from fcapm_dask.settings.outputs import time_of_day

_TIMES = ("time", "timestamp", "datetime", "v", "date", "column1")
_KINDS = {"cidr": "cidr", "price": "prices", "close": "prices", "last": "prices"}
_CLOCK = re.compile(r"(?:^|[ T])(\d?\d:\d\d(?::[\d.]+)?(?: ?[ap]m)?) ?(\S*)$", re.I)
_SERIAL = re.compile(r"(0|\d{5})\.\d+")  # a spreadsheet's days


@dataclass(frozen=True)
class DayGrid:
    ends: np.ndarray  # of every bar, the first included, in seconds from midnight
    timezone: str
    bar_rate: float  # the risk-free return of one bar, in percent


def read_day(
    source: Any, grid: DayGrid, market: str, stocks: Sequence[str], values: str
) -> tuple[pd.DataFrame, str]:
    """(points so far, symbols), the market first, and the source's name for messages."""
    name, table, stamps = _as_table(source, market)
    table = table.dropna(axis="columns", how="all")
    matches = match_symbols(table.columns, [*stocks, market])
    column = _market_column(name, table, matches, market)
    others = {
        given: stock for given, stock in matches.items() if market != stock and given != column
    }
    table = table[[column, *others]].set_axis([market, *others.values()], axis="columns")
    if np.isinf(table).any(axis=None):
        raise DataError(f"{name}: a value is infinite; correct or empty it")

    if stamps is not None:
        table = table.set_axis(_bars(name, stamps, grid)).sort_index()
    whole_day = stamps is None and len(table) == len(grid.ends)
    from_first_bar = whole_day or (stamps is not None and table.index[0] == 0)
    if values == "auto":
        plain = stamps is None and len(table) == len(grid.ends) - 1
        values = _KINDS.get(key(column)) or _kind(name, table[market], from_first_bar, plain)
    if stamps is None and values == "cidr" and not whole_day:
        table = table.set_axis(table.index + 1)
    if table.index[-1] >= len(grid.ends):
        raise DataError(
            f"{name}: it has {len(table):,} values and a day has {len(grid.ends)} prices or "
            f"{len(grid.ends) - 1} CIDRs; give one day, on the store's bars"
        )
    so_far = range(table[market].last_valid_index() + 1)
    table = table.reindex(so_far).dropna(axis="columns", how="all")
    if len(table) < 2:
        raise DataError(f"{name}: a curve starts at {clock(grid.ends[1])}; give that bar too")
    excess = _from_prices if values == "prices" else _from_cidrs
    return pd.DataFrame(excess(name, table, grid).T, columns=table.columns), name


def _from_prices(name: str, table: pd.DataFrame, grid: DayGrid) -> np.ndarray:
    if (table <= 0).any(axis=None):
        raise DataError(f"{name}: a price is not above zero; correct it, or give --values cidr")
    if np.isnan(table.iloc[0, 0]):
        first = clock(grid.ends[0])
        raise DataError(f"{name}: curves are measured from the price at {first}; add that bar")
    return cidr(fill_gaps(table.to_numpy().T)) - grid.bar_rate


def _from_cidrs(name: str, table: pd.DataFrame, grid: DayGrid) -> np.ndarray:
    if table.iloc[0].fillna(0).any():
        first = clock(grid.ends[0])
        raise DataError(f"{name}: a CIDR is zero at {first}; correct it, or give --values prices")
    return table.ffill().fillna(0).to_numpy()[1:].T


def _as_table(source: Any, market: str) -> tuple[str, pd.DataFrame, list[Any] | None]:
    """The source's name, its columns of numbers, and each row's time stamp if it has any."""
    name = "the market curve"
    if isinstance(source, str | os.PathLike):
        table = read_table(source, (*_TIMES, *_KINDS, market))
        time = _time_column(table.columns)
        if time is None:
            raise DataError(f"{redact(source)}: no column holds times; name one time")
        numeric = [c for c in table.columns if c != time and is_numeric(table, c)]
        numbers = {column: to_numbers(table, column, source) for column in numeric}
        return redact(source), pd.DataFrame(numbers), table[time].to_list()
    if isinstance(source, xr.Dataset):  # a day of the cube or of the curves
        source = next(
            (source[variable] for variable in ("price", "cidr") if variable in source), source
        )
    try:
        if isinstance(source, xr.DataArray):
            source = source.transpose(..., *{"stock"} & set(source.dims)).to_pandas()
        elif isinstance(source, pl.DataFrame):
            source = source.to_dict(as_series=False)
        frame = pd.DataFrame(source).rename(columns=str)
        if time := _time_column(frame.columns):
            frame = frame.set_index(time)
        frame = frame.astype(float)
    except (ValueError, TypeError):
        raise DataError(f"{name} is not numbers; give an array, a Series or a table") from None
    stamps = None if pd.api.types.is_integer_dtype(frame.index) and not time else list(frame.index)
    return name, frame.reset_index(drop=True), stamps


def _time_column(columns: Sequence[str]) -> str | None:
    return first_named((column for column in columns if column != "V"), _TIMES)  # V is Visa


def _market_column(name: str, table: pd.DataFrame, matches: dict[str, str], market: str) -> str:
    candidates = (
        [column for column, stock in matches.items() if stock == market]
        or [column for column in table.columns if key(column) in (*_KINDS, "market")]
        or [column for column in table.columns if column not in matches]
    )
    if len(candidates) != 1:
        columns = listing(list(table.columns)) or "no column"
        raise DataError(
            f"{name}: it has numbers in {columns}; name the market's column {market}, price or cidr"
        )
    return candidates[0]


def _bars(name: str, stamps: list[Any], grid: DayGrid) -> list[int]:
    """Each stamp's bar. Others than bar ends are refused: they may be the bars' starts."""
    places = {int(end) % SECONDS_A_DAY: bar for bar, end in enumerate(grid.ends)}
    bars: dict[int, None] = {}
    for stamp in stamps:
        bar = places.get(_seconds(str(stamp), grid.timezone))
        if bar is None:
            raise DataError(
                f"{name}: {str(stamp)[:40]!r} is not the end of a bar; stamp each row at its bar's "
                f"end, {clock(grid.ends[0])} to {clock(grid.ends[-1])} in {grid.timezone}"
            )
        if bar in bars:
            raise DataError(f"{name}: {clock(grid.ends[bar])} stands twice; give one day")
        bars[bar] = None
    return list(bars)


def _seconds(stamp: str, timezone: str) -> int:
    """The time of day on the exchange's clock; -1 if the stamp shows no whole minute."""
    if _SERIAL.fullmatch(stamp):
        return round(float(stamp) % 1 * SECONDS_A_DAY)
    parts = _CLOCK.search(re.sub(r"^-1 days \+", "", stamp.strip()))
    try:
        if parts and parts[2]:  # an offset or a zone
            local = time_of_day(pd.Timestamp(stamp).tz_convert(timezone).time())
        else:
            local = time_of_day(parts and parts[1])
    except (ValueError, TypeError):
        return -1
    return seconds_at(local) % SECONDS_A_DAY


def _kind(name: str, curve: pd.Series, from_first_bar: bool, whole_curve: bool) -> str:
    """Prices are above zero and move little from bar to bar; a CIDR starts from zero."""
    seen = curve.dropna().to_numpy()
    prices = (seen > 0).all() and (np.abs(np.diff(np.log(seen))) < 2 * BAD_PRINT_JUMP).all()
    cidrs = seen[0] == 0 if from_first_bar else abs(seen[0]) < 100 * BAD_PRINT_JUMP
    if prices and cidrs and not whole_curve:
        raise DataError(f"{name}: these may be prices or CIDRs; say which with --values")
    return "cidr" if cidrs or seen[0] <= 0 else "prices"

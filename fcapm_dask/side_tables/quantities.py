"""A firm's quantities on one footing: in our meaning whoever the vendor, and in one size of share.

A split changes that size within a year, and means over both sizes give no market value or turnover.
So prices, volumes, shares and forecasts are restated in the shares of the fit's last day. The
splits are the store's actions. For a stock without any, a jump of 40% in a file's shares counts as
one, unless its price fails to move the other way. A file with one row a year cannot show a split,
so beside unadjusted prices it needs the actions.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl

from fcapm_dask.array_types import Floats
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.side_tables.characteristics import GIVEN
from fcapm_dask.side_tables.headers import RAW

DAY = "\0day"  # the column of a row's date
MANAGERS, ROLES = ("mgrno", "mgrname"), ("rolename",)  # 13F's and BoardEx's columns
# How each quantity changes with the number of shares. The steadiest come first.
_POWERS = {"shares": 1, "price": -1, "forecast": -1, "held_shares": 1, "actual": -1, "volume": 1}
_LEAST_SPLIT = 1.4  # in a file's count of shares; the fit sees no smaller one without actions
_LEAST_CHANGE = 1.04  # in that count over a year, from which prices are weighted by it


class Split(NamedTuple):
    day: str
    ratio: float
    in_prices: bool  # the store's earlier prices are adjusted for it


Splits = Mapping[str, Sequence[Split]]  # by stock


def translate(numbers: dict[str, np.ndarray], table: pl.DataFrame, stamps: pl.DataFrame) -> None:
    """Give the table's `numbers` our meaning. `stamps` has each row's symbol, year and date."""
    for column in numbers:
        if key(column) in ("prc", "mthprc", "dlyprc"):  # CRSP's negative price is a mid quote
            numbers[column] = np.abs(numbers[column])
    _translate_volume(numbers, stamps, set(map(key, table.columns)))
    if first_named(table.columns, MANAGERS):
        _translate_holdings(numbers, stamps)
    if roles := first_named(table.columns, ROLES):
        numbers |= _boards(table[roles])


def _translate_volume(numbers: dict[str, np.ndarray], stamps: pl.DataFrame, keys: set[str]) -> None:
    """CRSP's VOL is no turnover but shares traded; in a daily file, so many in a day.

    `keys` are those of all the file's columns. If it has others of the paper's names, its VOL is
    the paper's too.
    """
    by_key = {key(column): column for column in numbers}
    has_papers_names = keys & GIVEN.keys() - {"vol"}
    crsp = "vol" in by_key and not has_papers_names and keys & {"shrout", "prc", "permno"}
    column = by_key.get("vol" if crsp else "volume")
    if column and (stamps.unique().group_by("symbol", "year").len()["len"] > 12).any():
        numbers["Daily volume"] = numbers.pop(column)
    elif column and crsp:
        numbers["Monthly volume"] = 100 * numbers.pop(column)  # the monthly file counts in hundreds


def _translate_holdings(numbers: dict[str, np.ndarray], stamps: pl.DataFrame) -> None:
    """13F has a row for each manager, whose `shares` are those held and not those outstanding."""
    for column in [column for column in numbers if key(column) == "shares"]:
        holdings = stamps.with_columns(holdings=pl.Series(numbers.pop(column), nan_to_null=True))
        total = pl.col("holdings").sum().over("symbol", "date")
        # Once for each date, or the year's mean would favour the dates with many managers.
        reports = holdings.select(
            pl.when(pl.struct("symbol", "date").is_first_distinct()).then(total)
        )
        numbers["Institutional shares"] = reports.to_series().to_numpy()


def _boards(roles: pl.Series) -> dict[str, np.ndarray]:
    """BoardEx has a row for each director, whose role says all that we need."""
    role = roles.str.to_lowercase().str.replace_all(
        r"non.?independent|(vice|deputy).chair|(deputy|division|regional).ceo", ""
    )
    chairs = role.str.contains("chair") & role.str.contains("ceo|chief executive")
    return {
        "Board independence": role.str.contains("independent").cast(float).to_numpy(),
        "CEO chair": chairs.cast(float).to_numpy(),
    }


def quantities_in(columns: Sequence[str]) -> dict[str, str]:
    """The columns that depend on the size of a share, each with its quantity, best first."""
    by_key = {key(column): column for column in columns}
    return {by_key[name]: what for what in _POWERS for name in RAW[what] if name in by_key}


def splits_in(rows: pd.DataFrame) -> dict[str, list[Split]]:
    """What a file's counts of shares show. If it has prices, they must move the other way."""
    shares, price = (first_named(rows.columns, RAW[what]) for what in ("shares", "price"))
    if not shares:
        return {}
    rows = rows[(rows[shares] > 0) & rows[DAY].notna()]
    daily = rows.groupby(["stock", DAY])[[shares, price] if price else [shares]].mean()
    steps = np.log(daily.where(daily > 0)).groupby("stock").diff()
    is_split = steps[shares].abs() >= np.log(_LEAST_SPLIT)
    if price:
        is_split &= ~(steps[price] / steps[shares] > -0.5)
    splits: dict[str, list[Split]] = {}
    for (stock, day), step in steps.loc[is_split, shares].items():
        splits.setdefault(stock, []).append(Split(day, float(np.exp(step)), False))
    return splits


def restated(rows: pd.DataFrame, splits: Splits, last_day: str) -> pd.DataFrame:
    """Means by stock and year, in the shares that the store's prices of `last_day` are for."""
    quantities = quantities_in(list(rows.columns))
    values, factors = rows[list(quantities)].copy(), np.ones(len(rows))
    if not quantities:
        return values.groupby(level=["stock", "year"]).mean()
    guide, days = next(iter(quantities)), rows[DAY].fillna("").to_numpy(str)
    sizes = values[guide].where(values[guide] > 0).to_numpy(float) ** _POWERS[quantities[guide]]
    for stock, places in rows.groupby(level="stock").indices.items():
        for split in splits.get(stock, ()):
            is_old = (days[places] < split.day) & (days[places] != "")
            if quantities[guide] != "volume" and _is_smooth(sizes[places], days[places], split):
                is_old[:] = False
            is_due = split.day <= last_day or split.in_prices
            is_new = ~is_old & (days[places] != "")
            factors[places] *= split.ratio ** (is_old if is_due else -1.0 * is_new)
    for column, what in quantities.items():
        values[column] *= factors ** _POWERS[what]
    means = values.groupby(level=["stock", "year"]).mean()
    shares, price = (first_named(values.columns, RAW[what]) for what in ("shares", "price"))
    if shares and price:  # so that their product is the mean of the rows' market values
        counts = rows[shares].groupby(level=["stock", "year"])
        value = (values[price] * values[shares]).groupby(level=["stock", "year"]).mean()
        has_changed = (counts.max() > _LEAST_CHANGE * counts.min()) & value.notna()
        means[price] = means[price].mask(has_changed, value / means[shares])
    return means


def _is_smooth(sizes: Floats, days: np.ndarray, split: Split) -> bool:
    """Whether a file's older rows are restated already, as vendors of forecasts do."""
    order = np.argsort(days)
    order = order[np.isfinite(sizes[order]) & (days[order] != "")]
    after = int(np.searchsorted(days[order], split.day))
    if not 0 < after < len(order):
        return False
    step = np.log(sizes[order[after]] / sizes[order[after - 1]])
    return bool(abs(step) < abs(step - np.log(split.ratio)))

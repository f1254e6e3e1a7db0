"""What the columns of side tables are called, and how a fund's holdings show in them."""

import re
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.files.dialect import first_named, key, keys_of, read_package_table

_TABLE = read_package_table(__name__, "column_names.toml")
_DAYS_A_MONTH = 21
_UNITS = {
    "": 1.0,
    **dict.fromkeys(("k", "thousands"), 1e3),
    **dict.fromkeys(("m", "mn", "mm", "mil", "million", "millions"), 1e6),
    **dict.fromkeys(("b", "bn", "billion", "billions"), 1e9),
}
# The spellings of a name, each with its unit. A share's unit is judged by its values instead,
# since headers often mislead.
_FORMS = {
    "plain": {"{}": 1.0},
    "amount": {
        "{}" + link + unit: size for link in ("", "in", "usd") for unit, size in _UNITS.items()
    },
    "count": dict.fromkeys(
        ("{}s", "n{}s", "num{}s", "number{}s", "numberof{}s", "noof{}s", "{}count"), 1.0
    ),
    "share": dict.fromkeys(
        ("{}", "{}pct", "{}perc", "{}percent", "{}share", "{}ratio", "pct{}", "percent{}"), 1.0
    ),
}


def _units_by_name(entries: list[dict[str, Any]], form: str = "plain") -> dict[str, float]:
    units = {}
    for entry in entries:
        a_month = _DAYS_A_MONTH / entry["days"] if "days" in entry else 1 / entry.get("months", 1)
        for name in keys_of([entry]):
            for spelling, size in _FORMS[entry.get("form", form)].items():
                units[spelling.format(name)] = size * entry.get("unit", 1) * a_month
    return units


SYMBOLS = keys_of(_TABLE["symbol"])
SHARE_CLASSES, TRADED_SYMBOLS = keys_of(_TABLE["share_class"]), keys_of(_TABLE["traded_symbol"])
IDS, CODES = keys_of(_TABLE["id"]), keys_of(_TABLE["code"])
SECTORS = keys_of(_TABLE["sector"])
DATES = keys_of(_TABLE["date"])
FIRST_DAYS, LAST_DAYS = keys_of(_TABLE["first_day"]), keys_of(_TABLE["last_day"])
DAYS_ADDED = keys_of(_TABLE["day_added"])
WEIGHTS = keys_of(_TABLE["weight"])
IDENTIFIERS = keys_of(_TABLE["identifier"])
IDENTIFIER_WORDS, ROW_NUMBERS = keys_of(_TABLE["identifier_word"]), keys_of(_TABLE["row_number"])
# Each raw quantity's column names, best first, and the unit that each counts it in.
RAW = {quantity: _units_by_name(entries) for quantity, entries in _TABLE["raw"].items()}
OF_NAMES = {role: keys_of(entries) for role, entries in _TABLE["names"].items()}
OF_ACTIONS = {role: keys_of(entries) for role, entries in _TABLE["actions"].items()}

_HOLDINGS = _TABLE["holdings"]
_HOLDINGS_MARKS = keys_of(_HOLDINGS["mark"])
POSITION_VALUES = tuple(_units_by_name(_HOLDINGS["value"], "amount"))
_POSITIONS = (*POSITION_VALUES, *_units_by_name(_HOLDINGS["quantity"], "amount"))
_OF_THE_FUND = {*_POSITIONS, *_HOLDINGS_MARKS, *WEIGHTS, *keys_of(_HOLDINGS["other"])} - {*SYMBOLS}
ASSET_CLASSES = keys_of(_HOLDINGS["asset_class"])
_NO_STOCK_CLASS = re.compile(_HOLDINGS["no_stock_class"], re.IGNORECASE)
CASH_SYMBOL = re.compile(_HOLDINGS["cash_symbol"], re.IGNORECASE)

OF_BOOKS = {role: keys_of(entries) for role, entries in _TABLE["book"].items()}
# By what a book's column counts, its names and the unit of each
SIZES = {
    "weight": dict.fromkeys(WEIGHTS, 1.0),
    "shares": _units_by_name(_HOLDINGS["quantity"] + _TABLE["book"]["shares"], "amount"),
    "value": _units_by_name(_HOLDINGS["value"] + _TABLE["book"]["value"], "amount"),
}


def is_holdings(table: pl.DataFrame) -> bool:
    keys = set(map(key, table.columns))
    has_position = not keys.isdisjoint(_POSITIONS)
    return not keys.isdisjoint(_HOLDINGS_MARKS) or (
        has_position and not keys.isdisjoint(WEIGHTS + ASSET_CLASSES)
    )


def funds_own_columns(table: pl.DataFrame) -> list[str]:
    """Those that say how much the fund holds, and nothing of the firm."""
    return [column for column in table.columns if key(column) in _OF_THE_FUND]


def no_stock_rows(table: pl.DataFrame, symbol: str) -> NDArray[np.bool_]:
    """Cash, futures and the like, by their class or for want of a symbol.

    The symbol's letters do not tell: USD and CASH are also tickers.
    """
    no_stock = ~table[symbol].str.contains(r"\w").fill_null(False).to_numpy()
    for keys in (ASSET_CLASSES, SECTORS):
        if column := first_named(table.columns, keys):
            classes = [bool(_NO_STOCK_CLASS.match(text or "")) for text in table[column]]
            no_stock |= np.array(classes, dtype=bool)
    return no_stock


def row_labels(table: pl.DataFrame, symbol: str) -> list[str]:
    """For a note: each row's symbol, or else its name."""
    name = first_named(table.columns, ("name", "holdings", "securityname")) or symbol
    return [
        next((text for text in texts if text and text.strip("-")), "a row without a symbol")
        for texts in zip(table[symbol], table[name], strict=True)
    ]

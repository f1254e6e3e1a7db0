"""What columns of side tables are called, and the cells that say which security a row is about."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.errors import DataError
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.package_data import keys_of, read_package_table
from fcapm_dask.files.small_tables import cell_at, to_dates
from fcapm_dask.files.values import MISSING, is_day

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
# Where a period has no first or last day. CRSP's link to Compustat has E, and SAS .E.
_NO_DAY = (
    r"(?i)^(|[-–—]+|\.?e?|#?n/?a|nat|nan|null|none|\\n|present|current|today|now|open|active"
    r"|9999\D?\d\d\D?\d\d.*|.*\D9999|0001-01-01.*|0000-00-00|0(\.0)?|2958465)$"
)
_TIME = r"(?i)[ T]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?$"
_LATE_IN_UTC = r"(?i)[ T](1[1-9]|2\d):\d\d[:.\d]* ?(z|utc|\+00:?00)$"
_EARLY_SERIAL = r"^[12]\d{4}(\.0*)?$"  # before 1982 in a spreadsheet
_NO_SYMBOL = r"^([-–—.?]+|nan|NaN|None|null|<NA>|#?N/A|\\N)$"  # NA and NAN are tickers
_MANY_ROWS = 100
_NO_TEXT = pl.lit(None, pl.String)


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
HOLDINGS_MARKS = keys_of(_HOLDINGS["mark"])
POSITION_VALUES = tuple(_units_by_name(_HOLDINGS["value"], "amount"))
POSITIONS = (*POSITION_VALUES, *_units_by_name(_HOLDINGS["quantity"], "amount"))
FUNDS_OWN = (*POSITIONS, *HOLDINGS_MARKS, *WEIGHTS, *keys_of(_HOLDINGS["other"]))
ASSET_CLASSES = keys_of(_HOLDINGS["asset_class"])
NO_STOCK_CLASS = re.compile(_HOLDINGS["no_stock_class"], re.IGNORECASE)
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
    has_position = not keys.isdisjoint(POSITIONS)
    return not keys.isdisjoint(HOLDINGS_MARKS) or (
        has_position and not keys.isdisjoint(WEIGHTS + ASSET_CLASSES)
    )


def funds_own_columns(table: pl.DataFrame) -> list[str]:
    """Those that say how much the fund holds, and nothing of the firm."""
    keys = set(FUNDS_OWN) - set(SYMBOLS)
    return [column for column in table.columns if key(column) in keys]


def no_stock_rows(table: pl.DataFrame, symbol: str) -> NDArray[np.bool_]:
    """Cash, futures and the like, by their class or for want of a symbol.

    The symbol's letters do not tell: USD and CASH are also tickers.
    """
    no_stock = ~table[symbol].str.contains(r"\w").fill_null(False).to_numpy()
    for keys in (ASSET_CLASSES, SECTORS):
        if column := first_named(table.columns, keys):
            classes = [bool(NO_STOCK_CLASS.match(text or "")) for text in table[column]]
            no_stock |= np.array(classes, dtype=bool)
    return no_stock


def row_labels(table: pl.DataFrame, symbol: str) -> list[str]:
    """For a note: each row's symbol, or else its name."""
    name = first_named(table.columns, ("name", "holdings", "securityname")) or symbol
    return [
        next((text for text in texts if text and text.strip("-")), "a row without a symbol")
        for texts in zip(table[symbol], table[name], strict=True)
    ]


def evaluated(table: pl.DataFrame, *cells: pl.Expr, **named: pl.Expr) -> pl.DataFrame:
    """As `select`, but once for each distinct row, as millions of rows have few ids or days."""
    wanted = [*cells, *(cell.alias(name) for name, cell in named.items())]
    used = sorted({name for cell in wanted for name in cell.meta.root_names()})
    if not used or len(table) < _MANY_ROWS:
        return table.with_row_index("\0").select("\0", *wanted).drop("\0")
    distinct = table.select(used).unique()
    places = table.select(used).join(
        distinct.with_row_index("\0"), used, "left", nulls_equal=True, maintain_order="left"
    )
    return distinct.select(wanted)[places["\0"]]


def _plain(column: str) -> pl.Expr:
    """On one line, in letters of the usual width, and out of a spreadsheet's ="0005"."""
    text = pl.col(column).str.normalize("NFKC").str.replace_all(r"[\s\p{Cc}]+", " ")
    return text.str.replace(r'^="(.*)"$', "${1}")


def ids_in(column: str | None) -> pl.Expr:
    """As text, and as they were before they were taken for numbers."""
    if column is None:
        return _NO_TEXT
    text = _plain(column)
    is_grouped = text.str.contains(r"^[1-9]\d{0,2}([,. ']\d{3})+$")
    has_exponent = text.str.contains(r"^\d(\.\d+)?[eE]\+0?[1-5]$")  # a larger one hides digits
    return (
        pl.when(is_grouped)
        .then(text.str.replace_all(r"\D", ""))
        .when(has_exponent)
        .then(
            text.cast(pl.Float64, strict=False).round().cast(pl.Int64, strict=False).cast(pl.String)
        )
        .when(~text.str.contains(MISSING))
        .then(text.str.replace(r"^(\d+)[.,]0+$", "${1}"))
    )


def counts_rows(ids: pl.Series) -> bool:
    """Whether a column only numbers the rows, as a database's `id` does."""
    top = ids[:50].to_list()
    return any(top == [str(first + row) for row in range(len(top))] for first in (0, 1))


def are_hashes(ids: pl.Series) -> bool:
    """Polygon's and Alpaca's `id` is the event's."""
    ids = ids.drop_nulls()
    return ids.str.len_chars().ge(32).all() and ids.n_unique() >= 0.9 * len(ids)


def symbols_in(column: str | None) -> pl.Expr:
    """In capitals, unless the case says something, as in BRKb."""
    if column is None:
        return _NO_TEXT
    text = _plain(column).str.strip_prefix("=")  # as the prices' symbols lose it
    text = text.str.replace(r"^(\d+)\.0$", "${1}")
    text = pl.when(~text.str.contains(_NO_SYMBOL)).then(text)
    return pl.when(text.str.contains("[A-Z]")).then(text).otherwise(text.str.to_uppercase())


def class_columns(columns: Sequence[str], symbol: str | None) -> list[str]:
    """Those that `symbol_and_class` reads beside the symbol."""
    named = (first_named(columns, keys) for keys in (SHARE_CLASSES, TRADED_SYMBOLS))
    return [column for column in named if symbol and column and column != symbol]


def symbol_and_class(columns: Sequence[str], symbol: str | None) -> list[pl.Expr]:
    """`symbol`, `share_class`, and whether the class is `traded` as a part of the symbol."""
    others = class_columns(columns, symbol)
    root, traded = symbols_in(symbol), symbols_in(first_named(others, TRADED_SYMBOLS))
    given = symbols_in(first_named(others, SHARE_CLASSES)).str.replace(r"(?i)^(class|cl) ", "")
    given = pl.when(~given.str.contains(MISSING) & given.str.contains(r"^\w{1,6}$")).then(given)
    has_it = root.str.extract(r"[-./ ](\w+)$").eq_missing(given)
    extends = traded.str.starts_with(root)
    rest = traded.str.strip_prefix(root).str.strip_chars("-./ ")
    is_other = traded.is_not_null() & ~extends.fill_null(False)
    share_class = pl.when(extends & (rest != "")).then(rest).when(~is_other & ~has_it).then(given)
    return [
        pl.when(is_other).then(traded).otherwise(root).alias("symbol"),
        share_class.fill_null("").alias("share_class"),
        traded.ne_missing(root).alias("traded"),
    ]


def with_class(symbol: pl.Expr, share_class: pl.Expr) -> pl.Expr:
    """BRK.B"""
    return pl.format("{}.{}", symbol, share_class).str.strip_suffix(".")


def holds_days(column: pl.Series) -> bool:
    cells = column.filter(~column.str.contains(_NO_DAY))[:20].str.replace(_TIME, "")
    return len(cells) > 0 and all(map(is_day, cells))


def days_in(table: pl.DataFrame, columns: Sequence[str | None], name: str) -> list[pl.Series]:
    """Each column as dates, null where none is given. One may tell if another has days first."""
    given = [column for column in columns if column]
    cells = table
    for column in given:
        text = pl.when(~pl.col(column).str.contains(_NO_DAY)).then(column)
        found = evaluated(
            table,
            day=text.str.replace(_TIME, "").str.replace(r"^(\d+),0+$", "${1}"),
            is_late=text.str.contains(_LATE_IN_UTC),
            is_early=text.str.contains(_EARLY_SERIAL),
        )
        if len(late := found["is_late"].arg_true()):
            raise DataError(
                f"{name}: {cell_at(table, column, late[0])} is in UTC, and may be the next day at "
                "the exchange; write the dates as 2024-12-31"
            )
        if found["day"].count() and found["is_early"].all():
            raise DataError(
                f"{name}: column {column!r} counts days, from 1900 as a spreadsheet does or from "
                "1960 as SAS and Stata do; write the dates as 2024-12-31"
            )
        cells = cells.with_columns(found["day"].alias(column))
    nothing = np.full(table.height, "NaT", "M8[D]")
    return [
        pl.Series(to_dates(cells, column, name, given) if column else nothing) for column in columns
    ]

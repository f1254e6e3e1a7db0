"""Ids, symbols and days as the cells of side tables have them, whatever program saved them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fcapm_dask.errors import DataError
from fcapm_dask.files.dialect import first_named
from fcapm_dask.files.small_tables import cell_at, to_dates
from fcapm_dask.files.values import MISSING, is_day, parse_date, possible_orders
from fcapm_dask.side_tables.headers import SHARE_CLASSES, TRADED_SYMBOLS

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
        parts = evaluated(
            table,
            day=text.str.replace(_TIME, "").str.replace(r"^(\d+),0+$", "${1}"),
            is_late=text.str.contains(_LATE_IN_UTC),
            is_early=text.str.contains(_EARLY_SERIAL),
        )
        if len(late := parts["is_late"].arg_true()):
            raise DataError(
                f"{name}: {cell_at(table, column, late[0])} is in UTC, and may be the next day at "
                "the exchange; write the dates as 2024-12-31"
            )
        if parts["day"].count() and parts["is_early"].all():
            raise DataError(
                f"{name}: column {column!r} counts days, from 1900 as a spreadsheet does or from "
                "1960 as SAS and Stata do; write the dates as 2024-12-31"
            )
        cells = cells.with_columns(parts["day"].alias(column))
    nothing = np.full(table.height, "NaT", "M8[D]")
    return [
        pl.Series(to_dates(cells, column, name, given) if column else nothing) for column in columns
    ]


def rough_days(texts: pl.Series) -> list[str | None]:
    """As ISO dates, and None for other text. Where day or month may be first, either serves."""
    distinct = texts.drop_nulls().unique(maintain_order=True).to_list()
    order = possible_orders(distinct)[0][0]
    days = {text: parse_date(text, order) for text in distinct}
    iso = {text: str(np.datetime64(day, "D")) for text, day in days.items() if day is not None}
    return [iso.get(text) for text in texts]

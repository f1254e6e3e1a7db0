"""A fund's list of holdings, whose amounts are the fund's and whose rows are not all stocks."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fcapm_dask.analysis.firms import column_names as names
from fcapm_dask.files.dialect import first_named, key


def is_holdings(table: pl.DataFrame) -> bool:
    keys = set(map(key, table.columns))
    has_position = not keys.isdisjoint(names.POSITIONS)
    return not keys.isdisjoint(names.HOLDINGS_MARKS) or (
        has_position and not keys.isdisjoint(names.WEIGHTS + names.ASSET_CLASSES)
    )


def funds_own_columns(table: pl.DataFrame) -> list[str]:
    """Those that say how much the fund holds, and nothing of the firm."""
    own = set(names.FUNDS_OWN) - set(names.SYMBOLS)
    return [column for column in table.columns if key(column) in own]


def no_stock_rows(table: pl.DataFrame, symbol: str) -> NDArray[np.bool_]:
    """Cash, futures and the like, by their class or for want of a symbol.

    The symbol's letters do not tell: USD and CASH are also tickers.
    """
    found = ~table[symbol].str.contains(r"\w").fill_null(False).to_numpy()
    for keys in (names.ASSET_CLASSES, names.SECTORS):
        if column := first_named(table.columns, keys):
            classes = [bool(names.NO_STOCK_CLASS.match(text or "")) for text in table[column]]
            found |= np.array(classes, dtype=bool)
    return found


def row_labels(table: pl.DataFrame, symbol: str) -> list[str]:
    """For a note: each row's symbol, or else its name."""
    name = first_named(table.columns, ("name", "holdings", "securityname")) or symbol
    return [
        next((text for text in texts if text and text.strip("-")), "a row without a symbol")
        for texts in zip(table[symbol], table[name], strict=True)
    ]

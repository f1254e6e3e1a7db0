"""Noticing several stocks in a table whose symbol column has an unusual name."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from fcapm_dask.ticks.columns import Columns
from fcapm_dask.ticks.dialect import key
from fcapm_dask.ticks.faults import Fault
from fcapm_dask.ticks.numbers import is_mostly_numbers, parse_numbers

_LEAP = 0.15  # in log price; one stock does not move so far from row to row
_ABOUT_TRADES = re.compile(r"^ex$|exch|venue|side|cond|typ|flag|action|event|note|date|time")


def refuse_several_stocks(
    names: Sequence[str], cells: pl.DataFrame, columns: Columns, decimal: str
) -> None:
    """A column of text holds symbols if the price usually leaps where the text changes."""
    priced = cells[:, columns.positions("price", "bid")[0]]
    for index, name in enumerate(names):
        labels = cells[:, index]
        if index in columns.shared.values() or _ABOUT_TRADES.search(key(name)):
            continue
        if labels.dtype not in (pl.String, pl.Categorical) or is_mostly_numbers(labels):
            continue
        prices = parse_numbers(priced, decimal)[0]
        known = (prices > 0) & prices.is_finite() & labels.is_not_null()
        labels, moves = labels.filter(known), prices.filter(known).log().diff().abs()
        leaps = moves.filter(labels != labels.shift()).to_numpy()
        if len(leaps) and np.median(leaps) > _LEAP:
            raise Fault(
                f"column {name!r} seems to tell several stocks apart; give --columns "
                f"symbol={index + 1} if so, and --symbol if not"
            )

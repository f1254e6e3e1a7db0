"""Noticing several stocks in a table whose symbol column has an unusual name."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from fcapm_dask.files.dialect import key
from fcapm_dask.files.faults import Fault
from fcapm_dask.files.numbers import is_mostly_numbers, parse_numbers
from fcapm_dask.ticks.layouts.columns import Columns
from fcapm_dask.ticks.stamps.clock import trimmed

LEAP = 0.14  # in log price; one stock does not move so far from row to row
_ABOUT_TRADES = re.compile(r"^ex$|exch|venue|side|cond|typ|flag|action|event|note|date|time")


def refuse_several_stocks(
    names: Sequence[str], cells: pl.DataFrame, columns: Columns, decimal: str
) -> None:
    """A column holds symbols if the price usually leaps where that column changes."""
    prices = parse_numbers(cells[:, columns.positions("price", "bid")[0]], decimal)[0].to_numpy()
    priced = np.isfinite(prices) & (prices > 0)
    leaps = np.abs(np.diff(np.log(prices[priced]))) > LEAP
    if not leaps.any():
        return
    for index, name in enumerate(names):
        if index in columns.shared.values() or _ABOUT_TRADES.search(key(name)):
            continue
        labels = trimmed(cells[:, index]).fill_null("").filter(priced)
        if is_mostly_numbers(labels) and 2 * labels.n_unique() > len(labels):
            continue
        changes = (labels[1:] != labels[:-1]).to_numpy()
        if 2 * leaps[changes].sum() > changes.sum():
            raise Fault(
                f"column {name!r} seems to tell several stocks apart; give --columns "
                f"symbol={index + 1} if so, and --symbol if not"
            )

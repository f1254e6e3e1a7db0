"""What the cube tells of each stock's price, liquidity and trading cost over a fit's days."""

import pandas as pd

from fcapm_dask.curves.source import CurveSource
from fcapm_dask.curves.trading import MADE_FROM, trading_measures

READ_CELLS = 1_000_000  # every read has a fixed cost


def measures(source: CurveSource) -> pd.DataFrame:
    """Means over each stock's usable days, named after what they are made from.

    `closing prices` is the close; `volumes` the shares traded in a month; `returns and volumes`
    Amihud's illiquidity; and `spreads` the day's effective spread.
    """
    return pd.concat(
        pd.DataFrame(trading_measures(source, rows, source.read(rows)), source.symbols(rows))
        for rows in source.stock_blocks(READ_CELLS)
    ).rename(columns=MADE_FROM)

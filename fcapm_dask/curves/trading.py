"""What the cube tells of each stock's price, liquidity and trading cost over a source's days."""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.curves.block import Curves
from fcapm_dask.curves.source import CurveSource
from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.kernels.scores import mean_of_known, mean_where

# By their names among the results, what each is made from.
MADE_FROM = {
    "mean_close": "closing prices",
    "monthly_volume": "volumes",
    "amihud": "returns and volumes",
    "mean_spread": "spreads",
}


def trading_measures(source: CurveSource, rows: slice, block: Curves) -> dict[str, Floats]:
    """Means over the usable days of these rows' `block`, as far as the cube has what they need."""
    cube = source.cube
    found = {"mean_close": mean_where(first_and_last(block.prices)[1], block.usable)}
    if cube.has("volume"):
        volume = source.bars.sum_of(source.stored("volume", rows))
        value = np.nansum(volume * block.prices, axis=-1)
        traded = block.usable & (value > 0)
        days_a_month = cube.require_prices().sessions_a_year / 12
        found["monthly_volume"] = mean_where(volume.sum(axis=-1), traded) * days_a_month
        log_returns = (
            block.daily(source.follows).returns + block.bar_rate * len(source.bars)
        ) / 100
        ratio = np.abs(np.expm1(log_returns)) / np.where(traded, value, np.nan)
        found["amihud"] = mean_of_known(ratio)
    if cube.has("spread"):
        spreads = source.stored("spread", rows)
        total, count = (source.bars.sum_of(own).sum(axis=-1) for own in (spreads, spreads * 0 + 1))
        daily = total / np.where(count > 0, count, np.nan)
        found["mean_spread"] = mean_of_known(np.where(block.usable, daily, np.nan))
    return found

"""Which stocks a portfolio may hold on each day, by what the days before it showed."""

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask

WARM_UP = 5  # days that a stock needs before it is held
LOOK_BACK = 60  # days
LEAST_MOVES = 1 / 3  # of those of the day's livelier stocks


def count_moves(curves: Floats) -> Integers:
    """In how many bars after the first each curve moved; none if it is NaN."""
    return np.count_nonzero(np.abs(np.diff(curves, axis=-1)) > 0, axis=-1)


def too_few_moves(moves: Integers, among: Mask) -> Mask:
    """(stocks, days): it moved in far fewer bars than that day's upper quartile of `among`.

    Such a price is stale: it looks safe and is not. The rule is relative, as a market may be thin.
    """
    usual = np.zeros(moves.shape[1])
    for day in np.flatnonzero(among.any(axis=0)):
        usual[day] = np.quantile(moves[among[:, day], day], 0.75, method="higher")
    return moves < LEAST_MOVES * usual


def holdable(known: Mask) -> Mask:
    """(stocks, days + 1): known on enough earlier days, one of them recent."""
    seen = np.pad(known.cumsum(axis=1), ((0, 0), (1, 0)))
    days = np.arange(seen.shape[1])
    enough = seen - seen[:, np.maximum(days - LOOK_BACK, 0)] >= WARM_UP
    return enough & (seen > seen[:, np.maximum(days - WARM_UP, 0)])

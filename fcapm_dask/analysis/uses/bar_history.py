"""The bar returns of a fit's days: the test days' from its results, the others' from its store."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.uses.times_of_day import seconds
from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.errors import DataError
from fcapm_dask.kernels.minimum_variance import History, count_moves, too_few_moves
from fcapm_dask.kernels.solvers.daily_sums import bar_returns

READ_CELLS = 2_000_000


def bar_history(
    fit: Fitted, rows: Integers, observed: Floats, point: int, first_held: Mask
) -> tuple[History, Integers]:
    """Of these stocks up to `point`, and how many of its days precede each test day and the next.

    `observed` has all stocks, without their stale days. Stale training days are told by the stocks
    that are held first, since which others will be held depends on later days.
    """
    training = [day for day in fit.days if day < fit.test_days[0]]
    days = [*training, *fit.test_days]
    returns = np.zeros((len(rows), len(days), point + 1), np.float32)
    known, moves = (np.zeros((len(rows), len(training)), kind) for kind in (bool, int))

    sessions = np.datetime_as_string(fit["session"].values, "D").tolist()
    _places(fit.cube.days, sessions)
    source, on_days = fit.source, _places(sessions, training)
    stocks = _places(source.stocks, [fit.stocks[row] for row in rows])
    points = _places(source.bars.ends[1:], seconds(fit["v"]).tolist())
    step = max(READ_CELLS // (len(days) * len(source.cube.times)), 1)
    for first in range(0, len(rows), step):
        part = slice(first, first + step)
        returns[part, len(training) :] = bar_returns(observed[rows[part], :, : point + 1])
        if training:
            block = source.read(stocks[part], on_days)
            curves = block.excess(fit.settings.fill)[..., points]
            known[part], moves[part] = block.usable, count_moves(curves)
            returns[part, : len(training)] = bar_returns(curves[..., : point + 1])
    known &= ~too_few_moves(moves, known & first_held[:, None])
    known = np.concatenate([known, ~np.isnan(observed[rows, :, 0])], axis=1)
    returns[~known] = 0
    market = fit["market_curve"].values[_places(fit.days, days), : point + 1]
    return History(returns, known, bar_returns(market)), np.arange(len(training), len(days) + 1)


def _places(labels: Sequence[object], wanted: Sequence[object]) -> Integers:
    places = pd.Index(labels).get_indexer(wanted)
    if (places < 0).any():
        raise DataError("the store no longer has all the fit's stocks and days; fit again")
    return places

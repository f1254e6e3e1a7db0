"""Sums over days, for the models that have a beta at each time of day and no surface."""

import numpy as np

from fcapm_dask.kernels.panel import Floats, Panel


def bar_returns(curves: Floats) -> Floats:
    """Each bar's return, along the last axis. A curve starts from zero."""
    returns = curves.copy()
    returns[..., 1:] -= curves[..., :-1]
    return returns


def sums_for_each_fit(panel: Panel, daily: Floats) -> Floats:
    """Sum (stocks, days, ...) over each test day's window and, last, over all days."""
    running = np.zeros((len(daily), daily.shape[1] + 1, *daily.shape[2:]))
    np.cumsum(daily, axis=1, out=running[:, 1:])
    starts, ends = np.append(panel.window_starts, 0), np.append(panel.test_days, len(panel.x))
    return running[:, ends] - running[:, starts]


def ratio(above: Floats, below: Floats, floor: Floats | float = 0.0) -> Floats:
    """Divide, with zero where the divisor does not exceed `floor`: no evidence, no effect."""
    shape = np.broadcast_shapes(np.shape(above), np.shape(below))
    return np.divide(above, below, out=np.zeros(shape), where=below > floor)

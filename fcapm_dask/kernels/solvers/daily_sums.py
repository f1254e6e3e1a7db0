"""Sums over days: all that a beta without a surface needs of a stock's day is a few sums.

With x and y the market's and the stock's returns through a day, each kind of beta is a ratio

    Σ_days y·z / Σ_days x·z

where the weights z depend on the market alone: x in one part of the day, x some bars earlier, or x
smoothed. So a block of stocks is reduced by one product, and any window is a sum of days.

Over the days, such daily terms dₜ (stocks, days, ...) are summed in two ways:

    for each fit              Σ_{s in W(t)} dₛ                     (stocks, test days + 1, ...)
    exponentially weighted    Σ_{s < t} 2^(−(t − 1 − s) / h) dₛ    (stocks, days + 1, ...)

W(t) is the training window of test day t, and h a half-life in days.
"""

from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.kernels.panel import Panel

RUN_DAYS = 32
MEMORY = 0.02  # of the day: eight minutes in New York
MOST_STEPS = 100  # two to a MEMORY; more would repeat each other


class DaySums(NamedTuple):
    xy: Floats  # (stocks, days, terms)
    xx: Floats  # (days, terms)


def day_sums(x: Floats, y: Floats, weights: Floats) -> DaySums:
    """From x (days, points), y (stocks, days, points) and weights (days, points, terms)."""
    return DaySums((y.swapaxes(0, 1) @ weights).swapaxes(0, 1), np.vecmat(x, weights))


def in_parts(x: Floats, part: Integers, parts: int) -> Floats:
    """Weights for each part of the day, where `part` says which one each point is in."""
    return x[..., None] * (part[:, None] == np.arange(parts))


def lagged(x: Floats, lags: int) -> Floats:
    """Weights for x itself and each of its lags, which are zero before the day's start."""
    points = x.shape[1]
    earlier = [np.pad(x, ((0, 0), (lag, 0)))[:, :points] for lag in range(lags + 1)]
    return np.stack(earlier, axis=-1)


def in_steps(x: Floats, step: Integers) -> Floats:
    """Weights (days, points) for returns over longer steps, where `step` numbers each point's."""
    same_step = step[:, None] == np.unique(step)
    return x @ same_step @ same_step.T


def smoothed(x: Floats, keep: float) -> Floats:
    """Weights (days, points) for returns that are smoothed as z̃ₖ = keep z̃ₖ₋₁ + zₖ on both sides.

    All but the last are scaled by √(1 − keep²), so that each return counts once in all.
    """
    z = x.copy()
    for point in range(1, z.shape[1]):
        z[:, point] += keep * z[:, point - 1]
    z[:, :-1] *= 1 - keep**2
    for point in reversed(range(z.shape[1] - 1)):
        z[:, point] += keep * z[:, point + 1]
    return z


def bar_returns(curves: Floats) -> Floats:
    """Each bar's return, along the last axis. A curve starts from zero."""
    curves = np.ascontiguousarray(curves)
    returns = np.empty_like(curves)
    flat = curves.reshape(-1)  # one long pass is far quicker than one for each day
    np.subtract(flat[1:], flat[:-1], out=returns.reshape(-1)[1:])
    returns[..., :1] = curves[..., :1]
    return returns


def sums_for_each_fit(panel: Panel, daily: Floats) -> Floats:
    """Sum (stocks, days, ...) over each test day's window and, last, over all days."""
    running = np.zeros((len(daily), daily.shape[1] + 1, *daily.shape[2:]))
    np.cumsum(daily, axis=1, out=running[:, 1:])
    starts, ends = np.append(panel.window_starts, 0), np.append(panel.test_days, len(panel.x))
    return running[:, ends] - running[:, starts]


def ewm_sums(daily: Floats, half_life: float, window: int | None = None) -> Floats:
    """(stocks, days + 1, ...): weighted sums of the days before each. The last ignores `window`."""
    decay = 0.5 ** (1 / half_life)
    days = daily.shape[1]
    runs = days // RUN_DAYS + 1
    sums = np.zeros((runs * RUN_DAYS, len(daily), *daily.shape[2:]))
    sums[1 : days + 1] = daily.swapaxes(0, 1)
    # Within all runs of days at once, and then from each run to the next: few steps of Python.
    by_run = sums.reshape(runs, RUN_DAYS, -1)
    for day in range(1, RUN_DAYS):
        by_run[:, day] += decay * by_run[:, day - 1]
    fading = decay ** np.arange(1, RUN_DAYS + 1)[:, None]
    for run in range(1, runs):
        by_run[run] += fading * by_run[run - 1, -1]
    sums = sums[: days + 1]
    if window is not None and window < days:
        sums[window:days] -= decay**window * sums[: days - window]
    return sums.swapaxes(0, 1)


def ratio(numerator: Floats, denominator: Floats, floor: Floats | float = 0.0) -> Floats:
    """Divide, with zero where the divisor does not exceed `floor`: no evidence, no effect."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > floor)


def moving_sums(points: int) -> Floats:
    """(points, steps): `bar_returns(curve) @ this` sums the last few minutes' returns at each step.

    Single bars understate how stocks move together, since they do not trade at the same instants.
    The sums decay over a share of the day, so they mean the same on every grid.
    """
    steps = np.linspace(points - 1, 0, min(points, MOST_STEPS)).round()
    age = steps - np.arange(points)[:, None]
    return np.where(age >= 0, np.exp(-np.abs(age) / (MEMORY * points)), 0.0)

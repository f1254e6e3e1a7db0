"""Comparing models and portfolios, and counts of rejections with what chance alone would give.

Chance is simulated. A draw gives each day a random sign, the same for all stocks, and multiplies
what the day adds to each stock's statistic by it. That makes the null hypothesis true, and keeps
the way in which the stocks move together. A stock is rejected in its largest twentieth of draws.

Tests of volatility are about the variance that those days had, and not that of calmer or wilder
times. Their returns are (..., days) without NaN. A few days seldom show how fat the tails are, so a
standard error is never less than returns with a kurtosis of 6 would give.

SciPy is imported only when a test is run, since that takes as long as a small fit.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.kernels.scores import mean_of_known
from fcapm_dask.kernels.solvers.daily_sums import ratio

SIGNIFICANCE = 0.05  # of a single test in a table
# The findings should together claim something false in under one report of ten. Each question
# gets this much, shared among its tests, and the many sorts on characteristics get more.
CLAIM_LEVEL, SORTS_LEVEL = 0.01, 0.03
LEAST_TEST_DAYS = 10  # for a p-value that takes the test days as its sample
PROVING_TEST_DAYS = 60  # on fewer, such tests reject too often to prove a difference

DRAWS = 1000
# Each test's bit in the variable `chance_rejections`
BITS = {"varies": 1, "change": 2, "linearity": 4, "stationarity": 8}
CHECKPOINTS = 16  # of a cumulative sum; more would hardly change which stocks are rejected together
RANGE = 0.025, 0.975
LEAST_KURTOSIS = 6


@lru_cache(maxsize=4)
def shared_signs(seed: int, days: int) -> Floats:
    """(draws, days), in single precision since only the draws' order counts."""
    signs = np.random.default_rng([seed, days, 2]).choice(np.array([-1, 1], "f4"), (DRAWS, days))
    signs.flags.writeable = False
    return signs


def largest(statistics: Floats) -> Mask:
    """Of (stocks, draws) statistics, those in which each stock is rejected."""
    rank = DRAWS - round(SIGNIFICANCE * DRAWS) - 1
    return statistics > np.partition(statistics, rank, axis=-1)[..., rank, None]


def bridges(centred: Floats, usable: Mask, signs: Floats) -> Floats:
    """(checkpoints, series, draws): cumulative sums of the signed days less their mean.

    `centred` is (series, days) and zero where it is not `usable`.
    """
    values, edges = centred.astype(np.float32), np.linspace(0, signs.shape[1], CHECKPOINTS + 1)
    starts, ends = edges[:-1].astype(int), edges[1:].astype(int)
    sums = np.stack([values[:, a:b] @ signs[:, a:b].T for a, b in zip(starts, ends, strict=True)])
    for checkpoint in range(1, CHECKPOINTS):
        sums[checkpoint] += sums[checkpoint - 1]
    seen = usable.cumsum(axis=1, dtype=np.float32)[:, ends - 1].T
    sums -= (seen / seen[-1].clip(1))[..., None] * sums[-1]
    return sums


class Chance(NamedTuple):
    low: float
    high: float
    p: float  # of as many rejections or more


def chance_of(rejected: int, draws: Mask) -> Chance:
    """From the tested stocks' rejections in each draw, (stocks, draws)."""
    counts = draws.sum(axis=0)
    low, high = np.quantile(counts, RANGE, method="nearest")
    return Chance(float(low), float(high), float((1 + (counts >= rejected).sum()) / (1 + DRAWS)))


def diebold_mariano(difference: Floats) -> tuple[Floats, Floats]:
    """The statistic and two-sided p-value of (..., days) loss differences.

    NaN marks a day without both losses. Below zero, the first model's losses are the smaller.
    As in R's forecast::dm.test for one step, it is Student's t test of the mean.
    """
    from scipy.special import stdtr

    count, mean = (~np.isnan(difference)).sum(axis=-1), mean_of_known(difference)
    squares = np.nansum((difference - mean[..., None]) ** 2, axis=-1)
    testable = (count >= LEAST_TEST_DAYS) & (squares > 0)
    statistic = mean * np.sqrt(count * (count - 1) / np.where(testable, squares, np.nan))
    return statistic, 2 * stdtr(count - 1, -np.abs(statistic))


def volatility_interval(returns: Floats) -> tuple[Floats, Floats]:
    """The 95% interval of the standard deviation, from Student's t for the log of the variance."""
    from scipy.special import stdtrit

    freedom, squares = returns.shape[-1] - 1, _centred(returns) ** 2
    variance = squares.sum(axis=-1) / freedom
    spread = np.maximum(ratio(_long_run_variance(squares), variance**2), LEAST_KURTOSIS - 1)
    half = stdtrit(freedom, 1 - SIGNIFICANCE / 2) * np.sqrt(spread / freedom)
    return np.sqrt(variance * np.exp(-half)), np.sqrt(variance * np.exp(half))


def equal_volatility_p(first: Floats, second: Floats) -> Floats:
    """The two-sided p-value that two series of the same days have one variance; NaN on few days.

    They do if their sum and their difference are uncorrelated.
    """
    from scipy.special import stdtr

    total, gap = _centred(first + second), _centred(first - second)
    days = total.shape[-1]
    if days < LEAST_TEST_DAYS:
        return np.full(total.shape[:-1], np.nan)
    least = LEAST_KURTOSIS / 3 * total.var(axis=-1) * gap.var(axis=-1)
    error = np.sqrt(np.maximum(_long_run_variance(total * gap), least) / days)
    # Series that differ only by rounding would give any statistic.
    statistic = ratio((total * gap).mean(axis=-1), error, 1e-9 * total.var(axis=-1))
    return 2 * stdtr(days - 1, -np.abs(statistic))


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=-1, keepdims=True)


def _long_run_variance(values: Floats) -> Floats:
    """Newey and West's with √n lags, and no less than the plain variance."""
    centred, days = _centred(values), values.shape[-1]
    lags = math.isqrt(days)
    lagged = sum(
        (1 - lag / (lags + 1)) * (centred[..., lag:] * centred[..., :-lag]).sum(axis=-1)
        for lag in range(1, lags + 1)
    )
    return ((centred**2).sum(axis=-1) + 2 * np.maximum(lagged, 0)) / (days - 1)

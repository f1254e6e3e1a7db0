"""Tests of one model's losses, or one portfolio's volatility, against another's.

The volatilities are about the variance that those days had, and not that of calmer or wilder times.
Their returns are (..., days) without NaN. A few days seldom show how fat the tails are, so a
standard error is never less than returns with a kurtosis of 6 would give.

SciPy is imported only when a test is run, since that takes as long as a small fit.
"""

import math

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.chance import LEAST_TEST_DAYS, SIGNIFICANCE
from fcapm_dask.kernels.scores import mean_of_known
from fcapm_dask.kernels.solvers.daily_sums import ratio

LEAST_KURTOSIS = 6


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

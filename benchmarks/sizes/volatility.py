"""The back-test's interval and paired test, on simulated daily returns of portfolios."""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.comparisons import equal_volatility_p, volatility_interval

RUNS = 1500


def scales(rng: np.random.Generator, days: int, runs: int = RUNS) -> Floats:
    """Volatility whose log has a standard deviation of 0.4 and a half-life of about two weeks."""
    logs = rng.standard_normal((days, runs))
    for day in range(1, days):
        logs[day] = 0.93 * logs[day - 1] + np.sqrt(1 - 0.93**2) * logs[day]
    return np.exp(0.4 * logs.T)


def shocks(rng: np.random.Generator, days: int, runs: int = RUNS) -> Floats:
    return rng.standard_t(5, (runs, days)) * np.sqrt(3 / 5)


def coverage(days: int, runs: int = RUNS) -> float:
    rng = np.random.default_rng(days)
    scale = scales(rng, days, runs)
    lower, upper = volatility_interval(scale * shocks(rng, days, runs))
    truth = np.sqrt((scale**2).mean(axis=1))
    return np.mean((lower < truth) & (truth < upper))


def rejections(days: int, runs: int = RUNS) -> list[float]:
    """Against a rival that is alike, a near copy, and one as risky but steady and normal."""
    rng = np.random.default_rng(days)
    scale = scales(rng, days, runs)
    first, second = scale * shocks(rng, days, runs), scale * shocks(rng, days, runs)
    steady = np.sqrt((scale**2).mean(axis=1))[:, None] * rng.standard_normal((runs, days))
    rivals = second, 0.96 * first + 0.28 * second, steady
    return [np.mean(equal_volatility_p(first, rival) < 0.05) for rival in rivals]


def of_portfolios(runs: int, days: int) -> dict[str, float]:
    return {"interval holds": coverage(days, runs), "test rejects": max(rejections(days, runs))}

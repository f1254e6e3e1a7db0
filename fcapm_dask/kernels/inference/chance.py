"""How many stocks a test rejects by chance alone, given that the stocks share their days.

A draw gives each day a random sign, the same for all stocks, and multiplies what the day adds to
each stock's statistic by it. That makes the null hypothesis true, and keeps the way in which the
stocks move together. A stock is rejected in the twentieth of the draws that are largest for it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Mask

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

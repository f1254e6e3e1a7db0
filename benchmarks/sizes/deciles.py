"""How often the interval of a decile's mean holds the mean of all such stocks."""

from collections import defaultdict

import numpy as np
import pandas as pd

from benchmarks.sizes.markets import BAR, ENDS, OPENING, placebos, simulate
from fcapm_dask.analysis.deciles import decile_intervals
from fcapm_dask.kernels.inference.betas import intraday_betas, windows_of

POPULATION, DAYS, SAMPLES = 11_000, 40, 10


def of_means(markets: int, stocks: int) -> dict[str, float]:
    """Samples from a far larger market, which has the same sectors and days."""
    random, held = np.random.default_rng(12), defaultdict(list)
    for _ in range(markets):
        market = simulate(random, POPULATION, DAYS)
        y, usable = market.y, np.ones((POPULATION, DAYS), bool)
        found = intraday_betas(market.x, y, usable, windows_of(OPENING, ENDS), BAR)
        # The hedge with the true beta stands for a model, and that with a beta of 1 for its rival.
        own, rival, none = (
            (errors.cumsum(-1) ** 2).mean(axis=(1, 2)) for errors in (market.noise, y - market.x, y)
        )
        found |= {"gain": 1 - np.sqrt(own / rival), "r2_out": 1 - own / none}
        firms = placebos(random, market).iloc[:, :4]
        for name in ("beta", "delay", "gain", "r2_out"):
            values = pd.Series(found[name], market.symbols)
            truth = decile_intervals(values, firms)
            for _ in range(SAMPLES):
                sample = decile_intervals(values, firms.sample(stocks, random_state=random))
                held[name] += [
                    truth[column]["mean"].between(ends["lower"], ends["upper"]).mean()
                    for column, ends in sample.items()
                ]
    return {name: float(np.mean(own)) for name, own in held.items()}

"""How often a sector's beta is said to have changed, when it did and when it did not."""

import numpy as np
import pandas as pd

from benchmarks.sizes.markets import SECTORS, simulate
from fcapm_dask.analysis.betas import change_table
from fcapm_dask.kernels.inference.comparisons import SIGNIFICANCE

STOCKS = 4 * SECTORS
STEP = 0.3  # in beta
NEAR = 10  # days


def _paths(random: np.random.Generator, days: int) -> pd.DataFrame:
    market = simulate(random, STOCKS, days)
    betas = np.vecdot(market.y, market.x) / np.vecdot(market.x, market.x)
    paths = pd.DataFrame(betas).groupby(market.sector).mean().T
    return paths.set_axis(pd.date_range("2001-01-01", periods=days))


def of_constant_betas(runs: int, days: int) -> dict[str, float]:
    random = np.random.default_rng(10)
    tables = [change_table(_paths(random, days)) for _ in range(runs)]
    p = pd.concat(own.groupby("sector")["p"].min() for own in tables)
    return {
        "a sector's test rejects": float((p < SIGNIFICANCE).mean()),
        "any change is proven": float(np.mean([own["proven"].any() for own in tables])),
    }


def of_planted_changes(runs: int, days: int, changes: int) -> dict[str, float]:
    """Every sector's beta steps up and down in turn, at even distances."""
    random, counted, near = np.random.default_rng(11), [], []
    spell = np.arange(days) * (changes + 1) // days
    for _ in range(runs):
        paths = _paths(random, days).add(STEP * (spell % 2), axis="index")
        true = paths.index[np.flatnonzero(np.diff(spell)) + 1].to_numpy()
        for _, own in change_table(paths).groupby("sector"):
            found = own.loc[own["proven"], "day"].to_numpy()
            counted.append(len(found) == changes)
            if counted[-1]:
                near += list(np.abs(found - true) <= np.timedelta64(NEAR, "D"))
    return {
        "their number is right": float(np.mean(counted)),
        f"then a day is within {NEAR}": float(np.mean(near or np.nan)),
    }

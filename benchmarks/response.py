"""Prints how far each model's response lies from a known one, with real market curves and noise."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fcapm_dask
from benchmarks.accuracy import SP500_DAYS, SPY, show
from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.models import kernel_of, response
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.prices import fill_gaps
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.settings.fit import ModelSettings

LATE_SHARE, HALF_LIFE = 0.6, 2.0  # bars


def real_noise(store: Path) -> tuple[Floats, Floats]:
    """The market's curves, and what one beta leaves of each stock's, moved to other days.

    Moved, the noise keeps its tails and its daily shape but has nothing left of the market.
    """
    prices = fcapm_dask.open_cube(store).price.sel(day=slice(*SP500_DAYS.values()))
    x = fcapm_dask.cidr(fill_gaps(prices.sel(stock="SPY").values))
    stocks = prices.drop_sel(stock="SPY").values
    y = fcapm_dask.cidr(fill_gaps(stocks[(np.isfinite(stocks).mean(axis=2) > 0.8).all(axis=1)]))
    betas = np.einsum("sdv,dv->s", bar_returns(y), bar_returns(x)) / (bar_returns(x) ** 2).sum()
    random = np.random.default_rng(0)
    return x, np.array([random.permutation(own) for own in y - betas[:, None, None] * x])


def response_error(model: str, x: Floats, noise: Floats, late: float) -> float:
    """The median over the stocks of the root-mean-square error, for a true beta of one."""
    lag = np.arange(x.shape[1]) - np.arange(x.shape[1])[:, None]
    truth = np.where(lag >= 0, 1 - late * 0.5 ** (lag.clip(0) / HALF_LIFE), 0)
    panel = Panel(x, bar_returns(x) @ truth + noise, np.ones(noise.shape[:2], bool), len(x))
    stored = kernel_of(model).fit(panel, ModelSettings()).stored
    errors = response(model, stored, ModelSettings()) - truth
    return float(np.median(np.sqrt((errors**2).mean(axis=(1, 2)))))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fcapm_dask.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        data, store = Path(sys.argv[1]), Path(folder) / "store"
        fcapm_dask.ingest([data / "sp500-stooq", data / SPY], store)
        x, noise = real_noise(store)
    cases = {"at once": 0.0, f"{LATE_SHARE:.0%} late": LATE_SHARE}
    errors = {
        model: {case: response_error(model, x, noise, late) for case, late in cases.items()}
        for model in ("lagged", "adaptive", "pflm-causal", "pflm", "fpcr")
    }
    show(f"Error of the response to a true beta of 1, {len(noise)} stocks", pd.DataFrame(errors))

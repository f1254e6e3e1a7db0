"""What a fit of the demo's prices should have found, from the file that the simulation wrote.

That file has `stock`, `day`, the `opening` and the bars' `ends`; each day's multiple of the betas,
`levels` (stock, day); `at_once` and `with_lags` (stock, u) and the `response` (stock, u, v) at a
level of one; and `checksums` (market and stock, day) of the prices.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.errors import DataError
from fcapm_dask.kernels.inference.betas import WINDOWS, windows_of
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.results.prices import is_simulated, price_checksums
from fcapm_dask.settings.operations import SIMULATED_MARKET, SIMULATED_TRUTH
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import DayStatus

TRUTH = "the truth"  # its label, where it stands beside the models

TrueValues = Mapping[str, np.ndarray]


@computed_once
def truth_of(fit: FitResults) -> xr.Dataset | None:
    """None unless the fit asks the question that the simulation answers, of its very prices."""
    if fit.stale or fit.factors or fit.settings.market != SIMULATED_MARKET or fit.store is None:
        return None
    if not prices.inputs(fit)["simulated"]:
        return None
    files = filter(is_simulated, (record["name"] for record in prices.cube(fit).inputs()))
    folders = [Path(os.path.abspath(fit.store)).parent, *(Path(f).parent.parent for f in files)]
    for folder in dict.fromkeys(folders):
        # A file may be absent or spoilt, and results may have been cut down.
        with suppress(OSError, ValueError, KeyError, BadZipFile, DataError):
            with np.load(folder / SIMULATED_TRUTH) as file:
                true = dict(file)
            if _has_its_axes(fit, true) and _has_its_prices(fit, true):
                return _truth(fit, true)
    return None


def _has_its_axes(fit: FitResults, true: TrueValues) -> bool:
    return (
        np.array_equal(fit.bar_ends, true["ends"][1:])
        and np.array_equal(fit["u"], fit["v"])
        and {*fit.fitted_stocks} <= {*true["stock"]}
        and {*fit.days} <= {*true["day"]}
    )


def _has_its_prices(fit: FitResults, true: TrueValues) -> bool:
    """The file beside the ticks proves nothing: they may have been changed since."""
    cube, symbols = prices.cube(fit), [SIMULATED_MARKET, *true["stock"].tolist()]
    days, ends = true["day"].tolist(), true["ends"].tolist()
    for start in range(0, len(symbols), CHUNK_STOCKS):
        rows = slice(start, start + CHUNK_STOCKS)
        stored = price_checksums(cube.read_at("price", symbols[rows], days, ends))
        if not np.allclose(stored[stored > 0], true["checksums"][rows][stored > 0], 1e-10, 0):
            return False
    return True


def _truth(fit: FitResults, true: TrueValues) -> xr.Dataset:
    """Over each stock's own days, which count by the market's moves as they do in a regression."""
    stocks = fit.fitted_stocks
    rows = pd.Index(true["stock"]).get_indexer(stocks)
    levels = true["levels"][np.ix_(rows, pd.Index(true["day"]).get_indexer(fit.days))]
    used = fit.read("day_status", stock=stocks).sel(session=fit["fit_day"]).values == DayStatus.USED
    squares = bar_returns(fit["market_curve"]) ** 2
    weights, scaled = used @ squares, (used * levels) @ squares  # (stocks, u)
    at_once, with_lags = true["at_once"][rows], true["with_lags"][rows]
    window = windows_of(int(true["opening"]), true["ends"].tolist())

    def mean(betas: np.ndarray, inside: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (betas * scaled)[:, inside].sum(axis=1) / weights[:, inside].sum(axis=1)

    level = mean(np.ones_like(at_once))
    variables = {
        "beta": ("stock", mean(at_once)),
        "beta_first_hour": ("stock", mean(at_once, window == 0)),
        "beta_last_hour": ("stock", mean(at_once, window == len(WINDOWS) - 1)),
        "beta_with_lags": ("stock", mean(with_lags)),
        "response": (("stock", "u", "v"), true["response"][rows] * level[:, None, None]),
        "beta_path": (("stock", "fit_day"), (mean(at_once) / level)[:, None] * levels),
    }
    coords = {dim: fit[dim] for dim in ("u", "v", "fit_day")}
    return xr.Dataset(variables, {"stock": stocks, **coords})

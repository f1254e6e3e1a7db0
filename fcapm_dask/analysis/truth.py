"""What a fit of the demo's prices should have found."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.uses.times_of_day import seconds
from fcapm_dask.kernels.inference.betas import LAGGED_SECONDS, WINDOWS, windows_of
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.schedule import bar_ends
from fcapm_dask.settings.operations import SIMULATED_MARKET
from fcapm_dask.simulation import vendor_files
from fcapm_dask.simulation.market import BAR_SECONDS, PlantedMarket
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.variables import DayStatus

TRUTH = "the truth"  # its label, where it stands beside the models


def truth_of(fit: Fitted) -> xr.Dataset | None:
    """None unless the fit asks the question that the simulation answers, of its very prices."""
    if fit.stale or fit.factors or fit.settings.market != SIMULATED_MARKET:
        return None
    names = [record["name"] for record in fit.cube.inputs()]
    if not (simulated := [*filter(vendor_files.is_simulated, names)]):
        return None
    folders = [Path(os.path.abspath(fit.cube.root.url)).parent]
    folders += [Path(name).parent.parent for name in simulated]
    for settings in filter(None, map(vendor_files.settings_in, dict.fromkeys(folders))):
        market = PlantedMarket(settings)
        if _has_its_axes(fit, market) and _has_its_prices(fit.cube, market):
            return _truth(fit, market)
    return None


def _ends(market: PlantedMarket) -> list[int]:
    return list(bar_ends(market.sessions[-1].hours, BAR_SECONDS))


def _has_its_axes(fit: Fitted, market: PlantedMarket) -> bool:
    return (
        all(np.array_equal(seconds(fit[dim]), _ends(market)[1:]) for dim in "uv")
        and {*fit.fitted_stocks} <= {*market.symbols}
        and {*fit.days} <= {session.day for session in market.sessions}
    )


def _has_its_prices(cube: Cube, market: PlantedMarket) -> bool:
    """A record beside the files proves nothing: they may have been changed since."""
    ends = _ends(market)
    for sessions, prices in market.prices():
        stored = cube.read_at("price", market.symbols, [own.day for own in sessions], ends)
        if (np.abs(stored - prices) > 10.0**-vendor_files.DECIMALS).any():
            return False
    return True


def _truth(fit: Fitted, market: PlantedMarket) -> xr.Dataset:
    """Over each stock's own days, which count by the market's moves as they do in a regression."""
    stocks = fit.fitted_stocks
    rows = [market.firms.symbols.index(stock) for stock in stocks]
    status = fit.read("day_status", stock=stocks).sel(session=fit["fit_day"].values)
    used, levels = status.values == DayStatus.USED, market.levels(fit.days)[rows]
    squares = bar_returns(fit["market_curve"].values) ** 2
    weights, scaled = used @ squares, (used * levels) @ squares  # (stocks, u)
    at_once, with_lags = (
        market.taken_up(lag)[rows, :, 0] for lag in (0, LAGGED_SECONDS // BAR_SECONDS)
    )
    window = windows_of(market.sessions[-1].hours[0][0], _ends(market))

    def mean(betas: np.ndarray, inside: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (betas * scaled)[:, inside].sum(axis=1) / weights[:, inside].sum(axis=1)

    level = mean(np.ones_like(at_once))
    variables = {
        "beta": ("stock", mean(at_once)),
        "beta_first_hour": ("stock", mean(at_once, window == 0)),
        "beta_last_hour": ("stock", mean(at_once, window == len(WINDOWS) - 1)),
        "beta_with_lags": ("stock", mean(with_lags)),
        "response": (("stock", "u", "v"), market.response[rows] * level[:, None, None]),
        "beta_path": (("stock", "fit_day"), (mean(at_once) / level)[:, None] * levels),
    }
    coords = {dim: fit[dim].values for dim in ("u", "v", "fit_day")}
    return xr.Dataset(variables, {"stock": stocks, **coords})

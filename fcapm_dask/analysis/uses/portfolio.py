"""A portfolio's exposure to the market."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.results.fitted import HAS_RESULT, Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fit
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.analysis.uses.times_of_day import table_by_time
from fcapm_dask.analysis.uses.weights import USUAL_LEVERAGE, leave_out, read_weights
from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.response import response
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.settings.outputs import PortfolioSettings


def portfolio_exposure(
    results: StoreOrResults,
    weights: BySymbol,
    *,
    name: str = DEFAULT_NAME,
    models: str | Sequence[str] = (),
) -> xr.Dataset:
    """What each model says of a portfolio. Weights are used as given, and may be negative.

    `beta` and `response` (model, u, v) and `beta_curve` (model, v) are the stocks' weighted sums.
    `hedge_ratio` (model, v) is how much of the market to sell at the first bar for the least
    variance at v. `market_share` (model, v) is the market's share of the test days' variance.
    """
    settings = PortfolioSettings.taken_from({"name": name, "models": models})
    fit = open_fit(results, settings.name)
    chosen = fit.chosen_models(settings.models, applied=True)
    weight = _weights(fit, weights, chosen)
    held = Fitted(fit.results.sel(stock=weight["stock"]))
    observed = held["observed"].compute()
    exposures = [_exposure(held, weight, observed, model) for model in chosen]
    joined = xr.concat(exposures, pd.Index(chosen, name="model", dtype=object))
    return joined.assign(weight=weight)


def exposure_table(exposure: xr.Dataset) -> pd.DataFrame:
    """What `portfolio_exposure` gave but the surface, with a row for each model and time."""
    return table_by_time(exposure[["hedge_ratio", "market_share", "beta_curve"]], ["model"])


def _weights(fit: Fitted, given: BySymbol, models: list[str]) -> xr.DataArray:
    stocks, market = fit.stocks, fit.settings.market
    weights, source, of_a_fund = read_weights(given, stocks)
    weights = weights[weights != 0]
    if weights.empty:
        raise DataError(f"{source}: every weight is zero; give at least one stock a weight")
    if market in weights:
        raise DataError(
            f"{source}: {market} is the market; leave it out and add its weight to the hedge ratio"
        )
    status = fit["status"].sel(model=models, stock=list(weights.index))
    fitted = status.isin(HAS_RESULT).all("model").values
    lacking = weights.index[~fitted].tolist()
    if of_a_fund and fitted.any():
        weights = leave_out(weights, lacking, source, "not fitted")
    elif lacking:
        raise DataError(f"{source}: {listing(lacking)} could not be fitted; leave it out")
    if abs(weights.sum()) > USUAL_LEVERAGE:
        message = f"{source}: the sum is {weights.sum():g}, and betas and hedges scale with it."
        warnings.warn(message, DataWarning, stacklevel=3)
    weights = weights.reindex(stocks).dropna()
    return xr.DataArray(weights.to_numpy(), {"stock": list(weights.index)})


def _exposure(held: Fitted, weight: xr.DataArray, observed: xr.DataArray, model: str) -> xr.Dataset:
    fitted = held.settings
    each = held.coefficients(model, held.stocks).drop_vars("status")
    summed = each.map(lambda array: xr.dot(array, weight.variable, dim="stock"))
    # On a day without its curve a position counts as idle.
    prediction = held["prediction"].sel(model=model, drop=True).compute()
    explained = (prediction * weight).sum("stock").values
    errors = ((observed - prediction) * weight).sum("stock").values
    market = held["market_curve"].compute()
    tested = market.sel(fit_day=held["day"]).values

    # What a model makes of the market is linear in its coefficients, so their sum is a stock.
    stored = {str(name): array.values[None] for name, array in summed.items()}
    systematic = (explained**2).sum(axis=0)
    total = systematic + (errors**2).sum(axis=0)
    if fitted.factors and MODELS[model].factors:
        # The factors carry the market too, and their curves are known only through predictions.
        hedge = _slope(tested, explained)
        systematic = hedge**2 * (tested**2).sum(axis=0)
    else:
        apply = kernel_of(model).predict
        responses = np.concatenate([apply(stored, NewDay(x), fitted) for x in market.values])
        hedge = _slope(market.values - market.values.mean(axis=0), responses)

    blank = xr.full_like(held["v"], np.nan, dtype=float).drop_attrs()
    surface = blank.rename(v="u") * blank
    to_a_step = response(model, stored, fitted)[0] if MODELS[model].linear else surface.values
    return xr.Dataset(
        {
            "beta": summed.get("beta", surface),
            "response": surface.copy(data=to_a_step),
            "beta_curve": summed.get("beta_curve", blank),
            "hedge_ratio": ("v", hedge),
            "market_share": ("v", systematic / np.where(total > 0, total, np.nan)),
        }
    )


def _slope(x: Floats, y: Floats) -> Floats:
    """Of y on x through the origin, at each time of day."""
    squares = (x**2).sum(axis=0)
    return (x * y).sum(axis=0) / np.where(squares > 0, squares, np.nan)

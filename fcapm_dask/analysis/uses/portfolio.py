"""A portfolio's exposure to the market, and minimum-variance portfolios with their back-test."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.results.fitted import HAS_RESULT, Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fit
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.analysis.uses.times_of_day import point_at, seconds, table_by_time
from fcapm_dask.analysis.uses.weights import USUAL_LEVERAGE, leave_out, read_weights
from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import DataError, DataWarning, listing
from fcapm_dask.kernels import minimum_variance as kernel
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.response import response
from fcapm_dask.kernels.solvers.daily_sums import ratio
from fcapm_dask.schedule import clock
from fcapm_dask.store.variables import DayStatus
from fcapm_dask.study.fit import DEFAULT_NAME, EQUAL_WEIGHT
from fcapm_dask.study.predict import PortfolioSettings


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
    chosen = fit.chosen_models(settings.models)
    weight = _weights(fit, weights, chosen)
    held = Fitted(fit.results.sel(stock=weight["stock"]))
    observed = held["observed"].compute()
    exposures = [_exposure(held, weight, observed, model) for model in chosen]
    joined = xr.concat(exposures, pd.Index(chosen, name="model", dtype=object))
    return joined.assign(weight=weight)


def exposure_table(exposure: xr.Dataset) -> pd.DataFrame:
    """What `portfolio_exposure` gave but the surface, with a row for each model and time."""
    return table_by_time(exposure[["hedge_ratio", "market_share", "beta_curve"]], ["model"])


def minimum_variance(
    results: StoreOrResults,
    *,
    name: str = DEFAULT_NAME,
    at: str | None = None,
    models: str | Sequence[str] = (),
) -> xr.Dataset:
    """Fully invested portfolios of least variance from the first bar to `at`, or to the close.

    A `strategy` is a model's covariance, that of scalar betas (`realized`), or `equal-weight`.
    `weight` (strategy, stock) is for the next day. In the back-test each day's `past_weight` comes
    from earlier test days alone, and earns `excess_return` (strategy, day), in percent.
    """
    settings = PortfolioSettings.taken_from({"name": name, "at": at, "models": models})
    fit = open_fit(results, settings.name)
    chosen = fit.chosen_models(settings.models)
    point = point_at(fit.results, settings.at)
    observed = fit["observed"].values
    held = holdable(fit, chosen)
    (days,) = np.nonzero(held[:, :-1].any(axis=0))
    if len(days) < 2:
        raise DataError(
            f"a back-test needs {kernel.WARM_UP + 2} predicted test days; "
            "fit again with more days, or fewer --train-days"
        )

    strategies = {}
    for model in dict.fromkeys([*chosen, BASELINE]):
        if model in fit.models:
            prediction = fit["prediction"].sel(model=model).values
        else:
            market = fit["market_curve"].sel(fit_day=fit["day"]).values
            prediction = kernel.realized_predictions(market, observed)
        strategies[model] = kernel.minimum_variance_weights(prediction, observed, point, held)
    strategies[EQUAL_WEIGHT] = ratio(held.astype(float), held.sum(axis=0))
    weights = np.stack(list(strategies.values()))
    # That a stock will have no curve is not known in the morning: it is held, and earns nothing.
    earned = (weights[..., days] * np.nan_to_num(observed[:, days, point])).sum(axis=1)
    found = xr.Dataset(
        {
            "weight": (("strategy", "stock"), weights[..., -1]),
            "past_weight": (("strategy", "stock", "day"), weights[..., days]),
            "excess_return": (("strategy", "day"), earned),
        },
        {"strategy": list(strategies), "stock": fit["stock"], "day": fit["day"][days]},
        {"at": clock(seconds(fit["v"])[point])},
    )
    return found.isel(stock=held.any(axis=1))


def holdable(fit: Fitted, models: Sequence[str]) -> Mask:
    """(stocks, test days + 1): the members that all these models have predicted often enough."""
    held = kernel.holdable(fit.read("daily_loss", model=models).notnull().all("model").values)
    if "day_status" not in fit or not fit.test_days:
        return held
    days = np.append(fit["day"].values, fit["session"].values[-1])  # the last stands for the next
    return held & (fit["day_status"].sel(session=days).values != DayStatus.NOT_A_MEMBER)


def backtest_table(backtest: xr.Dataset) -> pd.DataFrame:
    """A row for each strategy of `minimum_variance`.

    `mean` and `volatility` are of the daily excess returns, in percent and before costs; `gross` is
    the mean sum of absolute weights, which is 1 without short sales.
    """
    volatility = backtest["excess_return"].std("day", ddof=1)
    columns = {
        "days": backtest["excess_return"].count("day"),
        "mean": backtest["excess_return"].mean("day"),
        "volatility": volatility,
        "ratio_to_equal_weight": volatility / volatility.sel(strategy=EQUAL_WEIGHT, drop=True),
        "ratio_to_realized": volatility / volatility.sel(strategy=BASELINE, drop=True),
        "gross": abs(backtest["past_weight"]).sum("stock").mean("day"),
    }
    return xr.Dataset(columns).to_dataframe().reset_index()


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

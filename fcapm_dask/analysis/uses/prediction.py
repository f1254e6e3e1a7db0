"""Prediction bands for the test days, and each stock's expected curve on a new day."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.firms.joined import read_sectors
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fit
from fcapm_dask.analysis.results.staleness import STALE
from fcapm_dask.analysis.uses.by_symbol import BySymbol, read_by_symbol
from fcapm_dask.analysis.uses.new_day import DayGrid, read_day
from fcapm_dask.analysis.uses.times_of_day import seconds, table_by_time
from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing
from fcapm_dask.kernels.inference.bands import half_widths
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.prices import prices_from_cidr
from fcapm_dask.kernels.scores import mean_where
from fcapm_dask.kernels.solvers.daily_sums import ratio
from fcapm_dask.schedule import clock
from fcapm_dask.settings.fit import DEFAULT_NAME, EQUAL_WEIGHT, PEERS, SECTOR
from fcapm_dask.settings.outputs import DEFAULT_LEVEL, PredictSettings

_OPEN_COLUMNS = ("price", "open", "firstprice", "openingprice")
_CURVES = {"expected": "price", "lower": "price_lower", "upper": "price_upper"}


def prediction_bands(
    results: StoreOrResults,
    level: float = DEFAULT_LEVEL,
    *,
    name: str = DEFAULT_NAME,
    models: str | Sequence[str] = (),
) -> xr.Dataset:
    """Bands round the test days' predictions, each from the one-step errors before that day.

    `lower` and `upper` are by model, stock, day and v, and NaN on the first test days, when errors
    are still too few. `coverage`, by model, is the share of the `points` with a band that it held.
    """
    settings = PredictSettings.taken_from({"name": name, "level": level, "models": models})
    fit = open_fit(results, settings.name)
    chosen = fit.chosen_models(settings.models)
    observed = fit["observed"].values
    lower, upper = np.empty((2, len(chosen), *observed.shape))
    coverage, points = [], []
    for slot, model in enumerate(chosen):
        prediction = fit["prediction"].sel(model=model).values
        errors = observed - prediction
        widths = half_widths(errors, settings.level)[:, :-1]
        lower[slot], upper[slot] = prediction - widths, prediction + widths
        banded = ~np.isnan(errors + widths).ravel()
        coverage.append(mean_where((np.abs(errors) <= widths).ravel(), banded))
        points.append(banded.sum())
    dims = ("model", "stock", "day", "v")
    return xr.Dataset(
        {
            "lower": (dims, lower),
            "upper": (dims, upper),
            "coverage": ("model", coverage),
            "points": ("model", points),
        },
        {"model": chosen} | {dim: fit[dim] for dim in dims[1:]},
        {"level": settings.level},
    )


def predict(
    store: StoreOrResults,
    market_curve: Any,
    *,
    name: str = DEFAULT_NAME,
    models: str | Sequence[str] = (),
    level: float = DEFAULT_LEVEL,
    values: str = "auto",
    opens: BySymbol | None = None,
) -> xr.Dataset:
    """Each stock's expected curve, prices and band, given the market's curve on a new day.

    `market_curve` holds prices from the first bar on, or excess CIDRs from the second: an array, a
    Series by bar end, or a table or file with a time column. The causal models also take the day
    so far. After a fit with factors the table has a column for each symbol that they need.

    The result has `expected`, `lower` and `upper` (excess CIDRs) and `price`, `price_lower` and
    `price_upper`, by model, stock and v. `opens` gives stocks' prices at the first bar's end;
    without it, prices are multiples of that price.
    """
    given = {"name": name, "models": models, "level": level, "values": values}
    settings = PredictSettings.taken_from(given)
    fit = open_fit(store, settings.name)
    fitted, stocks, grid = fit.settings, fit.stocks, _grid(fit)
    symbols = [*_members(fit), *(name for name in fitted.factors if name not in (SECTOR, PEERS))]
    curves, source = read_day(market_curve, grid, fitted.market, symbols, settings.values)
    chosen = _able_models(fit, settings.models, grid, len(curves))
    first_prices = _first_prices(opens, stocks)
    if fit.stale:
        warnings.warn(STALE, DataWarning, stacklevel=2)

    so_far = len(curves)
    curves = curves.reindex(range(fit["v"].size), fill_value=0.0)
    factors = None
    if fitted.factors and any(MODELS[model].factors for model in chosen):
        whole = so_far == len(curves)
        factors = np.stack([_factor(f, curves, fit, source, whole) for f in fitted.factors], axis=1)
    observed = fit["observed"].values
    found = np.empty((len(_CURVES), len(chosen), len(stocks), len(curves)))
    for slot, model in enumerate(chosen):
        stored = {str(k): v.values for k, v in fit.coefficients(model, stocks).items()}
        day = NewDay(curves[fitted.market].to_numpy(), factors if MODELS[model].factors else None)
        expected = kernel_of(model).predict(stored, day, fitted)
        errors = observed - fit["prediction"].sel(model=model).values
        widths = half_widths(errors, settings.level, first_day=errors.shape[1])[:, -1]
        found[:, slot] = expected, expected - widths, expected + widths

    if np.isnan(found[1]).all():
        message = "The fit has too few test days for a band; fit again with fewer --train-days."
        warnings.warn(message, DataWarning, stacklevel=2)
    found = found[..., :so_far]
    prices = prices_from_cidr(found + grid.bar_rate, first_prices)[..., 1:]
    dims = ("model", "stock", "v")
    variables = {name: (dims, array) for name, array in zip(_CURVES, found, strict=True)}
    variables |= {name: (dims, array) for name, array in zip(_CURVES.values(), prices, strict=True)}
    first_bar = clock(grid.ends[0])
    unit = f"multiples of the price at {first_bar}" if opens is None else "the opening prices' unit"
    coords = {"model": chosen, "stock": fit["stock"], "v": fit["v"][:so_far]}
    predicted = xr.Dataset(variables, coords, {"level": settings.level, "prices": unit})
    return predicted.dropna("stock", how="all", subset=["expected"])


def prediction_table(predicted: xr.Dataset) -> pd.DataFrame:
    """What `predict` gave, with a row for each model, stock and time."""
    table = table_by_time(predicted, ["model", "stock"])
    return table.dropna(subset="expected", ignore_index=True)


def _grid(fit: Fitted) -> DayGrid:
    grid, times, points = fit.cube.require_prices(), np.array(fit.cube.times), seconds(fit["v"])
    times = np.array(fit.source.bars.ends) if fit.settings.bar else times
    ends = np.append(times[times < points[0]][-1], points)
    bar_rate = float(fit["risk_free"][-1]) / (grid.sessions_a_year * len(ends))
    return DayGrid(ends, grid.timezone, bar_rate)


def _able_models(fit: Fitted, wanted: Sequence[str], grid: DayGrid, points: int) -> list[str]:
    """With part of a day, only the causal models."""
    chosen = fit.chosen_models(wanted, applied=True)
    unable = [m for m in chosen if points < fit["v"].size and not MODELS[m].causal]
    if unable and (wanted or unable == chosen):
        raise SettingError(
            f"{unable[0]} needs the market's whole day, to {clock(grid.ends[-1])}, and the curve "
            f"ends at {clock(grid.ends[points])}; use a causal model, such as adaptive"
        )
    return [model for model in chosen if model not in unable]


def _first_prices(opens: BySymbol | None, stocks: list[str]) -> Floats:
    if opens is None:
        return np.ones(len(stocks))
    prices, strangers, source = read_by_symbol(opens, stocks, _OPEN_COLUMNS)
    if wrong := prices.index[prices <= 0].tolist():
        raise DataError(f"{source}: {listing(wrong)} is not above zero; correct it or leave it out")
    if strangers:
        warnings.warn(f"{source}: the fit has no {listing(strangers)}.", DataWarning, stacklevel=3)
    return prices.reindex(stocks).to_numpy()


def _factor(factor: str, curves: pd.DataFrame, fit: Fitted, source: str, whole_day: bool) -> Floats:
    """(stocks, points), built as the fit built it: never from the stock itself."""
    if factor not in (SECTOR, PEERS):
        if factor not in curves:
            raise _lacks(source, factor, factor)
        return np.outer([stock != factor for stock in fit.stocks], curves[factor])
    members = pd.Index(_members(fit), dtype=object)
    given = members.isin(curves.columns) & (members != fit.settings.market)
    if not given.any():
        raise _lacks(source, factor, "each stock")
    moved = members.isin(curves.columns[curves.nunique() > 1])
    if whole_day and (given & moved).any():  # as in the fit, a flat day is no stock's factor
        given &= moved
    y = curves.reindex(columns=members, fill_value=0.0).to_numpy().T * given[:, None]
    if factor == PEERS:
        return _peers(fit, y, given, curves[fit.settings.market].to_numpy(), source)
    sectors = members.map(read_sectors(fit.settings.firms, list(members))).factorize()[0]
    inside = sectors[:, None] == np.arange(sectors.max() + 1)
    others = (inside @ (given @ inside.astype(int)) - given)[:, None]
    return ratio(inside @ (inside.T @ y) - y, others)[members.get_indexer(fit.stocks)]


def _members(fit: Fitted) -> list[str]:
    """All stocks of the fit, even where the user holds the results of a few."""
    return fit.results.encoding.get("stocks", fit.stocks)


def _lacks(source: str, factor: str, needed: str) -> DataError:
    return DataError(
        f"{source}: the fit has the factor {factor}; add a column for {needed}, "
        "or choose --models without factors"
    )


def _peers(fit: Fitted, y: Floats, given: Mask, market: Floats, source: str) -> Floats:
    """A block at a time, since all weights together grow with the square of the stocks."""
    own_market = fit.settings.market == EQUAL_WEIGHT  # it holds the stock itself
    y = np.where(given[:, None], y, 0 if own_market else market)
    y = pd.DataFrame(y, _members(fit)).reindex(fit["peer"].values, fill_value=0.0).to_numpy()
    lacking = ~fit["peer"].to_index().isin(np.array(_members(fit), object)[given])
    found, missed = [], np.zeros(len(y), bool)
    for block in fit.blocks(fit.stocks):
        weights = np.nan_to_num(fit.read("peer_weight", stock=block).values)
        found.append(weights @ y)
        missed |= weights.any(axis=0) & lacking
    if missed.any():
        names = listing(fit["peer"].values[missed].tolist())
        taken = "as flat" if own_market else "to follow the market"
        message = f"{source} lacks the peers {names}; they are taken {taken}."
        warnings.warn(message, DataWarning, stacklevel=5)
    return np.concatenate(found)

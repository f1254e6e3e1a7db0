"""Prediction bands for the test days, and each stock's expected curve on a new day."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.catalog import EQUAL_WEIGHT, MODELS
from fcapm_dask.curves.factors import named_symbols, rest_of_sector, sector_codes, sector_sums
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing
from fcapm_dask.kernels.inference.bands import half_widths
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.prices import prices_from_cidr
from fcapm_dask.kernels.scores import mean_of_known, mean_where
from fcapm_dask.results import prices
from fcapm_dask.results.datasets import StoreOrResults, with_id_coordinate
from fcapm_dask.results.firms import factor_sectors
from fcapm_dask.results.fit_results import STALE, FitResults, NotKept, computed_once
from fcapm_dask.results.opening import open_one_period
from fcapm_dask.schedule import clock
from fcapm_dask.settings.fit import DEFAULT_NAME, PEERS, SECTOR
from fcapm_dask.settings.outputs import DEFAULT_LEVEL, PredictSettings
from fcapm_dask.side_tables.by_symbol import BySymbol, among, read_by_symbol
from fcapm_dask.side_tables.new_day import DayGrid, read_day
from fcapm_dask.store.variables import RESULTS
from fcapm_dask.xarray_compat import clock_index, seconds_of

MOST_CELLS = 8_000_000  # of one model's predictions or surfaces that a report holds at once

_OPEN_COLUMNS = ("price", "open", "firstprice", "openingprice")
_CURVES, _PRICES = ("expected", "lower", "upper"), ("price", "price_lower", "price_upper")
_COEFFICIENTS = (
    *("beta", "intercept", "scalar_beta", "beta_curve", "factor_beta", "factor_beta_curve"),
    *("lag_beta", "lag_curve", "bend", "bend_basis", "late_beta", "factor_late_beta"),
)


def chosen_models(fit: FitResults, wanted: Sequence[str], *, applied: bool = False) -> list[str]:
    """The wanted models; if none is named, all fitted ones that predict a curve.

    Only `stored_models` can be `applied` to other curves of the market.
    """
    wanted = [*dict.fromkeys(m if m in fit.models else m.lower() for m in wanted)]
    able = fit.stored_models if applied else fit.curve_models
    for model in wanted if wanted or able else fit.curve_models:
        if model in fit.curve_models and model not in able:
            raise SettingError(
                f"--models {model}: the results keep only the scores and predictions of your "
                f"own estimator, so it cannot be applied again; use {listing(able) or 'pflm'}"
            )
    if not able:
        raise SettingError("no fitted model predicts a curve; fit again with --models adaptive")
    for model in wanted:
        if model not in able:
            why = "explains daily returns" if MODELS[model].daily else "was not fitted"
            raise SettingError(f"--models {model}: it {why}; choose from {listing(able, 12)}")
    return list(wanted) or able


def coefficients(fit: FitResults, model: str, stocks: Sequence[str]) -> dict[str, np.ndarray]:
    """One model's fit on all days, by stock, as its kernel's `predict` takes it."""
    stored = {}
    for name in _COEFFICIENTS:
        dims = RESULTS[name].dims
        if name in fit and (MODELS[model].surface or "u" not in dims):
            values = fit.values(name, model=[model], stock=stocks)
            stored[name] = values[0] if "model" in dims else values
    return stored


@computed_once
def complete_stocks(fit: FitResults) -> list[str]:
    """Those that every model of the curves could fit."""
    fitted = [set(fit.fitted_by(model)) for model in fit.curve_models]
    return sorted(set.intersection(*fitted)) if fitted else []


def stocks_at_once(fit: FitResults) -> int:
    """Of so many, one model's predictions or surfaces fit in memory."""
    points = len(fit["v"])
    return max(MOST_CELLS // (points * max(points, len(fit.test_days))), 1)


def even_samples(fit: FitResults, stocks: list[str]) -> list[list[str]]:
    """These stocks in as few samples as can each be read at once."""
    count = math.ceil(len(stocks) / stocks_at_once(fit))
    return [stocks[start::count] for start in range(count)]


def report_sample(fit: FitResults) -> list[str]:
    """Bands and portfolios take their stocks together, so a large fit's report shows a sample."""
    return next(iter(even_samples(fit, complete_stocks(fit))), [])


def sample_notes(fit: FitResults, stocks: list[str]) -> list[str]:
    taken, of = len(stocks), len(complete_stocks(fit))
    return [f"From an even sample of {taken:,} of the {of:,} stocks."] if taken < of else []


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
    fit = open_one_period(results, settings.name)
    bands = _bands(fit, chosen_models(fit, settings.models), fit.stocks, settings.level)
    return with_id_coordinate(bands, fit.ids)


def _bands(fit: FitResults, models: list[str], stocks: list[str], level: float) -> xr.Dataset:
    observed = fit.values("observed", stock=stocks)
    lower, upper = np.empty((2, len(models), *observed.shape))
    coverage, points = [], []
    for slot, model in enumerate(models):
        prediction = fit.values("prediction", model=[model], stock=stocks)[0]
        errors = observed - prediction
        widths = half_widths(errors, level)[:, :-1]
        lower[slot], upper[slot] = prediction - widths, prediction + widths
        banded = ~np.isnan(errors + widths).ravel()
        coverage.append(mean_where((np.abs(errors) <= widths).ravel(), banded))
        points.append(banded.sum())
    dims = ("model", "stock", "day", "v")
    bands: dict[str, Any] = {"lower": (dims, lower), "upper": (dims, upper)}
    bands |= {"coverage": ("model", coverage), "points": ("model", points)}
    coords = {"model": models, "stock": np.array(stocks, object), "day": fit["day"]}
    return xr.Dataset(bands, coords | {"v": clock_index(fit["v"], "v")}, {"level": level})


def banded_predictions(fit: FitResults, model: str, stocks: list[str]) -> xr.Dataset:
    """`observed`, `prediction`, `lower` and `upper` by stock, day and v.

    The errors of these stocks together give their bands.
    """
    names = "observed", "prediction"
    curves = {name: fit.read(name, model=[model], stock=stocks).variable for name in names}
    return _bands(fit, [model], stocks, DEFAULT_LEVEL).assign(curves).isel(model=0, drop=True)


def predicted_days(fit: FitResults, stock: str, model: str) -> xr.Dataset:
    sample = next(stocks for stocks in even_samples(fit, fit.fitted_stocks) if stock in stocks)
    days = banded_predictions(fit, model, sample).sel(stock=stock)
    return days.dropna("day", subset=["prediction"])


def band_coverage(fit: FitResults) -> pd.DataFrame:
    """How often each model's bands held, and their mean width, on the report's sample."""
    rows, stocks = [], report_sample(fit)
    for model in fit.curve_models if fit.test_days and stocks else []:
        bands = _bands(fit, [model], stocks, DEFAULT_LEVEL).isel(model=0)
        width = mean_of_known((bands["upper"] - bands["lower"]).values.ravel())
        rows.append((model, float(bands["coverage"]), float(width), int(bands["points"])))
    return pd.DataFrame(rows, columns=["model", "coverage", "width", "points"]).query("points > 0")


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
    without it, prices are multiples of that price. After a fit from the open, the open stands in
    for the first bar throughout.
    """
    keywords = {"name": name, "models": models, "level": level, "values": values}
    settings = PredictSettings.taken_from(keywords)
    fit = open_one_period(store, settings.name)
    fitted, stocks, grid = fit.settings, fit.stocks, _grid(fit)
    symbols = [*fit.stored.stocks, *named_symbols(*fitted.factors)]
    curves, source = read_day(market_curve, grid, fitted.market, symbols, settings.values)
    chosen = _able_models(fit, settings.models, grid, len(curves))
    first_prices = _first_prices(opens, fit)
    if fit.stale:
        warnings.warn(STALE, DataWarning, stacklevel=2)

    so_far = len(curves)
    curves = curves.reindex(range(fit["v"].size), fill_value=0.0)
    factors = None
    if fitted.factors and any(MODELS[model].factors for model in chosen):
        whole = so_far == len(curves)
        factors = np.stack([_factor(f, curves, fit, source, whole) for f in fitted.factors], axis=1)
    observed = fit["observed"] if fit.has_predictions else None
    excess = np.empty((len(_CURVES), len(chosen), len(stocks), len(curves)))
    for slot, model in enumerate(chosen):
        stored = coefficients(fit, model, stocks)
        day = NewDay(curves[fitted.market].to_numpy(), factors if MODELS[model].factors else None)
        expected = kernel_of(model).predict(stored, day, fitted)
        widths: Floats | float = np.nan
        if observed is not None:
            errors = observed - fit.values("prediction", model=[model])[0]
            widths = half_widths(errors, settings.level, first_day=errors.shape[1])[:, -1]
        excess[:, slot] = expected, expected - widths, expected + widths

    if np.isnan(excess[1]).all():
        message = "The fit has too few test days for a band; fit again with fewer --train-days."
        if observed is None:
            message = f"There is no band, as {NotKept.cause}; fit again without that."
        warnings.warn(message, DataWarning, stacklevel=2)
    excess = excess[..., :so_far]
    levels = prices_from_cidr(excess + grid.bar_rate, first_prices)[..., 1:]
    arrays = zip((*_CURVES, *_PRICES), (*excess, *levels), strict=True)
    variables = {name: (("model", "stock", "v"), array) for name, array in arrays}
    first_bar = clock(grid.ends[0])
    unit = f"multiples of the price at {first_bar}" if opens is None else "the opening prices' unit"
    coords = {"model": chosen, "stock": fit["stock"], "v": clock_index(fit["v"][:so_far], "v")}
    predicted = xr.Dataset(variables, coords, {"level": settings.level, "prices": unit})
    return with_id_coordinate(predicted.dropna("stock", how="all", subset=["expected"]), fit.ids)


def prediction_table(predicted: xr.Dataset) -> pd.DataFrame:
    """What `predict` gave, with a row for each model, stock and time."""
    table = table_by_time(predicted, ["model", "stock"])
    return table.dropna(subset="expected", ignore_index=True)


def _grid(fit: FitResults) -> DayGrid:
    grid, whole = prices.grid(fit), np.append(prices.first_bar_end(fit), fit.stored.labels["v"])
    ends = np.append(whole[whole < fit.bar_ends[0]][-1], fit.bar_ends)
    bars = len(ends) - fit.settings.from_open
    bar_rate = float(fit["risk_free"][-1]) / (grid.sessions_a_year * bars)
    return DayGrid(ends, grid.timezone, bar_rate)


def _able_models(fit: FitResults, wanted: Sequence[str], grid: DayGrid, points: int) -> list[str]:
    """With part of a day, only the causal models."""
    chosen = chosen_models(fit, wanted, applied=True)
    unable = [m for m in chosen if points < fit["v"].size and not MODELS[m].causal]
    if unable and (wanted or unable == chosen):
        raise SettingError(
            f"{unable[0]} needs the market's whole day, to {clock(grid.ends[-1])}, and the curve "
            f"ends at {clock(grid.ends[points])}; use a causal model, such as adaptive"
        )
    return [model for model in chosen if model not in unable]


def _first_prices(opens: BySymbol | None, fit: FitResults) -> Floats:
    stocks = fit.stocks
    if opens is None:
        return np.ones(len(stocks))
    first, unmatched, source = read_by_symbol(opens, among(fit.securities, stocks), _OPEN_COLUMNS)
    if wrong := first.index[first <= 0].tolist():
        raise DataError(f"{source}: {listing(wrong)} is not above zero; correct it or leave it out")
    if unmatched:
        warnings.warn(f"{source}: the fit has no {listing(unmatched)}.", DataWarning, stacklevel=3)
    return first.reindex(stocks).to_numpy()


def _factor(
    factor: str, curves: pd.DataFrame, fit: FitResults, source: str, whole_day: bool
) -> Floats:
    """(stocks, points), built as the fit built it: never from the stock itself."""
    if factor not in (SECTOR, PEERS):
        if factor not in curves:
            raise _lacks(source, factor, factor)
        return np.outer([stock != factor for stock in fit.stocks], curves[factor])
    members = pd.Index(fit.stored.stocks, dtype=object)  # though the user may hold only a few
    usable = members.isin(curves.columns) & (members != fit.settings.market)
    if not usable.any():
        raise _lacks(source, factor, "each stock")
    moved = members.isin(curves.columns[curves.nunique() > 1])
    if whole_day and (usable & moved).any():  # as in the fit, a flat day is no stock's factor
        usable &= moved
    y = curves.reindex(columns=members, fill_value=0.0).to_numpy().T * usable[:, None]
    if factor == PEERS:
        return _peers(fit, y, usable, curves[fit.settings.market].to_numpy(), source)
    codes = sector_codes(list(members), factor_sectors(fit), fit.settings.market)
    sums = sector_sums(codes, max(codes.max(), 0) + 1, y, usable)
    return rest_of_sector(sums, codes, y, usable)[members.get_indexer(fit.stocks)]


def _lacks(source: str, factor: str, needed: str) -> DataError:
    return DataError(
        f"{source}: the fit has the factor {factor}; add a column for {needed}, "
        "or choose --models without factors"
    )


def _peers(fit: FitResults, y: Floats, usable: Mask, market: Floats, source: str) -> Floats:
    """A block at a time, since all weights together grow with the square of the stocks."""
    equal_weight = fit.settings.market == EQUAL_WEIGHT  # it holds the stock itself
    y = np.where(usable[:, None], y, 0 if equal_weight else market)
    y = pd.DataFrame(y, fit.stored.stocks).reindex(fit["peer"], fill_value=0.0).to_numpy()
    lacking = ~pd.Index(fit["peer"]).isin(np.array(fit.stored.stocks, object)[usable])
    parts, missed = [], np.zeros(len(y), bool)
    for block in fit.blocks(fit.stocks):
        weights = np.nan_to_num(fit.values("peer_weight", stock=block))
        parts.append(weights @ y)
        missed |= weights.any(axis=0) & lacking
    if missed.any():
        names = listing(fit["peer"][missed].tolist())
        taken = "as flat" if equal_weight else "to follow the market"
        message = f"{source} lacks the peers {names}; they are taken {taken}."
        warnings.warn(message, DataWarning, stacklevel=5)
    return np.concatenate(parts)


def table_by_time(curves: xr.Dataset, dims: Sequence[str]) -> pd.DataFrame:
    """A row for each label of `dims` and each `time`, as HH:MM."""
    timed = curves.assign_coords(v=[clock(end) for end in seconds_of(curves["v"])])
    return timed.rename(v="time").to_dataframe([*dims, "time"]).reset_index()

"""A portfolio's exposure to the market by a fit's models, and what a book's shares are worth."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.prediction import (
    chosen_models,
    coefficients,
    report_sample,
    sample_notes,
    stocks_at_once,
    table_by_time,
)
from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import MODELS
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.errors import DataError, FcapmError, SettingError, listing
from fcapm_dask.kernels.models import kernel_of, response
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.results import prices
from fcapm_dask.results.datasets import StoreOrResults, with_id_coordinate
from fcapm_dask.results.fit_results import HAS_RESULT, FitResults, NotKept, computed_once
from fcapm_dask.results.opening import open_one_period
from fcapm_dask.schedule import SECONDS_A_DAY, clock, seconds_at
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.settings.outputs import PortfolioSettings
from fcapm_dask.side_tables.book import (
    SHARES,
    USUAL_LEVERAGE,
    VALUE,
    read_weights,
    say_left_out,
    size_in_words,
    warn,
)
from fcapm_dask.side_tables.by_symbol import BySymbol, among
from fcapm_dask.store.variables import DayStatus
from fcapm_dask.xarray_compat import clock_index, seconds_of

NEUTRAL = 0.1  # of the gross value; a beta for each unit of less net value would be mostly noise
STOPPED_AFTER = 5  # sessions without a price, as in the forecasts
_TRADED = DayStatus.USED, DayStatus.TOO_FEW_BARS, DayStatus.FLAT, DayStatus.NO_OPEN


class Holdings(NamedTuple):
    weights: pd.Series  # in the fit's order
    notes: list[str]
    value: float | None = None  # of a weight of one, for a book of shares
    market_price: float = np.nan


def portfolio_exposure(
    results: StoreOrResults,
    weights: BySymbol,
    *,
    name: str = DEFAULT_NAME,
    models: str | Sequence[str] = (),
) -> xr.Dataset:
    """What each model says of a portfolio. Weights are used as given, and may be negative.

    `beta` and `response` (model, u, v) and `beta_curve` (model, v) are the stocks' weighted sums.
    `hedge_ratio` (model, v) is how much of the market to sell at the curves' start for the least
    variance at v. `market_share` (model, v) is the market's share of the test days' variance.
    Shares are valued at the fit's last close, and also give `hedge_value` and `hedge_shares`.

    The ratio is the slope of the model's predictions on the market's return up to v. A stock that
    was not fitted is left out with a warning, and the other weights are not scaled up. One that has
    stopped trading still counts, and a warning names it.
    """
    settings = PortfolioSettings.taken_from({"name": name, "models": models})
    fit = open_one_period(results, settings.name)
    chosen = chosen_models(fit, settings.models, applied=True)
    return with_id_coordinate(_of_holdings(fit, _holdings(fit, weights, chosen), chosen), fit.ids)


def default_exposure(fit: FitResults, stocks: list[str]) -> tuple[xr.Dataset | None, list[str]]:
    """Of the user's weights, or else of these stocks in equal weights; and notes that say which."""
    weights, notes = fit.options.weights, ["The portfolio has the given weights."]
    if not fit.stored_models or (weights is None and not stocks):
        return None, []
    models = chosen_models(fit, (), applied=True)
    if weights is None:
        holdings = Holdings(pd.Series(1 / len(stocks), stocks).reindex(fit.stocks).dropna(), [])
        notes = ["The portfolio holds the stocks in equal weights.", *sample_notes(fit, stocks)]
    else:
        holdings = _holdings(fit, weights, models)
    exposure = _of_holdings(fit, holdings, models)
    return exposure, [*notes, *exposure.attrs.get("notes", ())]


@computed_once
def report_exposure(fit: FitResults) -> tuple[xr.Dataset | None, list[str]]:
    return default_exposure(fit, report_sample(fit))


def exposure_table(exposure: xr.Dataset) -> pd.DataFrame:
    """What `portfolio_exposure` gave but the surface, with a row for each model and time."""
    names = "hedge_ratio", "market_share", "beta_curve", "hedge_value", "hedge_shares"
    return table_by_time(exposure[[name for name in names if name in exposure]], ["model"])


def _of_holdings(fit: FitResults, holdings: Holdings, chosen: list[str]) -> xr.Dataset:
    weight = holdings.weights
    by_model = [_exposure(fit, *item) for item in _weighted_sums(fit, weight, chosen).items()]
    joined = xr.concat(by_model, pd.Index(chosen, name="model", dtype=object))
    if holdings.value:
        joined["hedge_value"] = holdings.value * joined["hedge_ratio"]
        joined["hedge_shares"] = joined["hedge_value"] / holdings.market_price
    notes = [*holdings.notes]
    if not fit.has_predictions:
        lacking = "market's share" + (", nor a hedge ratio with factors" if fit.factors else "")
        notes.append(f"There is no {lacking}, as {NotKept.cause}.")
    if notes:
        joined.attrs["notes"] = notes
    return joined.assign(weight=xr.DataArray(weight.to_numpy(), {"stock": list(weight.index)}))


def _weighted_sums(
    fit: FitResults, weight: pd.Series, models: list[str]
) -> dict[str, dict[str, Floats]]:
    """By model, of its coefficients, its predictions (`explained`) and its `errors`."""
    by_model: dict[str, dict[str, Floats]] = {model: {} for model in models}
    size = stocks_at_once(fit)
    for start in range(0, len(weight), size):
        part = weight.iloc[start : start + size]
        stocks = list(part.index)
        observed = prediction = np.zeros((len(stocks), 0, len(fit["v"])))
        if fit.has_predictions:
            observed = fit.values("observed", stock=stocks)
        for model, sums in by_model.items():
            if fit.has_predictions:
                prediction = fit.values("prediction", model=[model], stock=stocks)[0]
            curves = {"explained": prediction, "errors": observed - prediction}
            # On a day without its curve a position counts as idle.
            curves = {name: np.where(np.isnan(curve), 0, curve) for name, curve in curves.items()}
            for name, values in (coefficients(fit, model, stocks) | curves).items():
                sums[name] = sums.get(name, 0) + np.tensordot(part.to_numpy(), values, 1)
    return by_model


def _exposure(fit: FitResults, model: str, sums: dict[str, Floats]) -> xr.Dataset:
    market = fit["market_curve"]
    explained, errors = sums.pop("explained"), sums.pop("errors")
    # What a model makes of the market is linear in its coefficients, so their sum is a stock.
    stored = {name: values[None] for name, values in sums.items()}
    systematic = (explained**2).sum(axis=0)
    total = systematic + (errors**2).sum(axis=0)
    if fit.factors and MODELS[model].factors:
        # The factors carry the market too, and their curves are known only through predictions.
        tested = market[np.isin(fit["fit_day"], fit["day"]) & fit.has_predictions]
        hedge = _slope(tested, explained)
        systematic = hedge**2 * (tested**2).sum(axis=0)
    else:
        apply = kernel_of(model).predict
        responses = np.concatenate([apply(stored, NewDay(x), fit.settings) for x in market])
        hedge = _slope(market - market.mean(axis=0), responses)

    blank = np.full((len(hedge), len(hedge)), np.nan)
    to_a_step = response(model, stored, fit.settings)[0] if MODELS[model].linear else blank
    return xr.Dataset(
        {
            "beta": (("u", "v"), sums.get("beta", blank)),
            "response": (("u", "v"), to_a_step),
            "beta_curve": ("v", sums.get("beta_curve", blank[0])),
            "hedge_ratio": ("v", hedge),
            "market_share": ("v", systematic / np.where(total > 0, total, np.nan)),
        },
        {dim: clock_index(fit["v"], dim) for dim in "uv"},
    )


def _slope(x: Floats, y: Floats) -> Floats:
    """Of y on x through the origin, at each time of day."""
    squares = (x**2).sum(axis=0)
    return (x * y).sum(axis=0) / np.where(squares > 0, squares, np.nan)


def point_at(times: Any, at: str | None) -> int:
    """The place among these times of the bar that ends at HH:MM; the close for None."""
    ends = seconds_of(times)
    if at is None:
        return len(ends) - 1
    (places,) = np.nonzero((ends - seconds_at(at)) % SECONDS_A_DAY == 0)
    if not len(places):
        raise SettingError(
            f"--at {at} is not the end of a bar; choose from "
            f"{clock(ends[0])}, {clock(ends[1])} … {clock(ends[-1])}"
        )
    return int(places[0])


# From a book to weights


def _holdings(fit: FitResults, given: BySymbol, models: list[str]) -> Holdings:
    market, store = fit.settings.market, _store_of(fit)

    def in_the_store(labels: list[str]) -> list[str]:
        if store is None:
            return []
        by_symbol, by_id = store.securities.match(labels), store.securities.match(None, labels)
        return [label for label, *ways in zip(labels, by_symbol, by_id, strict=True) if any(ways)]

    sizes, source, unit, cash = read_weights(given, among(fit.securities, fit.stocks), in_the_store)
    sizes = sizes[sizes != 0]
    if sizes.empty:
        raise DataError(f"{source}: every weight is zero; give at least one stock a weight")
    if market in sizes:
        raise DataError(
            f"{source}: {market} is the market; leave it out and add its weight to the hedge ratio"
        )
    status = fit.values("status", model=models, stock=list(sizes.index))
    fitted = np.isin(status, HAS_RESULT).all(axis=0)
    if not fitted.any():
        raise DataError(f"{source}: {listing([*sizes.index])} could not be fitted; give others")
    say_left_out(sizes[~fitted], source, unit, "not fitted")
    sizes = sizes[fitted].reindex(fit.stocks).dropna()
    notes = _stopped(fit, store, sizes, source, unit)
    if unit == SHARES:
        day = fit.days[-1]
        price = _closes(fit, store, [*sizes.index, market], day)["price"] if store else None
        if price is None or price[sizes.index].isna().any():
            raise DataError(
                f"{source}: shares are valued at the store's prices, which these results have "
                "lost; give weights or values"
            )
        values = sizes * price[sizes.index]
        base, of = base_of(values, cash)
        valued = f"Shares are valued at the close of {day}, and weighted by their {of}"
        return Holdings(values / base, [*notes, f"{valued} of {base:,.0f}."], base, price[market])
    if unit == VALUE and abs(sizes.sum() + cash - 100) < 2:
        warn(f"{source}: the amounts sum to 100, so they are taken as percent.")
        sizes /= 100
    if abs(sizes.sum()) > USUAL_LEVERAGE or sizes.abs().sum() > 100 * USUAL_LEVERAGE:
        remedy = "" if unit == VALUE else " If these are numbers of shares, name them 'shares'."
        warn(f"{source}: the sum is {sizes.sum():g}, and betas and hedges scale with it.{remedy}")
    return Holdings(sizes, notes)


def _store_of(fit: FitResults) -> SecurityCube | None:
    """None for results that have lost their store."""
    with suppress(FcapmError):
        if (store := SecurityCube(prices.cube(fit))).stocks:
            return store
    return None


def _closes(fit: FitResults, store: SecurityCube, stocks: list[str], day: str) -> pd.DataFrame:
    """The store may have given them other labels since the fit."""
    ids, days = [fit.securities.ids.get(s) for s in stocks], [fit.days[-1]] * len(stocks)
    labels = [label or "" for label in store.securities.match(stocks, ids, days)]
    return closes(store, labels, day).reindex(labels).set_axis(stocks)


def _stopped(
    fit: FitResults, store: SecurityCube | None, sizes: pd.Series, source: str, unit: str
) -> list[str]:
    """They stay in, since the fit describes the days on which they did trade."""
    if store:
        days, traded = store.cube.days, store.traded()
    elif "day_status" in fit:
        days, traded = fit.dates("session"), np.isin(fit["day_status"], _TRADED)
    else:
        return []
    ends = len(days) - 1 - traded[:, ::-1].argmax(axis=1)
    if store:
        last = _closes(fit, store, [*sizes.index], days[-1])["priced"].dropna()
    else:
        last = pd.Series(np.array(days)[ends], fit.stocks)[sizes.index]
    # Where most prices end on one day, it is the files that end. The market's may go on.
    stopping = np.bincount(ends[traded.any(axis=1)], minlength=len(days))
    files_end = np.array(days)[2 * stopping > traded.sum(axis=0)]
    last = last[(last < days[-STOPPED_AFTER:][0]) & ~last.isin(files_end)]
    named = [f"{s} ({size_in_words(sizes[s], unit)}, last priced on {last[s]})" for s in last.index]
    if not named:
        return []
    warn(note := f"{source}: these have stopped trading, and still count: {listing(named)}.")
    return [note]


def closes(store: SecurityCube, stocks: Sequence[str], day: str) -> pd.DataFrame:
    """By stock, its last `price` up to this day, and the day on which it was `priced`; or NaN."""
    places = {stock: row for row, stock in enumerate(store.stocks)}
    known = [stock for stock in dict.fromkeys(stocks) if stock in places]
    rows = np.array([places[stock] for stock in known], int)
    stop = bisect_right(store.cube.days, day)
    prices, days = np.full(len(rows), np.nan), np.full(len(rows), stop - 1)

    def read(wanted: np.ndarray, column: int) -> None:
        bars = store.read("price", rows[wanted], [column])[:, 0]
        prices[wanted], days[wanted] = first_and_last(bars)[1], column

    if stop and known:
        read(np.arange(len(rows)), stop - 1)
    if stop and len(idle := np.flatnonzero(np.isnan(prices))):
        lasts = (store.traded(rows[idle])[:, :stop] * np.arange(1, stop + 1)).max(axis=1) - 1
        for column in np.unique(lasts[lasts >= 0]).tolist():
            read(idle[lasts == column], column)
    priced = np.array(store.cube.days, object)[days]
    table = pd.DataFrame({"price": prices, "priced": priced}, known)
    return table.dropna().reindex([*dict.fromkeys(stocks)])


def base_of(values: pd.Series, cash: float) -> tuple[float, str]:
    """Never negative, so a short book has a negative beta."""
    net, gross = float(abs(values.sum() + cash)), float(values.abs().sum())
    return (net, "net value") if net >= NEUTRAL * gross else (gross, "gross value")

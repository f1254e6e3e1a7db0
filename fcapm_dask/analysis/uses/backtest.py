"""Minimum-variance portfolios, and their back-test on a fit's test days."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fit
from fcapm_dask.analysis.uses.bar_history import bar_history
from fcapm_dask.analysis.uses.times_of_day import point_at, seconds
from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.catalog import BASELINE
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing
from fcapm_dask.kernels import minimum_variance as diagonal
from fcapm_dask.kernels import minimum_variance as full
from fcapm_dask.kernels.inference.comparisons import volatility_interval
from fcapm_dask.kernels.minimum_variance import WARM_UP, count_moves, holdable, too_few_moves
from fcapm_dask.kernels.solvers.daily_sums import ratio
from fcapm_dask.labels.attributes import writable
from fcapm_dask.schedule import clock
from fcapm_dask.settings.fit import DEFAULT_NAME, EQUAL_WEIGHT
from fcapm_dask.settings.outputs import PortfolioSettings
from fcapm_dask.store.variables import DayStatus

FULL = {"realized-full": full.market_and_errors, "ledoit-wolf": full.ledoit_wolf}
MOST_STOCKS = 2_000  # of a full covariance
MOST_RETURNS = 64_000_000  # that are held for it
MUCH_WEIGHT, MANY_SHARES = 0.25, 5  # of the portfolio, and times an equal weight
PART_CELLS = 2_000_000
_BOTH = " and ".join(FULL)


def minimum_variance(
    results: StoreOrResults,
    *,
    name: str = DEFAULT_NAME,
    at: str | None = None,
    models: str | Sequence[str] = (),
) -> xr.Dataset:
    """Fully invested portfolios of least variance from the first bar to `at`, or to the close.

    A `strategy` is a model's covariance, that of scalar betas (`realized`), or `equal-weight`.
    `realized-full` and `ledoit-wolf` take all earlier bar returns, so they need the store.
    `weight` (strategy, stock) is for the next day. In the back-test each day's `past_weight` comes
    from earlier days alone, and earns `excess_return` (strategy, day), in percent.
    `attrs["notes"]` says what was left out.
    """
    settings = PortfolioSettings.taken_from({"name": name, "at": at, "models": models})
    fit = open_fit(results, settings.name)
    backtest = Backtest(fit, fit.chosen_models(settings.models), settings.at)
    if not backtest.possible:
        raise DataError(
            f"a back-test needs {WARM_UP + 2} predicted test days; "
            "fit again with more days, or fewer --train-days"
        )
    found = backtest.run()
    if not set(FULL) <= set(found["strategy"].values):
        warnings.warn(found.attrs["notes"][-1], DataWarning, stacklevel=2)
    return found.assign_attrs(writable(found.attrs))


class Backtest:
    def __init__(self, fit: Fitted, models: Sequence[str], at: str | None = None) -> None:
        self.fit, self.models, self.point = fit, models, point_at(fit.results, at)
        observed = fit["observed"].values
        # That a stock will have no curve is not known in the morning: it is held, and earns zero.
        self._earned = np.nan_to_num(observed[..., self.point])
        predicted = fit.read("daily_loss", model=models).notnull().all("model").values
        parts = np.array_split(observed, observed.size // PART_CELLS + 1)
        moves = np.concatenate([count_moves(part) for part in parts])
        known = ~np.isnan(observed[..., 0])
        stale = known & too_few_moves(moves, known)  # format 1 has its flat days among these
        self._observed = np.where(stale[..., None], np.nan, observed) if stale.any() else observed
        self._held, self._stale = _held(fit, predicted, stale), stale & predicted

    @property
    def possible(self) -> bool:
        return self._held[:, :-1].any(axis=0).sum() >= 2

    def run(self) -> xr.Dataset:
        fit, held = self.fit, self._held
        strategies = {m: self._diagonal(m) for m in dict.fromkeys([*self.models, BASELINE])}
        strategies[EQUAL_WEIGHT] = ratio(held.astype(float), held.sum(axis=0))
        of_full, notes = self._full()
        strategies |= of_full
        weights = np.stack(list(strategies.values()))
        (days,) = np.nonzero(held[:, :-1].any(axis=0))
        earned = (weights[..., days] * self._earned[:, days]).sum(axis=1)
        found = xr.Dataset(
            {
                "weight": (("strategy", "stock"), weights[..., -1]),
                "past_weight": (("strategy", "stock", "day"), weights[..., days]),
                "excess_return": (("strategy", "day"), earned),
            },
            {"strategy": list(strategies), "stock": fit["stock"], "day": fit["day"][days]},
            {"at": clock(seconds(fit["v"])[self.point]), "notes": self._stale_note()},
        ).isel(stock=held.any(axis=1))
        found.attrs["notes"] += [*_concentration(found), *notes]
        return found

    def _stale_note(self) -> list[str]:
        if not self._stale.any():
            return []
        names = listing([self.fit.stocks[row] for row in np.flatnonzero(self._stale.any(axis=1))])
        return [
            f"Test days with a stale price ({self._stale.sum():,} in all) enter no covariance, "
            f"and the stock is not held the day after: {names}."
        ]

    def _diagonal(self, model: str) -> Floats:
        fit, observed = self.fit, self._observed
        if model in fit.models:
            prediction = fit["prediction"].sel(model=model).values
        else:
            market = fit["market_curve"].sel(fit_day=fit["day"]).values
            prediction = diagonal.realized_predictions(market, observed)
        return diagonal.minimum_variance_weights(prediction, observed, self.point, self._held)

    def _full(self) -> tuple[dict[str, Floats], list[str]]:
        """The weights from all earlier bar returns, and notes on what they do without."""
        fit, held = self.fit, self._held
        try:
            rows = self._sample()
            first_held = held[rows, held.any(axis=0).argmax()]
            history, mornings = bar_history(fit, rows, self._observed, self.point, first_held)
        except (DataError, SettingError) as error:
            return {}, [f"{_BOTH} are left out, as they need the training days' prices: {error}."]
        every = full.days_between_estimates(history, int(held.any(axis=0).sum()))
        weights = np.zeros((len(FULL), *held.shape))
        weights[:, rows] = full.full_weights(history, [*FULL.values()], mornings, held[rows], every)
        notes = []
        if len(rows) < (stocks := int(held.any(axis=1).sum())):
            notes.append(f"{_BOTH} hold an even sample of {len(rows):,} of the {stocks:,} stocks.")
        if every > 1:
            notes.append(f"{_BOTH} are estimated anew every {every} days, and for the next day.")
        if fit.stale:
            notes.append(f"{_BOTH} take the training days' prices as the store has them now.")
        return dict(zip(FULL, weights, strict=True)), notes

    def _sample(self) -> Integers:
        """As many of the stocks as can be held, with at least one for every day."""
        held = self._held
        (rows,) = np.nonzero(held.any(axis=1))
        most = min(MOST_STOCKS, max(MOST_RETURNS // (len(self.fit.days) * (self.point + 1)), 1))
        rows = rows[:: math.ceil(len(rows) / most)]
        uncovered = held.any(axis=0) & ~held[rows].any(axis=0)
        return np.union1d(rows, held[:, uncovered].argmax(axis=0))


def _held(fit: Fitted, predicted: Mask, stale: Mask) -> Mask:
    """(stocks, test days + 1): members with enough sound predicted days, and a live price."""
    held = holdable(predicted & ~stale)
    held[:, 1:] &= ~stale
    if "day_status" in fit and fit.test_days:
        days = np.append(fit["day"].values, fit["session"].values[-1])  # the last: the next day
        status = fit["day_status"].sel(session=days).values
        held &= status != DayStatus.NOT_A_MEMBER
        held[:, 1:] &= status[:, :-1] != DayStatus.FLAT
    return held


def _concentration(found: xr.Dataset) -> list[str]:
    mean = found["past_weight"].mean("day").to_series()
    (strategy, stock), weight = mean.idxmax(), mean.max()
    if weight < max(MUCH_WEIGHT, MANY_SHARES / found.sizes["stock"]):
        return []
    return [
        f"{strategy} holds {weight:.0%} in {stock} on average. A price that a takeover bid pins is "
        "quiet and yet not safe; fit with --exclude to do without such a stock."
    ]


def backtest_table(backtest: xr.Dataset) -> pd.DataFrame:
    """A row for each strategy of `minimum_variance`.

    `mean` and `volatility` are of the daily excess returns, in percent and before costs, and
    the volatility has a 95% interval. Over the days, `gross` is the mean sum of absolute weights,
    `turnover` that of their changes, and `largest` the mean largest one.
    """
    returns, weights = backtest["excess_return"], backtest["past_weight"]
    volatility = returns.std("day", ddof=1)
    lower, upper = volatility_interval(returns.values)
    columns = {
        "days": returns.count("day"),
        "mean": returns.mean("day"),
        "volatility": volatility,
        "ratio_to_equal_weight": volatility / volatility.sel(strategy=EQUAL_WEIGHT, drop=True),
        "ratio_to_realized": volatility / volatility.sel(strategy=BASELINE, drop=True),
        "gross": abs(weights).sum("stock").mean("day"),
        "turnover": abs(weights.diff("day")).sum("stock").mean("day"),
        "largest": abs(weights).max("stock").mean("day"),
        "volatility_lower": volatility.copy(data=lower),
        "volatility_upper": volatility.copy(data=upper),
    }
    return xr.Dataset(columns).to_dataframe().reset_index()

"""Minimum-variance portfolios, and their back-test on a fit's test days."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.portfolio import point_at
from fcapm_dask.analysis.prediction import chosen_models, report_sample, sample_notes
from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.catalog import BASELINE, EQUAL_WEIGHT
from fcapm_dask.errors import DataError, DataWarning, Message, SettingError, code_of, naming
from fcapm_dask.kernels import minimum_variance as kernel
from fcapm_dask.kernels.inference.comparisons import volatility_interval
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ratio
from fcapm_dask.results import prices
from fcapm_dask.results.datasets import StoreOrResults, with_id_coordinate
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.results.opening import open_one_period
from fcapm_dask.schedule import clock
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.settings.outputs import PortfolioSettings
from fcapm_dask.store.variables import DayStatus
from fcapm_dask.xarray_compat import writable

FULL = {"realized-full": kernel.market_and_errors, "ledoit-wolf": kernel.ledoit_wolf}
MOST_STOCKS = 2_000  # of a full covariance
MOST_RETURNS = 64_000_000  # that are kept in memory for it
MUCH_WEIGHT, MANY_SHARES = 0.25, 5  # of the portfolio, and times an equal weight
PART_CELLS = 2_000_000
_OMISSION = "omission"  # the code of a note
_BOTH = " and ".join(FULL)


def minimum_variance(
    results: StoreOrResults,
    *,
    name: str = DEFAULT_NAME,
    at: str | None = None,
    models: str | Sequence[str] = (),
) -> xr.Dataset:
    """Fully invested portfolios of least variance from the curves' start to `at`, or the close.

    A `strategy` is a model's covariance, that of scalar betas (`realized`), or `equal-weight`.
    `realized-full` and `ledoit-wolf` take all earlier bar returns, so they need the store.
    `weight` (strategy, stock) is for the next day. In the back-test each day's `past_weight` comes
    from earlier days alone, and earns `excess_return` (strategy, day), in percent.
    `attrs["notes"]` says what was left out.

    Weights sum to one and may be negative. The back-test starts on the sixth test day, and skips
    days on which no stock has prices. A stock is held once it has five predictions in the last 60
    test days, one of them among the last five. A day on which its price moved in under a third as
    many bars as the upper quartile's is stale: it enters no covariance, and the stock is not held
    the day after. The two full covariances take a sample beyond 2,000 stocks or 64 million returns,
    and are estimated every few days if each day would be slow.

    The printed table has each strategy's daily `mean` and `volatility` with a 95% interval, its
    `gross` position, its `turnover`, and its `largest` weight.
    """
    settings = PortfolioSettings.taken_from({"name": name, "at": at, "models": models})
    fit = open_one_period(results, settings.name)
    backtest = _Backtest(fit, fit.stocks, chosen_models(fit, settings.models), settings.at)
    if not backtest.possible:
        raise DataError(
            f"a back-test needs {kernel.WARM_UP + 2} predicted test days; "
            "fit again with more days, or fewer --train-days"
        )
    portfolios = with_id_coordinate(backtest.run(), fit.ids)
    warn_of_omissions(portfolios)
    notes = [*map(str, portfolios.attrs["notes"])]
    return portfolios.assign_attrs(writable({"notes": notes}))


def warn_of_omissions(portfolios: xr.Dataset) -> None:
    """Of strategies that are left out or hold only some stocks, which no table would show."""
    for note in portfolios.attrs["notes"]:
        if code_of(note) == _OMISSION:
            warnings.warn(str(note), DataWarning, stacklevel=3)


def default_backtest(fit: FitResults, stocks: list[str]) -> xr.Dataset | None:
    """Of all models, to the close. None where there are too few stocks or predicted days."""
    if len(stocks) < 2 or not fit.test_days:
        return None
    backtest = _Backtest(fit, stocks, fit.curve_models)
    if not backtest.possible:
        return None
    portfolios = backtest.run()
    return portfolios.assign_attrs(notes=[*sample_notes(fit, stocks), *portfolios.attrs["notes"]])


@computed_once
def report_backtest(fit: FitResults) -> xr.Dataset | None:
    return default_backtest(fit, report_sample(fit))


class _Backtest:
    def __init__(
        self, fit: FitResults, stocks: list[str], models: Sequence[str], at: str | None = None
    ) -> None:
        self.fit, self.stocks, self.models, self.point = fit, stocks, models, point_at(fit["v"], at)
        observed = fit.values("observed", stock=stocks)
        # That a stock will have no curve is not known in the morning: it is held, and earns zero.
        self._earned = np.nan_to_num(observed[..., self.point])
        predicted = ~np.isnan(fit.values("daily_loss", model=models, stock=stocks)).any(axis=0)
        parts = np.array_split(observed, observed.size // PART_CELLS + 1)
        moves = np.concatenate([kernel.count_moves(part) for part in parts])
        known = ~np.isnan(observed[..., 0])
        stale = known & kernel.too_few_moves(moves, known)  # format 1 has its flat days among these
        self._observed = np.where(stale[..., None], np.nan, observed) if stale.any() else observed
        self._holdings, self._stale = self._holdable(predicted, stale), stale & predicted
        # A day on which only the market has prices would pass for one without risk.
        self._days = np.flatnonzero((self._holdings[:, :-1] & known).any(axis=0))

    @property
    def possible(self) -> bool:
        return len(self._days) >= 2

    def run(self) -> xr.Dataset:
        fit, holdings = self.fit, self._holdings
        strategies = {m: self._diagonal(m) for m in dict.fromkeys([*self.models, BASELINE])}
        strategies[EQUAL_WEIGHT] = ratio(holdings.astype(float), holdings.sum(axis=0))
        of_full, notes = self._full()
        strategies |= of_full
        weights = np.stack(list(strategies.values()))
        days = self._days
        earned = (weights[..., days] * self._earned[:, days]).sum(axis=1)
        stocks = np.array(self.stocks, object)
        portfolios = xr.Dataset(
            {
                "weight": (("strategy", "stock"), weights[..., days[-1] + 1]),
                "past_weight": (("strategy", "stock", "day"), weights[..., days]),
                "excess_return": (("strategy", "day"), earned),
            },
            {"strategy": list(strategies), "stock": stocks, "day": fit["day"][days]},
            {"at": clock(fit.bar_ends[self.point])},
        ).isel(stock=holdings.any(axis=1))
        notes = [*self._stale_note(), *_concentration(portfolios), *notes]
        return portfolios.assign_attrs(notes=notes)

    def _holdable(self, predicted: Mask, stale: Mask) -> Mask:
        """(stocks, test days + 1): members with enough sound predicted days, and a live price."""
        fit, holdings = self.fit, kernel.holdable(predicted & ~stale)
        holdings[:, 1:] &= ~stale
        if "day_status" in fit and fit.test_days:
            days = np.append(fit["day"], fit["session"][-1])  # the last stands for the next day
            status = fit.read("day_status", stock=self.stocks).sel(session=days).values
            holdings &= status != DayStatus.NOT_A_MEMBER
            holdings[:, 1:] &= status[:, :-1] != DayStatus.FLAT
        return holdings

    def _stale_note(self) -> list[str]:
        if not self._stale.any():
            return []
        names = [self.stocks[row] for row in np.flatnonzero(self._stale.any(axis=1))]
        words = (
            f"Test days with a stale price ({self._stale.sum():,} in all) enter no covariance, "
            "and the stock is not held the day after: "
        )
        return [naming(words, names, ".")]

    def _diagonal(self, model: str) -> Floats:
        fit, observed = self.fit, self._observed
        if model in fit.models:
            prediction = fit.values("prediction", model=[model], stock=self.stocks)[0]
        else:
            market = fit.read("market_curve").sel(fit_day=fit["day"]).values
            prediction = kernel.realized_predictions(market, observed)
        return kernel.minimum_variance_weights(prediction, observed, self.point, self._holdings)

    def _full(self) -> tuple[dict[str, Floats], list[str]]:
        """The weights from all earlier bar returns, and notes on what they do without."""
        holdings = self._holdings
        try:
            rows = self._sample()
            history = self._history(rows)
        except (DataError, SettingError) as error:
            note = f"{_BOTH} are left out, as they need the training days' prices: {error}."
            return {}, [Message(note, _OMISSION)]
        every = kernel.days_between_estimates(history, int(holdings.any(axis=0).sum()))
        # How many of the history's days precede each test day, and the next day
        days_before = np.arange(history.known.shape[1] + 1)[-holdings.shape[1] :]
        weights = np.zeros((len(FULL), *holdings.shape))
        weights[:, rows] = kernel.full_weights(
            history, [*FULL.values()], days_before, holdings[rows], every
        )
        notes: list[str] = []
        if len(rows) < (stocks := int(holdings.any(axis=1).sum())):
            note = f"{_BOTH} hold an even sample of {len(rows):,} of the {stocks:,} stocks."
            notes.append(Message(note, _OMISSION))
        if every > 1:
            notes.append(f"{_BOTH} are estimated anew every {every} days, and for the next day.")
        if self.fit.stale:
            notes.append(f"{_BOTH} take the training days' prices as the store has them now.")
        return dict(zip(FULL, weights, strict=True)), notes

    def _sample(self) -> Integers:
        """As many of the stocks as memory allows, with at least one for every day."""
        holdings = self._holdings
        (rows,) = np.nonzero(holdings.any(axis=1))
        most = min(MOST_STOCKS, max(MOST_RETURNS // (len(self.fit.days) * (self.point + 1)), 1))
        rows = rows[:: math.ceil(len(rows) / most)]
        uncovered = holdings.any(axis=0) & ~holdings[rows].any(axis=0)
        return np.union1d(rows, holdings[:, uncovered].argmax(axis=0))

    def _history(self, rows: Integers) -> kernel.History:
        """These stocks' bar returns: the test days' from the results, the others' from the cube.

        Stale training days are told by the stocks that are held first, since which others will be
        held depends on later days.
        """
        fit, observed, bars = self.fit, self._observed, self.point + 1
        training = [day for day in fit.days if day < fit.test_days[0]]
        days = [*training, *fit.test_days]
        returns = np.zeros((len(rows), len(days), bars), np.float32)
        known, moves = (np.zeros((len(rows), len(training)), kind) for kind in (bool, int))
        sessions = np.searchsorted(fit.whole.dates("session"), training)
        points = np.searchsorted(fit.whole.bar_ends, fit.bar_ends)
        step = max(PART_CELLS // (len(days) * len(prices.source(fit).cube.times)), 1)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            returns[part, len(training) :] = bar_returns(observed[rows[part], :, :bars])
            if training:
                block = prices.read_curves(fit, [self.stocks[row] for row in rows[part]], sessions)
                curves = block.excess(fit.settings.fill)[..., points]
                known[part], moves[part] = block.usable, kernel.count_moves(curves)
                returns[part, : len(training)] = bar_returns(curves[..., :bars])
        held_first = self._holdings[rows, self._holdings.any(axis=0).argmax()]
        known &= ~kernel.too_few_moves(moves, known & held_first[:, None])
        known = np.concatenate([known, ~np.isnan(observed[rows, :, 0])], axis=1)
        returns[~known] = 0
        market = fit.read("market_curve").sel(fit_day=days).values[:, :bars]
        return kernel.History(returns, known, bar_returns(market))


def _concentration(portfolios: xr.Dataset) -> list[str]:
    mean = portfolios["past_weight"].mean("day").to_series()
    (strategy, stock), weight = mean.idxmax(), mean.max()
    if weight < max(MUCH_WEIGHT, MANY_SHARES / portfolios.sizes["stock"]):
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

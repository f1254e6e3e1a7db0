"""Prediction bands and portfolios for a whole fit, in bounded memory."""

import math
from functools import cached_property

import pandas as pd
import xarray as xr

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.uses import portfolio
from fcapm_dask.analysis.uses.backtest import Backtest, backtest_table
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.analysis.uses.prediction import prediction_bands
from fcapm_dask.kernels.scores import mean_of_known

MOST_CELLS = 8_000_000  # of one model's predictions or surfaces that are held at once


class CrossSection:
    """These take all stocks together, so a large fit is shown by an even sample of its stocks."""

    def __init__(self, fit: Fitted, weights: BySymbol | None = None) -> None:
        self.fit, self.weights = fit, weights

    @cached_property
    def _complete(self) -> list[str]:
        """The stocks that every model of the curves could fit."""
        scores, models = self.fit.scores, self.fit.curve_models
        results = scores[scores["model"].isin(models)].groupby("stock").size()
        return results.index[results == len(models)].tolist()

    def _parts(self, stocks: list[str]) -> list[list[str]]:
        """As few even samples as can each be held."""
        points = self.fit.results.sizes["v"]
        most = max(MOST_CELLS // (points * max(points, len(self.fit.test_days))), 1)
        count = math.ceil(len(stocks) / most)
        return [stocks[start::count] for start in range(count)]

    @cached_property
    def sample(self) -> list[str]:
        return next(iter(self._parts(self._complete)), [])

    @property
    def notes(self) -> list[str]:
        taken, of = len(self.sample), len(self._complete)
        return [f"From an even sample of {taken:,} of the {of:,} stocks."] if taken < of else []

    @cached_property
    def pools(self) -> list[list[str]]:
        """The stocks whose errors together give their bands: all, unless the fit is large."""
        return self._parts(self.fit.fitted_stocks)

    def predictions(self, pool: list[str], model: str) -> xr.Dataset:
        """`observed`, `prediction`, `lower` and `upper` by stock, day and v, and the `coverage`."""
        names = ("observed", "prediction")
        read = xr.Dataset({name: self.fit.read(name, model=[model], stock=pool) for name in names})
        return prediction_bands(read).assign(read.data_vars).isel(model=0, drop=True)

    def predicted_days(self, stock: str, model: str) -> xr.Dataset:
        pool = next(pool for pool in self.pools if stock in pool)
        return self.predictions(pool, model).sel(stock=stock).dropna("day", subset=["prediction"])

    @cached_property
    def coverage(self) -> pd.DataFrame:
        rows = []
        for model in self.fit.curve_models if self.fit.test_days and self.sample else []:
            bands = self.predictions(self.sample, model)
            width = mean_of_known((bands["upper"] - bands["lower"]).values.ravel())
            rows.append((model, float(bands["coverage"]), float(width), int(bands["points"])))
        return pd.DataFrame(rows, columns=["model", "coverage", "width", "points"]).query(
            "points > 0"
        )

    @cached_property
    def exposure(self) -> xr.Dataset:
        """Of the user's weights, or else of equal ones."""
        weights = self.weights
        if weights is None:
            weights = dict.fromkeys(self.sample, 1 / len(self.sample))
        return portfolio.portfolio_exposure(self.fit.results, weights)

    @property
    def portfolio_notes(self) -> list[str]:
        if self.weights is None:
            return ["The portfolio holds the stocks in equal weights.", *self.notes]
        return ["The portfolio has the given weights."]

    @cached_property
    def hedge(self) -> pd.DataFrame:
        if not self.fit.stored_models or (self.weights is None and not self.sample):
            return pd.DataFrame()
        return portfolio.exposure_table(self.exposure)

    @cached_property
    def minimum_variance(self) -> xr.Dataset | None:
        """None where there are too few stocks or predicted days for a back-test."""
        if len(self.sample) < 2 or not self.fit.test_days:
            return None
        backtest = Backtest(Fitted(self.fit.results.sel(stock=self.sample)), self.fit.curve_models)
        return backtest.run() if backtest.possible else None

    @property
    def backtest_notes(self) -> list[str]:
        found = self.minimum_variance
        return [*self.notes, *([] if found is None else found.attrs["notes"])]

    @cached_property
    def backtest(self) -> pd.DataFrame:
        found = self.minimum_variance
        return pd.DataFrame() if found is None else backtest_table(found)

"""What every model's file takes and returns.

A model's file has two functions:

    fit(panel: Panel, settings: ModelSettings) -> Fit
    predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> (stocks, points)

`stored` holds the arrays of `Fit.stored` and `predict` applies the fit on all days to one new day.
A linear model without a surface also has `response(stored) -> (stocks, u, v)`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.settings.fit import MIN_DAYS

Coefficients = Mapping[str, np.ndarray]  # a model's stored arrays, by name


@dataclass(frozen=True)
class Panel:
    """A block of stocks on the market's usable days, oldest first. Curves are excess CIDRs."""

    x: Floats  # (days, points) the market
    y: Floats  # (stocks, days, points), zero on a day that is not usable
    usable: Mask  # (stocks, days); every stock has at least MIN_DAYS
    first_test: int  # days from here on are predicted; equal to days if none is
    window: int | None = None  # a prediction sees the last `window` days, or all before it
    # (stocks, factors, days, points), zero where a stock lacks that factor on that day
    factors: Floats | None = None
    x_daily: Floats | None = None  # (days,) excess close-to-close returns, NaN where there is none
    y_daily: Floats | None = None  # (stocks, days)
    seeds: Integers | None = None  # (stocks,) from each symbol, so neighbours never change a draw

    @cached_property
    def test_days(self) -> Integers:
        return np.arange(self.first_test, len(self.x))

    @cached_property
    def window_starts(self) -> Integers:
        """Test day `test_days[i]` is predicted from the days `window_starts[i]:test_days[i]`."""
        if self.window is None:
            return np.zeros_like(self.test_days)
        return np.maximum(self.test_days - self.window, 0)

    @cached_property
    def predictable(self) -> Mask:
        """(stocks, test days): the day is usable and its window has enough usable days."""
        seen = np.pad(self.usable.cumsum(axis=1), ((0, 0), (1, 0)))
        enough = seen[:, self.test_days] - seen[:, self.window_starts] >= MIN_DAYS
        return enough & self.usable[:, self.first_test :]


@dataclass(frozen=True)
class Fit:
    """One model on one panel. Values outside `usable` and `predictable` are ignored.

    A daily model has one point, and NaN where it has no return to explain or too few to fit.
    """

    fitted: Floats  # (stocks, days, points) from the fit on all days
    prediction: Floats  # (stocks, test days, points), each from earlier days only
    # By the names in store/variables.py, without the model dimension: the stock comes first.
    stored: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class NewDay:
    """One day's predictors. For a causal model, points that have not yet happened are zero."""

    x: Floats  # (points,)
    factors: Floats | None = None  # (stocks, factors, points)

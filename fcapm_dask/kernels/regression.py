"""Runs one estimator over every training window of every stock, in batches of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcapm_dask.kernels.moments import Batch, Samples
from fcapm_dask.kernels.panel import Counts, Floats, Mask, Panel

MAX_SAMPLES = 26  # in one batch; each costs more, the more its neighbours differ from it
BATCH_NUMBERS = 250_000  # in one array of a batch, so that it stays near the processor


class Estimate(NamedTuple):
    slope: Floats  # (stocks, samples, p, q)
    choices: dict[str, np.ndarray]  # each (stocks, samples), by its name among the results


Estimator = Callable[[Batch], Estimate]


@dataclass(frozen=True)
class Group:
    """Stocks with the same usable days and predictors, which share all the work on those."""

    stocks: Counts
    usable: Mask  # (days,)
    x: Floats  # (days, p)
    y: Floats  # (stocks of the panel, days, q)

    def batches(
        self, weights: np.ndarray, most: int = MAX_SAMPLES
    ) -> Iterator[tuple[slice, Batch]]:
        """Cut the samples `weights` (samples, days) into batches; say which rows each one has."""
        p, q = self.x.shape[-1], self.y.shape[-1]
        most = max(min(most, BATCH_NUMBERS // p**2), 1)
        for first in range(0, len(weights), most):
            rows = slice(first, first + most)
            samples = Samples((weights[rows] * self.usable).astype(float))
            size = max(BATCH_NUMBERS // (len(samples) * q * max(p, samples.varying_days)), 1)
            for stocks in np.array_split(self.stocks, -(-len(self.stocks) // size)):
                adjacent = stocks[-1] - stocks[0] < len(stocks)  # then a view saves a copy
                y = self.y[stocks[0] : stocks[-1] + 1] if adjacent else self.y[stocks]
                yield rows, Batch(samples, self.x, y, stocks, alone=len(self.stocks) == 1)


def groups(usable: Mask, x: Floats, y: Floats) -> list[Group]:
    """`x` is (days, p), or (stocks, days, p) where stocks may have predictors of their own."""
    shared = x.ndim == 2
    alike: dict[bytes, list[int]] = {}
    for stock, days in enumerate(usable):
        alike.setdefault(days.tobytes() + (b"" if shared else x[stock].tobytes()), []).append(stock)
    return [
        Group(np.array(stocks), usable[stocks[0]], x if shared else x[stocks[0]], y)
        for stocks in alike.values()
    ]


def training_windows(panel: Panel) -> Mask:
    """(test days, days): the days that each prediction may learn from."""
    days = np.arange(len(panel.x))
    return (days >= panel.window_starts[:, None]) & (days < panel.test_days[:, None])


class Regression(NamedTuple):
    """The fit on all days, and the one-step predictions."""

    slope: Floats  # (stocks, p, q)
    intercept: Floats  # (stocks, q)
    choices: dict[str, np.ndarray]  # each (stocks,)
    prediction: Floats  # (stocks, test days, q), zero where there is none


def regress(
    panel: Panel, x: Floats, y: Floats, estimator: Estimator, most_windows: int
) -> Regression:
    stocks, days, q = y.shape
    result = Regression(
        slope=np.empty((stocks, x.shape[-1], q)),
        intercept=np.empty((stocks, q)),
        choices={},
        prediction=np.zeros((stocks, len(panel.test_days), q)),
    )
    windows = training_windows(panel)
    for group in groups(panel.usable, x, y):
        for _, batch in group.batches(np.ones((1, days))):
            slope, choices = estimator(batch)
            result.slope[batch.stocks] = slope[:, 0]
            result.intercept[batch.stocks] = expected(batch, slope, np.zeros(x.shape[-1]))[:, 0]
            for name, values in choices.items():
                result.choices.setdefault(name, np.empty(stocks))[batch.stocks] = values[:, 0]
        tests = np.flatnonzero(panel.predictable[group.stocks[0]])
        for rows, batch in group.batches(windows[tests], most_windows):
            today = batch.x[panel.test_days[tests[rows]]]
            prediction = expected(batch, estimator(batch).slope, today)
            result.prediction[np.ix_(batch.stocks, tests[rows])] = prediction
    return result


def expected(batch: Batch, slope: Floats, x: Floats) -> Floats:
    """(stocks, samples, q): each fit's response to its own row of `x`."""
    return batch.samples.mean(batch.y) + np.vecmat(x - batch.samples.mean(batch.x), slope)

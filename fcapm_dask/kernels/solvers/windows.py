"""Runs one solver over every training window of every stock, in batches of bounded size.

Test day t is predicted from the stock's usable days in the window W(t) that ends before t:

    ŷₜ = ȳ + (xₜ − x̄) B,    with x̄, ȳ and B from the days of W(t)

x is (days, p), or (stocks, days, p) where stocks have predictors of their own, and y is
(stocks, days, q). A `Solver` gives B (stocks, samples, p, q) for a batch of windows. The fit on all
days is one window more. A batch holds stocks of one `Group`, which have the same usable days, or of
the `RaggedGroup` of those whose days no other stock has.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.solvers.moments import Regressions, Samples

MAX_SAMPLES = 26  # in one batch; each costs more, the more its neighbours differ from it
BATCH_NUMBERS = 250_000  # in one array of a batch, so that it stays near the processor
ONE_STOCK_SCALE = 2  # a batch of one stock may be so much larger, since its time goes on the calls


class Estimate(NamedTuple):
    slope: Floats  # (stocks, samples, p, q)
    choices: dict[str, np.ndarray]  # each (stocks, samples), by its name among the results


Solver = Callable[[Regressions], Estimate]


@dataclass(frozen=True)
class Group:
    """Stocks with the same usable days and predictors, which share all the work on those."""

    stocks: Integers
    usable: Mask  # (days,)
    x: Floats  # (days, p)
    y: Floats  # (stocks of the panel, days, q)

    @property
    def unique_days(self) -> bool:
        return len(self.stocks) == 1

    def batches(
        self, weights: np.ndarray, most: int = MAX_SAMPLES
    ) -> Iterator[tuple[slice, Regressions]]:
        """Cut the samples `weights` (samples, days) into batches; say which rows each one has."""
        room = BATCH_NUMBERS * (ONE_STOCK_SCALE if self.unique_days else 1)
        most = max(min(most, room // self.x.shape[-1] ** 2), 1)
        samples = None
        parts: list[tuple[Integers, Floats]] = []
        for first in range(0, len(weights), most):
            rows = slice(first, first + most)
            samples = Samples((weights[rows] * self.usable).astype(float), earlier=samples)
            parts = parts or list(self._parts(samples))  # the same arrays, whose sums carry on
            for stocks, y in parts:
                yield rows, Regressions(samples, self.x, y, stocks, self.unique_days)

    def fits(
        self, windows: Mask, among: Integers, wanted: Mask, most: int
    ) -> Iterator[tuple[Integers, Regressions]]:
        """Batches of the `wanted` (stocks of the panel, windows), with their windows' numbers."""
        numbers = among[wanted[self.stocks[0], among]]
        for rows, batch in self.batches(windows[numbers], most):
            yield numbers[rows], batch

    def _parts(self, samples: Samples) -> Iterator[tuple[Integers, Floats]]:
        p, q = self.x.shape[-1], self.y.shape[-1]
        size = max(BATCH_NUMBERS // (len(samples) * q * max(p, samples.varying_days)), 1)
        for stocks in np.array_split(self.stocks, -(-len(self.stocks) // size)):
            adjacent = stocks[-1] - stocks[0] < len(stocks)  # then a view saves a copy
            yield stocks, self.y[stocks[0] : stocks[-1] + 1] if adjacent else self.y[stocks]


@dataclass(frozen=True)
class RaggedGroup:
    """Stocks that share their days with no other, fitted side by side to save calls."""

    stocks: Integers
    usable: Mask  # (stocks of the panel, days)
    x: Floats  # (stocks of the panel, days, p)
    y: Floats  # (stocks of the panel, days, q)

    def batches(
        self, weights: np.ndarray, most: int = MAX_SAMPLES
    ) -> Iterator[tuple[slice, Regressions]]:
        """As for a `Group`, with `weights` (stocks, samples, days)."""
        p = self.x.shape[-1]
        most = max(min(most, weights.shape[1], BATCH_NUMBERS // p**2), 1)
        size = max(BATCH_NUMBERS // (most * p * max(p, most)), 1)
        for part in np.array_split(np.arange(len(self.stocks)), -(-len(self.stocks) // size)):
            x, y = self.x[self.stocks[part]], self.y[self.stocks[part]]
            samples = None
            for first in range(0, weights.shape[1], most):
                rows = slice(first, first + most)
                counts = weights[part, rows] * self.usable[self.stocks[part], None]
                samples = Samples(counts.astype(float), earlier=samples)
                yield rows, Regressions(samples, x, y, self.stocks[part], unique_days=True)

    def fits(
        self, windows: Mask, among: Integers, wanted: Mask, most: int
    ) -> Iterator[tuple[Integers, Regressions]]:
        """As for a `Group`. In place of a window that it does not want, a stock repeats one."""
        stocks = self.stocks[wanted[np.ix_(self.stocks, among)].any(axis=1)]
        if not len(stocks):
            return
        among = among[wanted[np.ix_(stocks, among)].any(axis=0)]
        numbers = np.empty((len(wanted), len(among)), dtype=int)
        for stock in stocks:
            needed = among[wanted[stock, among]]
            numbers[stock] = needed.take(needed.searchsorted(among), mode="clip")
        for rows, batch in replace(self, stocks=stocks).batches(windows[numbers[stocks]], most):
            yield numbers[batch.stocks, rows], batch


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


def batching_groups(usable: Mask, x: Floats, y: Floats, ragged: bool) -> list[Group | RaggedGroup]:
    """If `ragged`, the groups of one stock each are joined into a `RaggedGroup`."""
    by_days = groups(usable, x, y)
    singles = np.array([group.stocks[0] for group in by_days if group.unique_days])
    if not ragged or not len(singles):
        return [*by_days]
    joined = RaggedGroup(singles, usable, np.broadcast_to(x, (len(y), *x.shape[-2:])), y)
    return [*(group for group in by_days if not group.unique_days), joined]


def training_windows(panel: Panel) -> Mask:
    """(test days, days): the days that each prediction may learn from."""
    days = np.arange(len(panel.x))
    return (days >= panel.window_starts[:, None]) & (days < panel.test_days[:, None])


class WindowFits(NamedTuple):
    """The fit on all days, and the one-step predictions."""

    slope: Floats  # (stocks, p, q)
    intercept: Floats  # (stocks, q)
    choices: dict[str, np.ndarray]  # each (stocks,)
    prediction: Floats  # (stocks, test days, q), zero where there is none


def regress(
    panel: Panel, x: Floats, y: Floats, solver: Solver, most_windows: int, ragged: bool
) -> WindowFits:
    stocks, days, q = y.shape
    slopes = np.empty((stocks, x.shape[-1], q))
    choices: dict[str, np.ndarray] = {}
    # The fit on all days is one more window. Its response to a market of zeros is the intercept.
    windows = np.vstack([training_windows(panel), np.ones(days, bool)])
    responses = np.zeros((stocks, len(windows), q))
    wanted = np.pad(panel.predictable, ((0, 0), (0, 1)), constant_values=True)
    for group in batching_groups(panel.usable, x, y, ragged):
        most = most_windows
        if isinstance(group, Group) and group.unique_days:
            # Rolling windows differ at both ends, so fewer share a batch.
            most = MAX_SAMPLES * (1 if panel.window else ONE_STOCK_SCALE)
        # Windows that roll have little in common with all days, so that fit is then made apart.
        for part in np.split(np.arange(len(windows)), [-1] if panel.window else []):
            for fits, batch in group.fits(windows, part, wanted, most):
                slope, chosen = solver(batch)
                expected = _expected(batch, slope, panel.first_test + fits)
                responses[batch.stocks[:, None], fits] = expected
                if (fits[..., -1] == len(windows) - 1).all():
                    slopes[batch.stocks] = slope[:, -1]
                    for name, values in chosen.items():
                        choices.setdefault(name, np.empty(stocks))[batch.stocks] = values[:, -1]
    return WindowFits(slopes, responses[:, -1], choices, responses[:, :-1])


def _expected(batch: Regressions, slope: Floats, days: Integers) -> Floats:
    """(stocks, samples, q): each fit's response to its day, or to zeros after the last day."""
    last = batch.x.shape[-2] - 1
    x = np.take_along_axis(batch.x, np.minimum(days, last)[..., None], axis=-2)
    x[days > last] = 0
    return batch.samples.mean(batch.y) + np.vecmat(x - batch.samples.mean(batch.x), slope)

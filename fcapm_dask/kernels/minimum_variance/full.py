"""Minimum-variance weights from the full covariance of all earlier bar returns.

With y a bar's returns of the stocks, x the market's and b the realized betas, e = y − b x and

    Σ y yᵀ = b bᵀ Σ x² + Σ e eᵀ

`ledoit_wolf` shrinks the whole toward a multiple of the identity. `market_and_errors` keeps the
first term and the errors' variances, and shrinks only their correlations. On a day that a stock
lacks it counts as b x plus an error of its own of the usual size, so that a gap never looks safe.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.solvers.daily_sums import ratio

MOST_WORK = 4e10  # multiplications for all the estimates of a back-test: a few seconds
PASS_WORK = 100  # what the passes over one bar return cost, in the same unit
CHUNK_CELLS = 200_000
RIDGE = 1e-9  # of the mean variance, so that two equal stocks leave a solution


class History(NamedTuple):
    returns: np.ndarray  # (stocks, days, bars), zero on a day that is not known
    known: Mask  # (stocks, days)
    market: Floats  # (days, bars)


class Sample:
    """Some stocks on the first days of a history, with means over the bars that are not centred."""

    def __init__(self, history: History, rows: Integers, products: Floats, daily: Floats) -> None:
        """`products` is Σ y yᵀ over those days, and `daily` (2, stocks, days) has Σ y and Σ x y."""
        totals, with_x = daily
        days = with_x.shape[1]
        self._returns, self._rows = history.returns, rows
        self._x, self._known = history.market[:days], history.known[rows, :days]
        self.bars = self._x.size
        squares = (self._x**2).sum(axis=1)
        self.beta = ratio(with_x.sum(axis=1), self._known @ squares)
        lacking = self.beta * (~self._known @ self._x.sum(axis=1))
        self.mean = (totals.sum(axis=1) + lacking) / self.bars
        self.explained = np.outer(self.beta, self.beta * squares.sum() / self.bars)
        exposed = self._known * self.beta[:, None]
        cross = (with_x - exposed * squares / 2) @ exposed.T
        self.errors = (products - cross - cross.T) / self.bars
        variance = self.errors.diagonal().clip(0) / self._known.mean(axis=1)
        np.fill_diagonal(self.errors, variance)

    def chunks(self, of_errors: bool) -> Iterator[Floats]:
        """(stocks, some bars) of the returns or the errors, until all have been given."""
        step = max(CHUNK_CELLS // (len(self._rows) * self._x.shape[1]), 1)
        for first in range(0, len(self._x), step):
            days = slice(first, min(first + step, len(self._x)))
            found, known = self._returns[self._rows, days].astype(float), self._known[:, days]
            if of_errors or not known.all():
                beta = self.beta[:, None] * (-1.0 * known if of_errors else ~known)
                found += beta[..., None] * self._x[days]
            yield found.reshape(len(found), -1)


def ledoit_wolf(sample: Sample) -> Floats:
    """Ledoit and Wolf's estimate of 2004, as scikit-learn's `LedoitWolf` gives it."""
    mean = sample.mean
    covariance = sample.explained + sample.errors - np.outer(mean, mean)
    fourth = 0.0
    for chunk in sample.chunks(False):
        chunk -= mean[:, None]
        fourth += (np.einsum("sb,sb->b", chunk, chunk) ** 2).sum()
    stocks, level, size = len(mean), covariance.diagonal().mean(), np.vdot(covariance, covariance)
    shrinkage = _share((fourth / sample.bars - size) / sample.bars, size - stocks * level**2)
    covariance *= 1 - shrinkage
    covariance[np.diag_indices(stocks)] += shrinkage * level
    return covariance


def market_and_errors(sample: Sample) -> Floats:
    """The errors' correlations shrink by their sampling variance over their sum of squares."""
    variance = sample.errors.diagonal()
    scale = ratio(np.ones(len(variance)), variance, RIDGE * variance.mean())
    fourth = 0.0
    for chunk in sample.chunks(True):
        chunk *= chunk
        fourth += ((scale @ chunk) ** 2).sum() - scale**2 @ np.einsum("sb,sb->s", chunk, chunk)
    size = scale @ sample.errors**2 @ scale - np.count_nonzero(scale)
    shrinkage = _share((fourth / sample.bars - size) / sample.bars, size)
    errors = (1 - shrinkage) * sample.errors
    np.fill_diagonal(errors, variance)
    return sample.explained + errors


def days_between_estimates(history: History, mornings: int) -> int:
    stocks, days, bars = history.returns.shape
    days -= mornings // 2  # on average
    work = stocks**3 + 2 * stocks**2 * days + PASS_WORK * stocks * days * bars
    return max(math.ceil(mornings * work / MOST_WORK), 1)


def full_weights(
    history: History,
    estimators: Sequence[Callable[[Sample], Floats]],
    mornings: Integers,
    held: Mask,
    every: int = 1,
) -> Floats:
    """(estimators, stocks, mornings) weights of sum one among `held` (stocks, mornings).

    A morning is given by how many days of the history lie before it. The covariance is estimated
    `every` so many mornings and on the last; in between a stock can leave but not join.
    """
    stocks, days, bars = history.returns.shape
    products, daily = np.zeros((stocks, stocks)), np.zeros((2, stocks, days))
    weights = np.zeros((len(estimators), *held.shape))
    rows, factors, summed, due = np.zeros(0, int), [], 0, 0
    step = max(10 * CHUNK_CELLS // (stocks * bars), 1)
    for slot in np.flatnonzero(held.any(axis=0)).tolist():
        if slot >= due or slot == len(mornings) - 1 or not held[rows, slot].any():
            for first in range(summed, mornings[slot], step):
                new = slice(first, min(first + step, mornings[slot]))
                y = history.returns[:, new].astype(float)
                daily[..., new] = y.sum(axis=-1), np.einsum("sdb,db->sd", y, history.market[new])
                y = y.reshape(stocks, -1)
                products += y @ y.T
            rows, summed, due = np.flatnonzero(held[:, slot]), mornings[slot], slot + every
            sample = Sample(history, rows, products[np.ix_(rows, rows)], daily[:, rows, :summed])
            factors = [_factor(estimate(sample)) for estimate in estimators]
        weights[:, rows, slot] = [_least_variance(factor, held[rows, slot]) for factor in factors]
    return weights


def _share(noise: float, distance: float) -> float:
    return min(max(noise / distance, 0), 1) if distance > 0 else 0


def _factor(covariance: Floats) -> tuple[Floats, bool]:
    covariance[np.diag_indices(len(covariance))] += RIDGE * covariance.diagonal().mean() or 1
    return cho_factor(covariance.T, overwrite_a=True, check_finite=False)


def _least_variance(factor: tuple[Floats, bool], held: Mask) -> Floats:
    """Each stock that is not held gets a Lagrange multiplier, which spares a new factor."""
    (left,) = np.nonzero(~held)
    sides = np.column_stack([np.ones(len(held)), np.arange(len(held))[:, None] == left])
    solved = cho_solve(factor, sides, check_finite=False)
    free, pushes = solved[:, 0], solved[:, 1:]
    weights = held * (free - pushes @ np.linalg.solve(pushes[left], free[left]))
    return weights / weights.sum()

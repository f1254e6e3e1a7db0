"""Minimum-variance weights from earlier days, with a diagonal or a full covariance.

Minimum-variance weights from a model's earlier one-step predictions and errors.

At the chosen time of day the stocks' covariance is what the model explains, the second moments of
its predictions, plus a diagonal for its errors. Arrays are (stocks, days, points), NaN if unknown.

Minimum-variance weights from the full covariance of all earlier bar returns.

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
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ratio

WARM_UP = 5  # days that a stock needs before it is held
LOOK_BACK = 60  # days
LEAST_MOVES = 1 / 3  # of those of the day's livelier stocks


def count_moves(curves: Floats) -> Integers:
    """In how many bars after the first each curve moved; none if it is NaN."""
    return np.count_nonzero(np.abs(np.diff(curves, axis=-1)) > 0, axis=-1)


def too_few_moves(moves: Integers, among: Mask) -> Mask:
    """(stocks, days): it moved in far fewer bars than that day's upper quartile of `among`.

    Such a price is stale: it looks safe and is not. The rule is relative, as a market may be thin.
    """
    usual = np.zeros(moves.shape[1])
    for day in np.flatnonzero(among.any(axis=0)):
        usual[day] = np.quantile(moves[among[:, day], day], 0.75, method="higher")
    return moves < LEAST_MOVES * usual


def holdable(known: Mask) -> Mask:
    """(stocks, days + 1): known on enough earlier days, one of them recent."""
    seen = np.pad(known.cumsum(axis=1), ((0, 0), (1, 0)))
    days = np.arange(seen.shape[1])
    enough = seen - seen[:, np.maximum(days - LOOK_BACK, 0)] >= WARM_UP
    return enough & (seen > seen[:, np.maximum(days - WARM_UP, 0)])


SHRINKAGE = 0.1  # toward the median error variance, which a few days leave uncertain


def minimum_variance_weights(
    prediction: Floats, observed: Floats, point: int, held: Mask
) -> Floats:
    """(stocks, days + 1) weights of sum one among `held`, each day's from the days before it."""
    errors = observed - prediction
    known = ~np.isnan(errors[..., point])
    explained = np.where(known, prediction[..., point], 0)
    squares = np.nan_to_num(errors[..., point] ** 2)
    variation = np.nan_to_num([(bar_returns(own) ** 2).sum(axis=1) for own in errors])

    weights = np.zeros(held.shape)
    for day in np.flatnonzero(held.any(axis=0)):
        past = held[:, day], slice(max(day - LOOK_BACK, 0), day)
        days = known[past].sum(axis=1)
        # One error a day is too few for each stock's variance: all bars share out the total.
        own = variation[past].sum(axis=1) / days
        own *= ratio((squares[past].sum(axis=1) / days).sum(), own.sum())
        own += SHRINKAGE * (np.median(own) - own)
        loadings = explained[past] / np.sqrt(days)[:, None]
        weights[held[:, day], day] = _least_variance(loadings, np.maximum(own, 1e-12))
    return weights


def realized_predictions(market: Floats, observed: Floats) -> Floats:
    """Each day's market curve (days, points) times the realized beta of the days before it."""
    moves = bar_returns(market)
    covariation = np.einsum("sdv,dv->sd", bar_returns(observed), moves)
    daily = np.nan_to_num(covariation), ~np.isnan(covariation) * (moves**2).sum(axis=1)
    above, below = (np.pad(term.cumsum(axis=1), ((0, 0), (1, 0)))[:, :-1] for term in daily)
    return np.where(below > 0, ratio(above, below), 1.0)[..., None] * market


def _least_variance(loadings: Floats, own: Floats) -> Floats:
    """Solve (loadings loadings' + diag(own)) w = 1 by Woodbury's identity, and scale to sum one."""
    scaled = loadings / own[:, None]
    inner = np.eye(loadings.shape[1]) + loadings.T @ scaled
    weights = 1 / own - scaled @ np.linalg.solve(inner, scaled.sum(axis=0))
    return weights / weights.sum()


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
        weights[:, rows, slot] = [
            _full_least_variance(factor, held[rows, slot]) for factor in factors
        ]
    return weights


def _share(noise: float, distance: float) -> float:
    return min(max(noise / distance, 0), 1) if distance > 0 else 0


def _factor(covariance: Floats) -> tuple[Floats, bool]:
    covariance[np.diag_indices(len(covariance))] += RIDGE * covariance.diagonal().mean() or 1
    return cho_factor(covariance.T, overwrite_a=True, check_finite=False)


def _full_least_variance(factor: tuple[Floats, bool], held: Mask) -> Floats:
    """Each stock that is not held gets a Lagrange multiplier, which spares a new factor."""
    (left,) = np.nonzero(~held)
    sides = np.column_stack([np.ones(len(held)), np.arange(len(held))[:, None] == left])
    solved = cho_solve(factor, sides, check_finite=False)
    free, pushes = solved[:, 0], solved[:, 1:]
    weights = held * (free - pushes @ np.linalg.solve(pushes[left], free[left]))
    return weights / weights.sum()

"""Each stock's peers: the portfolio of the other stocks that explains most of its returns.

Where a stock's peers may lie: in the components of all stocks, and in a few close relatives.

`history` (stocks, observations) has rows of length at most 1, so its products are correlations.

The peers through the days of one lesson.

Beyond the market, the stocks' standardised moves z have the correlations L Lᵀ + S: the loadings L
on a few components f, and a remainder S. A stock has a few close relatives among thousands, so its
peers are

    Σⱼ wⱼ zⱼ + TRUST · (Lᵢ − Σⱼ wⱼ Lⱼ) · E[f | the other stocks that are there today]

where w is an elastic net on S, over the stock's candidates that are there today. The components'
directions and the candidates stay for the lesson; L, S and w follow every day.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ratio, recent_moves

LONGEST_LESSON = 16  # days
LONGEST_HISTORY = 128  # days; older ones would have little weight


class RefitWindow(NamedTuple):
    """Days `first` to `stop` - 1 have weights from day `oldest` up to the day before each.

    A lesson needs nothing from any other, so all can be worked out at once.
    """

    oldest: int
    first: int
    stop: int


def refit_windows(days: int, window: int | None) -> list[RefitWindow]:
    """They cover the days in order. The last also serves the day after them, and may be empty.

    No boundary depends on the number of days, so adding days changes no earlier curve.
    """
    length = LONGEST_LESSON if window is None else min(LONGEST_LESSON, max(window // 8, 1))
    bounds = [0]
    while bounds[-1] <= days:
        # The first ones are short, since each day then adds much to what is known.
        bounds.append(bounds[-1] + min(max(bounds[-1], 1), length))
    found = []
    for first, stop in pairwise(bounds):
        oldest = max(0, first - LONGEST_HISTORY, 0 if window is None else stop - 1 - window)
        found.append(RefitWindow(oldest, first, min(stop, days)))
    return found


# Single precision halves time and memory, and its error is far below that of any correlation.
Singles = NDArray[np.float32]

LARGEST_MOVE = 2.5  # times the root mean square of the stock's moves that day


def moves_of(curves: Floats) -> Singles:
    """(..., steps) from (..., points)."""
    return (bar_returns(curves) @ recent_moves(curves.shape[-1])).astype(np.float32)


def evened(stocks: Singles, market: Singles) -> tuple[Singles, Singles]:
    """One day's moves, halfway to equal variance at each step, or the open would decide all."""
    moved = max(np.count_nonzero(stocks.any(axis=1)), 1)
    variance = (np.einsum("sv,sv->v", stocks, stocks) + market**2) / moved
    weight = ratio(np.ones(len(market)), variance**0.25).astype(np.float32)
    return stocks * weight, market * weight


def remainders(stocks: Singles, market: Singles, betas: Singles) -> Singles:
    """One day's moves less the market's share. A stock that is absent keeps its zeros."""
    left = stocks - np.outer(betas * stocks.any(axis=1), market)
    limit = LARGEST_MOVE * np.sqrt(np.einsum("sv,sv->s", left, left) / left.shape[1])[:, None]
    return np.clip(left, -limit, limit, out=left)


SHORT_THRESHOLD = 1.3  # times higher for a negative weight, which is more often noise


def descend(
    start: Singles, gram: Singles, target: Singles, threshold: Singles, allowed: Mask, sweeps: int
) -> Singles:
    """Coordinate descent from `start` toward the minimum of

        ½ wᵀ gram w − wᵀ target + Σⱼ thresholdⱼ |wⱼ|,    with wⱼ = 0 unless it is allowed

    The ridge is part of `gram`.
    """
    weights = start * allowed
    diagonal = np.einsum("jjs->js", gram)
    step, short = allowed / diagonal, -SHORT_THRESHOLD * threshold
    for _ in range(sweeps):
        for j in range(len(weights)):
            weights[j] = 0
            pull = target[j] - np.einsum("ks,ks->s", gram[j], weights)
            weights[j] = (pull - np.minimum(np.maximum(pull, short[j]), threshold[j])) * step[j]
    return weights


COMPONENTS = 24
STOCKS_A_COMPONENT = 10
POWER_STEPS = 3
SPARE_DIRECTIONS = 8  # they speed up the convergence of the others

CANDIDATES = 20
BROAD_COMPONENTS = 12  # taken out before the search, or all candidates would say the same thing
LARGEST_POOL = 6000  # stocks compared pair by pair; the limit keeps the cost linear
BATCH_STOCKS = 256


def components(history: Singles, observations: float) -> tuple[Singles, Floats, Floats]:
    """The leading directions (stocks, components), their variances, and the shares that are real.

    `observations` counts the independent ones. What pure noise would reach is left out.
    """
    stocks = len(history)
    count = min(COMPONENTS, stocks // STOCKS_A_COMPONENT)
    if not count:
        return history[:, :0].copy(), np.zeros(0), np.zeros(0)
    # The random start is over time, so that the order of the stocks does not matter.
    shape = history.shape[1], count + SPARE_DIRECTIONS
    series = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    for _ in range(1 + POWER_STEPS):
        basis = np.linalg.qr(history @ series).Q
        series = (basis.T @ history).T
    variances, rotation = np.linalg.eigh((series.T @ series).astype(float))
    variances, rotation = variances[::-1][:count], rotation[:, ::-1][:, :count]
    # The upper edge of Marchenko and Pastur's law, for the variance that is left.
    noise = (1 + math.sqrt(stocks / observations)) ** 2 * (1 - variances.sum() / stocks)
    real = variances > max(noise, 1)
    directions = (basis @ rotation[:, real]).astype(np.float32)
    return directions, variances[real], 1 - max(noise, 0) / variances[real]


def neighbourhoods(history: Singles, loadings: Singles) -> tuple[Integers, Singles]:
    """Each stock and then its candidates (stocks, 1 + candidates), and all their correlations."""
    size = min(1 + CANDIDATES, len(history))
    members = np.empty((len(history), size), dtype=np.intp)
    correlations = np.empty((len(history), size, size), dtype=np.float32)
    for pool in _pools(np.arange(len(history)), loadings):
        own = history if len(pool) == len(history) else history[pool]
        among = own @ own.T
        broad = loadings[pool, :BROAD_COMPONENTS]
        spread = np.sqrt(np.maximum(1 - (broad**2).sum(axis=1), 1e-3))
        for start in range(0, len(pool), BATCH_STOCKS):
            rows = np.arange(start, min(start + BATCH_STOCKS, len(pool)))
            close = _closest(np.abs(among[rows] - broad[rows] @ broad.T) / spread, rows, size)
            members[pool[rows]] = pool[close]
            correlations[pool[rows]] = among[close[:, :, None], close[:, None, :]]
    return members, correlations


def _closest(likeness: Singles, itself: Integers, count: int) -> Integers:
    """The columns of each row's largest values, largest first and after `itself`."""
    likeness[np.arange(len(itself)), itself] = np.inf
    best = np.argpartition(likeness, -count, axis=1)[:, -count:]
    order = np.argsort(-np.take_along_axis(likeness, best, axis=1), axis=1, kind="stable")
    return np.take_along_axis(best, order, axis=1)


def _pools(rows: Integers, loadings: Singles) -> list[Integers]:
    """Halve the stocks along the direction in which they differ most, until few enough are left."""
    if len(rows) <= LARGEST_POOL:
        return [rows]
    if loadings.shape[1]:
        centred = loadings[rows] - loadings[rows].mean(axis=0)
        widest = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        rows = rows[np.argsort(centred @ widest, kind="stable")]
    return [pool for half in np.array_split(rows, 2) for pool in _pools(half, loadings)]


PORTFOLIOS_BATCH_STOCKS = 64


class Portfolios(NamedTuple):
    """The weights are `exposure @ loading.T`, plus `extra` at `rows`, with a diagonal of zero."""

    exposure: Floats  # (stocks, components)
    loading: Floats  # (stocks, components)
    rows: Integers  # (stocks, candidates); a stock's own row comes only with a weight of zero
    extra: Floats  # (stocks, candidates)

    def curves(self, y: Floats) -> Floats:
        """The weights times `y` (stocks, points).

        A stock is never added in and taken out again, which would leave its trace in the rounding.
        """
        batches = [
            slice(at, at + PORTFOLIOS_BATCH_STOCKS)
            for at in range(0, len(y), PORTFOLIOS_BATCH_STOCKS)
        ]
        shares = np.zeros((len(batches) + 2, self.loading.shape[1], y.shape[1]))
        for number, batch in enumerate(batches):
            shares[number + 1] = self.loading[batch].T @ y[batch]
        before, after = shares.cumsum(axis=0), shares[::-1].cumsum(axis=0)[::-1]
        found = np.empty_like(y)
        for number, batch in enumerate(batches):
            within = self.exposure[batch] @ self.loading[batch].T
            np.fill_diagonal(within, 0)
            found[batch] = self.exposure[batch] @ (before[number] + after[number + 2])
            found[batch] += within @ y[batch]
            found[batch] += (self.extra[batch, None] @ y[self.rows[batch]])[:, 0]
        return found

    def placed(self, positions: Integers, stocks: int) -> "Portfolios":
        """Among more stocks, of which the others have no peers and are none."""

        def spread(values: np.ndarray) -> np.ndarray:
            wide = np.zeros((stocks, max(values.shape[1], 1)), values.dtype)
            wide[positions, : values.shape[1]] = values
            return wide

        rows = np.where(self.extra != 0, positions[self.rows], 0)
        return Portfolios(*map(spread, (self.exposure, self.loading, rows, self.extra)))


HALF_LIFE = 40.0  # days
INDEPENDENT_STEPS = 40  # about as many as a day's overlapping moves hold
RIDGE = 0.01  # of a stock's variance with the market's share, so a copy of the market counts little
# Standard errors that a partial correlation must exceed to earn a weight. It is multiplied by the
# log of the number of stocks: more to choose from, more flukes.
THRESHOLD = 0.28
LEAST_UNEXPLAINED = 0.02  # of a stock's variance, in those standard errors
COMMON_SHARE = 0.85  # of a component's real variance; the rest is left for the relatives to explain
TRUST = 0.75  # below 1, since the expectation takes the remainders as independent
SWEEPS = 5  # each day starts from the weights of the day before
FIRST_ROUNDS = 3  # of as many sweeps, on the day that starts from nothing


class Peers:
    """Made from the days before a lesson. For each of its days: `portfolios`, then `learn`.

    Moves are zero where a stock is absent, and the market's are all zero if it is to stay out. The
    market is taken out of the moves, so the peers need not stand in for it, but is in no portfolio.
    """

    def __init__(self, stocks: Singles, market: Singles) -> None:
        """`stocks` is (days, stocks, steps) and `market` (days, steps)."""
        moved = np.asarray(stocks.any(axis=2))
        self._stocks, self._known = stocks.shape[1], np.flatnonzero(moved.any(axis=0))
        self._steps = min(stocks.shape[2], INDEPENDENT_STEPS)
        if len(self._known) < 2:
            return
        fading = 0.5 ** (np.arange(len(stocks))[::-1] / HALF_LIFE)
        self._days = fading @ moved[:, self._known]
        history = self._standard_history(stocks, market, fading)

        directions, variances, real = components(history, self._days.max() * self._steps)
        self._directions, self._common = directions, np.sqrt(COMMON_SHARE * real)
        self._with_components = (history @ (directions.T @ history).T).astype(float)
        loadings = (directions * np.sqrt(variances * real)).astype(np.float32)
        self._members, self._moments = neighbourhoods(history, loadings)
        self._variance = np.ones(len(history), dtype=np.float32)
        self._weights = np.zeros(self._members[:, 1:].T.shape, dtype=np.float32)
        self._rounds = FIRST_ROUNDS

    def portfolios(self, present: Mask) -> Portfolios:
        """Of the stocks that are there on this day, and for them."""
        if len(self._known) < 2:
            nothing, nobody = np.zeros((0, 0)), np.zeros((0, 0), dtype=np.intp)
            return Portfolios(nothing, nothing, nobody, nothing).placed(
                nobody.ravel(), self._stocks
            )
        present, candidates = present[self._known], self._members[:, 1:]
        spread = np.sqrt(self._variance)
        loadings = self._loadings() / spread[:, None]
        own = 1 - (loadings**2).sum(axis=1)
        around = loadings.astype(np.float32)[self._members]
        self._solve(self._remainder(around, spread, own), present)
        weights = self._weights.T

        unhedged = loadings - (weights[:, None] @ around[:, 1:])[:, 0]
        evidence = loadings * (present / own)[:, None]
        exposure = TRUST * _without_itself(unhedged, loadings, evidence)

        scale = self._scale * spread
        # A stock's missing days count as zeros in its moments, which would shrink its row.
        size = (present * scale * self._days.max() / self._days)[:, None]
        extra = size * weights / scale[candidates]
        found = Portfolios(size * exposure, evidence / scale[:, None], candidates, extra)
        return found.placed(self._known, self._stocks)

    def learn(self, stocks: Singles, market: Singles) -> None:
        """One day: `stocks` is (stocks, steps) and `market` (steps,)."""
        if len(self._known) < 2:
            return
        stocks, market = evened(stocks[self._known], market)
        standard = remainders(stocks, market, self._betas) / self._scale[:, None]
        around, keep = standard[self._members], 0.5 ** (1 / HALF_LIFE)
        self._moments *= keep
        self._moments += around @ around.swapaxes(1, 2)
        ridge = RIDGE * _squares(stocks) / self._scale**2
        self._variance = keep * self._variance + _squares(standard) + ridge
        self._with_components *= keep
        self._with_components += standard @ (standard.T @ self._directions)
        self._days = keep * self._days + stocks.any(axis=1)

    def _standard_history(self, stocks: Singles, market: Singles, fading: Floats) -> Singles:
        """(known stocks, days × steps). Sets the betas and scales that serve the whole lesson."""
        history = np.empty((len(self._known), *market.shape), dtype=np.float32)
        market = market.copy()
        xx, xy, yy = np.zeros((3, len(history)))
        for day, weight in enumerate(fading):
            own, market[day] = evened(stocks[day, self._known], market[day])
            history[:, day] = own
            xx += weight * own.any(axis=1) * (market[day] @ market[day])
            xy += weight * (own @ market[day])
            yy += weight * _squares(own)
        self._betas = ratio(xy, xx).astype(np.float32)
        for day, weight in enumerate(fading):
            left = remainders(history[:, day], market[day], self._betas)
            history[:, day] = math.sqrt(weight) * left
        history = history.reshape(len(history), -1)
        self._scale = np.sqrt(_squares(history) + RIDGE * yy).astype(np.float32)
        history /= self._scale[:, None]
        return history

    def _loadings(self) -> Floats:
        """On components made uncorrelated again, so that S stays positive definite."""
        root = np.linalg.cholesky(self._directions.T @ self._with_components)
        return self._with_components @ (np.linalg.inv(root).T * self._common)

    def _remainder(self, loadings: Singles, spread: Singles, own: Floats) -> Singles:
        """S within each neighbourhood: (members, members, stocks)."""
        inverse = 1 / spread[self._members]
        remainder = self._moments * inverse[:, :, None]
        remainder *= inverse[:, None, :]
        remainder -= loadings @ loadings.swapaxes(1, 2)
        np.einsum("sjj->sj", remainder)[:] = own[self._members]
        return np.ascontiguousarray(remainder.transpose(1, 2, 0))

    def _solve(self, remainder: Singles, present: Mask) -> None:
        gram, target, candidates = remainder[1:, 1:], remainder[0, 1:], self._members[:, 1:].T
        allowed = present[candidates]
        errors = THRESHOLD * math.log(len(present) + 1) / np.sqrt(self._days * self._steps)
        for _ in range(self._rounds):
            unexplained = remainder[0, 0] - (self._weights * target).sum(axis=0)
            noise = np.sqrt(np.maximum(unexplained, LEAST_UNEXPLAINED))
            threshold = np.ascontiguousarray(errors * noise * noise[candidates], dtype=np.float32)
            self._weights = descend(self._weights, gram, target, threshold, allowed, SWEEPS)
        self._rounds = 1


def _without_itself(wanted: Floats, loadings: Floats, evidence: Floats) -> Floats:
    """Row i, times Σ_{j ≠ i} evidenceⱼ zⱼ, is wantedᵢ · E[f | all stocks but i].

    One inverse serves all rows: Sherman and Morrison's formula takes each stock out of it.
    """
    covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ evidence)
    exposure, influence = wanted @ covariance, loadings @ covariance
    leverage = (influence * evidence).sum(axis=1)
    return exposure + ((exposure * evidence).sum(axis=1) / (1 - leverage))[:, None] * influence


def _squares(rows: Singles) -> Singles:
    return np.einsum("sv,sv->s", rows, rows)

"""Each stock's peers: the portfolio of the other stocks that explains most of its returns.

Returns here are moving sums of bar returns. Beyond the market, the stocks' standardised returns z
have the correlations L Lᵀ + S: the loadings L on a few components f, and a remainder S. A stock has
a few close neighbours among thousands, so its peers are

    Σⱼ wⱼ zⱼ + FACTOR_WEIGHT · (Lᵢ − Σⱼ wⱼ Lⱼ) · E[f | the other stocks that are there today]

where w is an elastic net on S, over the stock's candidates that are there today. The components'
directions and the candidates are fixed for a `RefitWindow`; L, S and w are updated every day.

`history` (stocks, observations) has rows of length at most 1, so its products are correlations.

A day's weight halves every 40 days. There is a component for every 10 stocks, up to 24, and a stock
has 20 candidates, from its own cluster beyond 6,000 stocks. Both are chosen every 16 days from the
last 128, or within `--window`. A new listing has no peers until then.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, moving_sums, ratio

# Single precision halves time and memory, and its error is far below that of any correlation.
Floats32 = NDArray[np.float32]

LONGEST_WINDOW = 16  # days
LONGEST_HISTORY = 128  # days; older ones would have little weight
LARGEST_RETURN = 2.5  # times the root mean square of the stock's returns that day

# The common components
COMPONENTS = 24
STOCKS_A_COMPONENT = 10
POWER_STEPS = 3
SPARE_DIRECTIONS = 8  # they speed up the convergence of the others

# The search for candidates
CANDIDATES = 20
BROAD_COMPONENTS = 12  # taken out before the search, or all candidates would say the same thing
LARGEST_CLUSTER = 6000  # stocks compared pair by pair; the limit keeps the cost linear
SEARCH_STOCKS = 256  # whose candidates are sought at a time
SUM_STOCKS = 64  # whose portfolios are summed at a time

# The weights
HALF_LIFE = 40.0  # days
INDEPENDENT_STEPS = 40  # about as many as a day's overlapping returns hold
RIDGE = 0.01  # of a stock's variance with the market's share, so a copy of the market counts little
# Standard errors that a partial correlation must exceed to earn a weight. It is multiplied by the
# log of the number of stocks: the more candidates, the more false ones.
THRESHOLD = 0.28
SHORT_THRESHOLD = 1.3  # times higher for a negative weight, which is more often noise
LEAST_UNEXPLAINED = 0.02  # of a stock's variance, in those standard errors
COMMON_SHARE = 0.85  # of a component's real variance; the candidates explain the rest
FACTOR_WEIGHT = 0.75  # below 1, since the expectation takes the remainders as independent
SWEEPS = 5  # each day starts from the weights of the day before
FIRST_ROUNDS = 3  # of as many sweeps, on the day that starts from nothing


class RefitWindow(NamedTuple):
    """Days `first` to `stop` - 1 have weights from day `oldest` up to the day before each.

    A window needs nothing from any other, so all can be worked out at once.
    """

    oldest: int
    first: int
    stop: int


def refit_windows(days: int, window: int | None) -> list[RefitWindow]:
    """They cover the days in order. The last also serves the day after them, and may be empty.

    No boundary depends on the number of days, so adding days changes no earlier curve.
    """
    length = LONGEST_WINDOW if window is None else min(LONGEST_WINDOW, max(window // 8, 1))
    bounds = [0]
    while bounds[-1] <= days:
        # The first ones are short, since each day then adds much to what is known.
        bounds.append(bounds[-1] + min(max(bounds[-1], 1), length))
    windows = []
    for first, stop in pairwise(bounds):
        oldest = max(0, first - LONGEST_HISTORY, 0 if window is None else stop - 1 - window)
        windows.append(RefitWindow(oldest, first, min(stop, days)))
    return windows


def moving_returns(curves: Floats) -> Floats32:
    """(..., steps) from (..., points)."""
    return (bar_returns(curves) @ moving_sums(curves.shape[-1])).astype(np.float32)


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
        batches = [slice(at, at + SUM_STOCKS) for at in range(0, len(y), SUM_STOCKS)]
        shares = np.zeros((len(batches) + 2, self.loading.shape[1], y.shape[1]))
        for number, batch in enumerate(batches):
            shares[number + 1] = self.loading[batch].T @ y[batch]
        before, after = shares.cumsum(axis=0), shares[::-1].cumsum(axis=0)[::-1]
        curves = np.empty_like(y)
        for number, batch in enumerate(batches):
            within = self.exposure[batch] @ self.loading[batch].T
            np.fill_diagonal(within, 0)
            curves[batch] = self.exposure[batch] @ (before[number] + after[number + 2])
            curves[batch] += within @ y[batch]
            curves[batch] += (self.extra[batch, None] @ y[self.rows[batch]])[:, 0]
        return curves

    def placed(self, positions: Integers, stocks: int) -> "Portfolios":
        """Among more stocks, of which the others have no peers and are none."""

        def spread(values: np.ndarray) -> np.ndarray:
            wide = np.zeros((stocks, max(values.shape[1], 1)), values.dtype)
            wide[positions, : values.shape[1]] = values
            return wide

        rows = np.where(self.extra != 0, positions[self.rows], 0)
        return Portfolios(*map(spread, (self.exposure, self.loading, rows, self.extra)))


class Peers:
    """Made from the days before a refit window. For each of its days: `portfolios`, then `update`.

    Returns are zero where a stock is absent, and the market's are all zero if it is to stay out.
    The market is regressed out, so the peers need not stand in for it, but is in no portfolio.
    """

    def __init__(self, stocks: Floats32, market: Floats32) -> None:
        """`stocks` is (days, stocks, steps) and `market` (days, steps)."""
        moved = np.asarray(stocks.any(axis=2))
        self._stocks, self._known = stocks.shape[1], np.flatnonzero(moved.any(axis=0))
        self._steps = min(stocks.shape[2], INDEPENDENT_STEPS)
        if len(self._known) < 2:
            return
        day_weights = 0.5 ** (np.arange(len(stocks))[::-1] / HALF_LIFE)
        self._days = day_weights @ moved[:, self._known]
        history = self._standard_history(stocks, market, day_weights)

        directions, variances, real = _components(history, self._days.max() * self._steps)
        self._directions, self._common = directions, np.sqrt(COMMON_SHARE * real)
        self._with_components = (history @ (directions.T @ history).T).astype(float)
        loadings = (directions * np.sqrt(variances * real)).astype(np.float32)
        self._members, self._moments = _neighbourhoods(history, loadings)
        self._variance = np.ones(len(history), dtype=np.float32)
        self._weights = np.zeros(self._members[:, 1:].T.shape, dtype=np.float32)
        self._rounds = FIRST_ROUNDS

    def portfolios(self, present: Mask) -> Portfolios:
        """Of the stocks that are there on this day, and for them."""
        if len(self._known) < 2:
            empty, rows = np.zeros((0, 0)), np.zeros((0, 0), dtype=np.intp)
            return Portfolios(empty, empty, rows, empty).placed(rows.ravel(), self._stocks)
        present, candidates = present[self._known], self._members[:, 1:]
        spread = np.sqrt(self._variance)
        loadings = self._loadings() / spread[:, None]
        specific = 1 - (loadings**2).sum(axis=1)
        around = loadings.astype(np.float32)[self._members]
        self._solve(self._remainder(around, spread, specific), present)
        weights = self._weights.T

        unhedged = loadings - (weights[:, None] @ around[:, 1:])[:, 0]
        evidence = loadings * (present / specific)[:, None]
        exposure = FACTOR_WEIGHT * _without_itself(unhedged, loadings, evidence)

        scale = self._scale * spread
        # A stock's missing days count as zeros in its moments, which would shrink its row.
        size = (present * scale * self._days.max() / self._days)[:, None]
        extra = size * weights / scale[candidates]
        portfolios = Portfolios(size * exposure, evidence / scale[:, None], candidates, extra)
        return portfolios.placed(self._known, self._stocks)

    def update(self, stocks: Floats32, market: Floats32) -> None:
        """One day: `stocks` is (stocks, steps) and `market` (steps,)."""
        if len(self._known) < 2:
            return
        stocks, market = _equalised(stocks[self._known], market)
        standard = _residuals(stocks, market, self._betas) / self._scale[:, None]
        around, decay = standard[self._members], 0.5 ** (1 / HALF_LIFE)
        self._moments *= decay
        self._moments += around @ around.swapaxes(1, 2)
        ridge = RIDGE * _squares(stocks) / self._scale**2
        self._variance = decay * self._variance + _squares(standard) + ridge
        self._with_components *= decay
        self._with_components += standard @ (standard.T @ self._directions)
        self._days = decay * self._days + stocks.any(axis=1)

    def _standard_history(
        self, stocks: Floats32, market: Floats32, day_weights: Floats
    ) -> Floats32:
        """(known stocks, days × steps). Sets the betas and scales that serve the whole window."""
        history = np.empty((len(self._known), *market.shape), dtype=np.float32)
        market = market.copy()
        xx, xy, yy = np.zeros((3, len(history)))
        for day, weight in enumerate(day_weights):
            returns, market[day] = _equalised(stocks[day, self._known], market[day])
            history[:, day] = returns
            xx += weight * returns.any(axis=1) * (market[day] @ market[day])
            xy += weight * (returns @ market[day])
            yy += weight * _squares(returns)
        self._betas = ratio(xy, xx).astype(np.float32)
        for day, weight in enumerate(day_weights):
            residuals = _residuals(history[:, day], market[day], self._betas)
            history[:, day] = math.sqrt(weight) * residuals
        history = history.reshape(len(history), -1)
        self._scale = np.sqrt(_squares(history) + RIDGE * yy).astype(np.float32)
        history /= self._scale[:, None]
        return history

    def _loadings(self) -> Floats:
        """On components made uncorrelated again, so that S stays positive definite."""
        root = np.linalg.cholesky(self._directions.T @ self._with_components)
        return self._with_components @ (np.linalg.inv(root).T * self._common)

    def _remainder(self, loadings: Floats32, spread: Floats32, specific: Floats) -> Floats32:
        """S within each neighbourhood: (members, members, stocks)."""
        inverse = 1 / spread[self._members]
        remainder = self._moments * inverse[:, :, None]
        remainder *= inverse[:, None, :]
        remainder -= loadings @ loadings.swapaxes(1, 2)
        np.einsum("sjj->sj", remainder)[:] = specific[self._members]
        return np.ascontiguousarray(remainder.transpose(1, 2, 0))

    def _solve(self, remainder: Floats32, present: Mask) -> None:
        gram, target, candidates = remainder[1:, 1:], remainder[0, 1:], self._members[:, 1:].T
        allowed = present[candidates]
        errors = THRESHOLD * math.log(len(present) + 1) / np.sqrt(self._days * self._steps)
        for _ in range(self._rounds):
            unexplained = remainder[0, 0] - (self._weights * target).sum(axis=0)
            noise = np.sqrt(np.maximum(unexplained, LEAST_UNEXPLAINED))
            threshold = np.ascontiguousarray(errors * noise * noise[candidates], dtype=np.float32)
            self._weights = descend(self._weights, gram, target, threshold, allowed, SWEEPS)
        self._rounds = 1


def _equalised(stocks: Floats32, market: Floats32) -> tuple[Floats32, Floats32]:
    """One day's returns, halfway to equal variance at each step, or the open would decide all."""
    moved = max(np.count_nonzero(stocks.any(axis=1)), 1)
    variance = (np.einsum("sv,sv->v", stocks, stocks) + market**2) / moved
    weight = ratio(np.ones(len(market)), variance**0.25).astype(np.float32)
    return stocks * weight, market * weight


def _residuals(stocks: Floats32, market: Floats32, betas: Floats32) -> Floats32:
    """One day's returns less the market's share. A stock that is absent keeps its zeros."""
    residuals = stocks - np.outer(betas * stocks.any(axis=1), market)
    limit = LARGEST_RETURN * np.sqrt(_squares(residuals) / residuals.shape[1])[:, None]
    return np.clip(residuals, -limit, limit, out=residuals)


def _components(history: Floats32, observations: float) -> tuple[Floats32, Floats, Floats]:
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


def _neighbourhoods(history: Floats32, loadings: Floats32) -> tuple[Integers, Floats32]:
    """Each stock and then its candidates (stocks, 1 + candidates), and all their correlations."""
    size = min(1 + CANDIDATES, len(history))
    members = np.empty((len(history), size), dtype=np.intp)
    correlations = np.empty((len(history), size, size), dtype=np.float32)
    for cluster in _clusters(np.arange(len(history)), loadings):
        series = history if len(cluster) == len(history) else history[cluster]
        among = series @ series.T
        broad = loadings[cluster, :BROAD_COMPONENTS]
        spread = np.sqrt(np.maximum(1 - (broad**2).sum(axis=1), 1e-3))
        for start in range(0, len(cluster), SEARCH_STOCKS):
            rows = np.arange(start, min(start + SEARCH_STOCKS, len(cluster)))
            closest = _closest(np.abs(among[rows] - broad[rows] @ broad.T) / spread, rows, size)
            members[cluster[rows]] = cluster[closest]
            correlations[cluster[rows]] = among[closest[:, :, None], closest[:, None, :]]
    return members, correlations


def _closest(similarity: Floats32, itself: Integers, count: int) -> Integers:
    """The columns of each row's largest values, largest first and after `itself`."""
    similarity[np.arange(len(itself)), itself] = np.inf
    best = np.argpartition(similarity, -count, axis=1)[:, -count:]
    order = np.argsort(-np.take_along_axis(similarity, best, axis=1), axis=1, kind="stable")
    return np.take_along_axis(best, order, axis=1)


def _clusters(rows: Integers, loadings: Floats32) -> list[Integers]:
    """Halve the stocks along the direction in which they differ most, until few enough are left."""
    if len(rows) <= LARGEST_CLUSTER:
        return [rows]
    if loadings.shape[1]:
        centred = loadings[rows] - loadings[rows].mean(axis=0)
        widest = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        rows = rows[np.argsort(centred @ widest, kind="stable")]
    return [cluster for half in np.array_split(rows, 2) for cluster in _clusters(half, loadings)]


def descend(
    start: Floats32,
    gram: Floats32,
    target: Floats32,
    threshold: Floats32,
    allowed: Mask,
    sweeps: int,
) -> Floats32:
    """Coordinate descent from `start` toward the minimum of

        ½ wᵀ gram w − wᵀ target + Σⱼ thresholdⱼ |wⱼ|,    with wⱼ = 0 unless it is allowed

    The ridge is part of `gram`. The problems lie along the last axis of every array.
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


def _without_itself(wanted: Floats, loadings: Floats, evidence: Floats) -> Floats:
    """Row i, times Σ_{j ≠ i} evidenceⱼ zⱼ, is wantedᵢ · E[f | all stocks but i].

    One inverse serves all rows: Sherman and Morrison's formula takes each stock out of it.
    """
    covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ evidence)
    exposure, influence = wanted @ covariance, loadings @ covariance
    leverage = (influence * evidence).sum(axis=1)
    return exposure + ((exposure * evidence).sum(axis=1) / (1 - leverage))[:, None] * influence


def _squares(rows: Floats32) -> Floats32:
    return np.einsum("sv,sv->s", rows, rows)

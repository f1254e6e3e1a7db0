"""Judging forecasts by docs/method.md: the textbook's betas, each day's losses, and recent moves.

Arrays are (days, stocks) unless they say otherwise, and returns are logarithms in percent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.inference.comparisons import LEAST_TEST_DAYS
from fcapm_dask.kernels.solvers.daily_sums import ratio

BASELINES = "ols", "blume", "vasicek", "welch", "realized"
MEASURES = "error", "hedge", "turnover", "coverage"
YEAR, HALF_YEAR, LEAST_RETURNS = 252, 126, 40
WILDEST = 35  # a larger daily return is too often a split that nobody stated
LEAST_VARIANCE = 0.25  # or funds that hardly move would decide the hedge's score
LEAST_HORIZONS = 3  # that a sample must be long, to have a standard error

# Moves
WINDOWS = 5, 10, 21  # the last days
BEFORE, LEAST_BEFORE = 63, 20  # the days that they are compared with
CLIP = 2.5  # times the mean absolute miss
ROUNDING = 0.01  # no beta is known better


class Outcomes(NamedTuple):
    """Each is zero where the day is not `known`."""

    known: Mask
    xy: Floats  # over the night and half hours
    xx: Floats
    x: Floats  # from close to close
    y: Floats

    @staticmethod
    def of(outcome: Floats, market: Floats) -> "Outcomes":
        """From the record's (days, stocks, 3), and the market's returns."""
        xy, xx, y = np.moveaxis(outcome, -1, 0)
        known = (np.abs(y) <= WILDEST) & np.isfinite(market)[:, None]
        return Outcomes(known, *(np.where(known, z, 0) for z in (xy, xx, market[:, None], y)))

    def on(self, days: slice) -> "Outcomes":
        return Outcomes._make(values[days] for values in self)


def baselines(past: Outcomes, days: int, faded: Floats) -> tuple[Floats, Floats]:
    """(baselines, days, stocks) for the last `days`, NaN where a stock has too few returns.

    Welch's sums (5, stocks) have no window. `faded` has them as they were before those days, and
    the second result after each, as (5, days, stocks).
    """
    age = np.arange(len(past.x))[-days:, None] - np.arange(len(past.x))
    year, half_year = (((age >= 0) & (age < window)).astype(float) for window in (YEAR, HALF_YEAR))
    n, sx, sy, sxx, sxy = _moments(year, past.known, past.x, past.y)
    ols, spread = _slope(n, sx, sy, sxx, sxy)
    enough = (n >= LEAST_RETURNS) & (spread > 0)

    residual = (year @ past.y**2 - ratio(sy**2, n) - ols**2 * spread).clip(0)
    noise = ratio(residual, (n - 2) * spread)
    peers = enough & past.known[-days:]
    count = peers.sum(axis=1, keepdims=True)
    mean = ratio((ols * peers).sum(axis=1, keepdims=True), count)
    across = ratio(((ols - mean) ** 2 * peers).sum(axis=1, keepdims=True), count - 1)
    vasicek = ols + ratio(noise, noise + across) * (mean - ols) * (count > 1)

    new = past.on(slice(-days, None))
    clipped = new.y.clip(np.minimum(-2 * new.x, 4 * new.x), np.maximum(-2 * new.x, 4 * new.x))
    sums = _moments(np.tril(np.exp(-age[:, -days:] / HALF_YEAR)), new.known, new.x, clipped)
    sums += faded[:, None] * np.exp(-np.arange(1, days + 1) / HALF_YEAR)[:, None]

    realized = ratio(half_year @ past.xy, half_year @ past.xx)
    betas = [ols, (2 * ols + 1) / 3, vasicek, _slope(*sums)[0], realized]
    return np.where(enough, betas, np.nan), sums


def _moments(weights: Floats, known: Mask, x: Floats, y: Floats) -> Floats:
    return np.array([weights @ values for values in (1.0 * known, x, y, x * x, x * y)])


def _slope(n: Floats, x: Floats, y: Floats, xx: Floats, xy: Floats) -> tuple[Floats, Floats]:
    """With an intercept; and Σ(x − mean)²."""
    spread = xx - ratio(x * x, n)
    return ratio(xy - ratio(x * y, n), spread), spread


def losses(
    betas: Floats, half_width: Floats, later: Outcomes, horizon: int, variance: Floats
) -> tuple[Floats, Floats]:
    """Sums over the stocks (days, measures, methods), and how many (days, measures) each is of.

    `betas` is (methods, 1 + days, stocks), from the day before on; the first method has the
    `half_width`. `later` starts on the day after the first, and `variance` is each stock's.
    """
    lead = np.arange(len(later.x)) - np.arange(len(half_width))[:, None]
    ahead = 1.0 * ((lead >= 0) & (lead < horizon))
    terms = 1.0 * later.known, later.xy, later.xx, later.y**2, later.x * later.y, later.x**2
    n, whole_xy, whole_xx, yy, xy, xx = (ahead @ values for values in terms)
    today, before = betas[:, 1:], betas[:, :-1]
    matured = ahead.sum(axis=1, keepdims=True) == horizon
    scored = matured & (2 * n >= horizon) & (whole_xx > 0) & np.isfinite(today).all(axis=0)
    masks = scored, scored, scored & np.isfinite(before).all(axis=0), scored & (half_width >= 0)
    realized, scale = ratio(whole_xy, whole_xx), 1 / (n.clip(1) * variance.clip(LEAST_VARIANCE))
    sums = np.empty((len(n), len(MEASURES), len(betas)))
    for method, (beta, old) in enumerate(zip(today, before, strict=True)):
        miss, hedged = np.abs(beta - realized), yy - 2 * beta * xy + beta**2 * xx
        each = miss**2, hedged * scale, np.abs(beta - old), miss <= half_width
        for measure, (loss, mask) in enumerate(zip(each, masks, strict=True)):
            sums[:, measure, method] = loss.sum(axis=1, where=mask)
    sums[:, MEASURES.index("coverage"), 1:] = np.nan
    return sums, np.sum(masks, axis=-1).T


def ratio_of_sums(above: Floats, below: Floats, horizon: int) -> Sequence[Floats]:
    """Σ above / Σ below over the first axis, which is the days, and its standard error.

    A day's stocks are summed first, so they may move together. Over the days the error is Newey and
    West's, widened by Kiefer and Vogelsang's fixed-b critical value and by the share of the days
    that one horizon takes, so that two errors hold about 95%.
    """
    days, total = len(above), below.sum(axis=0)
    total = np.where(total > 0, total, np.nan)
    value = above.sum(axis=0) / total
    if days < max(LEAST_TEST_DAYS, LEAST_HORIZONS * horizon):
        return value, np.nan * value
    width = min(2 * horizon + YEAR, days)  # a textbook beta's error lasts as long as its window
    # Bartlett's weights are those of the squared sums over every window of that width.
    shares = (above - value * below) / total
    running = np.pad(shares, [(width, width), *[(0, 0)] * value.ndim]).cumsum(axis=0)
    variance = ((running[width:] - running[:-width]) ** 2).sum(axis=0) / width
    widening = np.polyval([-0.5324, 0.4160, 2.9694, 1.96], width / days) / 1.96
    return value, widening * np.sqrt(variance) * days / (days + 1 - horizon)


class Moves(NamedTuple):
    """Each is (stocks,), for the window in which the stock's move is clearest."""

    days: Integers
    before: Floats
    after: Floats
    error: Floats  # the standard error of the difference
    p: Floats  # allowing for all the stocks and windows; NaN with too few days


def moves(days: Outcomes) -> Moves:
    from scipy.special import stdtr

    by_window = []
    for window in WINDOWS:
        before, old_noise, old_size, old_days = _beta(days.on(slice(-window - BEFORE, -window)))
        after, noise, size, count = _beta(days.on(slice(-window, None)))
        # A few days can look calm by chance, and wild ones come together.
        variance = ratio(old_noise, old_size) + ratio(np.maximum(noise, old_noise), size)
        error = np.sqrt(variance + ROUNDING**2)
        p = 2 * stdtr(np.minimum(old_days, 4 * count), -np.abs(after - before) / error)
        enough = (old_days >= LEAST_BEFORE) & (count >= 0.8 * window)
        by_window.append(
            [np.full(len(p), window), before, after, error, np.where(enough, p, np.inf)]
        )
    table = np.array(by_window)
    clearest, tests = table[:, -1].argmin(axis=0), np.isfinite(table[:, -1]).sum()
    count, before, after, error, p = table[clearest, :, np.arange(len(clearest))].T
    p = np.minimum(np.where(p < np.inf, p, np.nan) * tests, 1)
    return Moves(count.astype(int), before, after, error, p)


def _beta(days: Outcomes) -> tuple[Floats, Floats, Floats, Floats]:
    """Huber's mean of the days' betas, the variance of one day's miss, its divisor, and the days.

    A day weighs √xx, so that no single day of the market's decides.
    """
    size, count = np.sqrt(days.xx), (days.xx > 0).sum(axis=0)
    daily, total = ratio(days.xy, days.xx), size.sum(axis=0)
    beta = ratio((size * daily).sum(axis=0), total)
    for _ in range(5):
        misses = size * (daily - beta)
        limit = CLIP * ratio(np.abs(misses).sum(axis=0), count)
        clipped = misses.clip(-limit, limit)
        beta = beta + ratio(clipped.sum(axis=0), total)
    inside = (size * (misses == clipped)).sum(axis=0)
    return beta, ratio((clipped**2).sum(axis=0), count - 1), ratio(inside**2, count), count

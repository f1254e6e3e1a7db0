"""The regression on bar returns behind `adaptive` and `lagged`, refitted before each day.

    ΔY(v) = b(v) ΔX(v) + Σ_{u < v} k(v − u) ΔX(u),    X (days, points), Y (stocks, days, points)
    b(v) = level + a₁ shape₁(v) + a₂ shape₂(v),       k = Σᵢ cᵢ decayᵢ

and the same for each factor. A regression with a long memory gives all coefficients. A second one
with a memory of days, on what the first leaves, corrects the level. All but the level are shrunk to
zero by a prior worth so many days on which they were zero, so no setting has a unit. The intercept
is a small share of what the betas leave unexplained on the day before.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ewm_sums, ratio

SLOW_HALF_LIFE = 100.0  # days
FAST_HALF_LIFE = 3.0
SHAPE_DAYS = (8.0, 32.0)  # prior days against each shape
FACTOR_DAYS = 0.1  # against a factor's level: enough for one that copies the market
CARRY = 0.03  # of one day's unexplained curve returns on the next
BATCH_VALUES = 2_000_000  # the size of a working array


@dataclass(frozen=True)
class Design:
    points: int
    correction_days: float = 2.0  # prior days against the recent days' correction
    sums: Floats | None = None  # (points, steps): both sides are regressed as `returns @ sums`
    decays: Mapping[float, float] = field(default_factory=dict)  # half-life: prior days

    @cached_property
    def shapes(self) -> Floats:
        """A constant, then cosines of mean zero in the root of time: beta moves most at first."""
        time = (np.arange(self.points) + 0.5) / self.points
        shapes = np.cos(np.pi * np.arange(1 + len(SHAPE_DAYS))[:, None] * np.sqrt(time))
        shapes[1:] -= shapes[1:].mean(axis=1, keepdims=True)
        return shapes

    @cached_property
    def lags(self) -> Floats:
        """(decays, lags from 0): each is zero at lag 0, and sums to one over all later ones."""
        decay, lag = 0.5 ** (1 / np.array([*self.decays])[:, None]), np.arange(self.points)
        return np.where(lag > 0, (1 - decay) * decay ** (lag - 1.0), 0)

    @property
    def penalties(self) -> list[float]:
        """Of each term but the level."""
        return [*SHAPE_DAYS, *self.decays.values()]

    def terms(self, returns: Floats) -> Floats:
        """(stocks, days, predictors, points) -> (stocks, days, terms, predictors, points)."""
        terms = np.empty((*returns.shape[:2], 1 + len(self.penalties), *returns.shape[2:]))
        np.multiply(returns[:, :, None], self.shapes[:, None], out=terms[:, :, : len(self.shapes)])
        for term, matrix in enumerate(by_lag(self.lags), start=len(self.shapes)):
            terms[:, :, term] = (returns.reshape(-1, self.points) @ matrix).reshape(returns.shape)
        return terms


def by_lag(weights: Floats) -> Floats:
    """(..., lags from 0) -> (..., u, v): the weight of lag v − u, and zero for u > v."""
    lag = np.arange(weights.shape[-1]) - np.arange(weights.shape[-1])[:, None]
    return np.where(lag >= 0, weights[..., lag], 0)


def regress_bars(panel: Panel, design: Design) -> tuple[Fit, Floats]:
    """The fit, and the coefficients (stocks, days + 1, terms, predictors) known before each day.

    `fitted` takes its coefficients from all days, and each day's level from the days around it.
    """
    stocks, days, points = panel.y.shape
    predictors = 1 if panel.factors is None else 1 + panel.factors.shape[1]
    width = (1 + len(design.penalties)) * predictors
    batch = max(1, BATCH_VALUES // (days * width * (width if predictors == 1 else points + width)))

    ex_ante = np.empty((stocks, days + 1, 1 + len(design.penalties), predictors))
    fitted = np.empty_like(panel.y)
    prediction = np.empty((stocks, len(panel.test_days), points))
    intercept = np.empty((stocks, points))
    tested, previous_days = slice(panel.first_test, days), slice(panel.first_test - 1, days)
    for start in range(0, stocks, batch):
        rows = slice(start, start + batch)
        terms = design.terms(bar_returns(_predictors(panel, rows))).reshape(-1, days, width, points)
        y, usable = panel.y[rows], panel.usable[rows]
        moments = _daily_moments(terms, bar_returns(y), usable, design.sums)
        ex_ante[rows], smoothed = _coefficients(moments, usable, panel.window, design)
        carry, curves = CARRY * usable[..., None], terms.cumsum(axis=3, out=terms)

        fitted[rows] = _combined(smoothed, curves)
        fitted[rows, 1:] += (carry * (y - fitted[rows]))[:, :-1]
        # The day before is explained by today's betas, so nothing outside the window counts.
        explained = _combined(ex_ante[rows, panel.first_test :], curves[:, previous_days])
        carried = carry[:, previous_days] * (y[:, previous_days] - explained)
        prediction[rows] = _combined(ex_ante[rows, tested], curves[:, tested]) + carried[:, :-1]
        intercept[rows] = carried[:, -1]

    betas = ex_ante[:, -1, : len(design.shapes)].swapaxes(1, 2) @ design.shapes
    stored = {"beta_curve": betas[:, 0], "intercept": intercept}
    if panel.factors is not None:
        stored["factor_beta_curve"] = betas[:, 1:]
    return Fit(fitted, prediction, stored), ex_ante


def _predictors(panel: Panel, rows: slice) -> Floats:
    """(stocks, days, predictors, points), the market first. Without factors one row serves all."""
    if panel.factors is None:
        return panel.x[None, :, None]
    factors = panel.factors[rows].swapaxes(1, 2)
    market = np.broadcast_to(panel.x[:, None], factors[:, :, :1].shape)
    return np.concatenate([market, factors], axis=2)


def _daily_moments(z: Floats, response: Floats, usable: Mask, sums: Floats | None) -> Floats:
    """(stocks, days, width, width + 1): each day's weighted [Z'Z, Z'y], the levels first."""
    if sums is not None:
        z = (z.reshape(len(z), -1, len(sums)) @ sums).reshape(*z.shape[:3], -1)
        response = response @ sums
    zz, zy = z @ z.swapaxes(2, 3), z @ response[..., None]
    market = zz[..., 0, 0]
    unexplained = np.vecdot(response, response) - ratio(zy[..., 0, 0] ** 2, market)
    # Dividing by the day's volatility bounds what an earnings jump or a bad print can do.
    weight = ratio(usable.astype(float), np.sqrt(np.abs(market + unexplained)))[..., None, None]
    return np.concatenate([weight * zz, weight * zy], axis=3)


def _coefficients(
    moments: Floats, usable: Mask, window: int | None, design: Design
) -> tuple[Floats, Floats]:
    """Coefficients (stocks, days, terms, predictors), ex ante and smoothed over all days.

    The ex-ante ones end with the next day's. They are NaN until the stock has been seen.
    """
    penalties, prior_days = design.penalties, design.correction_days
    levels = moments[:, :, : moments.shape[2] // (1 + len(penalties))]
    counted = usable.astype(float)
    slow = ewm_sums(moments, SLOW_HALF_LIFE, window)
    days = ewm_sums(counted, SLOW_HALF_LIFE, window)
    unseen = ewm_sums(counted, np.inf, window) == 0
    slow[unseen] = 0  # what the window's subtraction left of them
    recent = ewm_sums(levels, FAST_HALF_LIFE, window)
    ex_ante = _corrected(*_long_run(slow, days, penalties), recent, prior_days)
    ex_ante[unseen] = np.nan

    totals = moments.sum(axis=1, keepdims=True), counted.sum(axis=1, keepdims=True)
    before = (recent if window is None else ewm_sums(levels, FAST_HALF_LIFE))[:, :-1]
    after = ewm_sums(levels[:, ::-1], FAST_HALF_LIFE)[:, -2::-1]
    return ex_ante, _corrected(*_long_run(*totals, penalties), before + after, prior_days)


def _long_run(moments: Floats, days: Floats, penalties: list[float]) -> tuple[Floats, Floats]:
    """The shrunk coefficients (..., width, 1), and the diagonal Z'Z of a prior day."""
    predictors = moments.shape[2] // (1 + len(penalties))
    typical = ratio(moments[..., :predictors, :predictors], days[..., None, None])
    # The floors keep an absent factor, or a market that never moved, solvable.
    prior = (typical + 0.01 * typical[..., :1, :1] + 1e-100) * np.eye(predictors)

    gram = moments[..., :-1].copy()
    level_days = np.r_[1e-12, [FACTOR_DAYS] * (predictors - 1)]
    gram[..., :predictors, :predictors] += level_days * prior
    for term, weight in enumerate(penalties, start=1):
        block = slice(term * predictors, (term + 1) * predictors)
        gram[..., block, block] += weight * prior
    return np.asarray(np.linalg.solve(gram, moments[..., -1:]), dtype=float), prior


def _corrected(coefficients: Floats, prior: Floats, recent: Floats, days: float) -> Floats:
    """Move the levels toward what the recent days' moments say."""
    predictors = recent.shape[2]
    residual = recent[..., -1:] - recent[..., :-1] @ coefficients
    gram = recent[..., :predictors] + days * prior
    correction = residual / gram if predictors == 1 else np.linalg.solve(gram, residual)
    each_day = np.broadcast_to(coefficients, (*recent.shape[:2], *coefficients.shape[2:]))
    corrected = each_day.reshape(*recent.shape[:2], -1, predictors).copy()
    corrected[:, :, 0] += correction[..., 0]
    return corrected


def _combined(coefficients: Floats, curves: Floats) -> Floats:
    """(stocks, days, points) from each term's curve, (stocks or 1, days, width, points)."""
    return np.vecmat(coefficients.reshape(*coefficients.shape[:2], curves.shape[2]), curves)

"""The projected Cramér–von Mises test that a stock's curve is linear in the market's.

The statistic is a quadratic form in the residuals. Its matrix, of angles between the market's days,
is made once for all stocks, and the days that a stock misses are subtracted from it.

It is `flm_test` of R's goffda. With the p and q components that hold 99% of each side, the
residuals E, and the angle θ between the market's curves i and j as seen from r:

    PCvM = 2 π^((p + q)/2 − 1) tr(Eᵀ D E) / (q Γ(p/2) Γ(q/2) n²)
    Dᵢⱼ = 2π + Σᵣ (π − θᵢⱼᵣ),    Dᵢᵢ = (n + 1) π

A wild bootstrap multiplies each day's residuals by (1 ± √5) / 2. The time grows with n³.
"""

import math
from collections.abc import Iterator

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.inference.comparisons import DRAWS, SIGNIFICANCE, shared_signs
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.solvers.market_cache import cached
from fcapm_dask.kernels.solvers.moments import ROUNDING, reciprocal
from fcapm_dask.kernels.solvers.windows import groups
from fcapm_dask.settings.fit import ModelSettings

VARIANCE_SHARE = 0.99
ROWS = 64  # of the angle matrix at a time
DRAWS_AT_ONCE = 500
# Mammen's multipliers have mean 0, and variance and third moment 1.
LOW, HIGH, LOW_CHANCE = (1 - 5**0.5) / 2, (1 + 5**0.5) / 2, (5 + 5**0.5) / 10


def linearity(panel: Panel, settings: ModelSettings) -> tuple[Floats, Floats, Mask]:
    """Each stock's statistic and wild bootstrap p-value, and the draws of chance that reject it."""
    assert panel.seeds is not None
    statistic, p = np.zeros(len(panel.y)), np.ones(len(panel.y))
    by_chance = np.zeros((len(panel.y), DRAWS), bool)
    signs = shared_signs(settings.seed, len(panel.x))
    for group in groups(panel.usable, panel.x, panel.y):
        test = Linearity(panel.x, group.usable)
        # Residuals are smaller than the errors, which makes the test reject too often on few
        # days. The shared draws undo that, so that chance's count has the same excess.
        shared = signs[:, test.days] * test.inflation.astype(np.float32)
        for stock in group.stocks:
            constant, form = test.quadratic_form(panel.y[stock])
            if not form.any():  # nothing is left unexplained
                continue
            observed = form.sum()
            random = np.random.default_rng([settings.seed, panel.seeds[stock]])
            multipliers = _multipliers(random, settings.draws, len(form))
            null = np.concatenate([np.vecdot(draws @ form, draws) for draws in multipliers])
            statistic[stock], p[stock] = constant * observed, np.mean(null > observed)
            critical = np.sort(null)[-math.ceil(SIGNIFICANCE * settings.draws)]
            by_chance[stock] = np.vecdot(shared @ form.astype(np.float32), shared) >= critical
    return statistic, p, by_chance


class Linearity:
    """The market's part of the test, for one set of usable days."""

    def __init__(self, x: Floats, usable: Mask) -> None:
        # A day that repeats an earlier one has no angle with it, and is left out.
        firsts = {x[day].tobytes(): day for day in np.flatnonzero(usable)[::-1]}
        self.days = np.array(sorted(firsts.values()))
        scores, _ = _leading_scores(x[self.days])
        self.components = scores.shape[1]
        self.design = np.column_stack([scores, np.full(len(scores), len(scores) ** -0.5)])
        self.inflation = (1 - (self.design**2).sum(axis=1)).clip(1e-3) ** -0.5
        self.angles = self._residual(self._residual(_angle_matrix(x, self.days)).T)

    def _residual(self, columns: Floats) -> Floats:
        return columns - self.design @ (self.design.T @ columns)

    def quadratic_form(self, y: Floats) -> tuple[float, Floats]:
        """c and Q: the statistic is c 1ᵀQ1, and c vᵀQv is a draw with the multipliers v."""
        scores, sizes = _leading_scores(y[self.days])
        residuals = self._residual(scores * sizes)
        if np.sum(residuals**2) <= ROUNDING * np.sum(sizes**2):
            return 0.0, np.zeros_like(self.angles)
        p, q = max(self.components, 1), len(sizes)
        sphere = ((p + q) / 2 - 1) * math.log(math.pi) - math.lgamma(p / 2) - math.lgamma(q / 2)
        form = residuals @ residuals.T
        form *= self.angles
        return 2 * math.exp(sphere) / (q * len(self.days) ** 2), form


def _weighted(curves: Floats) -> Floats:
    """Scaled so that a dot product is the trapezoid rule."""
    weights = np.full(curves.shape[-1], 1 / max(curves.shape[-1] - 1, 1))
    weights[[0, -1]] /= 2
    return curves * np.sqrt(weights)


def _leading_scores(curves: Floats) -> tuple[Floats, Floats]:
    """Orthonormal principal component scores (days, count), and their singular values."""
    curves = _weighted(curves)
    scores, sizes, _ = np.linalg.svd(curves - curves.mean(axis=0), full_matrices=False)
    running = np.cumsum(sizes**2)
    varies = running[-1] > ROUNDING * np.sum(curves**2)
    count = 1 + np.count_nonzero(running <= VARIANCE_SHARE * running[-1]) if varies else 0
    return scores[:, :count], sizes[:count]


def _angle_matrix(x: Floats, days: Integers) -> Floats:
    x = _weighted(x)
    missing = np.delete(x, days, axis=0)
    if len(missing) < len(days):
        (whole,) = cached(_all_angles, x, at_once=True)
        angles = whole[np.ix_(days, days)] - _angle_sums(x[days], missing)
    else:
        angles = _angle_sums(x[days], x[days])
    # The two days of a pair add a right angle each, where the definition has 2π.
    matrix = np.pi * (len(days) + 1) - angles
    np.fill_diagonal(matrix, np.pi * (len(days) + 1))
    return matrix


def _all_angles(x: Floats) -> tuple[Floats]:
    return (_angle_sums(x, x),)


def _angle_sums(x: Floats, corners: Floats) -> Floats:
    """For each pair of days, the sum over the corners of the angle under which the pair is seen."""
    sums = np.zeros((len(x), len(x)))
    for corner in corners:
        rays = x - corner
        rays *= reciprocal(np.sqrt(np.vecdot(rays, rays)))[:, None]
        for first in range(0, len(x), ROWS):
            cosines = rays[first : first + ROWS] @ rays[first:].T
            np.clip(cosines, -1, 1, out=cosines)
            sums[first : first + ROWS, first:] += np.arccos(cosines, out=cosines)
    upper = np.triu(sums, 1)
    return upper + upper.T


def _multipliers(random: np.random.Generator, draws: int, days: int) -> Iterator[Floats]:
    for first in range(0, draws, DRAWS_AT_ONCE):
        low = random.random((min(DRAWS_AT_ONCE, draws - first), days)) < LOW_CHANCE
        yield HIGH + (LOW - HIGH) * low

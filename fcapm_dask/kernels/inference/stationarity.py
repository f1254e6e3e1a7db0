"""The test of Horváth, Kokoszka and Rice that a series of curves is stationary.

It is `T_stationary` of R's ftsa. With Sⱼ the sum of the first j centred curves, the statistic is Σⱼ
∫ Sⱼ² / n². Its null is Σᵢ μᵢ ∫ Bᵢ², for Brownian bridges B and the 15 largest eigenvalues μ of the
long-run covariance (flat-top kernel, bandwidth √n). ftsa uses the same random numbers for several
bridges and we do not, so its p-values differ slightly.
"""

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.inference.comparisons import bridges, largest
from fcapm_dask.kernels.solvers.moments import ROUNDING
from fcapm_dask.settings.fit import ModelSettings

WAVES = 24  # of the Fourier basis in which the long-run covariance is decomposed
EIGENVALUES = 15
TERMS = 500  # of the series for the integral of a squared Brownian bridge
EXACT_TERMS = 12  # the others carry 0.02% of its variance, and are drawn as one gamma variable


def stationarity(
    curves: Floats, usable: Mask, seeds: Integers, settings: ModelSettings
) -> tuple[Floats, Floats]:
    """The statistic and simulated p-value of each series (series, days, points).

    A series' usable days are taken as consecutive.
    """
    statistic, p = np.zeros(len(curves)), np.ones(len(curves))
    for index, seed in enumerate(seeds):
        series = curves[index, usable[index]]
        centred = series - series.mean(axis=0)
        if np.sum(centred**2) <= ROUNDING * np.sum(series**2):
            continue
        statistic[index] = np.mean(centred.cumsum(axis=0) ** 2) / len(series)
        random = np.random.default_rng([settings.seed, seed, 1])
        null = np.zeros(settings.draws)
        for eigenvalue in long_run_eigenvalues(centred):
            null += eigenvalue * _bridge_integrals(random, settings.draws)
        p[index] = np.mean(null > statistic[index])
    return statistic, p


def by_chance(curves: Floats, usable: Mask, signs: Floats) -> Mask:
    """(series, draws): the draws of chance that reject a series."""
    statistics = np.empty((len(curves), len(signs)))
    for index, (series, days) in enumerate(zip(curves, usable, strict=True)):
        centred = (series - series[days].mean(axis=0)).T * days
        sums = bridges(centred, days[None], signs)
        statistics[index] = np.einsum("cpd,cpd->d", sums, sums)
    return largest(statistics)


def long_run_eigenvalues(centred: Floats) -> Floats:
    """The largest positive ones, with a flat-top kernel and the bandwidth √days."""
    days, points = centred.shape
    # More waves than the points can tell apart would count the same variance twice.
    waves = np.arange(1, min(WAVES, (points - 1) // 2) + 1)
    angles = 2 * np.pi * np.outer(np.arange(1, points + 1) / points, waves)
    fourier = np.column_stack([np.ones(points), 2**0.5 * np.sin(angles), 2**0.5 * np.cos(angles)])
    scores = centred @ fourier / points
    earlier = scores / 2
    for lag in range(1, int(days**0.5) + 1):
        earlier[lag:] += min(1, 2 - 2 * lag / days**0.5) * scores[:-lag]
    half = scores.T @ earlier / days
    largest = np.linalg.eigvalsh(half + half.T)[::-1][:EIGENVALUES]
    return largest[largest > 0]


def _bridge_integrals(random: np.random.Generator, draws: int) -> Floats:
    exact, rest = np.split(1 / (np.pi * np.arange(1, TERMS + 1)) ** 2, [EXACT_TERMS])
    mean, variance = rest.sum(), 2 * np.sum(rest**2)
    tail = random.gamma(mean**2 / variance, variance / mean, draws)
    return random.standard_normal((draws, EXACT_TERMS)) ** 2 @ exact + tail

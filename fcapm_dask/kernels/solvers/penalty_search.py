"""Penalised least squares for every λ at once, and the rules that choose among them.

A system is (A + λ R) b = c, with A = XᵀX (samples, p, p), R = diag(roughness) and c = Xᵀy. The
directions D (p, p) make both diagonal: DᵀA D = diag(a) and DᵀR D = diag(r). With g = Dᵀc,

    b = D (g / (a + λ r)),    hᵢ = aᵢ / (aᵢ + λ rᵢ),    trace of the hat matrix = Σ hᵢ,
    gain = RSS(0) − RSS(b) = Σ gᵢ² (2 − hᵢ) / (aᵢ + λ rᵢ)

D does not depend on the stock, so searching the whole grid of λ costs a stock two products.
"""

from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.solvers.moments import ROUNDING, reciprocal

GRID = 10 ** np.linspace(-8, 3, 23)


class Systems(NamedTuple):
    """Several systems for each sample, which share one λ."""

    directions: Floats  # (samples, systems, p, p) in the columns
    data: Floats  # (samples, systems, p) A along each direction
    penalty: Floats  # (systems, p) the roughness along each direction: zero or one
    filters: Floats  # (samples, systems × p, λ) the fall in RSS for each squared coordinate of c
    trace: Floats  # (samples, λ) of the hat matrices together

    def gains(self, sides: Floats) -> tuple[Floats, Floats]:
        """The coordinates of c, and the fall in RSS (samples, stocks, λ) that each λ would give."""
        coordinates = sides @ self.directions
        squared = np.square(coordinates.swapaxes(1, 2), order="C")
        return coordinates, squared.reshape(*squared.shape[:2], -1) @ self.filters

    def solutions(self, coordinates: Floats, strength: Floats) -> Floats:
        return coordinates * self.inverse(strength) @ self.directions.mT

    def inverse(self, strength: Floats) -> Floats:
        """(samples, stocks) of λ -> (samples, systems, stocks, p), each system's diagonal."""
        return 1 / (self.data[:, :, None] + strength[:, None, :, None] * self.penalty[:, None])


def candidates(rule: float | str) -> Floats:
    if rule == "paper":  # its criterion has no term that grows with the degrees of freedom
        return GRID[:1]
    return GRID if isinstance(rule, str) else np.array([rule])


def diagonalise(products: Floats, roughness: Floats, noise: Floats, rule: float | str) -> Systems:
    """`products` (samples, p, p) is A, with each row of `roughness` (systems, p) in turn."""
    directions = np.empty((len(products), *roughness.shape, roughness.shape[1]))
    data = np.empty(directions.shape[:-1])
    for system, weights in enumerate(roughness):
        if system and np.array_equal(weights, roughness[system - 1]):
            directions[:, system], data[:, system] = directions[:, system - 1], data[:, system - 1]
        else:
            directions[:, system], data[:, system] = _directions(products, weights, noise)
    penalty = np.sort(roughness > 0).astype(float)
    flat = data.reshape(len(data), -1, 1)
    inverse = 1 / (flat + penalty.reshape(-1, 1) * candidates(rule))
    hat = flat * inverse
    seen = directions.any(axis=-2).reshape(len(data), -1)
    return Systems(directions, data, penalty, inverse * (2 - hat), np.vecmat(seen * 1.0, hat))


def _directions(products: Floats, roughness: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The unpenalised directions come first; one that the data do not see is zero."""
    free, rough = np.flatnonzero(roughness == 0), np.flatnonzero(roughness)
    scale = roughness[rough] ** -0.5
    if not len(free):
        data, vectors = np.linalg.eigh(products * np.outer(scale, scale))
        return scale[:, None] * vectors, np.maximum(data, 0)
    squares, vectors = np.linalg.eigh(products[:, free[:, None], free])
    whiten = vectors * np.sqrt(reciprocal(squares, noise[:, None]))[:, None]
    overlap = whiten.mT @ products[:, free[:, None], rough]
    rest = products[:, rough[:, None], rough] - overlap.mT @ overlap
    vectors, data = _directions(rest, roughness[rough], noise)
    directions = np.zeros_like(products)
    directions[:, free] = np.concatenate([whiten, -whiten @ overlap @ vectors], axis=-1)
    directions[:, rough, len(free) :] = vectors
    return directions, np.concatenate([np.ones_like(squares), data], axis=-1)


def solve(
    systems: Systems, sides: Floats, total: Floats, days: Floats, size: int, rule: float | str
) -> tuple[Floats, Floats]:
    """Choose λ for each sample and stock; return the solutions and λ.

    `sides` (samples, systems, stocks, p) holds c, and `total` (samples, stocks) the RSS at b = 0.
    The degrees of freedom are counted for one of the response's `size` basis functions.
    """
    coordinates, gain = systems.gains(sides)
    freedom = systems.trace[:, None] / size
    scores = criterion(total[..., None], gain, freedom, days[:, None, None], rule)
    strength = candidates(rule)[scores.argmin(axis=-1)]
    return systems.solutions(coordinates, strength), strength


def criterion(
    total: Floats, gain: Floats, freedom: Floats, days: Floats, rule: float | str
) -> Floats:
    """Every rule's score falls with the gain, and rises with the degrees of freedom."""
    rss = np.maximum(total - gain, ROUNDING * total + np.finfo(float).tiny)
    freedom = 1 + freedom  # the intercept counts too
    if rule == "gcv":
        penalty = -2 * days * np.log(np.maximum(1 - freedom / days, ROUNDING))
    elif rule == "aic":  # corrected for small samples
        penalty = 2 * days * (freedom + 1) / np.maximum(days - freedom - 2, ROUNDING)
    else:
        penalty = freedom * np.log(days)
    return days * np.log(rss) + penalty

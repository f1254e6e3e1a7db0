"""pflm with further terms that are shrunk toward zero: the estimator of `har` and `nonlinear`.

With the market's coefficients X (days, k) and the terms Z (days, m), column j of Y (days, k) has

    minimise  ‖Yⱼ − X b − Z g‖² + λ Σᵢ (rᵢ + rⱼ) bᵢ² + γ Σᵢ (1 + (rᵢ + rⱼ) / ROUGHNESS_SCALE) gᵢ²

where r is each basis function's roughness. Only the smoothest columns get a g, and the slope
(stocks, samples, k + m, k) has b above g. λ is what pflm chooses without the terms, and γ is chosen
by marginal likelihood. With γ infinite this is pflm.
"""

from dataclasses import replace

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.solvers.bases import Basis
from fcapm_dask.kernels.solvers.moments import ROUNDING, Regressions, reciprocal
from fcapm_dask.kernels.solvers.ridge import ridge_slopes, ridge_systems
from fcapm_dask.kernels.solvers.windows import Estimate

SMOOTHEST = 6  # the terms' surfaces use so many basis functions in u and in v
ROUGHNESS_SCALE = 1e4  # the roughness, about that of two waves a day, that doubles a penalty
GAMMAS = np.array([np.inf, *10 ** np.linspace(1, -5, 13)])  # times the terms' sum of squares
# Outliers make noise look like signal, so the terms must raise twice the log-likelihood by this.
EVIDENCE = 20


def term_size(basis: Basis) -> int:
    return min(SMOOTHEST, basis.size)


def estimate_extended(batch: Regressions, basis: Basis, rule: float | str) -> Estimate:
    """The predictors are the market's coefficients, then `term_size` for each further curve."""
    samples, size = batch.samples, term_size(basis)
    x, terms = np.ascontiguousarray(batch.x[:, : basis.size]), batch.x[:, basis.size :]
    y = batch.y[..., :size]
    market = replace(batch, x=x)
    systems = ridge_systems(market, basis, rule)
    linear, choices = ridge_slopes(market, systems, rule)

    # From here on the axes are (stocks, samples, the response's coefficient, ...).
    roughness = basis.roughness[:size] / ROUGHNESS_SCALE
    scale = (1 + roughness[:, None] + np.tile(roughness, terms.shape[1] // size)) ** -0.5
    xz, zz = samples.cross(x, terms), samples.cross(terms, terms)
    directions = systems.directions[:, :size]
    overlap = directions.mT @ (xz[:, None] * scale[:, None])
    inverse = systems.inverse(choices["penalty"].T)[:, :size].transpose(2, 0, 1, 3)
    absorbed = inverse[..., None] * overlap  # how the market's surface would mimic each term
    products = zz[:, None] * scale[:, None] * scale[..., None] - overlap.mT @ absorbed
    sides = (samples.cross(terms, y) - xz.mT @ linear[..., :size]).mT * scale
    squares = samples.squares(y)
    objective = squares - np.vecdot(samples.cross(x, y).mT, linear[..., :size].mT)

    unit = np.maximum(np.einsum("sii->s", zz), samples.noise(terms))
    objective = np.maximum(objective, ROUNDING * squares)
    shrunk = _most_likely(products, sides, objective, unit, samples.count)
    slope = np.zeros((*linear.shape[:2], batch.x.shape[1], basis.size))
    slope[:, :, : basis.size] = linear
    slope[:, :, : basis.size, :size] -= np.matvec(directions, np.matvec(absorbed, shrunk)).mT
    slope[:, :, basis.size :, :size] = (shrunk * scale).mT
    return Estimate(slope, choices)


def _most_likely(
    products: Floats, sides: Floats, objective: Floats, unit: Floats, days: Floats
) -> Floats:
    """Ridge solutions at the γ that makes the data most likely, each coefficient with its noise."""
    data, vectors = np.linalg.eigh(products)
    data, coordinates = np.maximum(data, 0), np.vecmat(sides, vectors)
    gamma = GAMMAS * np.where(unit > 0, unit, 1)[:, None]
    inverse = 1 / (data[..., None] + gamma[:, None, None])
    explained = np.vecmat(coordinates**2, inverse) * reciprocal(objective)[..., None]
    score = days[:, None, None] * np.log(np.maximum(1 - explained, ROUNDING))
    score -= np.log(1 - data[..., None] * inverse).sum(axis=-2)
    best = (score.sum(axis=2) + EVIDENCE * np.isfinite(GAMMAS)).argmin(axis=-1)
    chosen = gamma[np.arange(len(gamma)), best]
    return np.matvec(vectors, coordinates / (data + chosen[..., None, None]))

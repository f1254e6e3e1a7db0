"""The penalised estimator with the integral stopped at v, on the market's raw points.

The limit ties the response's coefficients together, so there is one large system and not one each.
"""

import numpy as np

from fcapm_dask.kernels.bases import Basis, RawPoints
from fcapm_dask.kernels.memo import remembered
from fcapm_dask.kernels.moments import Batch, Samples
from fcapm_dask.kernels.panel import Floats
from fcapm_dask.kernels.penalised import Systems, diagonalise, solve
from fcapm_dask.kernels.regression import Estimate


def estimate_causal_ridge(batch: Batch, basis: Basis, rule: float | str) -> Estimate:
    samples, values = batch.samples, basis.values
    step = RawPoints(len(values)).step
    so_far = np.triu(np.full((len(values), len(values)), step))
    sides = step * values.T @ (batch.xy() * so_far) @ values
    total = step * samples.squares(batch.y).sum(axis=-1)
    solutions, strength = np.empty_like(sides), np.empty_like(total)
    for sample, weights in enumerate(samples.weights):
        days = weights > 0
        systems = remembered(_system, weights[days], batch.x[days], values, basis.roughness, rule)
        side = sides[:, sample].reshape(1, 1, len(sides), -1)
        count = samples.count[[sample]]
        solved, chosen = solve(systems, side, total[None, :, sample], count, basis.size, rule)
        solutions[:, sample] = solved.reshape(-1, basis.size, basis.size)
        strength[:, sample] = chosen[0]
    return Estimate(basis.surface(solutions) * so_far, {"penalty": strength})


def _system(
    weights: Floats, x: Floats, values: Floats, roughness: Floats, rule: float | str
) -> Systems:
    samples, (points, size) = Samples(weights[None]), values.shape
    xx = samples.cross(x, x)[0]
    # What each point adds to the sums of products of the integrals ∫₀ᵛ X(u) φ(u) du.
    added = values[:, :, None] * ((np.tril(xx) - np.diag(xx.diagonal()) / 2) @ values)[:, None]
    along_u = (added + added.mT).cumsum(axis=0).reshape(points, -1)
    along_v = (values[:, :, None] * values[:, None]).reshape(points, -1)
    step = RawPoints(points).step
    normal = (step**3 * along_u.T @ along_v).reshape((size,) * 4).swapaxes(1, 2)
    penalty = np.add.outer(roughness, roughness).reshape(1, -1)
    return diagonalise(normal.reshape(1, size**2, -1), penalty, step * samples.noise(x), rule)

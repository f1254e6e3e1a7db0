"""Functional partial least squares: PLS2 by the kernel algorithm, which gives NIPALS's answer.

For the coefficients X and Y (days, k), each weight w is the first left singular vector of what
earlier components leave of XᵀY. With m of them as W (k, m), the slope (k, k) is

    B = W (WᵀXᵀX W)⁻¹ WᵀXᵀY
"""

from collections.abc import Iterator

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.kernels.solvers.moments import Regressions, reciprocal
from fcapm_dask.kernels.solvers.pls import pls_solver
from fcapm_dask.kernels.surface_fit import fit_surface, predict_smooth
from fcapm_dask.settings.fit import ModelSettings

MAX_ROUNDS = 20  # a power of 4²⁰ separates all singular values that rounding can tell apart
CONTAMINATION = 1e-3  # the share left of other directions; three more products then cube it

predict = predict_smooth


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    basis = basis_for(panel.x.shape[-1], settings)
    solver = pls_solver(panel, settings, basis, _path, ragged=True)
    return fit_surface(panel, settings, basis, solver, ragged=True)[0]


def _path(batch: Regressions, counts: Integers) -> Iterator[Floats]:
    xx, xy, noise = batch.xx(), batch.xy(), batch.samples.noise(batch.x)
    slope = np.zeros_like(xy)
    # Each component's direction among the predictors, and its loadings on them and on the stock.
    directions, x_loadings = np.zeros((2, *xy.shape[:2], counts.max(), xy.shape[2]))
    y_loadings = np.zeros((*directions.shape[:-1], xy.shape[3]))
    for done in range(counts.max()):
        active = np.flatnonzero(counts > done) if done >= counts.min() else slice(None)
        earlier, loadings = directions[active, :, :done], x_loadings[active, :, :done]
        unexplained = xy[active] - loadings.mT @ y_loadings[active, :, :done] if done else xy
        weight = leading_direction(unexplained)
        direction = weight - np.vecmat(np.matvec(loadings, weight), earlier)
        xx_rows = active if xx.ndim == xy.ndim else slice(None)
        loading = np.matvec(xx[xx_rows], direction)
        scale = np.sqrt(reciprocal(np.vecdot(direction, loading), noise[xx_rows]))[..., None]
        directions[active, :, done] = direction * scale
        x_loadings[active, :, done] = loading * scale
        y_loadings[active, :, done] = np.vecmat(direction * scale, unexplained)
        yield np.matmul(directions.mT, y_loadings, out=slope)


def leading_direction(matrices: Floats) -> Floats:
    """Each matrix's first left singular vector, or zero for a zero matrix.

    Squaring A Aᵀ until one direction is left is several times as fast as a decomposition.
    """
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    vectors = np.empty(stack.shape[:-1])
    pending = np.arange(len(stack))
    power = stack @ np.ascontiguousarray(stack.mT)
    for rounds_left in reversed(range(MAX_ROUNDS)):
        power *= reciprocal(np.einsum("nii->n", power), 1e-280)[:, None, None]
        half = power @ power
        power = half @ half
        diagonal = np.einsum("nii->ni", power)
        flat = power.reshape(len(power), -1)
        converged = np.vecdot(flat, flat) >= (1 - CONTAMINATION) * diagonal.sum(axis=1) ** 2
        converged |= rounds_left == 0
        if not converged.any():
            continue
        vector = power[np.arange(len(power)), diagonal.argmax(axis=1)]
        for _ in range(3):
            vector = np.matvec(power, vector)
        vectors[pending[converged]] = vector[converged]
        pending, power = pending[~converged], power[~converged]
        if not len(pending):
            break
    vectors *= reciprocal(np.sqrt(np.vecdot(vectors, vectors)))[:, None]
    return vectors.reshape(matrices.shape[:-1])

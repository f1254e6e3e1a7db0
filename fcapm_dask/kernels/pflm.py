"""Penalised function-on-function regression.

In the orthonormal basis the surface's roughness is Σ (rᵢ + rⱼ) Bᵢⱼ², so each coefficient j of the
stock's curve is a small ridge regression of its own. Each factor's surface has the same penalty.
"""

from functools import partial

import numpy as np

from fcapm_dask.kernels.bases import Basis, basis_for
from fcapm_dask.kernels.memo import remembered
from fcapm_dask.kernels.moments import Batch
from fcapm_dask.kernels.panel import Fit, Floats, NewDay, Panel, Stored
from fcapm_dask.kernels.penalised import Systems, diagonalise, solve
from fcapm_dask.kernels.regression import Estimate
from fcapm_dask.kernels.surface import fit_surface, integral, predict_smooth, side_by_side
from fcapm_dask.study.fit import ModelSettings


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    basis = basis_for(panel.x.shape[-1], settings)
    estimator = partial(_estimate, basis=basis, rule=settings.penalty)
    if panel.factors is None or not panel.factors.shape[1]:
        return fit_surface(panel, settings, basis, estimator)[0]
    factors = side_by_side(basis.project(panel.factors))
    result, slopes = fit_surface(panel, settings, basis, estimator, factors)
    slopes = slopes.reshape(len(slopes), -1, basis.size, basis.size)
    result.stored["factor_beta"] = basis.surface(slopes)
    return result


def predict(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    expected = predict_smooth(stored, day, settings)
    if day.factors is None or "factor_beta" not in stored:
        return expected
    return expected + integral(basis_for(len(day.x), settings), day.factors, stored["factor_beta"])


def _estimate(batch: Batch, basis: Basis, rule: float | str) -> Estimate:
    return penalised_slopes(batch, ridge_systems(batch, basis, rule), rule)


def ridge_systems(batch: Batch, basis: Basis, rule: float | str) -> Systems:
    along_u = np.tile(basis.roughness, batch.x.shape[-1] // basis.size)
    roughness = basis.roughness[:, None] + along_u
    return remembered(diagonalise, batch.xx(), roughness, batch.samples.noise(batch.x), rule)


def penalised_slopes(batch: Batch, systems: Systems, rule: float | str) -> Estimate:
    sides = np.ascontiguousarray(batch.xy().transpose(1, 3, 0, 2))
    total = batch.samples.squares(batch.y).sum(axis=-1).T
    solutions, strength = solve(systems, sides, total, batch.samples.count, sides.shape[1], rule)
    return Estimate(solutions.transpose(2, 0, 3, 1), {"penalty": strength.T})

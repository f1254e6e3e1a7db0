"""Function-on-function regression with a penalty on the roughness of each surface.

    Y(v) = μ(v) + ∫ β(u, v) X(u) du + Σ_factors ∫ β_f(u, v) F(u) du + ε(v)

`solvers/ridge.py` has the estimator.
"""

from functools import partial

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.kernels.solvers.ridge import estimate_ridge
from fcapm_dask.kernels.surface_fit import fit_surface, integral, predict_smooth
from fcapm_dask.settings.fit import ModelSettings


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    basis = basis_for(panel.x.shape[-1], settings)
    solver = partial(estimate_ridge, basis=basis, rule=settings.penalty, width=basis.size)
    factors = None if panel.factors is None else basis.project(panel.factors)
    result, slopes = fit_surface(panel, settings, basis, solver, factors, ragged=True)
    if slopes.size:
        result.stored["factor_beta"] = basis.surface(slopes)
    return result


def predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    expected = predict_smooth(stored, day, settings)
    if day.factors is None or "factor_beta" not in stored:
        return expected
    return expected + integral(basis_for(len(day.x), settings), day.factors, stored["factor_beta"])

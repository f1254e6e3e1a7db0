"""pflm without look-ahead: the same surface and penalty, with the integral stopped at v."""

from functools import partial

from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers.bases import RawPoints, basis_for
from fcapm_dask.kernels.solvers.causal_ridge import estimate_causal_ridge
from fcapm_dask.kernels.surface_fit import fit_surface, predict_causal
from fcapm_dask.settings.fit import ModelSettings

WINDOWS_AT_ONCE = 4  # a window's system is large, so many stocks should use it while it is at hand

predict = predict_causal


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    basis = basis_for(panel.x.shape[-1], settings)
    solver = partial(estimate_causal_ridge, basis=basis, rule=settings.penalty)
    space = RawPoints(panel.x.shape[-1])
    return fit_surface(panel, settings, space, solver, most_windows=WINDOWS_AT_ONCE)[0]

"""pflm without look-ahead: the same surface and penalty, with the integral stopped at v."""

from functools import partial

from fcapm_dask.kernels.bases import RawPoints, basis_for
from fcapm_dask.kernels.causal_ridge import estimate_causal_ridge
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.surface import fit_surface, predict_causal
from fcapm_dask.study.fit import ModelSettings

predict = predict_causal


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    basis = basis_for(panel.x.shape[-1], settings)
    estimator = partial(estimate_causal_ridge, basis=basis, rule=settings.penalty)
    return fit_surface(panel, settings, RawPoints(panel.x.shape[-1]), estimator)[0]

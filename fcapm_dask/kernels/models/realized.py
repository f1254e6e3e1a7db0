"""The realized beta: Σ ΔX ΔY / Σ ΔX² over every bar of the training days, and Ŷ = b X."""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.models import concurrent
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ratio, sums_for_each_fit
from fcapm_dask.settings.fit import ModelSettings


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    market = bar_returns(panel.x)
    covariation = np.einsum("sdv,dv->sd", bar_returns(panel.y), market)
    variation = panel.usable * (market**2).sum(axis=1)
    betas = ratio(sums_for_each_fit(panel, covariation), sums_for_each_fit(panel, variation))
    beta = betas[:, -1]
    return Fit(
        fitted=beta[:, None, None] * panel.x,
        prediction=betas[:, :-1, None] * panel.x[panel.first_test :],
        stored={
            "scalar_beta": beta,
            "beta_curve": np.repeat(beta[:, None], panel.x.shape[1], axis=1),
        },
    )


def predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    return stored["scalar_beta"][:, None] * day.x


response = concurrent.response  # of a beta that is the same at every v

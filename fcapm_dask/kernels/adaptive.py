"""A beta in which recent days count more."""

import numpy as np

from fcapm_dask.kernels.daily_sums import bar_returns
from fcapm_dask.kernels.panel import Fit, Floats, NewDay, Panel, Stored
from fcapm_dask.study.fit import ModelSettings

HALF_LIVES = (3, 10, 40)


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    stocks, days, points = panel.y.shape
    curves = np.broadcast_to(panel.x, (stocks, 1, days, points))
    if panel.factors is not None:
        curves = np.concatenate([curves, panel.factors], axis=1)
    z = bar_returns(curves) * panel.usable[:, None, :, None]
    zz = np.einsum("skdv,sldv->sdkl", z, z)
    zy = np.einsum("skdv,sdv->sdk", z, bar_returns(panel.y))
    age = np.arange(days + 1)[:, None] - np.arange(days)
    seen = (age > 0) & (age <= (panel.window or days))
    weights = sum(seen * 0.5 ** (np.abs(age) / life) / life for life in HALF_LIVES)
    inverse = np.linalg.pinv(np.einsum("td,sdkl->stkl", weights, zz), 1e-6, hermitian=True)
    betas = np.einsum("stkl,stl->stk", inverse, weights @ zy)
    explained = np.einsum("sdk,skdv->sdv", betas[:, :-1], curves)
    flat = np.repeat(betas[:, -1, :, None], points, axis=2)
    stored = {
        "beta_curve": flat[:, 0],
        "scalar_beta": betas[:, -1, 0],
        "beta_path": betas[:, :-1, 0],
        "intercept": np.zeros((stocks, points)),
    }
    if panel.factors is not None:
        stored["factor_beta_curve"] = flat[:, 1:]
    return Fit(explained, explained[:, panel.first_test :], stored)


def predict(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    expected = stored["intercept"] + stored["beta_curve"] * day.x
    if day.factors is not None:
        expected = expected + (stored["factor_beta_curve"] * day.factors).sum(axis=1)
    return expected

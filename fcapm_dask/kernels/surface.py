"""What the models with a beta surface share: from curves to a regression, and back."""

import numpy as np

from fcapm_dask.kernels.bases import Basis, RawPoints, basis_for
from fcapm_dask.kernels.panel import Fit, Floats, NewDay, Panel, Stored
from fcapm_dask.kernels.regression import Estimator, regress
from fcapm_dask.kernels.surface_bands import surface_bands
from fcapm_dask.study.fit import ModelSettings


def fit_surface(
    panel: Panel,
    settings: ModelSettings,
    space: Basis | RawPoints,
    estimator: Estimator,
    others: Floats | None = None,
) -> tuple[Fit, Floats]:
    """Regress each stock on the market and on `others`, (days, n) or (stocks, days, n).

    Returns the fit, and the slopes (stocks, n, size) of the others, which the caller stores.
    """
    x, y = space.project(panel.x), space.project(panel.y)
    if others is not None:
        x = np.concatenate([np.broadcast_to(x, (*others.shape[:-1], space.size)), others], axis=-1)
    slope, intercept, choices, prediction = regress(panel, x, y, estimator)
    beta = space.surface(slope[:, : space.size])
    stored = {"beta": beta, "intercept": space.curves(intercept), **choices}
    if settings.bands:
        stored |= surface_bands(panel.usable, x, y, estimator, space, beta, settings)
    fitted = space.curves(intercept[:, None] + x @ slope)
    return Fit(fitted, space.curves(prediction), stored), slope[:, space.size :]


def side_by_side(coefficients: Floats) -> Floats:
    """(stocks, curves, days, size) -> (stocks, days, curves × size), as `others`."""
    return np.concatenate(list(coefficients.swapaxes(0, 1)), axis=-1)


def integral(basis: Basis, curves: Floats, surfaces: Floats) -> Floats:
    """(stocks, v): the sum over each stock's curves of ∫ curve(u) surface(u, v) du."""
    return np.vecmat(basis.quadrature(curves), surfaces).sum(axis=1)


def predict_smooth(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    basis = basis_for(day.x.shape[-1], settings)
    return stored["intercept"] + basis.quadrature(day.x) @ stored["beta"]


def predict_causal(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    return stored["intercept"] + RawPoints(len(day.x)).quadrature(day.x) @ stored["beta"]

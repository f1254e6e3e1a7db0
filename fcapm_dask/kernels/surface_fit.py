"""What the models with a beta surface share: from curves to a regression, and back.

    Y(v) = intercept(v) + ∫ β(u, v) X(u) du + ε(v),    X (days, points), Y (stocks, days, points)

Both sides are projected on a basis, or left as they are for a causal model. An estimator gives the
slope between those, which is turned into `beta` (stocks, points, points).
"""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.bands import surface_bands
from fcapm_dask.kernels.panel import Fit, NewDay, Panel, Stored
from fcapm_dask.kernels.solvers.bases import Basis, RawPoints, basis_for
from fcapm_dask.kernels.solvers.windows import MAX_SAMPLES, Estimator, groups, regress
from fcapm_dask.settings.fit import ModelSettings


def fit_surface(
    panel: Panel,
    settings: ModelSettings,
    space: Basis | RawPoints,
    estimator: Estimator,
    others: Floats | None = None,
    most_windows: int = MAX_SAMPLES,
    pooled: bool = False,
) -> tuple[Fit, Floats]:
    """Regress each stock on the market and on other curves, given by their first coefficients.

    `others` is (curves, days, width), or (stocks, curves, days, width) if stocks have their own.
    `most_windows` limits how many training windows the estimator is given at once, and
    `pooled` says that it takes the batches of a `Pool`.
    Returns the fit, and their slopes (stocks, curves, width, size), which the caller stores.
    """
    x, y = space.project(panel.x), space.project(panel.y)
    others = np.empty((0, len(x), 0)) if others is None else others
    *own, curves, _, width = others.shape
    x = np.concatenate([np.broadcast_to(x, (*own, *x.shape)), *np.moveaxis(others, -3, 0)], axis=-1)
    slope, intercept, choices, prediction = regress(panel, x, y, estimator, most_windows, pooled)
    beta = space.surface(slope[:, : space.size])
    stored = {"beta": beta, "intercept": space.curves(intercept), **choices}
    if settings.bands:
        stored |= surface_bands(groups(panel.usable, x, y), space, width, beta, settings)
    fitted = space.curves(intercept[:, None] + x @ slope)
    other_slopes = slope[:, space.size :].reshape(len(y), curves, width, space.size)
    return Fit(fitted, space.curves(prediction), stored), other_slopes


def integral(basis: Basis, curves: Floats, surfaces: Floats) -> Floats:
    """(stocks, v): the sum over each stock's curves of ∫ curve(u) surface(u, v) du."""
    return np.vecmat(basis.quadrature(curves), surfaces).sum(axis=1)


def predict_smooth(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    basis = basis_for(day.x.shape[-1], settings)
    return stored["intercept"] + basis.quadrature(day.x) @ stored["beta"]


def predict_causal(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    return stored["intercept"] + RawPoints(len(day.x)).quadrature(day.x) @ stored["beta"]

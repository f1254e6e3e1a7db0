"""The concurrent model: least squares of Y(v) on X(v), with an intercept, at each v."""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.daily_sums import ratio, sums_for_each_fit
from fcapm_dask.settings.fit import ModelSettings

LEAST_VARIANCE = 1e-12  # a variance below this share of the mean square is rounding error


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    usable = panel.usable[:, :, None].astype(float)
    x = usable * panel.x
    days = sums_for_each_fit(panel, usable)
    mean_x, mean_y, mean_xx, mean_xy = (
        ratio(sums_for_each_fit(panel, term), days) for term in (x, panel.y, x * x, x * panel.y)
    )
    beta = ratio(mean_xy - mean_x * mean_y, mean_xx - mean_x**2, LEAST_VARIANCE * mean_xx)
    intercept = mean_y - beta * mean_x
    return Fit(
        fitted=intercept[:, -1:] + beta[:, -1:] * panel.x,
        prediction=intercept[:, :-1] + beta[:, :-1] * panel.x[panel.first_test :],
        stored={"beta_curve": beta[:, -1], "intercept": intercept[:, -1]},
    )


def predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    return stored["intercept"] + stored["beta_curve"] * day.x


def response(stored: Coefficients) -> Floats:
    curve = stored["beta_curve"]
    return curve[:, None] * np.tri(curve.shape[1]).T

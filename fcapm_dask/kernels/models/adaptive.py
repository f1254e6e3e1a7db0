"""A beta that varies with the time of day and follows recent days.

    Ŷ(v) = intercept(v) + Σ_{u ≤ v} b(u) ΔX(u)

and the same for each factor. `solvers/bar_regression.py` has the estimator. Here it works on moving
sums of the returns, since stocks do not trade at the same instants as the market.
"""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.bar_regression import Design, regress_bars
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, moving_sums
from fcapm_dask.settings.fit import ModelSettings


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    points = panel.x.shape[1]
    result, ex_ante = regress_bars(panel, Design(points, sums=moving_sums(points)))
    result.stored.update(scalar_beta=ex_ante[:, -1, 0, 0], beta_path=ex_ante[:, :-1, 0, 0])
    return result


def predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    returns = stored["beta_curve"] * bar_returns(day.x)
    if day.factors is not None:
        returns += (stored["factor_beta_curve"] * bar_returns(day.factors)).sum(axis=1)
    return stored["intercept"] + returns.cumsum(axis=1)


def response(stored: Coefficients) -> Floats:
    curve = stored["beta_curve"]
    return curve[..., None] * np.tri(curve.shape[1]).T

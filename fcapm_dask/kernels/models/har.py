"""pflm with the stock's own curves of a day, a week and a month before as further predictors.

Yₜ(v) = μ(v) + ∫ β(u, v) Xₜ(u) du + Σ_lags ∫ γ_lag(u, v) Y_{t − lag}(u) du + εₜ(v)

The lags are 1, 5 and 22 of the market's usable days, and a missing curve counts as zero. Here and
in `nonlinear`, an added surface has the six smoothest functions in u and in v, and a penalty that
is chosen by marginal likelihood. Unless it adds 10 to the log-likelihood, the fit is pflm's.
"""

from functools import partial

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.kernels.solvers.ridge import estimate_extended, term_size
from fcapm_dask.kernels.surface_fit import fit_surface, integral, predict_smooth
from fcapm_dask.settings.fit import ModelSettings

LAGS = (1, 5, 22)  # in days that the market could be used on


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    days, points = panel.x.shape
    basis = basis_for(points, settings)
    # A curve that is missing counts as flat, which is about its mean; so no day is lost.
    coefficients = basis.project(panel.y)[..., : term_size(basis)]
    coefficients = np.pad(coefficients, ((0, 0), (max(LAGS), 0), (0, 0)))
    lagged = np.stack([coefficients[:, -days - lag : -lag] for lag in LAGS], axis=1)
    solver = partial(estimate_extended, basis=basis, rule=settings.penalty)
    result, slopes = fit_surface(panel, settings, basis, solver, lagged)
    result.stored["lag_beta"] = basis.surface(slopes)
    result.stored["lag_curve"] = panel.y[:, [-lag for lag in LAGS]]
    return result


def predict(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    """For the day that follows the last fitted one."""
    from_lags = integral(basis_for(len(day.x), settings), stored["lag_curve"], stored["lag_beta"])
    return predict_smooth(stored, day, settings) + from_lags

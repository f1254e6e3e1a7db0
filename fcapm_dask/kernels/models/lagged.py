"""A causal surface fitted on bar returns, and shrunk toward one beta.

    ΔY(v) = b(v) ΔX(v) + Σ_{u < v} k(v − u) ΔX(u)

and the same for each factor. `solvers/bar_regression.py` has the estimator. k is a sum of decaying
curves that each add up to one, so a curve's weight is the beta that arrives late at its pace.
"""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.models import adaptive
from fcapm_dask.kernels.panel import Fit, NewDay, Panel, Stored
from fcapm_dask.kernels.solvers.bar_regression import Design, by_lag, regress_bars
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.settings.fit import ModelSettings

DECAYS = {0.5: 8.0, 3.0: 4.0, 15.0: 2.0}  # half-life in bars: imaginary days against it
CORRECTION_DAYS = 8.0  # more than adaptive's, since this beta is to be read and not only used


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    result, mornings = regress_bars(panel, Design(panel.x.shape[1], CORRECTION_DAYS, decays=DECAYS))
    late = mornings[:, -1, -len(DECAYS) :].swapaxes(1, 2)
    result.stored.update(scalar_beta=mornings[:, -1, 0, 0], late_beta=late[:, 0])
    if panel.factors is not None:
        result.stored["factor_late_beta"] = late[:, 1:]
    return result


def predict(stored: Stored, day: NewDay, settings: ModelSettings) -> Floats:
    so_far = by_lag(_arrived(len(day.x)))
    expected = adaptive.predict(stored, day, settings)
    expected += stored["late_beta"] @ (bar_returns(day.x) @ so_far)
    if day.factors is not None:
        moves = bar_returns(day.factors)
        expected += np.einsum(
            "sfd,sfu,duv->sv", stored["factor_late_beta"], moves, so_far, optimize=True
        )
    return expected


def response(stored: Stored) -> Floats:
    points = stored["beta_curve"].shape[1]
    return adaptive.response(stored) + by_lag(stored["late_beta"] @ _arrived(points))


def _arrived(points: int) -> Floats:
    """(decays, lags from 0): the share of each late beta that has come by then."""
    return Design(points, decays=DECAYS).lags.cumsum(axis=1)

"""The classical CAPM: least squares with an intercept on daily excess returns.

yₜ = α + β xₜ + εₜ,    x (days,), y (stocks, days), close to close
"""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.settings.fit import MIN_DAYS, ModelSettings

MIN_RETURNS = MIN_DAYS // 2  # a return needs two usable days in a row, so there are fewer


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    assert panel.x_daily is not None and panel.y_daily is not None
    seen = np.isfinite(panel.x_daily + panel.y_daily)
    x, y = np.where(seen, panel.x_daily, 0), np.where(seen, panel.y_daily, 0)
    running = np.pad(np.cumsum([seen, x, y, x * x, x * y], axis=-1), ((0, 0), (0, 0), (1, 0)))

    alpha, beta = _least_squares(running[..., -1:])
    fitted = alpha + beta * panel.x_daily
    alphas, betas = _least_squares(
        running[..., panel.test_days] - running[..., panel.window_starts]
    )
    prediction = alphas + betas * panel.x_daily[panel.first_test :]
    return Fit(fitted[..., None], prediction[..., None], {"scalar_beta": beta[:, 0]})


def _least_squares(sums: Floats) -> tuple[Floats, Floats]:
    count, x, y, xx, xy = sums
    count = np.where(count >= MIN_RETURNS, count, np.nan)
    variation = xx - x * x / count
    beta = (xy - x * y / count) / np.where(variation > 0, variation, np.nan)
    return (y - beta * x) / count, beta

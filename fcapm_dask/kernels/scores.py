"""R², RMSE and RMSPE against the raw curves, and what no hedge at all would score."""

import numpy as np

from fcapm_dask.array_types import Floats, Mask


def mean_where(values: Floats | Mask, mask: Mask, axis: int = -1) -> Floats:
    """The mean of the marked values; NaN where none is marked."""
    count = mask.sum(axis=axis)
    return np.where(mask, values, 0).sum(axis=axis) / np.where(count > 0, count, np.nan)


def mean_of_known(values: Floats, axis: int = -1) -> Floats:
    return mean_where(values, ~np.isnan(values), axis)


def mean_square(errors: Floats, days: Mask) -> Floats:
    """(stocks, points) from (stocks, days, points), over the marked days. Overwrites `errors`."""
    errors[~days] = 0
    count = days.sum(axis=1, keepdims=True)
    return np.einsum("sdp,sdp->sp", errors, errors) / np.where(count > 0, count, np.nan)


def variance(y: Floats, days: Mask) -> Floats:
    """(stocks, points); NaN where the stock never moves, since R² means nothing there."""
    mean = np.where(days[..., None], y, 0).sum(axis=1) / days.sum(axis=1, keepdims=True).clip(1)
    spread = mean_square(y - mean[:, None], days)
    return np.where(spread > 1e-20, spread, np.nan)


def unhedged(observed: Floats, tested: Mask) -> Floats:
    """(stocks, points): the RMSPE through the day if every prediction were zero."""
    return np.sqrt(mean_square(observed.copy(), tested))


def daily_square(curves: Floats) -> Floats:
    """The mean square of each day's points."""
    return np.einsum("...p,...p->...", curves, curves) / curves.shape[-1]


def r2_out(loss: Floats, unhedged_loss: Floats) -> Floats:
    """From (..., days) losses, over the days on which the model has one."""
    total = mean_where(unhedged_loss, ~np.isnan(loss))
    return 1 - mean_of_known(loss) / np.where(total > 0, total, np.nan)


def score(
    y: Floats, y_variance: Floats, fitted: Floats, usable: Mask, prediction: Floats, tested: Mask
) -> dict[str, Floats]:
    """Every score of one model. `prediction` and `tested` cover the last days of `y`."""
    in_sample = mean_square(y - fitted, usable)
    observed = y[:, y.shape[1] - tested.shape[1] :]
    errors = observed - prediction
    curves = {
        "r2": 1 - in_sample / y_variance,
        "rmse": np.sqrt(in_sample),
        "rmspe": np.sqrt(mean_square(errors, tested)),
    }
    daily_loss = np.where(tested, daily_square(errors), np.nan)
    return {
        **{name: mean_of_known(curve) for name, curve in curves.items()},
        **{f"{name}_curve": curve for name, curve in curves.items()},
        "daily_loss": daily_loss,
        "r2_out": r2_out(daily_loss, daily_square(observed)),
    }

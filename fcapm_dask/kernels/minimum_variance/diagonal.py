"""Minimum-variance weights from a model's earlier one-step predictions and errors.

At the chosen time of day the stocks' covariance is what the model explains, the second moments of
its predictions, plus a diagonal for its errors. Arrays are (stocks, days, points), NaN if unknown.
"""

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.kernels.minimum_variance.holdable import LOOK_BACK
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ratio

SHRINKAGE = 0.1  # toward the median error variance, which a few days leave uncertain


def minimum_variance_weights(
    prediction: Floats, observed: Floats, point: int, held: Mask
) -> Floats:
    """(stocks, days + 1) weights of sum one among `held`, each day's from the days before it."""
    errors = observed - prediction
    known = ~np.isnan(errors[..., point])
    explained = np.where(known, prediction[..., point], 0)
    squares = np.nan_to_num(errors[..., point] ** 2)
    variation = np.nan_to_num([(bar_returns(own) ** 2).sum(axis=1) for own in errors])

    weights = np.zeros(held.shape)
    for day in np.flatnonzero(held.any(axis=0)):
        past = held[:, day], slice(max(day - LOOK_BACK, 0), day)
        days = known[past].sum(axis=1)
        # One error a day is too few for each stock's variance: all bars share out the total.
        own = variation[past].sum(axis=1) / days
        own *= ratio((squares[past].sum(axis=1) / days).sum(), own.sum())
        own += SHRINKAGE * (np.median(own) - own)
        loadings = explained[past] / np.sqrt(days)[:, None]
        weights[held[:, day], day] = _least_variance(loadings, np.maximum(own, 1e-12))
    return weights


def realized_predictions(market: Floats, observed: Floats) -> Floats:
    """Each day's market curve (days, points) times the realized beta of the days before it."""
    moves = bar_returns(market)
    covariation = np.einsum("sdv,dv->sd", bar_returns(observed), moves)
    daily = np.nan_to_num(covariation), ~np.isnan(covariation) * (moves**2).sum(axis=1)
    above, below = (np.pad(term.cumsum(axis=1), ((0, 0), (1, 0)))[:, :-1] for term in daily)
    return np.where(below > 0, ratio(above, below), 1.0)[..., None] * market


def _least_variance(loadings: Floats, own: Floats) -> Floats:
    """Solve (loadings loadings' + diag(own)) w = 1 by Woodbury's identity, and scale to sum one."""
    scaled = loadings / own[:, None]
    inner = np.eye(loadings.shape[1]) + loadings.T @ scaled
    weights = 1 / own - scaled @ np.linalg.solve(inner, scaled.sum(axis=0))
    return weights / weights.sum()

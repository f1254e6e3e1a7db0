"""95% bands for the true beta surface and its response, and bands for predictions.

A surface's bands come from resampling days. Few components or a strong penalty bias a surface by
more than its sampling error, so bands drawn around it would miss the truth. These are drawn around
a pilot, the penalised estimator with far less smoothing than suits prediction, and are then widened
to hold the model's surface. Nor can a smooth pilot follow the step that is the response of one
plain beta, so the response's bands are widened to hold the pilot with that step restored as well.

A prediction's band is by split conformal prediction, which assumes no distribution. Its half-width
is the stock's recent size of error times a quantile, at that time of day, of all stocks' earlier
one-step errors over their sizes as those were then known.

The pilot's penalty is min(λ by `bic`, 0.03) / 300, and its residuals are from five folds. A stock's
size of error is the mean absolute change of its error over a thirteenth of the day, with a
half-life of 10 days.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from statistics import NormalDist

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.solvers.bases import Basis, RawPoints, basis_for, step_weights
from fcapm_dask.kernels.solvers.causal_ridge import estimate_causal_ridge
from fcapm_dask.kernels.solvers.daily_sums import bar_returns, ewm_sums, ratio
from fcapm_dask.kernels.solvers.moments import ROUNDING, Regressions, Samples, reciprocal
from fcapm_dask.kernels.solvers.ridge import estimate_ridge
from fcapm_dask.kernels.solvers.windows import BATCH_NUMBERS, Group, Solver
from fcapm_dask.settings.fit import ModelSettings

# Surfaces
LEVEL = 0.95
UNDERSMOOTHING = 300  # the pilot's λ is so many times smaller than BIC's
LARGEST_PENALTY = 0.03  # where BIC asks for a plane, the pilot must still be able to bend
FOLDS = 5
MAX_DRAW_CELLS = 16_000_000  # of all draws together, to be in memory at once

# Predictions
HALF_LIFE = 10.0  # days
PIECES = 13  # of a day, each of which shows the size of an error once more
POOLED_CURVES = 2000  # a quantile looks back far enough to find this many,
POOLED_DAYS = 10  # and at least this far, since one day's errors move together


def surface_bands(
    groups: list[Group], space: Basis | RawPoints, width: int, beta: Floats, settings: ModelSettings
) -> dict[str, Floats]:
    """`width` is that of the further curves among the predictors."""
    basis = basis_for(beta.shape[-1], settings)
    penalised = (
        partial(estimate_causal_ridge, basis=basis)
        if isinstance(space, RawPoints)
        else partial(estimate_ridge, basis=basis, width=width)
    )
    estimate = _with_response(space, beta)
    centre, sharp, spread = np.empty((3, *estimate.shape))
    widest = np.empty(estimate.shape[:2])
    for group in groups:
        x = group.x[group.usable]
        for stock in group.stocks:
            y = group.y[stock, group.usable]
            chosen = penalised(_all_days(x, y[None]), rule="bic").choices["penalty"].item()
            pilot = partial(penalised, rule=min(chosen, LARGEST_PENALTY) / UNDERSMOOTHING)
            surfaces = partial(_surfaces, pilot, space, x)
            centre[stock], of_market = surfaces(np.stack([y, x[:, : space.size]]))
            sharp[stock] = centre[stock, 0], _with_step(centre[stock, 1], of_market[1])
            residuals = _residuals(pilot, x, y)
            spread[stock], widest[stock] = _resample(
                surfaces, residuals, estimate[0].size, settings
            )

    normal = NormalDist().inv_cdf((1 + LEVEL) / 2)
    widest = np.maximum(widest, normal)[..., None, None]
    bands: dict[str, Floats] = {}
    for kind, margin in [("", normal * spread), ("_simultaneous", widest * spread)]:
        lower = np.minimum(np.minimum(centre, sharp) - margin, estimate)
        upper = np.maximum(np.maximum(centre, sharp) + margin, estimate)
        for slot, name in enumerate(("beta", "response")):
            bands |= {f"{name}_lower{kind}": lower[:, slot], f"{name}_upper{kind}": upper[:, slot]}
    return bands


def _with_response(space: Basis | RawPoints, surfaces: Floats) -> Floats:
    """(n, u, v) -> (n, 2, u, v)."""
    return np.stack([surfaces, step_weights(space) @ surfaces], axis=1)


def _with_step(response: Floats, blurred: Floats) -> Floats:
    """`blurred` is the pilot for a beta of one. The response's share of it becomes a step."""
    beta = np.vdot(response, blurred) / (np.vdot(blurred, blurred) + ROUNDING)
    return response + beta * (np.triu(np.ones_like(blurred)) - blurred)


def _all_days(x: Floats, y: Floats) -> Regressions:
    return Regressions(Samples(np.ones((1, len(x)))), x, y, np.arange(len(y)), unique_days=False)


def _surfaces(pilot: Solver, space: Basis | RawPoints, x: Floats, y: Floats) -> Floats:
    return _with_response(space, space.surface(pilot(_all_days(x, y)).slope[:, 0, : space.size]))


def _residuals(pilot: Solver, x: Floats, y: Floats) -> Floats:
    """Each from a fit without its day, since the pilot would bend toward it and hide the noise."""
    residuals = np.empty_like(y)
    for fold in range(FOLDS):
        held_out = np.arange(len(x)) % FOLDS == fold
        train_x, train_y = x[~held_out], y[~held_out]
        slope = pilot(_all_days(train_x, train_y[None])).slope[0, 0]
        expected = train_y.mean(axis=0) + (x[held_out] - train_x.mean(axis=0)) @ slope
        residuals[held_out] = y[held_out] - expected
    return residuals


def _resample(
    surfaces: Callable[[Floats], Floats], residuals: Floats, cells: int, settings: ModelSettings
) -> tuple[Floats, Floats]:
    """The pilot's standard error, and how many of them its largest error stays within."""
    days, draws = len(residuals), settings.bands
    at_once = max(BATCH_NUMBERS // max(cells, residuals.size), 1)

    def squared_errors() -> Iterator[Floats]:
        # To first order, counting a day m times moves the surface as m - 1 of its residual would.
        random = np.random.default_rng(settings.seed)
        for first in range(0, draws, at_once):
            counts = random.multinomial(days, np.full(days, 1 / days), min(at_once, draws - first))
            yield surfaces((counts - 1.0)[..., None] * residuals) ** 2

    # Draws that would not fit in memory are made twice.
    saved = list(squared_errors()) if draws * cells <= MAX_DRAW_CELLS else None
    total = reduce(np.add, (errors.sum(axis=0) for errors in saved or squared_errors()))
    inverse = reciprocal(total)
    share = np.vstack([(errors * inverse).max(axis=(2, 3)) for errors in saved or squared_errors()])
    # Like the true error, a draw is measured against a standard error that it had no part in.
    largest = np.sqrt((draws - 1) * share / np.maximum(1 - share, ROUNDING))
    return np.sqrt(total / draws), np.quantile(largest, LEVEL, axis=0, method="weibull")


def half_widths(errors: Floats, level: float, first_day: int = 0) -> Floats:
    """(stocks, days + 1, points) from errors (stocks, days, points) that are NaN where unknown.

    Each day's uses the days before it, and the last is for the next day. It is NaN before
    `first_day`, for a stock without an earlier error, and while errors are too few for `level`.
    """
    stocks, days, points = errors.shape
    sizes = _sizes(errors)
    scored = (sizes[:, :-1] > 0) & ~np.isnan(errors[..., 0])
    # (points, curves), oldest day first
    scores = np.abs(errors.T[:, scored.T] / sizes[:, :-1].T[scored.T]).astype(np.float32, order="C")
    before = np.append(0, scored.sum(axis=0).cumsum())
    wanted = max(POOLED_CURVES, 10 / (1 - level))

    widths = np.full((stocks, days + 1, points), np.nan)
    for day in range(first_day, days + 1):
        enough = int(np.searchsorted(before, before[day] - wanted, side="right")) - 1
        recent = scores[:, before[max(min(enough, day - POOLED_DAYS), 0)] : before[day]]
        rank = math.ceil(round((recent.shape[1] + 1) * level, 9))
        if 0 < rank <= recent.shape[1]:
            widths[:, day] = np.outer(sizes[:, day], np.partition(recent, rank - 1)[:, rank - 1])
    return widths


def _sizes(errors: Floats) -> Floats:
    """(stocks, days + 1): the weighted mean, over earlier days, of the error's typical step."""
    points = errors.shape[2]
    ends = np.linspace(0, points, min(points, PIECES) + 1).round().astype(int)[1:] - 1
    daily = np.abs(bar_returns(errors[..., ends])).mean(axis=2)
    days = ewm_sums(1.0 * ~np.isnan(daily), HALF_LIFE)
    return np.where(days > 0, ratio(ewm_sums(np.nan_to_num(daily), HALF_LIFE), days), np.nan)

"""What both kinds of partial least squares share: choosing each stock's count of components.

A `SlopePath` gives the slope Bₘ (stocks, samples, p, q) after m = 1, 2, … components. The count
(stocks,) is the m with the least error on blocks F of consecutive days, each left out in turn:

    Σ_F Σ_{t in F} ‖yₜ − ȳ − (xₜ − x̄) Bₘ‖²,    with x̄, ȳ and Bₘ from the days outside F

Only a stock's first training window is used, so no test day has a part in the choice.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.solvers.bases import Basis, RawPoints
from fcapm_dask.kernels.solvers.moments import Regressions
from fcapm_dask.kernels.solvers.windows import (
    Estimate,
    RaggedGroup,
    Solver,
    batching_groups,
    training_windows,
)
from fcapm_dask.settings.fit import MIN_DAYS, ModelSettings

FOLDS = 5
MOST_TRIED = 5

# Yields the slopes (stocks, samples, p, q) after each component. Each stock stops at its count.
SlopePath = Callable[[Regressions, Integers], Iterator[Floats]]


def pls_solver(
    panel: Panel,
    settings: ModelSettings,
    space: Basis | RawPoints,
    path: SlopePath,
    ragged: bool = False,
) -> Solver:
    """The solver that follows `path` up to each stock's count."""
    counts = np.empty(len(panel.y), dtype=int)
    if settings.pls_components == "cv":
        counts[:] = _cross_validated(panel, space, path, ragged)
    else:
        counts[:] = settings.pls_components
    counts = np.minimum(counts, space.size)

    def estimate(batch: Regressions) -> Estimate:
        (slope,) = deque(path(batch, counts[batch.stocks]), maxlen=1)
        components = np.broadcast_to(counts[batch.stocks, None], slope.shape[:2])
        return Estimate(slope, {"components": components})

    return estimate


def _first_days(windows: Mask, usable: Mask) -> Integers:
    """The first window with enough days. A stock that has none is never predicted."""
    enough = (window & usable for window in windows if (window & usable).sum() >= MIN_DAYS)
    return np.flatnonzero(next(enough, usable))


def _folds(windows: Mask, usable: Mask) -> Mask:
    """(folds, days): blocks of consecutive days of the first window."""
    days = _first_days(windows, usable)
    folds = np.zeros((FOLDS, len(usable)), dtype=bool)
    for fold, block in zip(folds, np.array_split(days, FOLDS), strict=True):
        fold[block] = True
    return folds


def _cross_validated(
    panel: Panel, space: Basis | RawPoints, path: SlopePath, ragged: bool
) -> Integers:
    windows, errors = training_windows(panel), np.zeros((len(panel.y), MOST_TRIED))
    folds = np.zeros((len(panel.y), FOLDS, len(panel.x)), dtype=bool)
    x, y = space.project(panel.x), space.project(panel.y)
    for group in batching_groups(panel.usable, x, y, ragged):
        if isinstance(group, RaggedGroup):
            group_folds = np.array(
                [_folds(windows, usable) for usable in panel.usable[group.stocks]]
            )
        else:
            group_folds = _folds(windows, group.usable)
        folds[group.stocks] = group_folds
        for rows, batch in group.batches(group_folds.any(axis=-2, keepdims=True) & ~group_folds):
            test_x, test_y = _held_out(batch, x, folds[batch.stocks, rows])
            for count, slope in enumerate(path(batch, np.full(len(batch.y), MOST_TRIED))):
                residuals = (test_y - test_x @ slope).reshape(len(slope), -1)
                errors[batch.stocks, count] += np.vecdot(residuals, residuals)
    return 1 + errors.argmin(axis=1)


def _held_out(batch: Regressions, x: Floats, folds: Mask) -> tuple[Floats, Floats]:
    """Each fold's x and y (stocks, folds, its days, ...) less the other days' means, then zeros."""
    days = np.argsort(~folds, axis=-1, kind="stable")[..., : folds.sum(axis=-1).max()]
    in_fold = np.take_along_axis(folds, days, axis=-1)[..., None]
    y = batch.y[np.arange(len(days))[:, None, None], days]
    mean_x, mean_y = batch.samples.mean(batch.x), batch.samples.mean(batch.y)
    return (x[days] - mean_x[..., None, :]) * in_fold, (y - mean_y[..., None, :]) * in_fold

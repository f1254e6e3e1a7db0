"""What the models with a beta surface share: from curves to a regression, and back.

    Y(v) = intercept(v) + ∫ β(u, v) X(u) du + ε(v),    X (days, points), Y (stocks, days, points)

Both sides are projected on a basis, or left as they are for a causal model. A solver gives the
slope between those, which is turned into `beta` (stocks, points, points).

On a fine grid, fpcr-causal and fplsr-causal regress Y(v) on sums of s points counted back from v:

    zⱼ(v) = X(v − j s) + X(v − j s − 1) + … + X(v − j s − s + 1),    j = 0, 1, …

The v that lie a multiple of s apart share their z, so x (days, points) becomes s coarse grids of
(days, points / s). Their slopes are joined into one, in which a sum's points have equal weight.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.bands import surface_bands
from fcapm_dask.kernels.panel import Coefficients, Fit, NewDay, Panel
from fcapm_dask.kernels.solvers.bases import Basis, RawPoints, basis_for
from fcapm_dask.kernels.solvers.moments import Regressions
from fcapm_dask.kernels.solvers.windows import MAX_SAMPLES, Solver, groups, regress
from fcapm_dask.settings.fit import ModelSettings

MAX_RAW_POINTS = 80  # up to here every point is a causal model's predictor
MAX_BLOCKS = 40  # beyond it, the predictors are sums over so many blocks of points


def fit_surface(
    panel: Panel,
    settings: ModelSettings,
    space: Basis | RawPoints,
    solver: Solver,
    others: Floats | None = None,
    most_windows: int = MAX_SAMPLES,
    ragged: bool = False,
) -> tuple[Fit, Floats]:
    """Regress each stock on the market and on other curves, given by their first coefficients.

    `others` is (curves, days, width), or (stocks, curves, days, width) if stocks have their own.
    `most_windows` limits how many training windows the solver is given at once, and
    `ragged` says that it takes the batches of a `RaggedGroup`.
    Returns the fit, and their slopes (stocks, curves, width, size), which the caller stores.
    """
    x, y = space.project(panel.x), space.project(panel.y)
    others = np.empty((0, len(x), 0)) if others is None else others
    *stocks, curves, _, width = others.shape
    market = np.broadcast_to(x, (*stocks, *x.shape))
    x = np.concatenate([market, *np.moveaxis(others, -3, 0)], axis=-1)
    slope, intercept, choices, prediction = regress(panel, x, y, solver, most_windows, ragged)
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


def predict_smooth(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    basis = basis_for(day.x.shape[-1], settings)
    return stored["intercept"] + basis.quadrature(day.x) @ stored["beta"]


def predict_causal(stored: Coefficients, day: NewDay, settings: ModelSettings) -> Floats:
    return stored["intercept"] + RawPoints(len(day.x)).quadrature(day.x) @ stored["beta"]


def interleaved(batch: Regressions) -> Iterator[Regressions]:
    """Split a fine grid into coarse ones, each of which holds every s-th point v."""
    points = batch.x.shape[-1]
    if points <= MAX_RAW_POINTS:
        yield batch
        return
    stride, running = -(-points // MAX_BLOCKS), batch.x.cumsum(axis=-1)
    for first in range(stride):
        blocks = np.diff(running[:, first::stride], prepend=0)
        yield replace(batch, x=blocks, y=np.ascontiguousarray(batch.y[..., first::stride]))


def joined(slopes: list[Floats]) -> Floats:
    """The slopes (..., u, v) on the whole grid, from those of the `interleaved` grids."""
    stride = len(slopes)
    if stride == 1:
        return slopes[0]
    points = sum(slope.shape[-1] for slope in slopes)
    whole = np.zeros((*slopes[0].shape[:-2], points, points))
    for first, slope in enumerate(slopes):
        by_point = np.repeat(slope.mT, stride, axis=-1)[..., stride - 1 - first :]
        whole[..., first::stride, : by_point.shape[-1]] = by_point
    return whole.mT

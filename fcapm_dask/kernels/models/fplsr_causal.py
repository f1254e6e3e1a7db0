"""fplsr without look-ahead: PLS1 of Y(v) on the market's points up to v.

The vectors of all v stand in the columns of upper triangular matrices, so one product serves all.
"""

from collections.abc import Iterator

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.kernels.panel import Fit, Panel
from fcapm_dask.kernels.solvers.bases import RawPoints
from fcapm_dask.kernels.solvers.moments import ROUNDING, Regressions, reciprocal
from fcapm_dask.kernels.solvers.pls import pls_solver
from fcapm_dask.kernels.surface_fit import fit_surface, interleaved, joined, predict_causal
from fcapm_dask.settings.fit import ModelSettings

predict = predict_causal


def fit(panel: Panel, settings: ModelSettings) -> Fit:
    space = RawPoints(panel.x.shape[-1])
    return fit_surface(panel, settings, space, pls_solver(panel, settings, space, _path))[0]


def _path(batch: Regressions, counts: Integers) -> Iterator[Floats]:
    for slopes in zip(*(_grid_path(grid, counts) for grid in interleaved(batch)), strict=True):
        yield joined(list(slopes))


def _grid_path(batch: Regressions, counts: Integers) -> Iterator[Floats]:
    points = batch.x.shape[-1]
    so_far = np.triu(np.ones((points, points)))
    xx, unexplained = batch.xx(), batch.xy() * so_far
    noise = ROUNDING * batch.samples.raw_squares(batch.x).cumsum(axis=-1)
    slope = np.zeros_like(unexplained)
    earlier: list[tuple[Floats, Floats]] = []
    for done in range(counts.max()):
        length = _dot(unexplained, unexplained)
        direction = unexplained
        for other, loading in earlier:
            direction = direction - other * _dot(loading, direction)
        loading = xx @ direction
        loading *= so_far
        inverse = reciprocal(_dot(direction, loading), noise[:, None] * length)
        # The first v points have no more than v components.
        inverse *= (counts[:, None, None, None] > done) & (np.arange(points) >= done)
        step = _dot(direction, unexplained) * inverse
        slope += direction * step
        yield slope
        if done + 1 < counts.max():
            unexplained = unexplained - loading * step
            earlier.append((direction, loading * inverse))


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("...uv,...uv->...v", left, right)[..., None, :]

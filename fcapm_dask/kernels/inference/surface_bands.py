"""95% bands for the true beta surface and its response, by resampling days.

Few components or a strong penalty bias a surface by more than its sampling error, so bands drawn
around it would miss the truth. These are drawn around a pilot, the penalised estimator with far
less smoothing than suits prediction, and are then widened to hold the model's own surface.
Nor can a smooth pilot follow the step that is the response of one plain beta, so the response's
bands are widened to hold the pilot with that step restored as well.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from statistics import NormalDist

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.solvers.bases import Basis, RawPoints, basis_for, step_weights
from fcapm_dask.kernels.solvers.moments import ROUNDING, Batch, Samples, reciprocal
from fcapm_dask.kernels.solvers.ridge.causal import estimate_causal_ridge
from fcapm_dask.kernels.solvers.ridge.whole_square import estimate_ridge
from fcapm_dask.kernels.solvers.windows import BATCH_NUMBERS, Estimator, Group
from fcapm_dask.settings.fit import ModelSettings

LEVEL = 0.95
UNDERSMOOTHING = 300  # the pilot's λ is so many times smaller than BIC's
LARGEST_PENALTY = 0.03  # where BIC asks for a plane, the pilot must still be able to bend
FOLDS = 5
MAX_KEPT = 16_000_000  # numbers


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
    own = _with_response(space, beta)
    centre, spread, widest = np.empty_like(own), np.empty_like(own), np.empty(own.shape[:2])
    sharp = np.empty_like(own)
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
            spread[stock], widest[stock] = _resample(surfaces, residuals, own[0].size, settings)

    normal = NormalDist().inv_cdf((1 + LEVEL) / 2)
    widest = np.maximum(widest, normal)[..., None, None]
    bands: dict[str, Floats] = {}
    for kind, margin in [("", normal * spread), ("_simultaneous", widest * spread)]:
        lower = np.minimum(np.minimum(centre, sharp) - margin, own)
        upper = np.maximum(np.maximum(centre, sharp) + margin, own)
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


def _all_days(x: Floats, y: Floats) -> Batch:
    return Batch(Samples(np.ones((1, len(x)))), x, y, np.arange(len(y)), alone=False)


def _surfaces(pilot: Estimator, space: Basis | RawPoints, x: Floats, y: Floats) -> Floats:
    return _with_response(space, space.surface(pilot(_all_days(x, y)).slope[:, 0, : space.size]))


def _residuals(pilot: Estimator, x: Floats, y: Floats) -> Floats:
    """Each from a fit without its day, since the pilot would bend toward it and hide the noise."""
    residuals = np.empty_like(y)
    for fold in range(FOLDS):
        held_out = np.arange(len(x)) % FOLDS == fold
        kept_x, kept_y = x[~held_out], y[~held_out]
        slope = pilot(_all_days(kept_x, kept_y[None])).slope[0, 0]
        expected = kept_y.mean(axis=0) + (x[held_out] - kept_x.mean(axis=0)) @ slope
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
    kept = list(squared_errors()) if draws * cells <= MAX_KEPT else None
    total = reduce(np.add, (errors.sum(axis=0) for errors in kept or squared_errors()))
    inverse = reciprocal(total)
    share = np.vstack([(errors * inverse).max(axis=(2, 3)) for errors in kept or squared_errors()])
    # Like the true error, a draw is measured against a standard error that it had no part in.
    largest = np.sqrt((draws - 1) * share / np.maximum(1 - share, ROUNDING))
    return np.sqrt(total / draws), np.quantile(largest, LEVEL, axis=0, method="weibull")

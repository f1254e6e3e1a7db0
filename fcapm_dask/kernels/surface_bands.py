"""95% bands for a beta surface, from refits on days drawn with replacement."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from fcapm_dask.kernels.bases import Basis, RawPoints
from fcapm_dask.kernels.moments import reciprocal
from fcapm_dask.kernels.panel import Floats, Mask
from fcapm_dask.kernels.regression import BATCH_NUMBERS, MAX_SAMPLES, Estimator, groups
from fcapm_dask.study.fit import ModelSettings

LEVEL = 0.95


def surface_bands(
    usable: Mask,
    x: Floats,
    y: Floats,
    estimator: Estimator,
    space: Basis | RawPoints,
    beta: Floats,
    settings: ModelSettings,
) -> dict[str, Floats]:
    """The surface plus and minus a multiple of the refits' root mean squared distance from it."""

    def squared_errors() -> Iterator[tuple[int, Floats]]:
        step = max(BATCH_NUMBERS // beta[0].size, 1)
        for group in groups(usable, x, y):
            for weights in _resamples(group.usable, settings):
                for _, batch in group.batches(weights):
                    slopes = estimator(batch).slope[:, :, : space.size]
                    for stock, draws in zip(batch.stocks, slopes, strict=True):
                        for first in range(0, len(draws), step):
                            surfaces = space.surface(draws[first : first + step])
                            yield stock, (surfaces - beta[stock]) ** 2

    # The same draws are made twice, since all their surfaces would not fit in memory.
    variance = np.zeros_like(beta)
    for stock, errors in squared_errors():
        variance[stock] += errors.sum(axis=0) / settings.bands
    largest: list[list[float]] = [[] for _ in beta]
    for stock, errors in squared_errors():
        largest[stock].extend((errors * reciprocal(variance[stock])).max(axis=(1, 2)))

    normal = NormalDist().inv_cdf((1 + LEVEL) / 2)
    widest = np.maximum(np.sqrt(np.quantile(largest, LEVEL, axis=1, method="weibull")), normal)
    spread = np.sqrt(variance)
    pointwise, simultaneous = normal * spread, widest[:, None, None] * spread
    return {
        "beta_lower": beta - pointwise,
        "beta_upper": beta + pointwise,
        "beta_lower_simultaneous": beta - simultaneous,
        "beta_upper_simultaneous": beta + simultaneous,
    }


def _resamples(usable: Mask, settings: ModelSettings) -> Iterator[np.ndarray]:
    """Stocks with the same days get the same draws, and so share the work on the market."""
    random = np.random.default_rng(settings.seed)
    days = int(usable.sum())
    for first in range(0, settings.bands, MAX_SAMPLES):
        weights = np.zeros((min(MAX_SAMPLES, settings.bands - first), len(usable)))
        weights[:, usable] = random.multinomial(days, np.full(days, 1 / days), len(weights))
        yield weights

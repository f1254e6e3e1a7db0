"""Simulated bar returns for the models without a surface, whose right answers are known."""

import numpy as np

from fcapm_dask.kernels.panel import Panel
from fcapm_dask.settings.fit import ModelSettings

SETTINGS = ModelSettings()


def walks(rng, *shape):
    return rng.normal(scale=0.1, size=shape).cumsum(axis=-1)


def steps(curves):
    return np.diff(curves, prepend=0)


def market(beta=1.2, *, stocks=4, days=70, points=26, noise=1.0, missing=0.0, seed=0, **panel):
    """`beta` multiplies each bar's market return, and broadcasts to (stocks, days, points)."""
    rng = np.random.default_rng(seed)
    x = walks(rng, days, points)
    y = (beta * steps(x)).cumsum(axis=-1) + noise * walks(rng, stocks, days, points)
    usable = rng.random((stocks, days)) >= missing
    return Panel(x, y * usable[..., None], usable, panel.pop("first_test", days - 12), **panel)


def rmspe(panel, fit):
    errors = (panel.y[:, panel.first_test :] - fit.prediction)[panel.predictable]
    return np.sqrt((errors**2).mean(axis=0)).mean()

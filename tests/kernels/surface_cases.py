"""Small simulated panels for the models with a surface."""

import numpy as np

from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.settings.fit import ModelSettings

SURFACE_MODELS = [name for name, model in MODELS.items() if model.surface]


def fit(model, panel, **settings):
    return kernel_of(model).fit(panel, ModelSettings(**settings))


def walks(random, *shape):
    """Brownian curves with a variance of one at the close."""
    return random.normal(size=shape).cumsum(axis=-1) / np.sqrt(shape[-1])


def panel_of(x, y, tests=0, usable=None, **rest):
    usable = np.ones(y.shape[:2], bool) if usable is None else usable
    seeds = np.arange(len(y))
    return Panel(x, y * usable[..., None], usable, len(x) - tests, seeds=seeds, **rest)


def gappy_panel(days=70, points=26, tests=4, seed=0, **rest):
    """Two stocks with every day, one that lacks a few, and one that lacks a test day too."""
    random = np.random.default_rng(seed)
    x = walks(random, days, points) + 0.2
    noise = np.array([0.1, 1, 0.3, 0.5])[:, None, None] * walks(random, 4, days, points)
    y = np.linspace(1.5, 0.5, points) * x + noise - 0.1
    usable = np.ones((4, days), bool)
    usable[2, [0, 17, 18, 40]] = usable[3, [5, 30, days - 2]] = False
    return panel_of(x, y, tests, usable, **rest)


def every_fit(panel):
    """Yield (stock, test, training days); the test is None for the fit on all days."""
    for stock, usable in enumerate(panel.usable):
        days = np.flatnonzero(usable)
        yield stock, None, days
        for test, day in enumerate(range(panel.first_test, len(usable))):
            earlier = days[(days < day) & (days >= day - (panel.window or day))]
            if usable[day] and len(earlier) >= 40:
                yield stock, test, earlier


def assert_matches(result, panel, literal, atol=1e-8):
    """`literal(stock, days)` gives a surface, a function from days to curves, and the choices."""
    for stock, test, days in every_fit(panel):
        beta, predict, choices = literal(stock, days)
        if test is None:
            np.testing.assert_allclose(result.stored["beta"][stock], beta, atol=100 * atol)
            np.testing.assert_allclose(result.fitted[stock, days], predict(days), atol=atol)
            for name, value in choices.items():
                np.testing.assert_allclose(result.stored[name][stock], value, rtol=1e-12)
        else:
            expected = predict([panel.first_test + test])[0]
            np.testing.assert_allclose(result.prediction[stock, test], expected, atol=atol)


def rmspe(model, panel, **settings):
    errors = fit(model, panel, **settings).prediction - panel.y[:, panel.first_test :]
    return np.sqrt(np.mean(errors**2))

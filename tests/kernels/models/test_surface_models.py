"""What holds for every model with a surface."""

from dataclasses import replace

import numpy as np
import pytest

from fcapm_dask.kernels.models import kernel_of as kernel
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.solvers import windows
from fcapm_dask.settings.fit import BASES, COMPONENT_RULES, PENALTY_RULES, ModelSettings
from fcapm_dask.store.variables import RESULTS
from tests.kernels.surface_cases import SURFACE_MODELS, fit, gappy_panel, panel_of, walks

pytestmark = pytest.mark.filterwarnings("error")
models = pytest.mark.parametrize("model", SURFACE_MODELS)
VARIANTS = [
    *((model, {}) for model in SURFACE_MODELS),
    *(
        (model, {"components": rule})
        for model in ("fpcr", "fpcr-causal")
        for rule in COMPONENT_RULES[1:]
    ),
    *(("pflm", {"penalty": rule}) for rule in PENALTY_RULES[1:]),
]
variants = pytest.mark.parametrize(("model", "settings"), VARIANTS, ids=str)


def assert_finite(result):
    for values in (result.fitted, result.prediction, *result.stored.values()):
        assert np.isfinite(values).all()


@variants
def test_a_later_day_changes_no_earlier_prediction(model, settings):
    panel = gappy_panel(points=14, tests=8)
    x, y, usable = panel.x.copy(), panel.y.copy(), panel.usable.copy()
    random = np.random.default_rng(1)
    x[-3:], y[:, -4:] = 9 * random.normal(size=(3, 14)), 9 * random.normal(size=(4, 4, 14))
    usable[0, -2] = False
    before = fit(model, panel, basis_size=8, **settings).prediction
    after = fit(model, panel_of(x, y, 8, usable), basis_size=8, **settings).prediction
    np.testing.assert_allclose(after[:, :5], before[:, :5], atol=1e-9)
    assert abs(after - before)[:, -1].max(axis=-1).min() > 1e-3


@variants
def test_neighbours_and_batch_sizes_change_nothing(model, settings, monkeypatch):
    panel = gappy_panel(points=14, window=50)
    together = fit(model, panel, basis_size=8, **settings)
    monkeypatch.setattr(windows, "BATCH_NUMBERS", 200)
    for stock in (1, 3):
        single = replace(panel, y=panel.y[[stock]], usable=panel.usable[[stock]])
        alone = fit(model, single, basis_size=8, **settings)
        np.testing.assert_allclose(alone.prediction[0], together.prediction[stock], atol=1e-9)
        for name, values in alone.stored.items():
            np.testing.assert_allclose(values[0], together.stored[name][stock], atol=1e-7)


@pytest.mark.parametrize(
    ("model", "factors"), [*((model, False) for model in SURFACE_MODELS), ("pflm", True)]
)
def test_predict_repeats_the_fit(model, factors):
    panel, settings = gappy_panel(), ModelSettings(basis_size=10)
    extra = walks(np.random.default_rng(1), 4, 2, 70, 26) if factors else None
    y = panel.y + abs(panel.x) + 0.5 * np.roll(panel.y, 1, axis=1)
    panel = replace(panel, y=y * panel.usable[..., None], factors=extra)
    result = kernel(model).fit(panel, settings)
    day = NewDay(panel.x[-1], extra[:, :, -1] if factors else None)
    stored = dict(result.stored)
    if model == "har":  # it stores the curves for the next day, not the last one
        stored["lag_curve"] = panel.y[:, [-2, -6, -23]]
    predicted = kernel(model).predict(stored, day, settings)
    np.testing.assert_allclose(predicted, result.fitted[:, -1], atol=1e-9)

    earlier = replace(panel, x=panel.x[:-1], y=panel.y[:, :-1], usable=panel.usable[:, :-1])
    earlier = replace(earlier, factors=extra[:, :, :-1] if factors else None)
    predicted = kernel(model).predict(kernel(model).fit(earlier, settings).stored, day, settings)
    np.testing.assert_allclose(predicted, result.prediction[:, -1], atol=1e-8)


@models
def test_stored_arrays_fit_the_table_of_variables(model):
    for name, values in fit(model, gappy_panel(points=12), basis_size=6, bands=50).stored.items():
        dims = [dim for dim in RESULTS[name].dims if dim != "model"]
        known = {"stock": 4, "u": 12, "v": 12}
        assert values.shape == tuple(map(known.get, dims, values.shape))
        assert len(dims) == values.ndim


@variants
def test_degenerate_stocks_get_finite_answers(model, settings):
    random = np.random.default_rng(0)
    x = walks(random, 66, 12)
    asleep = walks(random, 66, 12) * (np.arange(66) >= 60)[:, None]
    one_shape = np.outer(random.normal(size=66), np.ones(12))
    y = np.stack([x, asleep, asleep - 2e-4, 0 * x, one_shape])
    result = fit(model, panel_of(x, y, tests=9), **settings)
    assert_finite(result)
    assert np.mean((result.fitted[0] - x) ** 2) < 0.25 * x.var()  # one component leaves a fifth
    np.testing.assert_allclose(result.prediction[1:4, :4], y[1:4, :4], atol=1e-9)


@variants
@pytest.mark.parametrize("level", [0, -2e-4])
def test_a_flat_market_predicts_the_mean(model, settings, level):
    y = walks(np.random.default_rng(0), 2, 44, 12)
    result = fit(model, panel_of(np.full((44, 12), level), y, tests=2), basis_size=8, **settings)
    assert_finite(result)
    np.testing.assert_allclose(result.stored["beta"], 0, atol=1e-6)


@pytest.mark.parametrize("model", ["fpcr", "fplsr", "pflm", "fpcr-causal", "fplsr-causal", "har"])
def test_fewer_days_than_predictors(model):
    random = np.random.default_rng(0)
    x, y = walks(random, 41, 77), walks(random, 1, 41, 77)
    panel = panel_of(x, x + y, tests=1, factors=walks(random, 1, 1, 41, 77))
    assert_finite(fit(model, panel, basis_size=64, components=64, pls_components=64))


@models
@pytest.mark.parametrize("points", [1, 2, 3, 12, 389, 1439])
def test_any_grid(model, points):
    random = np.random.default_rng(0)
    x = walks(random, 60, points)
    y = x + 0.1 * walks(random, 1, 60, points)
    result = fit(model, panel_of(x, y, tests=1), pls_components=3)
    assert_finite(result)
    assert np.mean((result.fitted - y) ** 2) < 0.15 * y.var()


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("model", ["fpcr", "fplsr", "pflm", "pflm-causal", "har", "nonlinear"])
def test_any_basis(model, basis):
    panel = gappy_panel(points=39, tests=2)
    result = fit(model, panel, basis=basis, basis_size=12)
    assert_finite(result)
    assert np.mean((result.fitted[0] - panel.y[0]) ** 2) < 0.2 * panel.y[0].var()


@models
@pytest.mark.parametrize("window", [None, 70])
def test_many_windows_at_once_give_what_each_gives_apart(model, window, monkeypatch):
    panel = gappy_panel(days=140, points=14, tests=60, window=window)
    together = fit(model, panel, basis_size=10)
    monkeypatch.setattr(windows, "BATCH_NUMBERS", 1)
    np.testing.assert_allclose(
        fit(model, panel, basis_size=10).prediction, together.prediction, atol=1e-9
    )

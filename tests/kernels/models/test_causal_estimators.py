from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from fcapm_dask.kernels.models import kernel_of as kernel
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.settings.fit import ModelSettings
from tests.kernels import literal_surfaces as literal
from tests.kernels.surface_cases import (
    assert_matches,
    every_fit,
    fit,
    gappy_panel,
    panel_of,
    rmspe,
    walks,
)

CAUSAL = ["fpcr-causal", "fplsr-causal", "pflm-causal"]
windows = pytest.mark.parametrize("window", [None, 45])


def pcr(a, z, count=None):
    return literal.pcr(a, z, literal.components(a, count), np.eye(1))


def pls(x, y, count):
    return literal.causal_slope(x, y, partial(literal.nipals, count=count))


@windows
@pytest.mark.parametrize("count", [None, 4])
def test_fpcr_causal_is_the_literal_formula(window, count):
    panel = gappy_panel(window=window)

    def slow(stock, days):
        slope = literal.causal_slope(panel.x[days], panel.y[stock, days], partial(pcr, count=count))
        choices = {"components": literal.components(panel.x[days], count).shape[1]}
        return *literal.causal_model(panel.x, panel.y[stock], days, slope), choices

    assert_matches(fit("fpcr-causal", panel, components=count), panel, slow)


@windows
@pytest.mark.parametrize("rule", ["cv", 9])
def test_fplsr_causal_is_the_literal_formula(window, rule):
    panel = gappy_panel(points=14, window=window)
    counts = {
        stock: literal.cross_validated_count(panel.x[days], panel.y[stock, days], pls)
        for stock, test, days in every_fit(panel)
        if test == 0
    }
    assert len(set(counts.values())) > 1

    def slow(stock, days):
        count = counts[stock] if rule == "cv" else rule
        slope = pls(panel.x[days], panel.y[stock, days], count)
        return *literal.causal_model(panel.x, panel.y[stock], days, slope), {"components": count}

    assert_matches(fit("fplsr-causal", panel, pls_components=rule), panel, slow)


@pytest.mark.parametrize(("rule", "window"), [("bic", None), ("gcv", 45), (1e-4, None)])
def test_pflm_causal_is_the_literal_full_search(rule, window):
    panel, splines = gappy_panel(points=14, window=window), literal.Splines(14, 7)

    def slow(stock, days):
        slope, strength = literal.causal_pflm(splines, panel.x[days], panel.y[stock, days], rule)
        return *literal.causal_model(panel.x, panel.y[stock], days, slope), {"penalty": strength}

    assert_matches(fit("pflm-causal", panel, penalty=rule, basis_size=7), panel, slow, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "slope_of"),
    [("fpcr-causal", pcr), ("fplsr-causal", partial(literal.nipals, count=2))],
)
def test_a_fine_grid_is_regressed_on_blocks_counted_back_from_v(model, slope_of):
    panel = gappy_panel(points=100, tests=0)
    fitted = fit(model, panel, pls_components=2).fitted[0]
    for v in (0, 1, 2, 3, 50, 98, 99):
        blocks = np.column_stack(
            [panel.x[:, max(u - 2, 0) : u + 1].sum(1) for u in range(v, -1, -3)]
        )
        y = panel.y[0][:, [v]]
        expected = y.mean() + literal.centred(blocks) @ slope_of(blocks, y)
        np.testing.assert_allclose(fitted[:, [v]], expected, atol=1e-9)


@pytest.mark.parametrize("points", [26, 100])
@pytest.mark.parametrize("model", CAUSAL)
def test_the_market_after_v_changes_nothing_up_to_v(model, points):
    panel, settings = gappy_panel(points=points, tests=1), ModelSettings(basis_size=8)
    result = kernel(model).fit(panel, settings)
    x = panel.x.copy()
    x[-1, 11:] += 5
    changed = kernel(model).fit(replace(panel, x=x), settings).prediction
    np.testing.assert_allclose(changed[..., :11], result.prediction[..., :11], atol=1e-12)
    assert abs(changed - result.prediction)[..., -1].min() > 0.1
    assert not np.tril(result.stored["beta"], -1).any()

    so_far = NewDay(np.where(np.arange(points) < 11, panel.x[-1], 0))
    early = kernel(model).predict(result.stored, so_far, settings)
    np.testing.assert_allclose(early[:, :11], result.fitted[:, -1, :11], atol=1e-10)


@pytest.mark.parametrize("model", CAUSAL)
def test_a_stock_that_trails_the_market_is_found(model):
    random = np.random.default_rng(3)
    x = walks(random, 160, 26)
    trailing = np.apply_along_axis(np.convolve, 1, x, np.r_[np.zeros(6), np.ones(8) / 4])[:, :26]
    panel = panel_of(x, trailing + 0.2 * walks(random, 3, 160, 26), tests=30)
    error = rmspe(model, panel, basis_size=10)
    assert error < 0.5 * rmspe("realized", panel)
    assert error < 0.5 * rmspe("concurrent", panel)

"""har and nonlinear."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from fcapm_dask.kernels.models import nonlinear
from fcapm_dask.kernels.panel import NewDay
from fcapm_dask.kernels.solvers import ridge
from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.settings.fit import ModelSettings
from tests.kernels.literal_surfaces import centred
from tests.kernels.surface_cases import assert_matches, fit, gappy_panel, panel_of, rmspe, walks


def market(kink=0.0, lag=1, echo=0.0):
    random = np.random.default_rng(5)
    x = walks(random, 250, 26)
    y = x + kink * np.minimum(x, 0) + 0.4 * walks(random, 4, 250, 26)
    for day in range(lag, 250):
        y[:, day] += echo * y[:, day - lag]
    return panel_of(x, y, tests=40)


@pytest.mark.parametrize("lag", [1, 5, 22])
def test_har_wins_when_a_stock_echoes_itself_and_finds_the_lag(lag):
    panel = market(lag=lag, echo=0.6)
    assert rmspe("har", panel) < 0.6 * rmspe("pflm", panel)
    sizes = np.sqrt(np.mean(fit("har", panel).stored["lag_beta"] ** 2, axis=(0, 2, 3)))
    assert (1, 5, 22)[sizes.argmax()] == lag


def test_nonlinear_wins_on_a_kink():
    panel = market(kink=2)
    assert rmspe("nonlinear", panel) < 0.8 * rmspe("pflm", panel)


@pytest.mark.parametrize("model", ["har", "nonlinear"])
def test_needless_terms_cost_almost_nothing(model):
    panel = market()
    assert rmspe(model, panel) < 1.005 * rmspe("pflm", panel)


def test_the_bends_and_a_line_span_the_natural_cubic_splines():
    x, knots = np.linspace(-1, 1, 61), nonlinear.KNOTS
    natural = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)
    ours = np.column_stack([np.ones(61), x, *nonlinear.bends(x)])
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, natural)[0], natural, atol=1e-10)
    np.testing.assert_allclose(nonlinear.bends(np.array([-1e-6, 1e-6])), 0, atol=1e-10)
    for beyond in ([1, 6, 11.0], [-1, -6, -11.0]):
        np.testing.assert_allclose(np.diff(nonlinear.bends(np.array(beyond)), 2), 0, atol=1e-9)


@pytest.mark.parametrize("model", ["har", "nonlinear"])
def test_the_fit_is_the_literal_joint_ridge_at_the_most_likely_penalty(model):
    panel = gappy_panel(tests=2, window=60)
    y = panel.y + abs(panel.x) + 0.5 * np.roll(panel.y, 1, axis=1)
    panel = panel_of(panel.x, y, 2, panel.usable, window=60)
    basis = basis_for(26, ModelSettings(basis_size=8))
    roughness, a = basis.roughness, basis.project(panel.x)

    def slow(stock, days):
        curves = nonlinear.bends(panel.x)
        if model == "har":
            curves = [np.vstack([np.zeros((lag, 26)), panel.y[stock, :-lag]]) for lag in (1, 5, 22)]
        design = np.hstack([a, *(basis.project(each)[:, :6] for each in curves)])
        z = basis.project(panel.y[stock, days])
        linear = fit("pflm", panel_of(panel.x[days], panel.y[[stock]][:, days]), basis_size=8)
        strength, predictors = linear.stored["penalty"][0], centred(design[days])
        slope = basis.projector.T @ linear.stored["beta"][0] @ basis.projector
        tried = []
        for gamma in np.minimum(ridge.GAMMAS, 1e12) * np.sum(predictors[:, 8:] ** 2):
            score = ridge.EVIDENCE if tried else 0
            joint = np.pad(slope, ((0, design.shape[1] - 8), (0, 0)))
            for j, response in enumerate(centred(z).T[:6]):
                further = gamma * np.tile(1 + (roughness[:6] + roughness[j]) / 1e4, len(curves))
                normal = predictors.T @ predictors + np.diag(
                    np.r_[strength * (roughness + roughness[j]), further]
                )
                joint[:, j] = np.linalg.solve(normal, predictors.T @ response)
                score += len(days) * np.log(response @ (response - predictors @ joint[:, j]))
                score += np.linalg.slogdet(normal)[1] - np.log(further).sum()
            tried.append((score, joint))
        joint = min(tried, key=lambda each: each[0])[1]

        def predict(new):
            return basis.curves(z.mean(0) + (design[new] - design[days].mean(0)) @ joint)

        return basis.surface(joint[:8]), predict, {"penalty": strength}

    result = fit(model, panel, basis_size=8)
    assert result.stored["lag_beta" if model == "har" else "bend"][0].any()
    assert_matches(result, panel, slow)


def test_nonlinear_predicts_alike_where_the_basis_comes_out_otherwise(monkeypatch):
    panel, settings = market(kink=1.0), ModelSettings()
    stored, day = fit("nonlinear", panel).stored, NewDay(panel.x[-1], None)
    expected, basis = nonlinear.predict(stored, day, settings), basis_for(26, settings)
    turn = np.diag((-1.0) ** np.arange(basis.size))
    turn[:2, :2] = [[0.6, -0.8], [0.8, 0.6]]
    other = replace(basis, values=basis.values @ turn, projector=basis.projector @ turn)
    monkeypatch.setattr(nonlinear, "basis_for", lambda *_: other)
    np.testing.assert_allclose(nonlinear.predict(stored, day, settings), expected, atol=1e-10)
    refitted = nonlinear.fit(panel, settings).stored
    np.testing.assert_allclose(nonlinear.predict(refitted, day, settings), expected, atol=1e-8)
    del stored["bend_basis"]
    assert not np.allclose(nonlinear.predict(stored, day, settings), expected, atol=1e-3)

"""The tests of linearity and of stationarity."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from fcapm_dask.kernels.inference.linearity import Linearity, linearity
from fcapm_dask.kernels.inference.stationarity import long_run_eigenvalues, stationarity
from fcapm_dask.settings.fit import ModelSettings
from tests.kernels.surface_cases import gappy_panel, panel_of, walks

pytestmark = pytest.mark.filterwarnings("error")
QUICK = ModelSettings(draws=200)


def stationary(panel, settings=QUICK):
    return stationarity(panel.y, panel.usable, panel.seeds, settings)


def reference(shared, symbol):
    folder = shared / "reference"
    curves = np.loadtxt(folder / "curves" / f"{symbol}.csv", delimiter=",")
    return curves, json.loads((folder / symbol / "summary.json").read_text())


@pytest.mark.parametrize("symbol", ["XLK", "XLF", "XLE"])
def test_linearity_matches_goffda(shared, symbol):
    (x, _), (y, summary) = reference(shared, "SPY"), reference(shared, symbol)
    (statistic,), (p,), _ = linearity(panel_of(x, y[None]), ModelSettings(draws=4000))
    assert statistic == pytest.approx(summary["pcvm"]["statistic"], abs=1e-8)
    assert p == pytest.approx(summary["pcvm"]["p_value"], abs=0.05)
    draws = np.loadtxt(shared / "reference" / "pcvm_multipliers.csv", delimiter=",")
    constant, form = Linearity(x, np.ones(251, bool)).quadratic_form(y)
    expected = summary["pcvm"]["first_bootstrap_statistics"]
    np.testing.assert_allclose(constant * np.vecdot(draws @ form, draws), expected, rtol=1e-8)


@pytest.mark.parametrize("symbol", ["SPY", "XLK", "XLF", "XLE"])
def test_stationarity_matches_ftsa(shared, symbol):
    curves, summary = reference(shared, symbol)
    expected = summary["stationarity"]
    (statistic,), (p,) = stationary(panel_of(curves, curves[None]), ModelSettings(draws=40_000))
    assert statistic == pytest.approx(expected["statistic"], abs=1e-8)
    assert p == pytest.approx(expected["p_value_numpy_independent_200000"], abs=0.01)
    eigenvalues = long_run_eigenvalues(curves - curves.mean(axis=0))
    np.testing.assert_allclose(eigenvalues, expected["eigenvalues"], atol=1e-8)


def literal_pcvm(x, y):
    n, root = len(x), np.sqrt(np.r_[0.5, np.ones(x.shape[1] - 2), 0.5] / (x.shape[1] - 1))
    scores = []
    for curves in (x, y):
        left, singular, _ = np.linalg.svd((curves - curves.mean(0)) * root, full_matrices=False)
        count = np.argmax(np.cumsum(singular**2) / np.sum(singular**2) > 0.99) + 1
        scores.append((left * singular)[:, :count])
    residuals = scores[1] - scores[0] @ np.linalg.lstsq(*scores)[0]
    matrix = np.full((n, n), np.pi * (n + 1))
    for i, j in zip(*np.triu_indices(n, 1), strict=True):
        first, second = (root * (x[end] - np.delete(x, [i, j], 0)) for end in (i, j))
        lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        angles = np.arccos(np.vecdot(first, second) / lengths)
        matrix[i, j] = matrix[j, i] = 2 * np.pi + np.sum(np.pi - angles)
    p, q = (each.shape[1] for each in scores)
    constant = 2 * np.pi ** ((p + q) / 2 - 1) / (q * math.gamma(p / 2) * math.gamma(q / 2) * n**2)
    return constant * np.trace(residuals.T @ matrix @ residuals)


def test_linearity_is_the_literal_formula_with_missing_and_repeated_days():
    panel = gappy_panel(days=90)
    panel.x[50] = panel.x[17]
    panel.usable[1, 42:] = False
    statistic, *_ = linearity(panel, QUICK)
    for stock, usable in enumerate(panel.usable):
        days = usable & ~((np.arange(90) == 50) & usable[17])
        expected = literal_pcvm(panel.x[days], panel.y[stock, days])
        assert statistic[stock] == pytest.approx(expected, rel=1e-9)


def test_stationarity_skips_missing_days():
    panel = gappy_panel()
    statistic, _ = stationary(panel)
    curves = panel.y[2, panel.usable[2]]
    sums = [curves[:k].sum(0) - k / 66 * curves.sum(0) for k in range(1, 67)]
    assert statistic[2] == pytest.approx(np.sum(np.square(sums)) / (66**2 * 26))


@pytest.mark.parametrize("test", [lambda panel: linearity(panel, QUICK)[:2], stationary])
def test_a_p_value_follows_its_seed_and_not_its_neighbours(test):
    panel = gappy_panel()
    _, together = test(panel)
    alone = replace(panel, y=panel.y[[1]], usable=panel.usable[[1]], seeds=panel.seeds[[1]])
    assert test(alone)[1][0] == together[1]
    assert (test(replace(panel, seeds=panel.seeds + 9))[1] != together).any()


def test_linearity_has_its_size_and_finds_a_bend():
    random, null, bent = np.random.default_rng(0), [], []
    for _ in range(8):
        x, noise = walks(random, 200, 12), 0.5 * walks(random, 50, 200, 12)
        null.extend(linearity(panel_of(x, x + noise), QUICK)[1])
        bent.extend(linearity(panel_of(x, x + 0.5 * abs(x) + noise[:5]), QUICK)[1])
    assert 0.025 <= np.mean(np.array(null) < 0.05) <= 0.08
    assert np.mean(np.array(bent) < 0.05) > 0.9


@pytest.mark.parametrize("points", [12, 77])
def test_stationarity_has_its_size_and_finds_a_drift(points):
    y = walks(np.random.default_rng(0), 400, 251, points)
    assert 0.025 <= np.mean(stationary(panel_of(y[0], y))[1] < 0.05) <= 0.08
    drift = np.outer(np.linspace(-1, 1, 251), np.linspace(0, 1, points))
    assert np.mean(stationary(panel_of(y[0], y[:40] + drift))[1] < 0.05) > 0.9


@pytest.mark.parametrize("points", [1, 12, 1439])
def test_degenerate_stocks_reject_nothing(points):
    x = walks(np.random.default_rng(0), 45, points)
    panel = panel_of(x, np.stack([0 * x, 0 * x - 2e-4, x]))
    assert linearity(panel, QUICK)[1].tolist() == [1, 1, 1]
    assert stationary(panel)[1][:2].tolist() == [1, 1]
    assert np.isfinite(linearity(panel_of(0 * x, x[None]), QUICK)[:2]).all()

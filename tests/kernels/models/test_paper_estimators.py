"""fpcr, fplsr and pflm against R, scikit-fda and the literal formulas."""

import json
from dataclasses import replace

import numpy as np
import pytest

from fcapm_dask.kernels.models.fplsr import leading_direction
from tests.kernels import literal_surfaces as literal
from tests.kernels.surface_cases import assert_matches, every_fit, fit, gappy_panel, panel_of, walks

windows = pytest.mark.parametrize("window", [None, 45])


@pytest.mark.parametrize("model", ["fpcr", "fplsr", "pflm"])
def test_reference_values(shared, model):
    def read(name):
        return np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",")

    symbols = ["XLK", "XLF", "XLE"]
    y = np.stack([read(f"curves/{symbol}") for symbol in symbols])
    result = fit(model, panel_of(read("curves/SPY"), y, tests=5), pls_components=3, penalty=1e-4)
    exact = "pflm_exact_gram" if model == "pflm" else model
    for stock, symbol in enumerate(symbols):
        assert abs(result.stored["beta"][stock] - read(f"{symbol}/{exact}_beta")).max() < 1e-8
        assert abs(result.fitted[stock, :20] - read(f"{symbol}/{exact}_fitted")).max() < 1e-8
        summary = json.loads((shared / "reference" / symbol / "summary.json").read_text())
        rmse = np.sqrt(np.mean((y[stock] - result.fitted[stock]) ** 2, axis=0)).mean()
        assert rmse == pytest.approx(summary[model]["mean_rmse"], abs=1e-6)
    tolerance = 1e-4 if model == "pflm" else 1e-8  # R integrates its Gram matrix numerically
    assert abs(result.prediction[0] - read(f"XLK/{model}_onestep")).max() < tolerance


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_scikit_fda_with_missing_days():
    from skfda import FDataGrid
    from skfda.ml.regression import FPLSRegression
    from skfda.preprocessing.dim_reduction import FPCA
    from skfda.representation.basis import BSplineBasis

    panel, grid, stock = gappy_panel(points=77), np.linspace(0, 1, 77), 2
    basis = BSplineBasis((0, 1), n_basis=20, order=4)
    days = np.flatnonzero(panel.usable[stock, :-1])
    x, y, today = (
        FDataGrid(curves, grid).to_basis(basis)
        for curves in (panel.x[days], panel.y[stock, days], panel.x[-1:])
    )
    market, of_stock = FPCA(3).fit(x), FPCA(3).fit(y)
    slope = np.linalg.lstsq(market.transform(x), of_stock.transform(y))[0]
    expected = of_stock.inverse_transform(market.transform(today) @ slope)(grid).ravel()
    ours = fit("fpcr", panel, components=3).prediction[stock, -1]
    np.testing.assert_allclose(ours, expected, atol=1e-8)

    expected = FPLSRegression(3).fit(x, y).predict(today)(grid).ravel()
    ours = fit("fplsr", panel, pls_components=3).prediction[stock, -1]
    np.testing.assert_allclose(ours, expected, atol=1e-5)  # its power iteration stops at 1e-6


@windows
@pytest.mark.parametrize("rule", ["variance", 5])
def test_fpcr_is_the_literal_formula(window, rule):
    panel, splines = gappy_panel(points=77, window=window), literal.Splines(77, 20)

    def slow(stock, days):
        a, z = splines.orthonormal(panel.x[days]), splines.orthonormal(panel.y[stock, days])
        left, right = (
            literal.components(side, None if rule == "variance" else 5) for side in (a, z)
        )
        choices = {"components": left.shape[1], "response_components": right.shape[1]}
        return *splines.model(
            panel.x, panel.y[stock], days, literal.pcr(a, z, left, right)
        ), choices

    assert_matches(fit("fpcr", panel, components=rule), panel, slow)


@windows
@pytest.mark.parametrize("rule", ["cv", 12])
def test_fplsr_is_the_literal_formula(window, rule):
    panel, splines = gappy_panel(points=77, window=window), literal.Splines(77, 20)
    panel.usable[1, :28] = False  # so its first windows are too short to choose a count on
    a, z = splines.orthonormal(panel.x), [splines.orthonormal(curves) for curves in panel.y]
    counts = {}
    for stock, test, days in every_fit(panel):
        if test is not None and stock not in counts:
            chosen = literal.cross_validated_count(a[days], z[stock][days], literal.nipals)
            counts[stock] = chosen if rule == "cv" else rule
    assert rule != "cv" or len(set(counts.values())) > 1

    def slow(stock, days):
        slope = literal.nipals(a[days], z[stock][days], counts[stock])
        return *splines.model(panel.x, panel.y[stock], days, slope), {"components": counts[stock]}

    assert_matches(fit("fplsr", panel, pls_components=rule), panel, slow)


@pytest.mark.parametrize("gap", [0.5, 1e-2, 1e-5])
def test_leading_direction_parts_close_singular_values(gap):
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 8, 8))).Q
    matrix = left * np.r_[1, 1 - gap, np.linspace(0.4, 0, 6)] @ right
    direction, tied, zero = leading_direction(np.stack([matrix, np.eye(8), np.zeros((8, 8))]))
    np.testing.assert_allclose(direction * np.sign(direction @ left[:, 0]), left[:, 0], atol=1e-9)
    assert np.linalg.norm(tied) == pytest.approx(1)
    assert not zero.any()


@pytest.mark.parametrize(
    ("rule", "window"),
    [("bic", None), ("bic", 45), ("gcv", None), ("aic", None), ("paper", None), (3e-3, 45)],
)
def test_pflm_is_the_literal_full_search(rule, window):
    panel, splines = gappy_panel(window=window), literal.Splines(26, 8)

    def slow(stock, days):
        (slope,), strength = literal.pflm(splines, [panel.x[days]], panel.y[stock, days], rule)
        return *splines.model(panel.x, panel.y[stock], days, slope), {"penalty": strength}

    assert_matches(fit("pflm", panel, penalty=rule, basis_size=8), panel, slow, atol=1e-7)


def test_pflm_with_factors_is_the_literal_formula():
    panel, splines = gappy_panel(tests=0), literal.Splines(26, 7)
    factors = walks(np.random.default_rng(1), 4, 2, 70, 26)
    panel = replace(panel, y=panel.y + factors[:, 0] * panel.usable[..., None], factors=factors)
    result = fit("pflm", panel, basis_size=7)
    for stock, _, days in every_fit(panel):
        predictors = [panel.x[days], *factors[stock][:, days]]
        slopes, strength = literal.pflm(splines, predictors, panel.y[stock, days], "bic")
        surfaces = [splines.model(panel.x, panel.y[stock], days, slope)[0] for slope in slopes]
        assert result.stored["penalty"][stock] == pytest.approx(strength)
        np.testing.assert_allclose(result.stored["beta"][stock], surfaces[0], atol=1e-6)
        np.testing.assert_allclose(result.stored["factor_beta"][stock], surfaces[1:], atol=1e-6)


@pytest.mark.parametrize("rule", ["bic", "gcv"])
def test_a_factor_of_zeros_changes_nothing(rule):
    panel = gappy_panel()
    plain = fit("pflm", panel, penalty=rule)
    padded = fit("pflm", replace(panel, factors=np.zeros((4, 1, 70, 26))), penalty=rule)
    np.testing.assert_allclose(padded.prediction, plain.prediction, atol=1e-8)
    np.testing.assert_allclose(padded.stored["factor_beta"], 0, atol=1e-8)
    np.testing.assert_array_equal(padded.stored["penalty"], plain.stored["penalty"])


@pytest.mark.parametrize("model", ["fpcr", "fplsr", "pflm"])
def test_more_days_recover_the_surface_better(model):
    random, grid = np.random.default_rng(2), np.linspace(0, 1, 39)
    truth = 3 * np.outer(np.sin(np.pi * grid / 2), np.sin(np.pi * grid / 2))
    errors = []
    for days in (50, 400, 3200):
        x = walks(random, days, 39)
        y = np.trapezoid(x[..., None] * truth, grid, axis=1) + walks(random, 8, days, 39)
        beta = fit(model, panel_of(x, y)).stored["beta"]
        errors.append(np.median(np.sqrt(np.mean((beta - truth) ** 2, axis=(1, 2)))))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.3 * np.sqrt(np.mean(truth**2))


@pytest.mark.parametrize("rule", ["bic", "gcv", "aic"])
def test_the_bounded_search_of_a_lone_stock_is_the_full_search(rule):
    random = np.random.default_rng(3)
    x = walks(random, 120, 39)
    noise = np.geomspace(0.1, 10, 12)[:, None, None] * walks(random, 12, 120, 39)
    panel = panel_of(x, x + noise, tests=80)
    together = fit("pflm", panel, penalty=rule)
    assert len(set(together.stored["penalty"])) > 5
    for stock, y in enumerate(panel.y):
        alone = fit("pflm", panel_of(x, y[None], tests=80), penalty=rule)
        assert alone.stored["penalty"][0] == together.stored["penalty"][stock]
        np.testing.assert_allclose(alone.prediction[0], together.prediction[stock], atol=1e-8)

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.kernels.solvers.components import principal_components
from fcapm_dask.kernels.solvers.moments import Samples
from fcapm_dask.settings.fit import COMPONENT_RULES, ModelSettings
from tests.kernels import literal_surfaces as literal
from tests.kernels.surface_cases import fit, gappy_panel, panel_of, walks


def count(series, rule, **settings):
    samples = Samples(np.ones((1, len(series))))
    settings = ModelSettings(components=rule, **settings)
    return principal_components(samples, series, samples.cross(series, series), settings).count[0]


@pytest.mark.parametrize("rule", COMPONENT_RULES)
@pytest.mark.parametrize("rank", [2, 4])
def test_every_rule_finds_a_planted_rank(rule, rank):
    random, basis = np.random.default_rng(0), basis_for(39, ModelSettings(basis_size=10))
    counts = []
    for _ in range(7):
        x = 0.05 * random.normal(size=(200, 10))
        x[:, :rank] = random.normal(size=(200, rank))
        y = x * (np.arange(10) < rank) + 0.05 * random.normal(size=(1, 200, 10))
        panel = panel_of(basis.curves(x), basis.curves(y))
        stored = fit("fpcr", panel, components=rule, basis_size=10).stored
        counts.append((stored["components"][0], stored["response_components"][0]))
    assert np.median(counts, axis=0).tolist() == [rank, rank]


@pytest.mark.parametrize("seed", range(4))
def test_aic_and_bic_maximise_the_gaussian_likelihood(seed):
    series = literal.centred(
        np.random.default_rng(seed).normal(size=(60, 8)) / np.arange(1, 9) ** 0.5
    )
    variances, vectors = np.linalg.eigh(series.T @ series / 60)
    deviance, parameters = [], []
    for kept in range(1, 8):
        modelled = np.r_[np.full(8 - kept, variances[:-kept].mean()), variances[-kept:]]
        law = multivariate_normal(cov=vectors * modelled @ vectors.T)
        deviance.append(-2 * law.logpdf(series).sum())
        parameters.append(8 * kept - kept * (kept - 1) / 2 + 1)
    for rule, price in [("aic", 2), ("bic", np.log(60))]:
        best = np.argmin(deviance + price * np.array(parameters))
        assert count(series, rule) == [1, 2, 3, 4, 5, 6, 8][best]  # 7 and its noise are all 8


@pytest.mark.parametrize("rule", ["aic", "bic", "ratio"])
def test_curves_without_noise_keep_their_rank(rule):
    assert count(np.pad(np.random.default_rng(0).normal(size=(90, 3)), ((0, 0), (0, 5))), rule) == 3


def test_the_bootstrap_keeps_one_more_when_the_share_is_barely_reached():
    series = walks(np.random.default_rng(0), 100, 20)
    squares = np.linalg.svd(literal.centred(series), compute_uv=False) ** 2
    share = squares[:2].sum() / squares.sum() - 1e-4
    assert count(series, "variance", variance_share=share) == 2
    assert count(series, "bootstrap", variance_share=share) == 3


def left_out_error(scores, response):
    error = 0
    for day in range(len(scores)):
        design = np.column_stack([np.ones(len(scores)), scores])
        slope = np.linalg.lstsq(np.delete(design, day, 0), np.delete(response, day, 0))[0]
        error += (response[day] - design[day] @ slope) ** 2
    return error


def test_cv_is_the_literal_leave_one_curve_out():
    panel, splines = gappy_panel(days=45, tests=0), literal.Splines(26, 6)
    smooth = fit("fpcr", panel, components="cv", basis_size=6).stored
    causal = fit("fpcr-causal", panel, components="cv", basis_size=6).stored
    for stock, days in enumerate(panel.usable):
        x, y = panel.x[days], panel.y[stock, days]
        a, z = splines.orthonormal(x), splines.orthonormal(y)
        a, z = a @ literal.components(a, 6), z @ literal.components(z, 6)
        errors = [left_out_error(a[:, :m], z) for m in range(7)]
        totals = {
            (m, q): errors[m][:q].sum() + errors[0][q:].sum()
            for m in range(1, 7)
            for q in range(1, 7)
        }
        chosen = smooth["components"][stock], smooth["response_components"][stock]
        assert chosen == min(totals, key=totals.get)

        at_close = [left_out_error(x @ literal.components(x, m), y[:, -1]) for m in range(1, 7)]
        assert causal["components"][stock] == 1 + np.argmin(at_close)

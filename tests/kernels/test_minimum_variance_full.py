import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import LedoitWolf

from fcapm_dask.kernels import minimum_variance
from fcapm_dask.kernels.minimum_variance import History, full_weights

BOTH = [minimum_variance.ledoit_wolf, minimum_variance.market_and_errors]


def history(stocks=12, days=30, bars=10, seed=0):
    """A market and three sectors, with the true covariance."""
    rng = np.random.default_rng(seed)
    loadings = np.c_[np.linspace(0.5, 1.5, stocks), np.eye(3)[np.arange(stocks) % 3] * [0.3, 1, 2]]
    factors = rng.standard_normal((4, days, bars))
    returns = np.tensordot(loadings, factors, 1) + rng.standard_normal((stocks, days, bars))
    found = History(returns, np.ones((stocks, days), bool), factors[0])
    return found, loadings @ loadings.T + np.eye(stocks)


def least(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def last_weights(found):
    stocks, days, _ = found.returns.shape
    return full_weights(found, BOTH, np.array([days]), np.ones((stocks, 1), bool))[..., 0]


@pytest.mark.parametrize("shape", [(12, 30, 10), (60, 7, 3)])
def test_ledoit_wolf_is_scikit_learns(shape, monkeypatch):
    monkeypatch.setattr(minimum_variance, "CHUNK_CELLS", 50)
    found, _ = history(*shape)
    found.returns[:] += 0.3
    mornings, held = np.array([5, 6, shape[1]]), np.ones((shape[0], 3), bool)
    held[2, 1] = False
    weights = full_weights(found, BOTH, mornings, held)[0]
    for slot, (days, own) in enumerate(zip(mornings, held.T, strict=True)):
        bars = found.returns[own, :days].reshape(own.sum(), -1).T
        assert_allclose(weights[own, slot], least(LedoitWolf().fit(bars).covariance_), atol=1e-7)


def test_market_and_errors_follows_its_literal_formula():
    found, _ = history()
    found.known[0, :20] = found.known[5, 7] = False
    found.returns[~found.known] = 0
    known, x = np.repeat(found.known, 10, axis=1), found.market.ravel()
    y = found.returns.reshape(12, -1)
    beta = y @ x / (known @ x**2)
    errors = known * (y - np.outer(beta, x))
    deviation = np.sqrt((errors**2).sum(axis=1) / known.sum(axis=1))
    scaled = errors / deviation[:, None]
    products, apart = scaled[:, None] * scaled, ~np.eye(12, dtype=bool)
    correlation = products.mean(axis=-1)
    shrinkage = (products.var(axis=-1) / len(x))[apart].sum() / (correlation[apart] ** 2).sum()
    correlation = np.where(apart, (1 - shrinkage) * correlation, 1)
    covariance = np.outer(beta, beta) * (x**2).mean() + correlation * np.outer(deviation, deviation)
    assert_allclose(last_weights(found)[1], least(covariance), atol=1e-7)


def test_both_come_close_to_the_least_variance_and_a_gap_does_not_look_safe():
    found, truth = history(days=200, bars=26)
    for gap in 0, 190:
        found.known[9, :gap], found.returns[9, :gap] = False, 0
        for weights in last_weights(found):
            assert weights @ truth @ weights < (1.1 if gap else 1.02) * (least(truth) @ truth)[0]
            assert abs(weights[9]) < 0.2


def test_between_estimates_a_stock_leaves_but_does_not_join():
    found, _ = history()
    held = np.ones((12, 4), bool)
    held[0, 0] = held[3, 1] = False
    weights = full_weights(found, BOTH, np.arange(27, 31), held, every=10)[0]
    covariance = LedoitWolf().fit(found.returns[1:, :27].reshape(11, -1).T).covariance_
    stay = held[1:, 1]
    assert_allclose(weights[1:, 1][stay], least(covariance[np.ix_(stay, stay)]), atol=1e-7)
    assert not weights[0, :3].any() and weights[3, 1] == 0
    assert_allclose(weights[:, 3], last_weights(found)[0])


def test_twins_and_the_market_itself_leave_a_solution():
    found, _ = history()
    found.returns[1], found.returns[2] = found.returns[0], found.market
    weights = last_weights(found)
    assert_allclose(weights[:, 0], weights[:, 1], atol=1e-6)
    assert_allclose(weights.sum(axis=1), 1)
    assert np.abs(weights).max() < 3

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
    past = History(returns, np.ones((stocks, days), bool), factors[0])
    return past, loadings @ loadings.T + np.eye(stocks)


def least(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def last_weights(past):
    stocks, days, _ = past.returns.shape
    return full_weights(past, BOTH, np.array([days]), np.ones((stocks, 1), bool))[..., 0]


@pytest.mark.parametrize("shape", [(12, 30, 10), (60, 7, 3)])
def test_ledoit_wolf_is_scikit_learns(shape, monkeypatch):
    monkeypatch.setattr(minimum_variance, "CHUNK_CELLS", 50)
    past, _ = history(*shape)
    past.returns[:] += 0.3
    trading_days, eligible = np.array([5, 6, shape[1]]), np.ones((shape[0], 3), bool)
    eligible[2, 1] = False
    weights = full_weights(past, BOTH, trading_days, eligible)[0]
    for slot, (days, chosen) in enumerate(zip(trading_days, eligible.T, strict=True)):
        bars = past.returns[chosen, :days].reshape(chosen.sum(), -1).T
        assert_allclose(weights[chosen, slot], least(LedoitWolf().fit(bars).covariance_), atol=1e-7)


def test_market_and_errors_follows_its_literal_formula():
    past, _ = history()
    past.known[0, :20] = past.known[5, 7] = False
    past.returns[~past.known] = 0
    known, x = np.repeat(past.known, 10, axis=1), past.market.ravel()
    y = past.returns.reshape(12, -1)
    beta = y @ x / (known @ x**2)
    errors = known * (y - np.outer(beta, x))
    deviation = np.sqrt((errors**2).sum(axis=1) / known.sum(axis=1))
    scaled = errors / deviation[:, None]
    products, apart = scaled[:, None] * scaled, ~np.eye(12, dtype=bool)
    correlation = products.mean(axis=-1)
    shrinkage = (products.var(axis=-1) / len(x))[apart].sum() / (correlation[apart] ** 2).sum()
    correlation = np.where(apart, (1 - shrinkage) * correlation, 1)
    covariance = np.outer(beta, beta) * (x**2).mean() + correlation * np.outer(deviation, deviation)
    assert_allclose(last_weights(past)[1], least(covariance), atol=1e-7)


def test_both_come_close_to_the_least_variance_and_a_gap_does_not_look_safe():
    past, truth = history(days=200, bars=26)
    for gap in 0, 190:
        past.known[9, :gap], past.returns[9, :gap] = False, 0
        for weights in last_weights(past):
            assert weights @ truth @ weights < (1.1 if gap else 1.02) * (least(truth) @ truth)[0]
            assert abs(weights[9]) < 0.2


def test_between_estimates_a_stock_leaves_but_does_not_join():
    past, _ = history()
    eligible = np.ones((12, 4), bool)
    eligible[0, 0] = eligible[3, 1] = False
    weights = full_weights(past, BOTH, np.arange(27, 31), eligible, every=10)[0]
    covariance = LedoitWolf().fit(past.returns[1:, :27].reshape(11, -1).T).covariance_
    stay = eligible[1:, 1]
    assert_allclose(weights[1:, 1][stay], least(covariance[np.ix_(stay, stay)]), atol=1e-7)
    assert not weights[0, :3].any() and weights[3, 1] == 0
    assert_allclose(weights[:, 3], last_weights(past)[0])


def test_twins_and_the_market_itself_leave_a_solution():
    past, _ = history()
    past.returns[1], past.returns[2] = past.returns[0], past.market
    weights = last_weights(past)
    assert_allclose(weights[:, 0], weights[:, 1], atol=1e-6)
    assert_allclose(weights.sum(axis=1), 1)
    assert np.abs(weights).max() < 3

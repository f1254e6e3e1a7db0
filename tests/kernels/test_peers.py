import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet

from fcapm_dask.kernels import peers
from fcapm_dask.kernels.peers import Peers
from tests.kernels.bar_markets import walks

STOCKS, DAYS, POINTS = 24, 60, 39


@pytest.fixture
def triples():
    """Stocks 0 to 2 share a factor besides the market, and so do 3 to 5, and so on."""
    rng = np.random.default_rng(0)
    x = walks(rng, DAYS, POINTS)
    shared = walks(rng, STOCKS // 3, DAYS, POINTS).repeat(3, axis=0)
    return x, x + shared + 0.5 * walks(rng, STOCKS, DAYS, POINTS), np.ones((STOCKS, DAYS), bool)


def stream(x, y, usable, window=None):
    learner, curves = Peers(len(y), window), np.empty_like(y)
    for day in range(y.shape[1]):
        today = None if x is None else x[day], y[:, day], usable[:, day]
        curves[:, day] = learner.curves(*today)
        learner.learn(*today)
    return curves, learner


def test_the_true_relatives_get_the_weight(triples):
    weights = stream(*triples)[1].weights()
    related = np.kron(np.eye(STOCKS // 3), np.ones((3, 3))) - np.eye(STOCKS)
    assert_array_equal(weights.diagonal(), 0)
    # The best linear predictor gives each of the two relatives 1 / (2 + 0.5²).
    assert_allclose(weights[related == 1], 1 / 2.25, atol=0.07)
    assert np.abs(weights[related == 0]).mean() < 0.01


def test_the_iteration_tends_to_scikit_learns_elastic_net(monkeypatch):
    monkeypatch.setattr(peers, "ITERATIONS", 300)
    monkeypatch.setattr(peers, "SHORT_THRESHOLD", 1.0)
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200, 8)) @ (np.eye(8) + 0.3 * rng.normal(size=(8, 8)))
    data /= np.sqrt((data**2).mean(axis=0))
    correlation = data.T @ data / 200
    found = peers._elastic_net(correlation.copy(), np.full(8, 20.0), np.zeros(8, bool))

    stiffness = peers.STIFFNESS * np.log(8)
    precision = np.linalg.inv(correlation + (peers.RIDGE + stiffness) * np.eye(8))
    noise = np.sqrt(1 / precision.diagonal() - stiffness)
    threshold = peers.THRESHOLD * np.log(8) * noise[0] / np.sqrt(20)
    # The ridge goes in as extra rows, and each regressor's own threshold as its scale.
    design = np.vstack([data[:, 1:], np.sqrt(200 * peers.RIDGE) * np.eye(7)]) / noise[1:]
    lasso = ElasticNet(threshold * 200 / 207, l1_ratio=1, fit_intercept=False, tol=1e-10)
    expected = lasso.fit(design, np.append(data[:, 0], np.zeros(7))).coef_ / noise[1:]
    assert (expected == 0).any()
    assert_allclose(found[0, 1:], expected, atol=1e-4)


@pytest.mark.parametrize("with_market", [True, False])
def test_a_stock_is_no_part_of_its_own_peers_even_when_others_are_missing(triples, with_market):
    x, y, usable = triples
    x = x if with_market else None
    usable[[1, 7], -1] = False
    before = stream(x, y, usable)[0][:, -1]
    y[[0, 1], -1] += 5
    after = stream(x, y, usable)[0][:, -1]
    assert_array_equal(after[0], before[0])
    assert (after[2] - before[2] > 3).all()  # stock 0 also stands in for the missing stock 1


def test_neither_later_days_nor_later_minutes_matter(triples):
    x, y, usable = triples
    before = stream(x, y, usable)[0]
    y[:, 51:] *= 2
    y[:, 50, 20:] += 1
    x[50:] *= -1
    after = stream(x, y, usable)[0]
    assert_array_equal(after[:, :50], before[:, :50])
    assert_array_equal(after[:, 50, :20], before[:, 50, :20])


def test_the_weights_give_the_next_days_curves(triples):
    x, y, usable = triples
    weights = stream(x[:-1], y[:, :-1], usable[:, :-1])[1].weights()
    assert_allclose(weights @ y[:, -1], stream(x, y, usable)[0][:, -1], atol=1e-12)


def test_a_window_forgets_older_days(triples):
    x, y, usable = triples
    usable[5, 15:] = False
    windowed = stream(x, y, usable, window=40)[1].weights()
    assert_allclose(windowed, stream(x[20:], y[:, 20:], usable[:, 20:])[1].weights(), atol=1e-5)
    assert not windowed[:, 5].any()


def test_a_late_listing_gets_weights_of_full_size(triples):
    x, y, usable = triples
    usable[0, :40] = False
    assert stream(x, y, usable)[1].weights()[0, 1:3].sum() == pytest.approx(2 / 2.25, abs=0.12)


@pytest.mark.filterwarnings("error")
def test_twins_constants_empty_days_and_a_lone_stock(triples):
    x, y, usable = triples
    y[1], y[3], y[4] = y[0], 0, x
    usable[:, 30] = False
    curves, learner = stream(x, y, usable)
    assert np.isfinite(curves).all()
    assert learner.weights()[0].argmax() == 1
    assert not curves[3].any()
    assert not stream(x, y[:1], usable[:1])[0].any()

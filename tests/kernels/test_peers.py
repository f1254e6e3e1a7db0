import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet

from fcapm_dask.kernels import peers as kernel
from fcapm_dask.kernels.peers import (
    LARGEST_RETURN,
    LONGEST_HISTORY,
    Peers,
    Portfolios,
    moving_returns,
    refit_windows,
)
from tests.kernels.bar_markets import walks

pytestmark = pytest.mark.filterwarnings("error")

STOCKS, DAYS, POINTS = 24, 60, 39


@pytest.fixture
def triples():
    """Stocks 0 to 2 share a factor besides the market, and so do 3 to 5, and so on."""
    rng = np.random.default_rng(0)
    x = walks(rng, DAYS, POINTS)
    shared = walks(rng, STOCKS // 3, DAYS, POINTS).repeat(3, axis=0)
    return x, x + shared + 0.5 * walks(rng, STOCKS, DAYS, POINTS), np.ones((STOCKS, DAYS), bool)


def sectors(stocks, days, count):
    """The market, the stocks, and each stock's sector factor."""
    rng = np.random.default_rng(1)
    x, shared = walks(rng, days, POINTS), walks(rng, count, days, POINTS)[np.arange(stocks) % count]
    return x, x + shared + 2 * walks(rng, stocks, days, POINTS), shared


def dense(portfolios):
    weights = portfolios.exposure @ portfolios.loading.T
    np.add.at(weights, (np.arange(len(weights))[:, None], portfolios.rows), portfolios.extra)
    np.fill_diagonal(weights, 0)
    return weights


def stream(x, y, usable, window=None):
    """The peers' curves, and the next day's weights."""
    y = y * usable[..., None]
    stocks, curves = moving_returns(y).swapaxes(0, 1), np.empty_like(y)
    market = moving_returns(np.zeros_like(y[0]) if x is None else x)
    for oldest, first, stop in refit_windows(y.shape[1], window):
        peers = Peers(stocks[oldest:first], market[oldest:first])
        for day in range(first, stop):
            curves[:, day] = peers.portfolios(usable[:, day]).curves(y[:, day])
            peers.update(stocks[day], market[day])
    return curves, dense(peers.portfolios(np.ones(len(y), bool)))


def test_the_true_neighbours_get_the_weight(triples):
    weights = stream(*triples)[1]
    related = np.kron(np.eye(STOCKS // 3), np.ones((3, 3))) - np.eye(STOCKS)
    # The best linear predictor gives each of the two relatives 1 / (2 + 0.5²).
    assert_allclose(weights[related == 1], 1 / 2.25, atol=0.07)
    assert np.abs(weights[related == 0]).mean() < 0.01


def test_a_sector_too_wide_for_the_candidates_is_found_by_the_components():
    x, y, _ = sectors(240, 33, 2)
    weights = stream(x, y, np.ones((240, 33), bool))[1]
    same = np.arange(240)[:, None] % 2 == np.arange(240) % 2
    # The variance of the sector's factor that the peers miss, when each stock's own is 4.
    missed = (1 - (weights * same).sum(axis=1)) ** 2 + 4 * (weights**2).sum(axis=1)
    best_with_candidates_alone = 4 / (4 + kernel.CANDIDATES)
    assert 4 / (4 + 119) <= missed.mean() < best_with_candidates_alone


def test_stocks_beyond_one_cluster_are_split_by_similarity(monkeypatch):
    monkeypatch.setattr(kernel, "LARGEST_CLUSTER", 60)
    x, y, _ = sectors(120, 17, 2)
    y[2] = y[0] + 0.5 * walks(np.random.default_rng(2), 17, POINTS)
    peers = Peers(moving_returns(y).swapaxes(0, 1), moving_returns(x))
    assert_array_equal(peers._members % 2, np.arange(120)[:, None].repeat(21, axis=1) % 2)
    assert dense(peers.portfolios(np.ones(120, bool)))[0, 2] > 0.6


def test_the_descent_tends_to_scikit_learns_elastic_net(monkeypatch):
    monkeypatch.setattr(kernel, "SHORT_THRESHOLD", 1.0)
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200, 8)) @ (np.eye(8) + 0.3 * rng.normal(size=(8, 8)))
    y, x, allowed = data[:, 0], data[:, 1:], np.arange(7) != 2
    problem = np.zeros(7), x.T @ x / 200 + 0.1 * np.eye(7), x.T @ y / 200, np.full(7, 0.1), allowed
    weights = kernel.descend(*(part[..., None] for part in problem), sweeps=200)[:, 0]

    net = ElasticNet(0.2, l1_ratio=0.5, fit_intercept=False, tol=1e-12).fit(x[:, allowed], y)
    assert (net.coef_ == 0).any()
    assert_allclose(weights[allowed], net.coef_, atol=1e-8)
    assert weights[2] == 0


def test_the_weights_follow_the_literal_formula(monkeypatch):
    monkeypatch.setattr(kernel, "FIRST_ROUNDS", 20)
    stocks, days, first = 40, 12, 8
    x, y, _ = sectors(stocks, days, 3)
    y[3, 2:5] = y[6, 10] = 0
    returns, market = moving_returns(y).swapaxes(0, 1), moving_returns(x)
    peers, present = Peers(returns[:first], market[:first]), ~np.isin(np.arange(stocks), [0, 7])
    for day in range(first, days):
        peers.update(returns[day], market[day])
    weights = dense(peers.portfolios(present))

    there, day_weights = returns.any(axis=2), 0.5 ** (np.arange(days)[::-1] / kernel.HALF_LIFE)
    variance = ((returns.astype(float) ** 2).sum(axis=1) + market**2) / there.sum(axis=1)[:, None]
    returns, market = returns / variance[:, None] ** 0.25, market / variance**0.25
    market = market[:, None] * there[..., None]
    xy, xx = (day_weights[:first] @ (a * market)[:first].sum(axis=2) for a in (returns, market))
    left = returns - (xy / xx)[:, None] * market
    limit = LARGEST_RETURN * np.sqrt((left**2).mean(axis=2, keepdims=True))
    left = left.clip(-limit, limit)
    moments = np.einsum("d,div,djv->ij", day_weights, left, left)
    scale = np.sqrt(moments.diagonal() + kernel.RIDGE * day_weights @ (returns**2).sum(axis=2))
    directions = peers._directions / peers._scale[:, None]
    assert directions.shape[1] >= 2
    root = np.linalg.cholesky(directions.T @ moments @ directions)
    loadings = moments @ directions @ np.linalg.inv(root).T * peers._common / scale[:, None]
    correlation = moments / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    remainder, seen = correlation - loadings @ loadings.T, day_weights @ there

    w, noise = np.zeros((stocks, stocks)), np.sqrt(remainder.diagonal())
    for _ in range(30):
        for i in range(stocks):
            for j in peers._members[i, 1:][present[peers._members[i, 1:]]]:
                pull = remainder[i, j] - w[i] @ remainder[j] + w[i, j] * remainder[j, j]
                cut = kernel.THRESHOLD * np.log(41) * noise[i] * noise[j] / (seen[i] * 39) ** 0.5
                shrunk = max(pull - cut, 0) + min(pull + kernel.SHORT_THRESHOLD * cut, 0)
                w[i, j] = shrunk / remainder[j, j]
        noise = np.sqrt(remainder.diagonal() - (w * remainder).sum(axis=1))
    model = loadings @ loadings.T + np.diag(remainder.diagonal())
    for i in range(stocks):
        others = present & (np.arange(stocks) != i)
        expectation = np.linalg.solve(model[np.ix_(others, others)], loadings[others])
        w[i, others] += kernel.FACTOR_WEIGHT * expectation @ (loadings[i] - w[i] @ loadings)
    expected = w * (present * scale * seen.max() / seen)[:, None] / scale
    assert_allclose(weights, expected, atol=1e-5)


def test_portfolios_apply_their_weights_and_leave_no_trace_of_the_stock():
    rng = np.random.default_rng(0)
    rows = (np.arange(150)[:, None] + rng.integers(1, 150, (150, 4))) % 150
    portfolios = Portfolios(*rng.normal(size=(2, 150, 3)), rows, rng.normal(size=(150, 4)))
    y = rng.normal(size=(150, 5))
    before = portfolios.curves(y)
    assert_allclose(before, dense(portfolios) @ y, atol=1e-11)
    for stock in 0, 70, 149:
        changed = y.copy()
        changed[stock] = 1e9
        assert_array_equal(portfolios.curves(changed)[stock], before[stock])


@pytest.mark.parametrize("window", [None, 1, 40, 45, 500])
@pytest.mark.parametrize("days", [1, 16, 47, 300])
def test_refit_windows_cover_every_day_within_bounded_histories(days, window):
    windows = refit_windows(days, window)
    assert [day for _, first, stop in windows for day in range(first, stop)] == list(range(days))
    assert windows[:-1] == refit_windows(days + 50, window)[: len(windows) - 1]
    for oldest, first, stop in windows:
        assert 0 <= first - oldest <= LONGEST_HISTORY
        assert window is None or stop - 1 - oldest <= window
    assert window is None or days - windows[-1].oldest <= window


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


def test_a_window_forgets_older_days(triples):
    x, y, usable = triples
    usable[5, 15:] = False
    windowed = stream(x, y, usable, window=40)[1]
    x[:20], y[:, :20] = -x[:20], y[::-1, :20].copy()
    assert_array_equal(stream(x, y, usable, window=40)[1], windowed)
    assert not windowed[:, 5].any()


def test_a_late_listing_gets_weights_of_full_size(triples):
    x, y, usable = triples
    usable[0, :40] = False
    assert stream(x, y, usable)[1][0, 1:3].sum() == pytest.approx(2 / 2.25, abs=0.12)


def test_twins_constants_empty_days_and_a_lone_stock(triples):
    x, y, usable = triples
    y[1], y[3], y[4] = y[0], 0, x
    usable[:, [0, 30]] = False
    curves, weights = stream(x, y, usable)
    assert np.isfinite(curves).all()
    assert weights[0].argmax() == 1
    assert not curves[3].any()
    assert not stream(x, y[:1], usable[:1])[0].any()


@pytest.mark.parametrize(("stocks", "points"), [(2, 4), (3, 389), (200, 4)])
def test_few_stocks_and_short_and_long_days(stocks, points):
    rng = np.random.default_rng(0)
    x, shared = walks(rng, 2, 40, points)
    y = x + shared + 0.5 * walks(rng, stocks, 40, points)
    weights = stream(x, y, np.ones((stocks, 40), bool))[1]
    assert weights.sum(axis=1).mean() == pytest.approx((stocks - 1) / (stocks - 0.75), abs=0.15)

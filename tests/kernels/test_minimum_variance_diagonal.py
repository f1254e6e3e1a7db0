import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fcapm_dask.kernels.minimum_variance import (
    holdable,
    minimum_variance_weights,
    realized_predictions,
)
from tests.kernels.bar_markets import steps, walks

BETAS, NOISE = np.linspace(0.2, 2, 20), np.tile([0.5, 1.0], 10)


@pytest.fixture
def one_factor():
    rng = np.random.default_rng(0)
    x = walks(rng, 150, 26)
    prediction = BETAS[:, None, None] * x
    return x, prediction, prediction + NOISE[:, None, None] * walks(rng, 20, 150, 26)


def weights_of(prediction, observed, point=-1):
    eligible = holdable(~np.isnan(observed[..., 0]))
    return minimum_variance_weights(prediction, observed, point, eligible)


def test_literal_formula(one_factor):
    _, prediction, observed = one_factor
    explained, errors = prediction[:, 40:100, 9], (observed - prediction)[:, 40:100]
    specific = (steps(errors) ** 2).sum(axis=(1, 2))
    specific *= (errors[..., 9] ** 2).mean(axis=1).sum() / specific.sum()
    covariance = explained @ explained.T / 60 + np.diag(0.9 * specific + 0.1 * np.median(specific))
    expected = np.linalg.solve(covariance, np.ones(20))
    assert_allclose(weights_of(prediction, observed, 9)[:, 100], expected / expected.sum())


def test_it_comes_close_to_the_least_possible_variance(one_factor):
    covariance = np.outer(BETAS, BETAS) + np.diag(NOISE**2)
    least = 1 / np.linalg.solve(covariance, np.ones(20)).sum()
    weights = weights_of(*one_factor[1:])[:, -1]
    assert weights @ covariance @ weights < 1.03 * least < 0.2 * covariance.mean()


def test_a_days_weights_use_earlier_days_only(one_factor):
    x, _, observed = one_factor
    before = weights_of(realized_predictions(x, observed), observed)
    observed[:10, 30:] *= 2
    observed[12, 30:] = np.nan
    x[30:] *= -1
    after = weights_of(realized_predictions(x, observed), observed)
    assert_array_equal(after[:, :31], before[:, :31])
    assert not np.allclose(after[:, 31], before[:, 31])


def test_a_stock_is_held_from_its_sixth_day_until_it_has_long_been_gone(one_factor):
    _, prediction, observed = one_factor
    observed[0, :10] = observed[0, 50:] = np.nan
    weights = weights_of(prediction, observed)
    assert_array_equal(np.flatnonzero(weights[0]), np.arange(15, 55))
    assert_allclose(weights[:, 5:].sum(axis=0), 1)


def test_realized_predictions_find_the_betas(one_factor):
    x, _, observed = one_factor
    assert_allclose(realized_predictions(x, observed)[:, -1, 5] / x[-1, 5], BETAS, atol=0.05)

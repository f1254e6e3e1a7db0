import numpy as np
from scipy import stats

from fcapm_dask.kernels.inference import betas, comparisons

WINDOW = np.repeat(np.arange(5), 2)


def by_chance(x, y, usable=None):
    usable = np.ones(y.shape[:2], bool) if usable is None else usable
    return betas.by_chance(
        x, y * usable[..., None], usable, WINDOW, comparisons.shared_signs(0, len(x))
    )


def test_independent_stocks_give_the_binomial_range_and_twins_all_or_none():
    random = np.random.default_rng(0)
    x, y = random.standard_normal((400, 10)), random.standard_normal((200, 400, 10))
    for draws in by_chance(x, y).values():
        assert (draws.sum(axis=1) == 50).all()
        result = comparisons.chance_of(10, draws)
        np.testing.assert_allclose(result[:2], stats.binom.interval(0.95, 200, 0.05), atol=3)
        assert 0.4 < result.p < 0.65
    for draws in by_chance(x, y[[0] * 200]).values():
        assert comparisons.chance_of(200, draws) == (0, 200, 51 / 1001)


def test_the_draws_of_varies_are_those_in_which_hotellings_statistic_is_largest():
    random = np.random.default_rng(1)
    x, y = random.standard_normal((30, 10)), random.standard_normal((1, 30, 10))
    signed = y * comparisons.shared_signs(0, 30)[..., None]
    literal = betas.intraday_betas(x, signed, np.ones(signed.shape[:2], bool), WINDOW, 1800)
    expected = np.sort(np.argsort(literal["varies_f"])[-50:])
    np.testing.assert_array_equal(np.flatnonzero(by_chance(x, y)["varies"]), expected)


def test_a_bridge_is_the_cumulative_sum_of_a_stocks_own_days_less_their_mean():
    random = np.random.default_rng(2)
    usable = random.random((1, 48)) > 0.3
    values, signs = random.standard_normal((1, 48)) * usable, comparisons.shared_signs(0, 48)
    signed = values * signs
    literal = ((signed - signed.sum(axis=1, keepdims=True) / usable.sum()) * usable).cumsum(axis=1)
    result = comparisons.bridges(values, usable, signs)[:, 0]
    np.testing.assert_allclose(result.T, literal[:, 2::3], atol=1e-5)


def test_a_stock_that_never_moves_is_never_rejected():
    x = np.random.default_rng(3).standard_normal((50, 10))
    assert not np.any(list(by_chance(x, np.zeros((1, 50, 10))).values()))

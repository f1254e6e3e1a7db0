import numpy as np
import pytest

from fcapm_dask.kernels.inference.volatility import equal_volatility_p, volatility_interval

RUNS = 1500


def scales(rng, days, runs=RUNS):
    """Volatility whose log has a standard deviation of 0.4 and a half-life of about two weeks."""
    logs = rng.standard_normal((days, runs))
    for day in range(1, days):
        logs[day] = 0.93 * logs[day - 1] + np.sqrt(1 - 0.93**2) * logs[day]
    return np.exp(0.4 * logs.T)


def shocks(rng, days, runs=RUNS):
    return rng.standard_t(5, (runs, days)) * np.sqrt(3 / 5)


def coverage(days, runs=RUNS):
    rng = np.random.default_rng(days)
    scale = scales(rng, days, runs)
    lower, upper = volatility_interval(scale * shocks(rng, days, runs))
    truth = np.sqrt((scale**2).mean(axis=1))
    return np.mean((lower < truth) & (truth < upper))


def rejections(days, runs=RUNS):
    """Against a rival that is alike, a near copy, and one as risky but steady and normal."""
    rng = np.random.default_rng(days)
    scale = scales(rng, days, runs)
    first, second = scale * shocks(rng, days, runs), scale * shocks(rng, days, runs)
    steady = np.sqrt((scale**2).mean(axis=1))[:, None] * rng.standard_normal((runs, days))
    rivals = second, 0.96 * first + 0.28 * second, steady
    return [np.mean(equal_volatility_p(first, rival) < 0.05) for rival in rivals]


@pytest.mark.parametrize("days", [5, 20, 60, 250])
def test_the_interval_covers_under_fat_tails_and_changing_volatility(days):
    assert 0.93 <= coverage(days) <= 0.995


@pytest.mark.parametrize("days", [20, 60, 250])
def test_the_paired_test_keeps_its_size(days):
    assert max(rejections(days)) <= 0.06


def test_the_paired_test_finds_a_real_difference_and_no_rounding():
    rng = np.random.default_rng(0)
    first, second = scales(rng, 250) * [shocks(rng, 250), shocks(rng, 250)]
    assert np.mean(equal_volatility_p(first, 2 * second) < 0.01) > 0.8
    assert (equal_volatility_p(first, first * (1 + 1e-13)) == 1).all()
    assert np.isnan(equal_volatility_p(first[0, :9], second[0, :9]))

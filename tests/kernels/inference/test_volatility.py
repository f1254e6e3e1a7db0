import numpy as np
import pytest

from benchmarks.sizes.volatility import coverage, rejections, scales, shocks
from fcapm_dask.kernels.inference.comparisons import equal_volatility_p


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

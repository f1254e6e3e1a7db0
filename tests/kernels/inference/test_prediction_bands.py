import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fcapm_dask.kernels.inference.bands import half_widths
from tests.kernels.bar_markets import walks


def coverage(errors, level):
    widths = half_widths(errors, level)[:, :-1]
    return np.ma.array(np.abs(errors) <= widths, mask=np.isnan(errors + widths))


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_heavy_tails_are_covered_for_calm_and_wild_stocks_all_day(level):
    rng = np.random.default_rng(0)
    errors = rng.standard_t(3, size=(200, 40, 26)).cumsum(axis=2)
    errors[100:] *= 20
    errors[rng.random((200, 40)) < 0.1] = np.nan
    covered = coverage(errors, level)
    for part in covered[:100], covered[100:], covered[..., 0], covered[..., -1]:
        assert part.mean() == pytest.approx(level, abs=0.3 * min(1 - level, 0.1))


def test_normal_errors_give_the_normal_quantile():
    errors = walks(np.random.default_rng(0), 400, 40, 26)
    expected = 1.645 * 0.1 * np.sqrt(np.arange(1, 27))
    assert_allclose(half_widths(errors, 0.9)[:, -1].mean(axis=0), expected, rtol=0.05)


def test_bands_widen_after_volatility_rises():
    errors = walks(np.random.default_rng(0), 100, 80, 26)
    errors[:, 40:] *= 3
    assert coverage(errors, 0.9)[:, 50:].mean() > 0.86


def test_a_band_uses_earlier_days_only():
    errors = walks(np.random.default_rng(0), 30, 20, 26)
    before = half_widths(errors, 0.9)
    errors[:, 12:] *= 5
    after = half_widths(errors, 0.9)
    assert_array_equal(after[:, :13], before[:, :13])
    assert (after[:, 13] > before[:, 13]).all()
    assert_array_equal(half_widths(errors, 0.9, first_day=20)[:, -1], after[:, -1])


def test_there_is_no_band_until_the_errors_can_support_its_level():
    errors = walks(np.random.default_rng(0), 2, 15, 4)
    errors[1] = np.nan
    widths = half_widths(errors, 0.9)
    assert_array_equal(np.isfinite(widths[0, :, 0]), np.arange(16) >= 10)  # one size, nine scores
    assert np.isnan(widths[1]).all()
    assert np.isnan(half_widths(errors[:, :0], 0.9)).all()

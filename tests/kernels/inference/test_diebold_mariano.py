import numpy as np
from scipy import stats

from fcapm_dask.kernels.inference.comparisons import diebold_mariano


def test_it_is_students_t_on_the_days_that_have_both_losses():
    difference = np.random.default_rng(0).standard_normal((5, 21)) + 0.3
    difference[1, ::3] = np.nan
    expected = stats.ttest_1samp(difference, 0, axis=1, nan_policy="omit")
    np.testing.assert_allclose(diebold_mariano(difference), expected, rtol=1e-10)


def test_size_and_power_with_missing_days():
    rng = np.random.default_rng(1)
    noise = np.where(rng.random((4000, 250)) < 0.1, np.nan, rng.standard_normal((4000, 250)))
    for days in (21, 250):
        assert 0.04 < (diebold_mariano(noise[:, :days])[1] < 0.05).mean() < 0.06
    statistic, p = diebold_mariano(noise - 0.3)
    assert ((p < 0.05) & (statistic < 0)).mean() > 0.95


def test_nine_days_or_equal_losses_give_no_test_and_ten_days_do():
    statistic, p = diebold_mariano(np.array([[*range(9), np.nan], [0.0] * 10, range(10)]))
    assert np.isnan(statistic).tolist() == np.isnan(p).tolist() == [True, True, False]

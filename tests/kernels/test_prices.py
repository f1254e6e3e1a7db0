import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

from fcapm_dask.kernels.prices import (
    bad_prints,
    cidr,
    fill_gaps,
    has_jump,
    looks_like_split,
    prices_from_cidr,
)

nan = np.nan
days_with_gaps = st.lists(st.one_of(st.just(nan), st.floats(1, 1000)), min_size=2, max_size=12)


def test_cidr_is_the_papers_formula_and_inverts():
    prices = np.array([[100, 110, 99.0], [20, 10, 40]])
    expected = 100 * np.log([[1.1, 0.99], [0.5, 2]])
    np.testing.assert_allclose(cidr(prices), expected)
    np.testing.assert_allclose(prices_from_cidr(expected, prices[:, 0]), prices)


@settings(derandomize=True, deadline=None)
@given(days_with_gaps)
def test_filling_matches_pandas(day):
    prices, series = np.array([day]), pd.Series(day)
    np.testing.assert_allclose(fill_gaps(prices)[0], series.ffill().bfill())
    linear = series.interpolate(limit_direction="both")
    np.testing.assert_allclose(fill_gaps(prices, "linear")[0], linear)


def test_no_price_crosses_a_night():
    filled = fill_gaps(np.array([[1, 2, nan], [nan, 5, nan], [nan, nan, nan]]))
    np.testing.assert_array_equal(filled, [[1, 2, 2], [5, 5, 5], [nan, nan, nan]])


def test_spline_filling_is_a_natural_spline_in_log_prices():
    day = np.array([nan, 10, 11, nan, nan, 10.5, 12, nan])
    spline = make_interp_spline([1, 2, 5, 6], np.log([10, 11, 10.5, 12]), bc_type="natural")
    expected = [10, 10, 11, *np.exp(spline([3, 4])), 10.5, 12, 12]
    np.testing.assert_allclose(fill_gaps(day[None], "spline")[0], expected)


@pytest.mark.parametrize(
    ("prices", "bad"),
    [
        ("10 | 10 13 10 10 | 10", [1]),
        ("10 | 10 10 7 10 | 10", [2]),
        ("10 | 10 nan 13 nan 10 | 10", [2]),
        ("10 | 10 11.9 10 10 | 10", []),
        ("10 | 10 13 13 13 | 13", []),  # a jump that lasts
        ("10 | 10 13 17 17 | 17", []),  # far from both, but between them
        ("10 | 10 17 13 13 | 13", [1]),  # beside a real jump
        ("10 | 10 13 14 13 10 | 10", [1, 2, 3]),
        ("10 | 10 1 1 1 1 1 10 | 10", [1, 2, 3, 4, 5]),
        ("10 | 10 1 1 1 1 1 1 10 | 10", []),  # no longer short
        ("10 | 10 20 20 1 10 | 10", [1, 2, 3]),
        ("10 | 10 99 10 99 99 10 10 99 10 | 10", [1, 3, 4, 7]),  # sound ones between bad ones
        ("10 | 10 13 13 1 13 | 13", [3]),
        ("10 | 13 10 10 13 | 10", [0, 3]),
        ("10 | 20 20 10 10 5 5 | 10", [0, 1, 4, 5]),  # though both look like splits
        ("10 99 | 10 10 99 10 | 10", [2]),
        ("13 | 13 10 10 13 | 13", [1, 2]),
        ("nan | 13 10 10 10 10 10 10 13 | nan", []),  # no other side
        ("10 | 13 13 13 13 | 10", []),  # gaps that stay for the day
        ("100 | 50 65 65 65 | 65", []),  # a split, then a real jump
        ("10 | 10 10 10 7 | 70", []),
        ("100 | 500 50 50 50 | 50", [0]),
        ("10 | nan nan nan | 10", []),
    ],
)
def test_bad_prints(prices, bad):
    before, day, after = ([float(price) for price in text.split()] for text in prices.split("|"))
    days = np.full((3, 1, 78), nan)
    days[0, 0, -len(before) :], days[2, 0, : len(after)] = before, after
    days[1, 0, : len(day)] = day
    assert np.flatnonzero(bad_prints(*days)).tolist() == bad
    assert has_jump(days[1]) or not bad


def test_a_run_may_cross_a_night_and_is_shorter_on_a_coarse_grid():
    days = np.full((3, 1, 13), 10.0)
    days[0, 0, -1] = days[1, 0, [0, 1, 12]] = days[2, 0, 0] = 99
    days[1, 0, 5:9] = 20
    assert np.flatnonzero(bad_prints(*days)).tolist() == [0, 1, 12]


def test_splits_are_told_from_large_moves():
    opens = np.array([50.5, 10.1, 66.5, 800, 100.5, 80, 58, nan])
    expected = [True, True, True, True, False, False, False, False]
    assert looks_like_split(np.full(8, 100.0), opens).tolist() == expected

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fcapm_dask.kernels.solvers import market_cache
from fcapm_dask.kernels.solvers.market_cache import cached


def doubler():
    calls = []

    def double(values):
        calls.append(values[0])
        return (2 * values,)

    return double, calls


def test_a_result_is_kept_by_content_from_the_second_request():
    double, calls = doubler()
    for first in (1, 1, 1, 1, 5, 1):
        (result,) = cached(double, np.array([first, 0.0]))
        assert result[0] == 2 * first
    assert calls == [1, 1, 5]
    with pytest.raises(ValueError, match="read-only"):
        result[0] = 0


def test_the_longest_unused_result_makes_room(monkeypatch):
    monkeypatch.setattr(market_cache, "MAX_BYTES", 2000)
    double, calls = doubler()
    for value in (1, 2, 1, 3, 1, 2):
        cached(double, np.full(100, float(value)), at_once=True)
    assert calls == [1, 2, 3, 2]


def test_threads_share_one_call():
    double, calls = doubler()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cached(double, np.ones(10**6), at_once=True), range(8)))
    assert len(calls) == 1
    assert all(result[0][0] == 2 for result in results)


def test_bulky_results_have_their_own_room(monkeypatch):
    monkeypatch.setattr(market_cache, "MAX_BYTES", 1000)
    monkeypatch.setattr(market_cache, "MAX_BULKY_BYTES", 2000)
    double, calls = doubler()
    for value in (1, -1, -2, 1, -1, -3, -2):
        cached(double, np.full(100, float(value)), at_once=True, bulky=value < 0)
    assert calls == [1, -1, -2, -3, -2]

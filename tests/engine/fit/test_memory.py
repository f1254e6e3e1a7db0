"""Blocks and the cache are sized from the workers' memory, which changes no number."""

import shutil
import tracemalloc
from types import SimpleNamespace

import pytest
import xarray as xr

from fcapm_dask import fit
from fcapm_dask.engine.fit.blocks import (
    BATCH_BYTES,
    PROCESS_BYTES,
    BlockFit,
    block_bytes,
    budget_for,
)
from fcapm_dask.engine.fit.plan import make_plans
from fcapm_dask.engine.scheduling.runner import Threads, WorkerMemory
from fcapm_dask.kernels.solvers import market_cache
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.store.cube import Cube
from tests.stores import simulated_store

GB = 10**9
QUICK = {"market": "MKT", "models": "fpcr,realized", "workers": 1}


@pytest.fixture(autouse=True)
def restored_cache(monkeypatch):
    for name in ("MAX_BYTES", "MAX_BULKY_BYTES"):
        monkeypatch.setattr(market_cache, name, getattr(market_cache, name))


@pytest.fixture(scope="module")
def ten_years(made_once):
    return made_once("ten-years", lambda folder: simulated_store(folder, stocks=15, days=2500))


def plan_of(store, **settings):
    return make_plans(Cube.open(store), FitSettings(market="MKT", **settings))[0]


@pytest.mark.parametrize("worker", [(2 * GB, 1), (3 * 2**30, 1), (GB, 1), (4 * GB, 8)])
def test_blocks_and_cache_stay_below_the_pause(ten_years, worker):
    plan, (limit, threads) = plan_of(ten_years), worker
    budget = budget_for(plan, [WorkerMemory(64 * GB, 1), WorkerMemory(*worker)])
    blocks = threads * block_bytes(plan, budget.block_size)
    assert PROCESS_BYTES + blocks + budget.cache_bytes < 0.8 * limit
    assert (budget.block_size == plan.block_size) == (limit / threads >= 2 * GB)


def test_the_estimate_covers_a_blocks_peak(ten_years, tmp_path, monkeypatch):
    def measured(self, block):
        tracemalloc.start()
        run(self, block)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    peaks, run = [], BlockFit.run
    monkeypatch.setattr(BlockFit, "run", measured)
    store = shutil.copytree(ten_years, tmp_path / "store")
    fit(store, "MKT", models="realized")
    estimate = block_bytes(plan_of(store, models=("realized",)), 16)
    assert estimate / 3 < max(peaks) < estimate - BATCH_BYTES


@pytest.fixture
def workers(monkeypatch):
    """Of `limit` bytes. They note the size of each block, and stop after `left` blocks."""

    def run(self, block):
        if not workers.left:
            raise KeyboardInterrupt
        workers.left -= 1
        workers.sizes.append(self.pending.block_size)
        return real_run(self, block)

    workers, real_run = SimpleNamespace(limit=8 * GB, left=99, sizes=[]), BlockFit.run
    monkeypatch.setattr(Threads, "memory", lambda self: [WorkerMemory(workers.limit, 1)])
    monkeypatch.setattr(BlockFit, "run", run)
    return workers


def test_small_workers_are_warned_of_and_give_the_same_numbers(tmp_path, workers, caplog):
    whole = fit(simulated_store(tmp_path), **QUICK)
    assert not caplog.text
    workers.limit = GB // 2
    apart = fit(tmp_path, **QUICK, name="apart")
    assert workers.sizes == [32] + 7 * [1] and "--memory-limit" in caplog.text
    assert market_cache.MAX_BYTES == market_cache.MAX_BULKY_BYTES == 0
    xr.testing.assert_allclose(whole, apart, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("first", "then", "sizes"), [(GB // 2, 8 * GB, 40 * [1]), (8 * GB, GB // 2, [32] + 40 * [1])]
)
def test_a_stopped_fit_resumes_if_its_blocks_fit(tmp_path, workers, first, then, sizes):
    store = simulated_store(tmp_path, stocks=39, days=45)
    settings = QUICK | {"models": "realized"}
    workers.limit, workers.left = first, 1
    with pytest.raises(KeyboardInterrupt):
        fit(store, **settings)
    workers.limit, workers.left = then, 99
    resumed = fit(store, **settings)
    assert workers.sizes == sizes and len(list(store.glob("results/*/rmse_curve"))) == 1
    workers.limit = 8 * GB
    xr.testing.assert_allclose(resumed, fit(store, **settings, name="whole"), rtol=1e-9, atol=1e-11)

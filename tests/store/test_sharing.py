"""Fits of different names and an ingest work together; other writers wait."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import fcapm_dask
from fcapm_dask import DataError, open_cube, open_results
from fcapm_dask.engine.fit.blocks import BlockFit
from fcapm_dask.store.locks import INGEST, WHOLE_STORE, fit_lock
from fcapm_dask.store.writer import Writer, writing
from tests.engine.services import wait_until
from tests.stores import ticks_of

QUICK = {"market": "MKT", "models": "realized"}
WRITERS = {
    "fit": lambda store: fcapm_dask.fit(store, **QUICK),
    "ingest": lambda store: fcapm_dask.ingest(ticks_of({"A 2021-06-01": 1.0}), store, stamp="tick"),
    "remove": lambda store: fcapm_dask.remove(store, stocks="SIM001"),
    "restore": lambda store: fcapm_dask.restore(store, 1),
    "compact": fcapm_dask.compact,
}


def test_a_fit_keeps_its_state_while_another_fit_and_an_ingest_commit(store, monkeypatch):
    def run(self, block):
        if self.settings.name == "slow":
            begun.set()
            assert go_on.wait(60)
        return real_run(self, block)

    expected = fcapm_dask.fit(store, **QUICK).load()
    begun, go_on, real_run = threading.Event(), threading.Event(), BlockFit.run
    monkeypatch.setattr(BlockFit, "run", run)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(fcapm_dask.fit, store, **QUICK, name="slow")
        assert begun.wait(60)
        fcapm_dask.ingest(ticks_of({"SIM001 2021-01-05": 99.0}), store, stamp="tick")
        fcapm_dask.fit(store, **QUICK, name="quick")
        go_on.set()
    assert slow.result().equals(expected) and slow.result().attrs["stale"]
    assert not open_results(store, "quick").attrs["stale"]
    assert open_cube(store).price.sel(stock="SIM001", day="2021-01-05")[6] == 99


@pytest.mark.parametrize(
    ("held", "writer"),
    [
        *((fit_lock("default"), writer) for writer in ("fit", "remove", "restore", "compact")),
        *((INGEST, writer) for writer in ("ingest", "compact")),
        *((WHOLE_STORE, writer) for writer in ("fit", "ingest", "remove")),
    ],
)
def test_other_writers_wait_with_a_notice_and_readers_do_not(held, writer, store, caplog):
    with ThreadPoolExecutor() as pool, writing(store, held):
        waiting = pool.submit(WRITERS[writer], store)
        wait_until(lambda: "Waiting for another process" in caplog.text)
        assert len(fcapm_dask.history(store)) == 2 and not waiting.done()
    waiting.result()


def test_commits_at_the_same_moment_all_land(store):
    def commit(name):
        with writing(store, fit_lock(name)) as writer:
            together.wait()
            writer.commit(name, results=writer.manifest.results | {name: fit})

    with writing(store) as writer:
        fit = writer.manifest.results["default"]
    together = threading.Barrier(6)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(commit, "abcdef"))
    assert all("beta" in open_results(store, name) for name in ("default", *"abcdef"))


@pytest.mark.parametrize("first", [{"results": {}}, {"segments": []}, {"compactions": 1}])
def test_of_two_writers_that_got_past_the_lock_and_clash_only_one_commits(first, store):
    with writing(store) as writer:
        second = Writer(writer.root)
        writer.commit("first", **first)
        with pytest.raises(DataError, match="stored nothing"):
            second.commit("second", results={}, segments=second.manifest.segments)
    assert fcapm_dask.history(store)["change"].iloc[-1] == "first"

"""Repeated, resumed and yearly fits, stale results and compaction."""

import numpy as np
import pytest
import xarray as xr

from fcapm_dask import (
    DataError,
    DataWarning,
    SettingError,
    compact,
    fit,
    open_cube,
    open_curves,
    open_results,
)
from fcapm_dask.engine.fit import plan
from fcapm_dask.engine.fit.blocks import BlockFit
from tests.stores import add_prices, files_in, sessions, simulated_prices, simulated_store

QUICK = {"market": "MKT", "models": "fpcr,realized"}


@pytest.fixture
def blocks_run(monkeypatch):
    """The blocks that were fitted, two stocks each. Those in `.fail` raise instead."""

    class Record(list):
        fail = ()

    def run(self, block):
        if block in record.fail:
            raise KeyboardInterrupt
        record.append(block)
        return real_run(self, block)

    record, real_run = Record(), BlockFit.run
    monkeypatch.setattr(plan, "MAX_BLOCK_STOCKS", 2)
    monkeypatch.setattr(BlockFit, "run", run)
    return record


def test_a_repeated_fit_does_nothing(tmp_path, blocks_run):
    fit(simulated_store(tmp_path), **QUICK)
    before = files_in(tmp_path)
    fit(tmp_path, **QUICK, workers=1)
    assert files_in(tmp_path) == before and len(blocks_run) == 4
    fit(tmp_path, **QUICK, risk_free=2)
    assert len(blocks_run) == 8


def test_the_last_sessions_are_a_window_that_moves(tmp_path, blocks_run):
    (symbols, prices), days = simulated_prices(2, 61), sessions(61)
    add_prices(tmp_path, symbols, prices[:, :60], days[:60])
    latest = fit(tmp_path, **QUICK, last=45).load()
    assert latest["beta"].equals(fit(tmp_path, **QUICK, start=days[15].day, name="dated")["beta"])
    ended = fit(tmp_path, **QUICK, last=45, end=days[49].day, name="ended")
    assert str(ended["session"].values[0]).startswith(days[5].day)
    assert (
        open_curves(tmp_path, last=3)["day"].values.tolist() == latest.session[-3:].values.tolist()
    )

    add_prices(tmp_path, symbols, 2 * prices[:, 14:15], days[14:15])
    blocks_run.clear()
    assert not fit(tmp_path, **QUICK, last=45).attrs["stale"] and not blocks_run
    assert fit(tmp_path, **QUICK, last=45, end=days[59].day, name="ended").sizes["session"] == 45
    add_prices(tmp_path, symbols, prices[:, 60:], days[60:])
    assert [open_results(tmp_path, n).attrs["stale"] for n in ("default", "ended")] == [True, False]
    moved = fit(tmp_path, **latest.attrs["settings"])
    assert moved["session"].dt.strftime("%F").values.tolist() == [d.day for d in days[16:]]

    with pytest.warns(DataWarning, match="only 51 sessions"):
        assert fit(tmp_path, **QUICK, last=100, start=days[10].day).sizes["session"] == 51
    with pytest.raises(SettingError, match="a fit needs 40"):
        fit(tmp_path, **QUICK, last=20)


def test_a_moving_window_keeps_the_periods_that_it_covers_whole(tmp_path, blocks_run):
    add_prices(tmp_path, *simulated_prices(1, 175))
    fit(tmp_path, **QUICK, by="quarter", last=170)
    blocks_run.clear()
    assert fit(tmp_path, **QUICK, by="quarter", last=165).sizes["session"] == 165
    assert len(blocks_run) == 1


def test_a_stopped_fit_resumes_with_the_missing_blocks(tmp_path, blocks_run, fcapm):
    expected = fit(simulated_store(tmp_path), **QUICK, name="whole")
    blocks_run.clear()
    blocks_run.fail = [1]
    arguments = "fit", tmp_path, "--market", "MKT", "--models", "fpcr,realized", "--workers", 1
    stopped = fcapm(*arguments)
    assert stopped.exit_code == 130 and "same command again" in stopped.stderr
    assert 0 < len(blocks_run) < 4
    with pytest.raises(DataError, match="not finished"):
        open_results(tmp_path)
    blocks_run.fail = []
    assert "Resuming" in fcapm(*arguments).stderr
    assert sorted(blocks_run) == [0, 1, 2, 3]
    xr.testing.assert_equal(open_results(tmp_path), expected)


def test_a_stopped_fit_is_not_resumed_with_other_settings(tmp_path, blocks_run):
    expected = fit(simulated_store(tmp_path), **QUICK, window=40, name="whole")
    blocks_run.fail = [1]
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, **QUICK, workers=1)
    blocks_run.fail = []
    xr.testing.assert_equal(fit(tmp_path, **QUICK, window=40), expected)
    assert len(list(tmp_path.glob("results/*/rmse_curve"))) == 2


def test_results_older_than_their_cube_are_stale(tmp_path, fcapm):
    (symbols, prices), days = simulated_prices(days=61), sessions(61)
    add_prices(tmp_path, symbols, prices[:, :60], days[:60])
    assert not fit(tmp_path, **QUICK).attrs["stale"]
    fit(tmp_path, **QUICK, name="closed", end=days[59].day)
    add_prices(tmp_path, symbols, prices[:, 60:], days[60:])
    assert open_results(tmp_path).attrs["stale"] and "STALE" in fcapm("info", tmp_path).stdout
    assert not open_results(tmp_path, "closed").attrs["stale"]
    assert not fit(tmp_path, **QUICK).attrs["stale"]
    compact(tmp_path)
    assert not open_results(tmp_path).attrs["stale"]


def test_open_results_outlive_refits_and_never_mix_with_them(tmp_path):
    first = fit(simulated_store(tmp_path), **QUICK)
    expected = first.compute()
    fit(tmp_path, **QUICK, window=40)
    xr.testing.assert_equal(first, expected)
    fit(tmp_path, **QUICK, window=41)
    xr.testing.assert_equal(first, expected)
    compact(tmp_path)
    with pytest.raises(DataError, match="replaced"):
        first.compute()


def test_by_year_fits_each_year_alone_and_only_those_that_changed(tmp_path, blocks_run):
    (symbols, prices), days = simulated_prices(1, 121), sessions(121, start="2020-10-01")
    add_prices(tmp_path, symbols, prices[:, :120], days[:120])
    both = fit(tmp_path, **QUICK, by="year")
    alone = fit(tmp_path, **QUICK, start="2021-01-01", name="alone")
    assert both.year.values.tolist() == [2020, 2021]
    xr.testing.assert_equal(open_results(tmp_path, "default-2021"), alone)
    np.testing.assert_array_equal(both.beta.sel(year=2021), alone.beta)

    add_prices(tmp_path, symbols, prices[:, 120:], days[120:])
    assert open_results(tmp_path).attrs["stale"]
    blocks_run.clear()
    assert not fit(tmp_path, **QUICK, by="year").attrs["stale"]
    assert blocks_run == [0]


def test_a_year_with_too_few_days_is_left_out_with_a_warning(tmp_path):
    add_prices(tmp_path, *simulated_prices(1, 70), sessions(70, start="2020-10-01"))
    with pytest.warns(DataWarning, match="2021 is left out"):
        assert fit(tmp_path, **QUICK, by="year").year.values.tolist() == [2020]


def test_compaction_merges_appends_and_removes_what_dead_runs_left(tmp_path, blocks_run):
    (symbols, prices), days = simulated_prices(days=70), sessions(70, start="2020-10-01")
    add_prices(tmp_path, symbols, prices[:, :64], days[:64])
    history = files_in(tmp_path / "cube")
    for day in range(64, 70):
        add_prices(
            tmp_path, symbols[:-1], prices[:-1, [day]], [days[day]], volume=prices[:-1, [day]]
        )
    results, cube = fit(tmp_path, **QUICK).compute(), open_cube(tmp_path).compute()
    blocks_run.fail = [1]
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, **QUICK, name="dead", workers=1)

    summary = compact(tmp_path)
    assert (summary.segments_before, summary.segments_after, summary.leftovers_removed) == (7, 2, 2)
    assert history.items() <= files_in(tmp_path / "cube").items()
    assert len(list(tmp_path.glob("cube/*/price"))) == 2
    assert len(list(tmp_path.glob("results/*/rmse_curve"))) == 1
    xr.testing.assert_identical(open_cube(tmp_path), cube)
    xr.testing.assert_identical(open_results(tmp_path), results)
    before = files_in(tmp_path)
    compact(tmp_path)
    assert files_in(tmp_path) == before

"""history, restore, remove and ingest --force."""

import shutil

import numpy as np
import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import DataError, SettingError, open_cube, open_results
from tests.stores import add_prices, files_in, sessions, simulated_prices, ticks_of

QUICK = {"market": "MKT", "models": "realized"}
HEADER = "time,symbol,price\n"
SYMBOLS, PRICES = simulated_prices(stocks=2, days=110)
DAYS = sessions(110, start="2020-10-20")


@pytest.fixture
def store(made_once, tmp_path):
    """Two years in a segment each, fitted by year."""

    def make(folder):
        for year in ("2020", "2021"):
            columns = [n for n, day in enumerate(DAYS) if day.day.startswith(year)]
            add_prices(folder, SYMBOLS, PRICES[:, columns], [DAYS[n] for n in columns])
        fcapm_dask.fit(folder, **QUICK, by="year")

    return shutil.copytree(made_once("corrections", make), tmp_path / "store")


def stale(store):
    return [open_results(store, f"default-{year}").attrs["stale"] for year in (2020, 2021)]


def test_force_puts_a_good_file_back_over_a_wrong_one(store, file, fcapm):
    good = file(HEADER + "2021-02-01 10:01:05,SIM001,100\n", "good.csv")
    wrong = file(HEADER + "2021-02-01 10:01:05,SIM001,1\n", "wrong.csv")
    fcapm_dask.ingest(good, store)
    fcapm_dask.fit(store, **QUICK, by="year")
    expected = open_cube(store).load()
    fcapm_dask.ingest(wrong, store)
    assert "--force" in fcapm("ingest", good, "--store", store).stdout
    assert stale(store) == [False, True]
    assert "1 of them replacing" in fcapm("ingest", good, "--store", store, "--force").stdout
    assert open_cube(store).identical(expected) and stale(store) == [False, False]


def test_a_restore_undoes_the_last_ingest_and_can_be_undone(store, file, fcapm):
    wrong = file(HEADER + "2021-02-01 10:01:05,SIM001,1\n2021-06-01 10:01:05,NEW,1\n")
    cube, results = open_cube(store).load(), open_results(store).load()
    fcapm_dask.ingest(wrong, store)
    fcapm_dask.fit(store, **QUICK, by="year")
    fcapm_dask.fit(store, **QUICK, name="later")
    spoilt = open_cube(store).load()

    text = fcapm("restore", store).stdout
    assert "State 7: restore of state 3" in text and "stale: later" in text
    assert open_cube(store).identical(cube) and open_results(store).identical(results)
    fcapm_dask.restore(store)
    assert open_cube(store).identical(spoilt) and not open_results(store, "later").attrs["stale"]
    fcapm_dask.restore(store, to=3)
    assert len(fcapm_dask.ingest(wrong, store).files) == 1  # that state had not seen it


def test_history_numbers_the_states_and_says_what_changed(store, file, fcapm):
    fcapm_dask.ingest(file(HEADER + "2021-02-01 10:01:05,SIM001,1\n"), store)
    fcapm_dask.remove(store, stocks="sim002", end="2020-10-21")
    table = fcapm_dask.history(store)
    assert table["state"].tolist() == [1, 2, 3, 4, 5] and table["time"].is_monotonic_increasing
    assert table["change"][2] == "fit 'default': realized against MKT"
    assert table["change"][3].endswith(
        "table.csv: prices from 2021-02-01 to 2021-02-01, 1 replaced"
    )
    assert table["change"][4] == "removal of 156 prices: SIM002 from 2020-10-20 to 2020-10-21"
    assert f"5      {table['time'][4]:%F %T}  removal" in fcapm("history", store).stdout


def test_a_restore_reaches_back_to_the_last_compaction(store):
    for price in range(1, 8):
        fcapm_dask.ingest(ticks_of({"NEW 2021-02-01": price}), store, stamp="tick")
    fcapm_dask.restore(store, 1)
    assert open_cube(store).day.dt.year.max() == 2020
    fcapm_dask.compact(store)
    with pytest.raises(SettingError, match="is not kept"):
        fcapm_dask.restore(store, 2)
    with pytest.raises(DataError, match="no earlier state"):
        fcapm_dask.restore(store)


@pytest.mark.parametrize(
    ("what", "stocks", "days", "became_stale"),
    [
        ({"stocks": "SIM001"}, [1], slice(None), [True, True]),
        ({"start": DAYS[100].day}, [0, 1, 2], slice(100, None), [False, True]),
        (
            {"stocks": ["MKT"], "start": DAYS[3].day, "end": DAYS[5].day},
            [0],
            slice(3, 6),
            [True, False],
        ),
    ],
)
def test_removed_prices_are_gone_until_they_are_restored(what, stocks, days, became_stale, store):
    whole = open_cube(store).load()
    expected = whole.copy(deep=True)
    expected.price[stocks, days] = np.nan
    expected = expected.dropna("stock", how="all").dropna("day", how="all")
    fcapm_dask.remove(store, **what)
    xr.testing.assert_identical(open_cube(store), expected)
    assert stale(store) == became_stale
    fcapm_dask.restore(store)
    assert open_cube(store).identical(whole) and stale(store) == [False, False]


def test_a_nightly_ingest_does_not_bring_removed_prices_back(store, file):
    night = file(HEADER + "2021-06-01 10:01:05,NEW,1\n")
    fcapm_dask.ingest(night, store)
    fcapm_dask.remove(store, stocks="NEW")
    assert fcapm_dask.ingest(night, store).shape[0] == 3 and stale(store) == [False, False]
    assert fcapm_dask.ingest(night, store, force=True).shape[0] == 4


def test_results_are_removed_whole_or_by_year(store):
    expected = open_results(store).load()
    fcapm_dask.remove(store, results="default-2020")
    assert open_results(store).year.values.tolist() == [2021]
    assert fcapm_dask.fit(store, **QUICK, by="year").equals(expected)
    removed = fcapm_dask.remove(store, results="default")
    with pytest.raises(DataError, match="no results yet"):
        open_results(store)
    fcapm_dask.restore(store, removed.state - 1)
    assert open_results(store).equals(expected)


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["remove"], 2, "say what to remove"),
        (["remove", "--stocks", "MKT", "--results", "default"], 2, "say what to remove"),
        (["remove", "--stocks", "", "--end", "2021-01-05"], 2, "at least one symbol"),
        (["remove", "--stocks", "MKT,SIM01"], 2, "did you mean SIM001"),
        (["remove", "--start", "2021-02-02", "--end", "2021-02-01"], 2, "swap them"),
        (["remove", "--start", "2030-01-01"], 1, "no day lies between"),
        (["remove", "--results", "defualt"], 2, "did you mean default"),
        (["restore", "--to", "9"], 2, "1 to 3"),
        (["restore", "--to", "last"], 2, "whole number"),
    ],
)
def test_a_mistake_changes_nothing(arguments, status, text, store, fcapm):
    before, outcome = files_in(store), fcapm(*arguments, store)
    assert (outcome.exit_code, outcome.stderr.count("\n")) == (status, 1) and text in outcome.stderr
    assert files_in(store) == before

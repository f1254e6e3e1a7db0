import gzip
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from fcapm_dask import ingest, open_cube, open_results
from fcapm_dask.engine.ingest import file_batch
from fcapm_dask.engine.ingest import run as engine
from fcapm_dask.engine.scheduling.runner import Threads
from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.files import batches
from fcapm_dask.store.cube import Cube
from fcapm_dask.ticks import bars as bar_tables
from tests.ticks.support import bars, cells, ingest_into, load, times, write_files, zipped

HEADER = "time,symbol,price,size\n"


@pytest.fixture(scope="module")
def ticks():
    """Whole seconds around the open and across a new year, so that many stamps are equal."""
    random = np.random.default_rng(1)
    days = np.array(["2023-12-28T09:29", "2023-12-29T09:29", "2024-01-02T09:29"], "M8[s]")
    columns = {
        "time": random.choice(days, 3000) + 15 * random.integers(0, 70, 3000),
        "symbol": random.choice(list("ABCDE"), 3000),
        "price": random.integers(1, 9999, 3000) / 100,
        "size": random.integers(1, 99, 3000),
    }
    return pd.DataFrame(columns)


def literal(ticks):
    prices, volumes = {}, {}
    for time, symbol, price, size in ticks.sort_values("time", kind="stable").to_numpy():
        if f"{time:%H:%M}" >= "09:30":
            end = max(time.ceil("5min"), time.replace(hour=9, minute=35, second=0))
            cell = f"{symbol} {end:%Y-%m-%d %H:%M}"
            prices[cell], volumes[cell] = price, volumes.get(cell, 0) + size
    return prices, volumes


def csv(ticks):
    return ticks.to_csv(index=False)


@pytest.fixture
def tiny_spills(monkeypatch):
    monkeypatch.setattr(batches, "BLOCK_BYTES", 9000)
    monkeypatch.setattr(bar_tables, "MAX_CELLS", 78 * 11)
    monkeypatch.setattr(bar_tables, "SPILL_CELLS", 78 * 6)
    monkeypatch.setattr(file_batch, "LEAST_PART_BYTES", 1000)


def test_ticks_give_the_literal_rule(ticks, tmp_path):
    result = load(tmp_path, csv(ticks))
    assert (result.prices, result.volumes) == literal(ticks)
    assert result.summary.prices_written == len(result.prices)


def test_blocks_parts_and_file_splits_change_nothing(ticks, tmp_path, tiny_spills):
    split = {f"part-{n}.csv": csv(ticks[250 * n : 250 * (n + 1)]) for n in range(12)}
    for files in (csv(ticks), split):
        result = load(tmp_path, files, workers=3)
        assert (result.prices, result.volumes) == literal(ticks)


def test_row_order_changes_nothing(ticks, tmp_path):
    distinct = ticks.drop_duplicates(["time", "symbol"])
    result = load(tmp_path, csv(distinct.sample(frac=1, random_state=0)))
    assert (result.prices, result.volumes) == literal(distinct)


def test_a_bad_line_in_a_later_part_has_its_own_number(ticks, tmp_path, tiny_spills):
    with pytest.raises(DataError, match="line 3002"):
        load(tmp_path, csv(ticks) + "2024-01-02 10:00:01,A,x,1\n", workers=3)


def test_ingesting_in_pieces_gives_the_same_cube(ticks, tmp_path):
    for _, part in reversed(list(ticks.groupby([ticks.time.dt.year, ticks.symbol > "B"]))):
        result = ingest_into(tmp_path / "store", part)
    assert (result.prices, result.volumes) == literal(ticks)


def test_a_file_counts_once_whatever_its_name_or_packing(ticks, tmp_path):
    folder = write_files(
        tmp_path / "in", {"a.csv": csv(ticks), "b.gz": gzip.compress(csv(ticks).encode())}
    )
    first = ingest_into(tmp_path / "store", folder)
    assert first.volumes == literal(ticks)[1]
    commit = Cube.open(first.store).manifest
    (folder / "a.csv").rename(folder / "renamed.csv")
    again = ingest_into(first.store, folder)
    assert (len(again.summary.already_ingested), again.summary.files) == (2, ())
    assert Cube.open(first.store).manifest == commit
    ingest_into(first.store, ticks)
    assert Cube.open(first.store).manifest.segments == commit.segments


def test_a_later_price_replaces_and_is_counted(tmp_path):
    rows = "2024-01-02 10:01:05,A,1,1\n2024-01-02 11:01:05,A,2,1\n"
    store = load(tmp_path, HEADER + rows).store
    later = write_files(tmp_path / "later", {"a.csv": HEADER + rows.replace(",2,", ",3,")})
    result = ingest_into(store, later)
    assert (list(result.prices.values()), result.summary.prices_replaced) == ([1, 3], 1)
    assert "other settings" in ingest_into(store, later, tz="America/Chicago").warnings
    assert cells(store)["A 2024-01-02 12:05"] == 3


def test_later_quotes_leave_stored_trades_alone(tmp_path):
    store = load(tmp_path, HEADER + "2024-01-02 10:01:05,A,1,1\n").store
    quotes = write_files(
        tmp_path / "q", {"q.csv": "time,symbol,bid,ask\n2024-01-02 10:01:06,A,5,6\n"}
    )
    result = ingest_into(store, quotes)
    assert result.prices == {"A 2024-01-02 10:05": 1}
    assert "ingest trades and quotes together" in result.warnings


def test_overlapping_bars_do_not_double_the_volume(tmp_path):
    files = {
        "AAA_1.csv": bars([*times("09:30", "12:02", 1), *times("10:00", "10:30", 1)]),
        "AAA_2.csv": bars(times("12:03", "15:59", 1)),
        "AAA_3.csv": bars(times("09:30", "11:00"), lambda moment: 50),
    }
    result = load(tmp_path, files)
    assert list(result.volumes.values()) == [50] * 78
    assert result.dropped == {"repeated bar": 31}


def test_a_bad_file_leaves_the_store_alone_unless_skipped(tmp_path):
    store = load(tmp_path, HEADER + "2024-01-02 10:01:05,A,1,1\n").store
    files = {"b.csv": HEADER + "2024-01-02 10:01:05,B,2,1\n", "c.csv": HEADER + "never,C,3,1\n"}
    folder = write_files(tmp_path / "more", files | {"README.md": "Prices", ".DS_Store": "\0"})
    with pytest.raises(DataError, match=r"c\.csv, line 2"):
        ingest_into(store, folder)
    assert Cube.open(store).stocks == ["A"]
    result = ingest_into(store, folder, skip_bad_files=True)
    assert Cube.open(store).stocks == ["A", "B"]
    assert list(result.summary.skipped) == [str(folder / "c.csv")]
    assert len(result.summary.passed_over) == 2


def test_two_spellings_of_a_symbol_are_reported(tmp_path):
    rows = "2024-01-02 10:01:05,BF-B,1,1\n2024-01-02 10:01:05,bf.b,1,1\n"
    assert "BF-B and bf.b are separate" in load(tmp_path, HEADER + rows).warnings


def test_the_stores_grid_holds(tmp_path):
    store = load(tmp_path, HEADER + "2024-01-02 10:01:05,A,1,1\n", calendar="24/7", bar="15m").store
    later = write_files(tmp_path / "later", {"a.csv": HEADER + "2024-01-06 03:01:05,A,2,1\n"})
    for conflict in ({"bar": "5m"}, {"calendar": "XNYS"}):
        with pytest.raises(SettingError, match="another store"):
            ingest_into(store, later, **conflict)
    assert ingest_into(store, later).prices["A 2024-01-06 03:15"] == 2


def test_urls_and_globs(ticks, tmp_path, s3):
    root = "s3://bucket/ticks"
    s3.files.pipe(f"{root}/a/1.csv.gz", gzip.compress(csv(ticks[:1000]).encode()))
    s3.files.pipe(f"{root}/a/2.parquet", ticks[1000:2000].to_parquet())
    s3.files.pipe(f"{root}/b/3.zip", zipped(csv(ticks[2000:])))
    for number, inputs in enumerate([root, f"{root}/*/[123].*"]):
        assert ingest_into(tmp_path / str(number), inputs).prices == literal(ticks)[0]
    for missing in (f"{root}/c", tmp_path / "*.csv"):
        with pytest.raises(DataError, match="no such file"):
            ingest_into(tmp_path / "store", missing)


@pytest.mark.long
def test_a_cluster_gives_the_same_cube(ticks, tmp_path, tiny_spills):
    result = load(tmp_path, csv(ticks), scheduler="processes", workers=2)
    assert (result.prices, result.volumes) == literal(ticks)


def test_an_input_that_workers_cannot_see_is_never_skipped(tmp_path, monkeypatch):
    folder = write_files(tmp_path / "in", {"a.csv": HEADER + "2024-01-02 10:01:05,A,1,1\n"})
    opened = engine.open_runner

    @contextmanager
    def elsewhere(*arguments):
        """The client has listed the file, and the tasks run where it is not."""
        (folder / "a.csv").unlink()
        with opened(*arguments) as runner:
            runner.remote = True
            yield runner

    monkeypatch.setattr(engine, "open_runner", elsewhere)
    with pytest.raises(DataError, match=r"a\.csv: a worker cannot see this file.*shared disk"):
        ingest_into(tmp_path / "store", folder, skip_bad_files=True)


def test_results_go_stale_only_when_a_value_changes(demo_dir, tmp_path):
    store = shutil.copytree(demo_dir / "store", tmp_path / "store")
    day = open_cube(store).isel(stock=0, day=0).to_dataframe().dropna(subset="price")
    rows = pd.DataFrame({"time": day.day + day.index, "symbol": day.stock, "price": day.price})
    rows = rows.assign(volume=day.volume).reset_index(drop=True)
    same = ingest(rows, store, stamp="tick")
    assert (same.prices_written, open_results(store).attrs["stale"]) == (len(rows), False)
    ingest(rows.assign(price=rows.price + 1), store, stamp="tick")
    assert open_results(store).attrs["stale"]


def test_a_file_changed_back_is_read_again(tmp_path):
    for price in (1, 2, 1, 2):
        write_files(tmp_path, {"a.csv": HEADER + f"2024-01-02 10:01:05,A,{price},1\n"})
        result = ingest_into(tmp_path / "store", tmp_path / "a.csv")
        assert (list(result.prices.values()), result.warnings) == ([price], "")
    assert not ingest_into(tmp_path / "store", tmp_path / "a.csv").summary.files


def test_a_file_of_quotes_that_grew_fills_its_day(tmp_path):
    quotes = "time,symbol,bid,ask\n2024-01-02 10:01:06,A,5,6\n"
    files = {"q.csv": quotes, "t.csv": HEADER + "2024-01-02 10:01:05,B,1,1\n"}
    folder = write_files(tmp_path / "in", files)
    ingest_into(tmp_path / "store", folder)
    write_files(folder, {"q.csv": quotes + "2024-01-02 11:01:06,A,7,8\n"})
    result = ingest_into(tmp_path / "store", folder)
    assert (list(result.prices.values()), result.warnings) == ([5.5, 7.5, 1], "")


@pytest.mark.parametrize("step", ["Detecting", "Reading"])
def test_a_file_that_goes_out_of_sight_is_never_skipped_as_bad(step, file, tmp_path, monkeypatch):
    """As for a worker that joins late, without the inputs' disk. Its task must fail."""
    paths = [
        file(f"time,price\n2024-01-02 10:01:05,{n}\n", f"{name}.csv")
        for n, name in enumerate("AB", 1)
    ]
    run = Threads.map

    def without_the_file(runner, function, items, label):
        if label == step:
            paths[0].unlink(missing_ok=True)
        return run(runner, function, items, label)

    monkeypatch.setattr(Threads, "map", without_the_file)
    with pytest.raises(DataError, match=r"A\.csv: it was there when this ingest began"):
        ingest(paths, tmp_path / "store", skip_bad_files=True)

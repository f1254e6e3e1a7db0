import numpy as np
import pytest

import fcapm_dask
from fcapm_dask.analysis.inventory import inventory
from tests.stores import add_prices, simulated_prices

STOCKS = 130


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    symbols, prices = simulated_prices(STOCKS, days=4)
    prices[120, 2:] /= 2
    prices[120, 1] = np.nan  # the split is seen across a missing day
    prices[125, 1, 40] *= 2
    prices[30:100, :, ::2] = np.nan
    return add_prices(tmp_path_factory.mktemp("large"), symbols, prices)


def rows(text):
    return [line.split()[0] for line in text.splitlines() if " ok " in line]


def test_a_large_store_shows_the_worst_of_each_problem(large, fcapm):
    shown = fcapm("info", large).stdout
    assert len(shown.splitlines()) < 40
    assert rows(shown)[:3] == ["SIM120", "SIM125", "SIM030"]
    assert shown.index("1 stock with suspected splits") < shown.index("70 stocks with no usable")


def test_a_flag_or_a_file_gives_every_stock_and_day(large, fcapm, tmp_path):
    everything = fcapm("info", large, "--all").stdout
    assert len(rows(everything)) == STOCKS + 1
    assert everything.count("too few bars: 2021-01-04, 2021-01-05, 2021-01-06, 2021-01-07") == 70
    assert "no prices: 2021-01-05\nSuspected splits: 2021-01-06" in everything
    saved = fcapm("info", large, "--out", tmp_path / "all.txt")
    assert (tmp_path / "all.txt").read_text() == everything and len(rows(saved.stdout)) < 20
    refused = fcapm("info", large, "--out", tmp_path)
    assert refused.exit_code == 1 and "cannot be written" in refused.stderr


def test_of_many_files_those_that_lost_most_are_shown(tmp_path, fcapm):
    for number in range(110):
        prices = [10, 0 if number % 11 == 0 else 11, 0 if number == 99 else 12]
        lines = [f"2024-01-02 10:0{n}:05,S{number},{price}" for n, price in enumerate(prices)]
        (tmp_path / f"{number}.csv").write_text("\n".join(["time,symbol,price", *lines, ""]))
    fcapm("ingest", *tmp_path.iterdir(), "--store", tmp_path / "store")
    shown = fcapm("info", tmp_path / "store").stdout
    first = shown.partition("5 of the 10 files with warnings or dropped rows:\n")[2]
    assert "99.csv: 3 rows, 1 kept" in first.splitlines()[0] and len(shown.splitlines()) < 50
    assert fcapm("info", tmp_path / "store", "--all").stdout.count(".csv: 3 rows") == 110


def test_the_demo_is_shown_whole(demo_dir, fcapm):
    shown = fcapm("info", demo_dir / "store").stdout
    assert len(rows(shown)) == 61 and shown.count(" kept") == 7
    shares = fcapm_dask.open_results(demo_dir / "store").unchanged_share
    stocks = inventory(demo_dir / "store", None, None).stocks
    np.testing.assert_allclose([own.unchanged_share for own in stocks], shares, atol=1e-12)

"""An ingest too large to review at once must say and store what a small one does."""

import warnings

import numpy as np
import polars as pl

import fcapm_dask
from fcapm_dask.engine.ingest import stats
from tests.stores import sessions, simulated_prices


def write_faulty_ticks(folder):
    symbols, prices = simulated_prices(11, 70)
    prices[2, 10:45] = np.nan  # a reused symbol
    prices[5, 30:] *= 100  # another unit
    prices[:, 50:58, 24:48] = np.nan  # hours without any price
    stock, day, bar = np.nonzero(~np.isnan(prices))
    opens = np.array([f"{session.day}T09:30" for session in sessions(70)], "M8[ms]")
    ticks = pl.DataFrame(
        {
            "time": opens[day] + 300_000 * bar + 1001 + 7919 * (bar % 31),
            "symbol": np.array(symbols)[stock],
            "price": prices[stock, day, bar].round(3),
            "size": 100 + bar * 37 % 11,
        }
    ).sort("time")
    folder.mkdir()
    for number, start in enumerate(range(0, len(ticks), 20_000)):  # the downloads overlap
        ticks[start : start + 21_500].write_csv(folder / f"ticks-{number}.csv")


def test_the_review_in_parts_is_the_review_at_once(tmp_path, monkeypatch):
    write_faulty_ticks(tmp_path / "ticks")

    def ingested(store):
        with warnings.catch_warnings(action="ignore"):
            summary = fcapm_dask.ingest(tmp_path / "ticks", tmp_path / store)
        return summary.files, fcapm_dask.open_cube(tmp_path / store).load()

    files, cube = ingested("at-once")
    said = " ".join(warning for file in files for warning in file["warnings"])
    for fault in ("SIM002 stops", "SIM005 on", "no stock has a price", "overlapping download"):
        assert fault in said
    monkeypatch.setattr(stats, "SMALL_BATCH", 10)
    monkeypatch.setattr(stats, "PART_DAYS", 200)
    files_in_parts, cube_in_parts = ingested("in-parts")
    assert files_in_parts == files and cube_in_parts.equals(cube)

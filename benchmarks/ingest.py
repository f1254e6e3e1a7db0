"""Tick files for the ingest benchmark, and the commands that are timed on them.

python benchmarks/ingest.py [ROWS]    times both commands once on one unsorted CSV
"""

import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from fcapm_dask.ticks.calendar import sessions_between

STOCKS = 500
ROWS_A_DAY = 1_000_000  # about 26 ticks in each bar; past a year of days, the days get busier
CHUNK_ROWS = 1_000_000
SESSION_MICROSECONDS = 23_400 * 10**6


def write_unsorted_csv(path: Path, rows: int, seed: int = 0) -> Path:
    """One file of `time,symbol,price,size`, with days, times and stocks in random order."""
    with path.open("wb") as file:
        for number, ticks in enumerate(_ticks(_opens(rows), rows, np.random.default_rng(seed))):
            ticks.write_csv(file, include_header=not number, datetime_format="%F %T%.6f")
    return path


def write_daily_gzips(folder: Path, rows: int, seed: int = 0) -> Path:
    """The same kind of ticks, as one gzip file a day."""
    folder.mkdir(parents=True, exist_ok=True)
    opens, random = _opens(rows), np.random.default_rng(seed)
    for index, opening in enumerate(opens):
        count = rows // len(opens) + (index < rows % len(opens))
        ticks = pl.concat(_ticks(opens[index : index + 1], count, random)).sort("time")
        text = ticks.write_csv(datetime_format="%F %T%.6f").encode()
        (folder / f"{opening.astype('M8[D]')}.csv.gz").write_bytes(gzip.compress(text, 1))
    return folder


def our_command(ticks: Path, store: Path) -> list[str]:
    fcapm = Path(sys.executable).with_name("fcapm")
    return [str(fcapm), "ingest", str(ticks), "--store", str(store)]


def duckdb_command(ticks: Path) -> list[str]:
    """The bare aggregation: no calendar, no checks, no volume, and nothing written."""
    query = (
        "create table bars as select symbol, time_bucket(interval 5 minute, time) as bar, "
        "arg_max(price, time) as price from read_csv($1) group by all"
    )
    program = f"import duckdb, sys; duckdb.execute({query!r}, [sys.argv[1]])"
    return [sys.executable, "-c", program, str(ticks / "*.csv.gz" if ticks.is_dir() else ticks)]


def _opens(rows: int) -> np.ndarray:
    """The opening times, on New York's clock, of as many full days as the rows fill."""
    sessions = sessions_between("XNYS", "2021-01-01", "2021-12-31")
    days = [f"{session.day}T09:30" for session in sessions if session.full_length]
    return np.array(days[: max(rows // ROWS_A_DAY, 1)], "M8[us]")


def _ticks(opens: np.ndarray, rows: int, random: np.random.Generator) -> Iterator[pl.DataFrame]:
    symbols = pl.Series([f"S{number:03d}" for number in range(STOCKS)])
    for done in range(0, rows, CHUNK_ROWS):
        count = min(CHUNK_ROWS, rows - done)
        stocks = random.integers(STOCKS, size=count)
        since_open = random.integers(SESSION_MICROSECONDS, size=count).astype("m8[us]")
        columns = {
            "time": random.choice(opens, count) + since_open,
            "symbol": symbols.gather(stocks),
            "price": ((20 + stocks) * (1 + random.normal(0, 0.002, count))).round(2),
            "size": random.integers(1, 1000, count),
        }
        yield pl.DataFrame(columns)


def _measure(name: str, command: list[str]) -> None:
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed")
    wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    print(f"{name:8}{wall:7.1f} s{cpu:7.1f} s of CPU{usage.ru_maxrss / 2**20:6.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        row_count = int(float(sys.argv[1])) if sys.argv[1:] else 10_000_000
        csv = write_unsorted_csv(Path(scratch) / "ticks.csv", row_count)
        _measure("duckdb", duckdb_command(csv))
        _measure("fcapm", our_command(csv, Path(scratch) / "store"))

"""Ticks and bars for the ingest benchmark."""

import gzip
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from fcapm_dask.ticks.calendars import sessions_between

STOCKS = 500
ROWS_A_DAY = 1_000_000  # about 26 ticks in each bar; past a year of days, the days get busier
CHUNK_ROWS = 1_000_000
SESSION_MICROSECONDS = 23_400 * 10**6


def write_unsorted_csv(path: Path, rows: int) -> None:
    """One file of `time,symbol,price,size`, with days, times and stocks in random order."""
    with path.open("wb") as file:
        for number, ticks in enumerate(_ticks(_opens(rows), rows, np.random.default_rng(0))):
            ticks.write_csv(file, include_header=not number, datetime_format="%F %T%.6f")


def write_daily_gzips(folder: Path, rows: int) -> None:
    """The same kind of ticks, as one gzip file a day."""
    folder.mkdir(parents=True, exist_ok=True)
    opens, random = _opens(rows), np.random.default_rng(0)
    for index, opening in enumerate(opens):
        count = rows // len(opens) + (index < rows % len(opens))
        ticks = pl.concat(_ticks(opens[index : index + 1], count, random)).sort("time")
        text = ticks.write_csv(datetime_format="%F %T%.6f").encode()
        (folder / f"{opening.astype('M8[D]')}.csv.gz").write_bytes(gzip.compress(text, 1))


def write_small_files(folder: Path, files: int) -> None:
    """A vendor's dump in Stooq's layout: five-minute bars of 102 days, a file for each stock.

    Stocks trade in 2% to all of the bars, about 4,750 rows a file, and one file in 300 is empty.
    """
    random = np.random.default_rng(0)
    sessions = sessions_between("XNYS", "2021-01-01", "2021-12-31")
    opens = np.array([session.utc[0][0] for session in sessions if session.full_length][:102])
    starts = pl.from_epoch(pl.Series((opens[:, None] + 300 * np.arange(78)).ravel()))
    local = starts.dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Warsaw")
    stamps = pl.DataFrame({"<DATE>": local.dt.to_string("%Y%m%d")})
    stamps = stamps.with_columns(local.dt.to_string("%H%M%S").alias("<TIME>"))
    for number in range(files):
        path = folder / f"group {number // 1000}" / f"s{number:04d}.us.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        rows = stamps.filter(random.random(stamps.height) < random.uniform(0.02, 1.22))
        close = random.uniform(5, 200) * np.exp(random.normal(0, 0.002, rows.height).cumsum())
        opening = close * (1 + random.normal(0, 0.001, rows.height))
        prices = opening, np.maximum(opening, close), np.minimum(opening, close), close
        names = "<OPEN>", "<HIGH>", "<LOW>", "<CLOSE>"
        columns = {"<TICKER>": f"S{number:04d}.US", "<PER>": 5, **rows.to_dict()}
        columns |= {name: own.round(3) for name, own in zip(names, prices, strict=True)}
        columns |= {"<VOL>": random.integers(1, 50_000, rows.height), "<OPENINT>": 0}
        path.write_text(pl.DataFrame(columns).write_csv() if number % 300 else "")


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

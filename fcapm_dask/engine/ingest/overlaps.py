"""Counting once the trades that overlapping downloads share. Only those days are read again."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from fcapm_dask.engine.ingest import spill
from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.one_pass import is_in_order
from fcapm_dask.engine.ingest.spill import DOWNLOADS, ROWS_AT_ONCE, SpillFile, SpillReader
from fcapm_dask.engine.ingest.stats import InputFile, StockDays
from fcapm_dask.files.faults import blaming
from fcapm_dask.store.folder import Folder
from fcapm_dask.ticks.checks.price_levels import in_another_unit
from fcapm_dask.ticks.checks.stock_days import dates
from fcapm_dask.ticks.checks.volume import overlapping_runs, shared_trades
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.rows import RowReader
from fcapm_dask.ticks.stamps.clock import SECOND
from fcapm_dask.ticks.timetable import Exchange

_SHARED = "in an overlapping download"
_DOWNLOADS_A_FILE = 1 << 32


class _Rereading(NamedTuple):
    file: int
    plan: ReadPlan
    days: list[int]
    symbols: list[str]
    units: dict[tuple[str, int], tuple[float, float]]  # the prices kept, where units were mixed


def count_shared_trades_once(files: Sequence[InputFile], days: StockDays, batch: FileBatch) -> None:
    """Add spill files that take the second copies' volume back. Their prices do no harm."""
    good = (index for index, file in enumerate(files) if file.source.name not in batch.bad)
    if not (summed := [index for index in good if _sums_ticks(files[index])]):
        return

    def parts() -> Iterator[pl.DataFrame]:
        columns = "file", "symbol", "day", "first", "last", "rows", "revisited"
        return (part.select(columns).filter(pl.col("file").is_in(summed)) for part in days.parts())

    if not (suspects := pl.concat(_suspects(files, part) for part in parts())).height:
        return
    wanted = pl.concat(part.join(suspects, ["file", "day"], "semi") for part in parts())
    if wanted["rows"].cast(pl.Int64).sum() > ROWS_AT_ONCE:
        # Exchanges' own files cover the same time too, so a few stocks are tried first.
        busiest = suspects.sort("rows", "symbol", descending=True)
        heads = busiest.group_by("day").head(5), busiest.group_by("day", "file").head(1)
        few = pl.concat(heads, how="diagonal")
        tried = _compare(files, wanted.join(few, ["symbol", "day"], "semi"), batch)
        wanted = wanted.filter(pl.col("day").is_in([day for day, _, counts in tried if counts]))
    repeated = defaultdict(list)
    for day, spills, counts in _compare(files, wanted, batch):
        for file, count in counts.items():
            files[file].stats.dropped[_SHARED] += count
            repeated[file].append(day)
        if counts:
            files[min(counts)].stats.spills += spills
    for file, when in repeated.items():
        files[file].warnings.append(
            f"{files[file].stats.dropped[_SHARED]:,} of its trades on {dates(when)} stand in an "
            "overlapping download too; they count once"
        )


def _sums_ticks(file: InputFile) -> bool:
    return bool(file.plan and file.plan.is_ticks and not file.plan.totals and file.has("volume"))


def _suspects(files: Sequence[InputFile], days: pl.DataFrame) -> pl.DataFrame:
    in_order = [i for i, f in enumerate(files) if is_in_order(f.stats.steps_back, f.stats.rows)]
    ordered = pl.col("file").is_in(in_order)
    # A shuffled file's parts cover the same time, and are no downloads.
    part = pl.when(ordered).then(pl.int_range(pl.len())).otherwise(0).alias("part")
    sources = days.group_by("file", "symbol", "day", part).agg(
        pl.col("first").min(), pl.col("last").max(), pl.col("rows").sum()
    )
    candidates = overlapping_runs(sources), days.filter(pl.col("revisited") & ordered)
    return pl.concat(runs.select("file", "symbol", "day", "rows") for runs in candidates)


def _compare(
    files: Sequence[InputFile], runs: pl.DataFrame, batch: FileBatch
) -> list[tuple[int, list[SpillFile], dict[int, int]]]:
    """For each day: the spill files that take volume back, and each input's shared trades."""
    exchange, runner = batch.exchange, batch.runner
    by_file = runs.group_by("file").agg(pl.col("day", "symbol").unique()).sort("file").rows()
    works = [
        _Rereading(file, plan, days, symbols, files[file].stats.other_units)
        for file, days, symbols in by_file
        if (plan := files[file].plan)
    ]
    written = runner.map(partial(_write_trades, exchange, runner.scratch), works, "Rereading")
    each_day = spill.by_day(list(chain.from_iterable(written)), DOWNLOADS)
    results = runner.map(partial(_take_back, runner.scratch), each_day, "Comparing")
    return [(day, *result) for (day, _), result in zip(each_day, results, strict=True)]


def _write_trades(exchange: Exchange, scratch: Folder, work: _Rereading) -> list[SpillFile]:
    """Each step back in time may start another download."""
    file, plan, days, symbols, units = work
    reader, spills = RowReader([plan.spec]), []
    number = reader.symbols.number
    stocks = [number(symbol) for symbol in symbols]
    ranges = {number(symbol) << 16 | day: prices for (symbol, day), prices in units.items()}
    download, last = file * _DOWNLOADS_A_FILE, 0
    with blaming(plan.spec.table.source.name):
        for rows in reader.read():
            back = np.diff(rows.stamps, prepend=last) < -SECOND
            downloads = download + np.cumsum(back) * is_in_order(int(back.sum()), len(back))
            rows.values["download"] = downloads.astype(float)
            if len(back):
                download, last = int(downloads[-1]), int(rows.stamps[-1])
            placed = plan.place(rows.where(np.isin(rows.stocks, stocks)), exchange)
            values = placed.rows.values
            keep = np.isin(placed.day, days) & (values["price"] > 0) & (values["volume"] >= 0)
            if ranges:
                keep &= ~in_another_unit(placed, ranges)
            if keep.any():
                runs = spill.single_rows(placed.where(keep), DOWNLOADS)
                spills.append(spill.write_spill(scratch, DOWNLOADS, reader.symbols.names, runs))
    return spills


def _take_back(
    scratch: Folder, work: tuple[int, list[SpillFile]]
) -> tuple[list[SpillFile], dict[int, int]]:
    day, spills = work
    readers, written = [SpillReader(scratch, each) for each in spills], []
    counts: dict[int, int] = defaultdict(int)
    for symbols in spill.symbol_groups(readers):
        shared = shared_trades(spill.read_rows(readers, symbols))
        for file, count in (shared["download"] // _DOWNLOADS_A_FILE).value_counts().iter_rows():
            counts[file] += count
        if (bars := shared.group_by("stock", "bar").agg(volume=-pl.col("volume").sum())).height:
            runs = spill.bars_of_day(bars.sort("stock", "bar"), day)
            written.append(spill.write_spill(scratch, "shared", symbols, runs))
    return written, counts

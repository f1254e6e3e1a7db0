"""Judging what was read from all files together, before anything is stored."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.file_stats import InputFile
from fcapm_dask.engine.ingest.overlaps import count_shared_trades_once
from fcapm_dask.errors import DataWarning, code_of, listing
from fcapm_dask.files.faults import Fault, naming
from fcapm_dask.files.sources import Source
from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged
from fcapm_dask.store.segments import SegmentIndex
from fcapm_dask.ticks.calendars import day_number, day_text
from fcapm_dask.ticks.checks import stock_days
from fcapm_dask.ticks.checks.lookalikes import fields_among
from fcapm_dask.ticks.checks.shifted_clock import SHIFTED_CLOCK
from fcapm_dask.ticks.checks.stock_days import ABSENCE, Problem, dates
from fcapm_dask.ticks.layouts.file_names import symbol_words
from fcapm_dask.ticks.placing import BEYOND_CALENDAR, DAY_STATS
from fcapm_dask.ticks.stamps.clock import length
from fcapm_dask.ticks.stamps.zones import DAY, SECOND

_STOCKS_AT_ONCE = 256
_BEFORE = {"symbol": pl.String, "day_before": pl.Int32, "close_before": pl.Float64}


_COPY = "copy of another file"


def review(files: list[InputFile], batch: FileBatch, cube: Cube | None) -> None:
    """Give the files their warnings, and the batch its further bad ones."""
    _drop_copies(files)
    if not batch.settings.symbol:
        _warn_of_shared_symbols(files)
    for file in files:
        file.warnings += _file_warnings(file, batch.exchange.grid.bar_seconds * SECOND)
    _warn_of_cuts(files)
    days = _take_day_stats(files)
    for problem in _problems(files, days, batch, cube):
        for file in (files[index] for index in problem.files):
            if problem.stops:
                fault = Fault(problem.message, code=problem.code)
                batch.bad.setdefault(file.source.name, naming(file.source.name, fault))
            else:
                file.warnings.append(problem.message)
    good = [index for index, file in enumerate(files) if file.source.name not in batch.bad]
    days = days.filter(pl.col("file").is_in(good))
    count_shared_trades_once(files, days, batch.exchange, batch.runner)


def review_again(files: list[InputFile], batch: FileBatch) -> None:
    """For files that passed together once: only what bears on their values."""
    _drop_copies(files)
    count_shared_trades_once(files, _take_day_stats(files), batch.exchange, batch.runner)


def _take_day_stats(files: Sequence[InputFile]) -> pl.DataFrame:
    """Move all files' DAY_STATS into one frame, with each row's `file` and `symbol`."""
    numbers: dict[str, int] = {}
    owners, stocks, chunks = [], [], []
    for index, file in enumerate(files):
        for names, day_stats in file.stats.day_stats:
            renumbered = [numbers.setdefault(name, len(numbers)) for name in names]
            stocks.append(np.array(renumbered, np.uint32)[day_stats["stock"]])
            chunks.append(day_stats.view(np.uint8).data)
            owners.append(index)
        file.stats.day_stats = []
    joined = np.frombuffer(b"".join(chunks), DAY_STATS)
    symbols = pl.Series(list(numbers), dtype=pl.Enum(list(numbers)))
    return pl.DataFrame({name: joined[name].copy() for name in DAY_STATS.names or ()}).with_columns(
        file=np.repeat(np.array(owners, np.int32), [*map(len, stocks)]),
        symbol=symbols.gather(np.concatenate([np.zeros(0, np.uint32), *stocks])),
    )


def _problems(
    files: Sequence[InputFile], days: pl.DataFrame, batch: FileBatch, cube: Cube | None
) -> Iterator[Problem]:
    closed = [file.stats.closed_days if file.stats.kept else {} for file in files]
    yield from stock_days.missing_sessions(closed, days, batch.exchange.grid.calendar)
    if not days.height:
        return
    if fields := fields_among({symbol for file in files for symbol in file.stats.symbols}):
        yield Problem(
            [index for index, file in enumerate(files) if file.stats.symbols.intersection(fields)],
            f"its stocks {listing(fields)} are one stock's fields; keep only the closes, and give "
            "--symbol",
            stops=True,
        )
    pairs, new_days = stock_days.with_previous(days), days["day"].unique().sort()
    stored = [day_number(day) for day in cube.days] if cube else []
    yield from stock_days.files_that_disagree(pairs, [file.source.name for file in files])
    yield from stock_days.changes_of_level(pairs, np.union1d(new_days, stored).tolist())
    yield from stock_days.stray_dates(days, stored)
    timetable = batch.exchange.timetable(new_days.to_numpy().astype(int) * DAY)
    yield from stock_days.days_past_the_calendar(days, timetable)
    yield from stock_days.empty_hours(days, timetable)
    yield from _repeats_that_differ(days)
    if cube and stored:
        # A nightly ingest on S3 should make few requests.
        with_previous_day = cube.root.is_local or batch.settings.check
        yield from stock_days.changes_of_level(
            _with_stored_closes(days, cube, stored, with_previous_day), stored
        )
    if batch.free_bar:
        yield from _finer_than_the_grid(files, batch.exchange.grid.bar_seconds * SECOND)


def _repeats_that_differ(days: pl.DataFrame) -> Iterator[Problem]:
    """One such bar is the unfinished last one of a download."""
    days = days.filter(pl.col("clashes") > 2)
    for (file,), clashes in days.group_by("file", maintain_order=True):
        yield Problem(
            [file],
            f"bars of {listing(clashes['symbol'].unique(maintain_order=True).to_list(), 3)} on "
            f"{dates(clashes['day'].to_list())} stand twice with other prices, and the later were "
            "kept; if a column tells two securities apart, give --columns suffix=NAME",
        )


def _finer_than_the_grid(files: Sequence[InputFile], bar: int) -> Iterator[Problem]:
    steps = [file.plan.stamping.step if file.plan else bar for file in files]
    if bar > 300 * SECOND and min(steps) < max(steps):
        yield Problem(
            [index for index, file in enumerate(files) if file.plan and steps[index] == max(steps)],
            f"its {length(max(steps))} bars set the store's bar for the finer files too; leave "
            "it out, or give --bar, if that is not meant",
        )


def _drop_copies(files: list[InputFile]) -> None:
    """A second copy of the same rows, in whatever format, would double their volume."""
    originals: dict[tuple[Any, ...], InputFile] = {}
    for file in (file for file in files if file.stats.kept):
        stats = file.stats
        original = originals.setdefault((stats.kept, stats.checksum % 2**64, stats.symbols), file)
        if original is not file:
            stats.dropped[_COPY], stats.spills, stats.day_stats = stats.kept, [], []
            file.warnings.append(
                f"it holds the same rows as {original.source.name}; they count once"
            )


def _warn_of_cuts(files: list[InputFile]) -> None:
    """Where most files lack their last line end, that is how they were written."""
    open_ended = [file for file in files if file.stats.cut is not None]
    if len(open_ended) <= max(2, len(files) // 2):
        for file in open_ended:
            file.warnings += filter(None, [file.stats.cut])


def _warn_of_shared_symbols(files: list[InputFile]) -> None:
    """`us_1min_AAPL.csv` and `us_1min_MSFT.csv` both give the symbol US."""
    by_symbol: dict[str, list[InputFile]] = {}
    for file in files:
        if file.plan and file.plan.spec.symbol and file.has("price"):
            by_symbol.setdefault(file.plan.spec.symbol, []).append(file)
    for symbol, same_symbol in by_symbol.items():
        firsts: dict[int, Source] = {}
        for file in same_symbol if len(same_symbol) > 1 else ():
            days = [day for spill in file.stats.spills for day in spill.days()]
            words = symbol_words(file.source.path)
            for source in dict.fromkeys(firsts.setdefault(day, file.source) for day in days):
                if words - (other_words := symbol_words(source.path)) and other_words - words:
                    file.warnings.append(
                        f"it was taken for the same stock, {symbol}, as {source.name}; if it is "
                        "another, undo this with fcapm restore and start each file's name with "
                        "its symbol"
                    )
                    break


def _file_warnings(file: InputFile, bar: int) -> list[str]:
    if file.plan is None:
        return ["it has a header but no rows"]
    plan, stats = file.plan, file.stats
    # With a shifted clock, --stamp would only store shifted prices.
    shifted = any(code_of(warning) == SHIFTED_CLOCK for warning in stats.warnings)
    warnings = list(plan.warnings)
    if plan.stamping.warning and not shifted:
        warnings.append(plan.stamping.warning)
    warnings += stats.warnings
    if not stats.kept and _COPY not in stats.dropped:
        return [*warnings, f"none of its rows was kept ({stats.describe_dropped()})"]
    if stats.dropped[BEYOND_CALENDAR] > max(stats.rows / 10, 10):
        warnings.append(f"over a tenth of its rows lie {BEYOND_CALENDAR}; check --calendar")
    if stats.negative > max(stats.rows / 20, 10):
        warnings.append(
            f"{stats.negative:,} negative prices were dropped; remove signs that only show a fall"
        )
    if plan.totals:
        warnings.append(
            "its volume only grows through the day, so it was taken for a running total, and each "
            "bar got its rise"
        )
    if stats.coarse_days:
        warnings.append(
            f"{stats.coarse_days:,} of its stock-days seem to have bars coarser than --bar, whose "
            "prices may lie too early; undo this with fcapm restore and remove those rows"
        )
    if plan.stamping.step and bar % plan.stamping.step:
        warnings.append(
            "its bars do not divide --bar, so some prices are older than their bar's end"
        )
    return warnings


def _with_stored_closes(
    days: pl.DataFrame, cube: Cube, stored: list[int], with_previous_day: bool
) -> pl.DataFrame:
    """Each stock's first new day beside its last stored close, as `with_previous` pairs days.

    A stock that was long absent is read from its last segment. The others are read only
    `with_previous_day`, from the last stored day before the new ones.
    """
    firsts = days.sort("day").unique("symbol", keep="first", maintain_order=True)
    firsts = firsts.select("file", pl.col("symbol").cast(pl.String), "day", "close")
    last_segment: dict[str, SegmentIndex] = {}
    for segment in sorted(cube.indexes.values(), key=lambda index: index.sessions[-1].day):
        last_segment |= dict.fromkeys(segment.stocks, segment)
    earlier = [day for day in stored if with_previous_day and day < firsts["day"][0]]
    previous_day = [day_text(day) for day in earlier[-1:]]
    wanted = defaultdict(list)
    for symbol, day in firsts.select("symbol", "day").iter_rows():
        if index := last_segment.get(symbol):
            last = day_number(index.sessions[-1].day)
            absent = day - last >= ABSENCE and np.ptp(np.searchsorted(stored, [last, day])) > 20
            if absent or (previous_day and day - day_number(previous_day[0]) < ABSENCE):
                wanted[tuple(index.days if absent else previous_day)].append(symbol)
    rows = [row for when, symbols in wanted.items() for row in _last_closes(cube, symbols, when)]
    before = pl.DataFrame(rows, _BEFORE, orient="row").with_columns(file_before=-1)
    return firsts.join(before, "symbol").sort("symbol")


def _last_closes(
    cube: Cube, symbols: list[str], days: Sequence[str]
) -> Iterator[tuple[str, int, float]]:
    symbols, step = sorted(symbols), _STOCKS_AT_ONCE if len(days) > 1 else len(symbols)
    for group in (symbols[start : start + step] for start in range(0, len(symbols), step)):
        try:
            closes = first_and_last(cube.read_at("price", group, days, cube.times))[1]
        except Damaged as error:  # a warning is all that these closes could give
            warnings.warn(str(error), DataWarning, stacklevel=1)
            continue
        for symbol, by_day in zip(group, closes, strict=True):
            for last in np.flatnonzero(~np.isnan(by_day))[-1:]:
                yield symbol, day_number(days[last]), float(by_day[last])

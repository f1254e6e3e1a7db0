"""Judging what was read from all files together, before anything is stored."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from math import comb, sqrt
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.engine.ingest.absences import PAIR, absences, after_stored_closes
from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.overlaps import count_shared_trades_once
from fcapm_dask.engine.ingest.stats import FileStats, InputFile, StockDays, stock_days_of
from fcapm_dask.errors import code_of, listing
from fcapm_dask.files.dialect import key
from fcapm_dask.files.faults import Fault, naming
from fcapm_dask.files.sources import Source
from fcapm_dask.securities import Action, Name
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.folder import Damaged, Folder
from fcapm_dask.store.tables import Tables
from fcapm_dask.ticks.calendars import day_number
from fcapm_dask.ticks.checks import other_hours, securities, stock_days
from fcapm_dask.ticks.checks.lookalikes import fields_among
from fcapm_dask.ticks.checks.shifted_clock import SHIFTED_CLOCK
from fcapm_dask.ticks.checks.stock_days import Problem, dates
from fcapm_dask.ticks.layouts.file_names import is_doubtful, names_no_stock, symbol_in, symbol_words
from fcapm_dask.ticks.layouts.vendors import BY_NAME
from fcapm_dask.ticks.placing import BEYOND_CALENDAR
from fcapm_dask.ticks.stamps.clock import DAY, SECOND, length

_COPY = "copy of another file"


def review(files: list[InputFile], batch: FileBatch, tables: Tables | None) -> None:
    """Give the files their warnings, and the batch its further bad ones.

    `tables` are the names and actions as they will be, if the ingest brings any.
    """
    _drop_copies(files)
    if not batch.settings.symbol:
        by_symbol = _named_by_path(files)
        _warn_of_shared_symbols(by_symbol)
        _warn_of_doubtful_symbols(by_symbol, batch.cube)
    _warn_of_daily_ids(files, batch.cube)
    for file in files:
        file.warnings += _file_warnings(file, batch)
    _warn_of_cuts(files)
    with stock_days_of(files, batch.runner.scratch) as days:
        for problem in _problems(files, days, batch, tables):
            for file in (files[index] for index in problem.files):
                if problem.stops:
                    fault = Fault(problem.message, code=problem.code)
                    batch.bad.setdefault(file.source.name, naming(file.source.name, fault))
                else:
                    file.warnings.append(problem.message)
        count_shared_trades_once(files, days, batch)


def review_again(files: list[InputFile], batch: FileBatch) -> None:
    """For files that passed together once: only what bears on their values."""
    _drop_copies(files)
    with stock_days_of(files, batch.runner.scratch) as days:
        count_shared_trades_once(files, days, batch)


def _problems(
    files: Sequence[InputFile], days: StockDays, batch: FileBatch, tables: Tables | None
) -> Iterator[Problem]:
    totals, cube = days.totals, batch.cube
    closed = [file.stats.closed_days if file.stats.kept else {} for file in files]
    yield from stock_days.missing_sessions(closed, totals, batch.exchange.grid.calendar)
    if not len(totals.days):
        return
    if fields := fields_among({symbol for file in files for symbol in file.stats.symbols}):
        yield Problem(
            [index for index, file in enumerate(files) if file.stats.symbols.intersection(fields)],
            f"its stocks {listing(fields)} are one stock's fields; keep only the closes, and give "
            "--symbol",
            stops=True,
        )
    stored = [day_number(day) for day in cube.days] if cube else []
    odd = _odd_days(days, batch, np.array(stored, int))
    yield from stock_days.files_that_disagree(odd.twice, [file.source.name for file in files])
    known = securities.Explanations(partial(_names_and_actions, cube, tables), days.symbols)
    yield from securities.changes_of_unit(odd.jumps, known)
    yield from securities.reused_symbols(odd.gaps.sort("day", "symbol"), known)
    yield from securities.unadjusted_first_bars(odd.days, known)
    yield from stock_days.stray_dates(totals, stored)
    timetable = batch.exchange.timetable(totals.days.astype(int) * DAY)
    yield from stock_days.days_past_the_calendar(totals, timetable)
    yield from other_hours.empty_hours(totals, timetable)
    yield from other_hours.busy_outside([file.stats.overruns for file in files], totals)
    if "" not in (doubts := [file.stats.zone_doubt for file in files]):  # one file confirms for all
        yield from (Problem([index], doubt) for index, doubt in enumerate(doubts) if doubt)
    yield from _repeats_that_differ(odd.days)
    if batch.is_new and not batch.settings.bar:
        yield from _finer_than_the_grid(files, batch.exchange.grid.bar_seconds * SECOND)


class _OddDays(NamedTuple):
    """The few of all stock-days at which the checks must look. All but the first are pairs."""

    days: pl.DataFrame
    twice: pl.DataFrame  # a day in two runs
    jumps: pl.DataFrame
    gaps: pl.DataFrame


def _odd_days(days: StockDays, batch: FileBatch, stored: Integers) -> _OddDays:
    cube, new_days = batch.cube, days.totals.days.astype(int)
    sessions = np.union1d(new_days, stored)
    if len(days.symbols) == 1 and not len(stored) and days.totals.of_files["file"].n_unique() == 1:
        every = np.arange(sessions[0], sessions[-1] + 1)  # no other stock shows the sessions
        sessions = np.union1d(sessions, every[np.is_busday(every.astype("datetime64[D]"))])
    width = batch.exchange.timetable(new_days[:1] * DAY).width

    def of_part(part: pl.DataFrame) -> _OddDays:
        pairs = stock_days.with_previous(part)
        twice, pairs = pairs.filter(pl.col("day") == pl.col("day_before")), pairs.select(PAIR)
        # A nightly ingest on S3 should make few requests.
        if cube and len(stored) and (cube.root.is_local or batch.settings.check):
            firsts = after_stored_closes(part, cube, stored[stored < new_days[0]][-1:])
            pairs = pl.concat([pairs, firsts.cast(pairs.schema)])
        gaps = absences(part, pairs, cube, stored, sessions, width)
        with_stored = gaps.filter(pl.min_horizontal("file", "file_before") < 0).select(PAIR)
        jumps = securities.jumps(pl.concat([pairs, with_stored.cast(pairs.schema)]))
        flagged = part.filter((pl.col("unadjusted") > 0) | (pl.col("clashes") > 0))
        return _OddDays(flagged, twice, jumps, gaps)

    parts = [of_part(part) for part in days.parts() if part.height]
    return _OddDays(*map(pl.concat, zip(*parts, strict=True)))


def _names_and_actions(
    cube: Cube | None, tables: Tables | None
) -> tuple[Sequence[Name], Sequence[Action]]:
    with suppress(Damaged):  # which must not keep the prices out
        tables = tables or (cube.tables if cube else Tables())
        return tables.names, tables.actions
    return (), ()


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
            name = original.source.name
            file.warnings.append(f"it holds the same rows as {name}; they count once")


def _warn_of_cuts(files: list[InputFile]) -> None:
    """Where most files lack their last line end, that is how they were written."""
    open_ended = [file for file in files if file.stats.cut is not None]
    if len(open_ended) <= max(2, len(files) // 2):
        for file in open_ended:
            file.warnings += filter(None, [file.stats.cut])


def _named_by_path(files: list[InputFile]) -> dict[str, list[InputFile]]:
    by_symbol: dict[str, list[InputFile]] = {}
    for file in files:
        if file.plan and file.plan.spec.symbol:
            by_symbol.setdefault(file.plan.spec.symbol, []).append(file)
    return by_symbol


def _warn_of_doubtful_symbols(by_symbol: dict[str, list[InputFile]], cube: Cube | None) -> None:
    """Where three such names differ, files are evidently named after their stocks."""
    stored = set(cube.stocks if cube and by_symbol else ())
    paths = {
        symbol: file.source.path
        for symbol, (file, *_) in by_symbol.items()
        if file.plan and not BY_NAME[file.plan.spec.layout].file_name
    }
    lower_case = {symbol for symbol, path in paths.items() if symbol not in path}
    doubtful = [
        symbol
        for symbol, path in paths.items()
        if symbol not in stored and is_doubtful(symbol, path) and symbol_in(path)
    ]
    for symbol in doubtful:
        alike = lower_case if symbol in lower_case else doubtful
        if len(alike) >= 3 and not names_no_stock(paths[symbol]):
            continue
        for file in by_symbol[symbol]:
            file.warnings.append(
                f"only its path gives a symbol, so the stock is called {symbol}; if that is wrong, "
                "undo this with fcapm restore and give --symbol"
            )


def _warn_of_daily_ids(files: list[InputFile], cube: Cube | None) -> None:
    numbered: dict[int, str] = {}
    for index, file in enumerate(files):
        if file.plan and (name := BY_NAME[(spec := file.plan.spec).layout].daily_ids):
            used = [key(spec.table.names[i]) for i in spec.columns.positions("symbol")]
            numbered |= {index: name} if used == [key(name)] else {}
    days = {day for index in numbered for day in files[index].days()}
    if cube and numbered and any(map(str.isdecimal, cube.stocks)):
        days.update(map(day_number, cube.days))
    for index, name in numbered.items() if len(days) > 1 else ():
        files[index].warnings.append(
            f"its stocks go by {name}, which may mean another stock on each day; download the data "
            "with map_symbols=True, which adds a column of symbols, and ingest it into a new store"
        )


def _warn_of_shared_symbols(by_symbol: dict[str, list[InputFile]]) -> None:
    """`us_1min_AAPL.csv` and `us_1min_MSFT.csv` both give the symbol US."""
    for symbol, named in by_symbol.items():
        same_symbol = [file for file in named if file.has("price")]
        firsts: dict[int, Source] = {}
        for file in same_symbol if len(same_symbol) > 1 else ():
            words = symbol_words(file.source.path)
            for source in dict.fromkeys(firsts.setdefault(day, file.source) for day in file.days()):
                if words - (other_words := symbol_words(source.path)) and other_words - words:
                    file.warnings.append(
                        f"it was taken for the same stock, {symbol}, as {source.name}; if it is "
                        "another, undo this with fcapm restore and start each file's name with "
                        "its symbol"
                    )
                    break


def _file_warnings(file: InputFile, batch: FileBatch) -> list[str]:
    bar, scratch = batch.exchange.grid.bar_seconds * SECOND, batch.runner.scratch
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
    if stats.coarse_days and stats.coarse_days > _coarse_by_chance(stats, scratch):
        warnings.append(
            f"{stats.coarse_days:,} of its stock-days seem to have bars coarser than --bar, whose "
            "prices may lie too early; undo this with fcapm restore and remove those rows"
        )
    if plan.stamping.step and bar % plan.stamping.step:
        warnings.append(
            "its bars do not divide --bar, so some prices are older than their bar's end"
        )
    return warnings


def _coarse_by_chance(stats: FileStats, scratch: Folder) -> float:
    """At most how many days of thin stocks have a trade in every second bar, or every third."""
    bars = np.concatenate([days.records(scratch)["bars"].copy() for days in stats.day_stats])
    days, most = np.bincount(bars).tolist(), int(bars.max(initial=0))
    expected = sum(days[count] * most / comb(most, count) for count in range(6, (most + 3) // 2))
    return expected + 3 * sqrt(expected)

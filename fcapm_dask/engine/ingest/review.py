"""Judging what was read from all files together, before anything is stored."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from fcapm_dask.engine.ingest.file_batch import FileBatch
from fcapm_dask.engine.ingest.file_stats import File
from fcapm_dask.engine.ingest.overlaps import count_shared_trades_once
from fcapm_dask.errors import listing
from fcapm_dask.files.sources import Source
from fcapm_dask.kernels.prices import first_and_last
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.segments import SegmentIndex
from fcapm_dask.ticks.calendars import day_number, day_text
from fcapm_dask.ticks.checks import stock_days
from fcapm_dask.ticks.checks import stock_days as sessions
from fcapm_dask.ticks.checks.lookalikes import fields_among
from fcapm_dask.ticks.checks.stock_days import ABSENCE, Finding, dates
from fcapm_dask.ticks.layouts.file_names import telling_words
from fcapm_dask.ticks.placing import BEYOND_CALENDAR, FACTS
from fcapm_dask.ticks.stamps.clock import length
from fcapm_dask.ticks.stamps.zones import DAY, SECOND

_STOCKS_AT_ONCE = 256
_BEFORE = {"symbol": pl.String, "day_before": pl.Int32, "close_before": pl.Float64}


def beside_the_store(
    days: pl.DataFrame, cube: Cube, stored: list[int], with_eve: bool
) -> pl.DataFrame:
    """A stock that was long absent is read from its last segment.

    The others are read `with_eve`, from the last stored day before the new ones.
    """
    firsts = days.sort("day").unique("symbol", keep="first", maintain_order=True)
    firsts = firsts.select("file", pl.col("symbol").cast(pl.String), "day", "close")
    last_segment: dict[str, SegmentIndex] = {}
    for own in sorted(cube.indexes.values(), key=lambda index: index.sessions[-1].day):
        last_segment |= dict.fromkeys(own.stocks, own)
    eve = [day_text(day) for day in stored if with_eve and day < firsts["day"][0]][-1:]
    wanted = defaultdict(list)
    for symbol, day in firsts.select("symbol", "day").iter_rows():
        if index := last_segment.get(symbol):
            last = day_number(index.sessions[-1].day)
            absent = day - last >= ABSENCE and np.ptp(np.searchsorted(stored, [last, day])) > 20
            if absent or (eve and day - day_number(eve[0]) < ABSENCE):
                wanted[tuple(index.days if absent else eve)].append(symbol)
    rows = [row for own, symbols in wanted.items() for row in _last_closes(cube, symbols, own)]
    before = pl.DataFrame(rows, _BEFORE, orient="row").with_columns(file_before=-1)
    return firsts.join(before, "symbol").sort("symbol")


def _last_closes(
    cube: Cube, symbols: list[str], days: Sequence[str]
) -> Iterator[tuple[str, int, float]]:
    symbols, step = sorted(symbols), _STOCKS_AT_ONCE if len(days) > 1 else len(symbols)
    for some in (symbols[start : start + step] for start in range(0, len(symbols), step)):
        closes = first_and_last(cube.read_at("price", some, days, cube.times))[1]
        for symbol, own in zip(some, closes, strict=True):
            for last in np.flatnonzero(~np.isnan(own))[-1:]:
                yield symbol, day_number(days[last]), float(own[last])


COPY = "copy of another file"


def review(files: list[File], batch: FileBatch, cube: Cube | None) -> None:
    """Give the files their warnings, and the batch its further bad ones."""
    _drop_copies(files)
    if not batch.settings.symbol:
        _warn_of_namesakes(files)
    for file in files:
        file.warnings += _concerns(file, batch.exchange.grid.bar_seconds * SECOND)
    _warn_of_cuts(files)
    days = _facts(files)
    for finding in _findings(files, days, batch, cube):
        for file in (files[index] for index in finding.files):
            if finding.stops:
                batch.bad.setdefault(file.source.name, f"{file.source.name}: {finding.message}")
            else:
                file.warnings.append(finding.message)
    good = [index for index, file in enumerate(files) if file.source.name not in batch.bad]
    days = days.filter(pl.col("file").is_in(good))
    count_shared_trades_once(files, days, batch.exchange, batch.runner)


def _facts(files: Sequence[File]) -> pl.DataFrame:
    numbers: dict[str, int] = {}
    parts = [(index, *part) for index, file in enumerate(files) for part in file.tally.facts]
    stocks = [
        np.array([numbers.setdefault(name, len(numbers)) for name in names], np.uint32)[
            facts["stock"]
        ]
        for _, names, facts in parts
    ]
    joined = np.frombuffer(b"".join(facts.view(np.uint8).data for *_, facts in parts), FACTS)
    owners = np.repeat(np.array([index for index, *_ in parts], np.int32), [*map(len, stocks)])
    symbols = pl.Series(list(numbers), dtype=pl.Enum(list(numbers)))
    for file in files:
        file.tally.facts = []
    return pl.DataFrame({name: joined[name].copy() for name in FACTS.names or ()}).with_columns(
        file=owners, symbol=symbols.gather(np.concatenate([np.zeros(0, np.uint32), *stocks]))
    )


def _findings(
    files: Sequence[File], days: pl.DataFrame, batch: FileBatch, cube: Cube | None
) -> Iterator[Finding]:
    closed = [file.tally.closed_days if file.tally.kept else {} for file in files]
    yield from sessions.missing_sessions(closed, days, batch.exchange.grid.calendar)
    if not days.height:
        return
    if fields := fields_among({symbol for file in files for symbol in file.tally.symbols}):
        yield Finding(
            [index for index, file in enumerate(files) if file.tally.symbols.intersection(fields)],
            f"its stocks {listing(fields)} are one stock's fields; keep only the closes, and give "
            "--symbol",
            stops=True,
        )
    pairs, own = stock_days.with_previous(days), days["day"].unique().sort()
    stored = [day_number(day) for day in cube.days] if cube else []
    yield from stock_days.files_that_disagree(pairs, [file.source.name for file in files])
    yield from stock_days.changes_of_level(pairs, np.union1d(own, stored).tolist())
    yield from stock_days.stray_dates(days, stored)
    yield from sessions.empty_hours(
        days, batch.exchange.timetable(own.to_numpy().astype(int) * DAY)
    )
    yield from _repeats_that_differ(days)
    if cube and stored:
        with_eve = cube.root.is_local or batch.settings.check  # a night on S3 has few requests
        yield from stock_days.changes_of_level(
            beside_the_store(days, cube, stored, with_eve), stored
        )
    if batch.free_bar:
        yield from _finer_than_the_grid(files, batch.exchange.grid.bar_seconds * SECOND)


def _repeats_that_differ(days: pl.DataFrame) -> Iterator[Finding]:
    """One such bar is the unfinished last one of a download."""
    for (file,), own in days.filter(pl.col("clashes") > 2).group_by("file", maintain_order=True):
        yield Finding(
            [file],
            f"bars of {listing(own['symbol'].unique(maintain_order=True).to_list(), 3)} on "
            f"{dates(own['day'].to_list())} stand twice with other prices, and the later were "
            "kept; if a column tells two securities apart, give --columns suffix=NAME",
        )


def _finer_than_the_grid(files: Sequence[File], bar: int) -> Iterator[Finding]:
    steps = [file.plan.stamping.step if file.plan else bar for file in files]
    if bar > 300 * SECOND and min(steps) < max(steps):
        yield Finding(
            [index for index, file in enumerate(files) if file.plan and steps[index] == max(steps)],
            f"its {length(max(steps))} bars set the store's bar for the finer files too; leave "
            "it out, or give --bar, if that is not meant",
        )


def _drop_copies(files: list[File]) -> None:
    """A second copy of the same rows, in whatever format, would double their volume."""
    originals: dict[tuple[Any, ...], File] = {}
    for file in (file for file in files if file.tally.kept):
        tally = file.tally
        original = originals.setdefault((tally.kept, tally.checksum % 2**64, tally.symbols), file)
        if original is not file:
            tally.dropped[COPY], tally.pieces, tally.facts = tally.kept, [], []
            file.warnings.append(
                f"it holds the same rows as {original.source.name}; they count once"
            )


def _warn_of_cuts(files: list[File]) -> None:
    """Where most files lack their last line end, that is how they were written."""
    open_ended = [file for file in files if file.tally.cut is not None]
    if len(open_ended) <= max(2, len(files) // 2):
        for file in open_ended:
            file.warnings += filter(None, [file.tally.cut])


def _warn_of_namesakes(files: list[File]) -> None:
    """`us_1min_AAPL.csv` and `us_1min_MSFT.csv` both give the symbol US."""
    named: dict[str, list[File]] = {}
    for file in files:
        if file.plan and file.plan.reading.symbol and file.has("price"):
            named.setdefault(file.plan.reading.symbol, []).append(file)
    for symbol, namesakes in named.items():
        firsts: dict[int, Source] = {}
        for file in namesakes if len(namesakes) > 1 else ():
            days = [day for piece in file.tally.pieces for day in piece.days()]
            own = telling_words(file.source.path)
            for source in dict.fromkeys(firsts.setdefault(day, file.source) for day in days):
                if own - (theirs := telling_words(source.path)) and theirs - own:
                    file.warnings.append(
                        f"it was taken for the same stock, {symbol}, as {source.name}; if it is "
                        "another, undo this with fcapm restore and start each file's name with "
                        "its symbol"
                    )
                    break


def _concerns(file: File, bar: int) -> list[str]:
    if file.plan is None:
        return ["it has a header but no rows"]
    plan, tally = file.plan, file.tally
    # With a shifted clock, --stamp would only store shifted prices.
    shifted = any("busy hours" in warning for warning in tally.warnings)
    concerns = [own for own in plan.warnings if not (shifted and own == plan.stamping.warning)]
    concerns += tally.warnings
    if not tally.kept and COPY not in tally.dropped:
        return [*concerns, f"none of its rows was kept ({tally.describe_dropped()})"]
    if tally.dropped[BEYOND_CALENDAR] > max(tally.rows / 10, 10):
        concerns.append(f"over a tenth of its rows lie {BEYOND_CALENDAR}; check --calendar")
    if tally.negative > max(tally.rows / 20, 10):
        concerns.append(
            f"{tally.negative:,} negative prices were dropped; remove signs that only show a fall"
        )
    if plan.totals:
        concerns.append(
            "its volume only grows through the day, so it was taken for a running total, and each "
            "bar got its rise"
        )
    if tally.coarse_days:
        concerns.append(
            f"{tally.coarse_days:,} of its stock-days seem to have bars coarser than --bar, whose "
            "prices may lie too early; undo this with fcapm restore and remove those rows"
        )
    if plan.stamping.step and bar % plan.stamping.step:
        concerns.append(
            "its bars do not divide --bar, so some prices are older than their bar's end"
        )
    return concerns

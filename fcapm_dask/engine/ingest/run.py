"""From a user's files to a committed cube."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.system import CPU_COUNT

from fcapm_dask.engine.ingest.file_batch import FileBatch, refusal
from fcapm_dask.engine.ingest.refill import is_forgotten, refill
from fcapm_dask.engine.ingest.review import review
from fcapm_dask.engine.ingest.side_files import SideFiles
from fcapm_dask.engine.ingest.stats import FileStats, InputFile
from fcapm_dask.engine.ingest.tiles import BarMerger, Block, spills_of, store_files, year_blocks
from fcapm_dask.engine.scheduling.runner import open_runner
from fcapm_dask.errors import DataError, DataWarning, SettingError, code_of, listing
from fcapm_dask.files.sources import EmptyInput, Source, find_sources
from fcapm_dask.locations import PathLike, absolute
from fcapm_dask.progress import log
from fcapm_dask.schedule import AUCTION, Grid, clock
from fcapm_dask.settings.fields import seconds_in
from fcapm_dask.settings.ingest import DEFAULT_BAR, DEFAULT_CALENDAR, IngestSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store.commits import is_store, latest
from fcapm_dask.store.cube import Cube, InputRecord
from fcapm_dask.store.folder import Damaged, Folder
from fcapm_dask.store.locks import INGEST
from fcapm_dask.store.soundness import surviving_log
from fcapm_dask.store.writer import writing
from fcapm_dask.ticks.calendars import calendar_name, make_grid
from fcapm_dask.ticks.checks.shifted_clock import SHIFTED_CLOCK
from fcapm_dask.ticks.placing import NOT_IN_SESSION
from fcapm_dask.ticks.timetable import Exchange

_SHOWN_STOCKS = 3
_SHOWN_BARS = 2  # at each end of a stock's first day
_MOST_WARNINGS = 20
_MOST_THREADS = 4  # unless asked for; more would only take memory, as polars has its own


class SampleBar(NamedTuple):
    stock: str
    day: str
    time: str
    price: float
    volume: float


@dataclass(frozen=True)
class IngestSummary:
    files: tuple[InputRecord, ...]  # those read now
    already_ingested: tuple[str, ...]
    skipped: dict[str, str]  # with skip_bad_files: name -> the error, which starts with the name
    passed_over: tuple[str, ...]  # READMEs, licences, and hidden or empty files
    prices_written: int
    prices_replaced: int  # stored prices that now have another value
    grid: Grid
    shape: tuple[int, int, int]  # of the whole cube; after a check, of these files' trades
    empty: tuple[str, ...] = ()
    # After a check, a few bars as they would be stored: stock, day, time, price and volume.
    sample: tuple[SampleBar, ...] | None = None
    notes: tuple[str, ...] = ()  # on the names and actions


def ingest(
    inputs: Any, store: PathLike | None, settings: IngestSettings, compute: ComputeSettings
) -> IngestSummary:
    """Add paths, folders, globs, URLs or frames to a store, all at once or not at all."""
    if store is None and not settings.check:
        raise SettingError(
            "no store is named; give --store FOLDER, or --check to only try the files"
        )
    if isinstance(inputs, list | tuple) and not inputs and (settings.names or settings.actions):
        inputs = None
    if inputs is None and not (settings.names or settings.actions):
        raise SettingError("nothing to ingest; give files of prices, --names or --actions")
    location = None if store is None else absolute(store)
    sources, passed_over, empty = ([], [], []) if inputs is None else find_sources(inputs, location)
    if compute.workers is None and (settings.check or compute.scheduler in (None, "threads")):
        compute = replace(compute, workers=min(CPU_COUNT, _MOST_THREADS))
    with ExitStack() as stack:
        writer = None
        if store is not None and not settings.check:
            writer = stack.enter_context(writing(store, INGEST, create=True))
        cube = writer.cube if writer else _stored_cube(store)
        _report_empty_inputs(empty, bool(cube and cube.manifest.segments))
        grid, side_files = _grid(settings, cube), SideFiles(settings, cube)
        exchange = Exchange.of(grid, cube.sessions if cube else [])
        runner = stack.enter_context(open_runner(compute, writer))
        batch = FileBatch(settings, exchange, runner, cube, _known_files(cube) if cube else [])
        files, sample, prices, replaced = _read(sources, batch, side_files), None, 0, 0
        if writer:
            side_files.stage(writer)
            new, refilled = refill(files, batch, writer)
            written = store_files(new, batch, writer)
            writer.commit_staged()
            prices, replaced = written.prices + refilled, written.replaced
            shape, stocks = writer.cube.shape, writer.cube.stocks if written.changed else []
            side_files.review(writer.cube)
        else:
            stocks, shape, sample = _preview(files, batch)
    _warn(files, batch, stocks)
    return IngestSummary(
        tuple(file.record() for file in files),
        tuple(batch.already_ingested),
        {name: str(error) for name, error in batch.bad.items()},
        (*passed_over, *batch.passed_over, *batch.empty),
        prices,
        replaced,
        batch.exchange.grid,
        shape,
        tuple(batch.empty),
        sample,
        tuple(side_files.notes),
    )


def _stored_cube(store: PathLike | None) -> Cube | None:
    root = None if store is None else Folder.at(store)
    return Cube(root, latest(root)) if root and is_store(root) else None


def _known_files(cube: Cube) -> list[InputRecord]:
    try:
        return cube.inputs()
    except Damaged as damage:
        warnings.warn(
            f"{damage.problem}, so files that only it recorded are read again; run fcapm verify "
            "STORE --repair to look for other damage",
            DataWarning,
            stacklevel=4,
        )
        cube.start_log_from(surviving_log(cube))
        return cube.inputs()


def _report_empty_inputs(inputs: Sequence[EmptyInput], has_prices: bool) -> None:
    if inputs and not has_prices:
        raise DataError(inputs[0].error)
    for empty in inputs:  # as on a night without a new file
        if empty.exists:
            log.info(f"{empty.name} holds no data files.")
        else:
            warnings.warn(empty.error, DataWarning, stacklevel=4)


def _grid(settings: IngestSettings, cube: Cube | None) -> Grid:
    bar_seconds = seconds_in(settings.bar or DEFAULT_BAR)
    if cube is None or cube.grid is None:
        calendar = calendar_name(settings.calendar or DEFAULT_CALENDAR, settings.tz)
        return make_grid(calendar, bar_seconds, settings.close or AUCTION)
    grid = cube.grid
    named = settings.calendar and calendar_name(settings.calendar, settings.tz)
    asked = {"calendar": named, "bar": settings.bar, "close": settings.close}
    stored = {"calendar": grid.calendar, "bar": f"{grid.bar_seconds // 60}m", "close": grid.close}
    for flag, value in asked.items():
        if value and value != stored[flag]:
            raise SettingError(
                f"--{flag} {getattr(settings, flag)}: {cube.root} has {stored[flag]}; leave the "
                "flag out, or use another store"
            )
    return grid


def _read(sources: Sequence[Source], batch: FileBatch, side_files: SideFiles) -> list[InputFile]:
    files = batch.read(sources)
    review([file for file in files if not is_forgotten(file, batch)], batch, side_files.tables)
    files = [file for file in files if file.source.name not in batch.bad]
    if batch.bad and not batch.settings.skip_bad_files:
        if batch.settings.check:
            _warn(files, batch, [])
        raise refusal(batch.bad)
    _require_prices(files, batch)
    return files


def _require_prices(files: list[InputFile], batch: FileBatch) -> None:
    names = listing([file.source.name for file in files], 3)
    quoted = any(file.has("bid") for file in files)
    if batch.settings.price == "mid" and files and not (quoted or batch.already_ingested):
        raise DataError(f"{names}: --price mid needs bid and ask columns; name them with --columns")
    if batch.already_ingested or any(file.stats.kept for file in files):
        return
    if not files:
        if batch.bad:
            raise DataError(f"every file was skipped; {next(iter(batch.bad.values()))}")
        if batch.empty:
            raise refusal(batch.empty)
        return
    total = FileStats(dropped=sum((file.stats.dropped for file in files), Counter[str]()))
    if not any(reason in NOT_IN_SESSION for reason in total.dropped):
        raise DataError(f"{names}: no prices ({total.describe_dropped()}); check the export")
    spec = next(file.plan.spec for file in files if file.plan)
    shifts = (w for file in files for w in file.stats.warnings if code_of(w) == SHIFTED_CLOCK)
    zone = f"give --tz if the stamps are not in {spec.clock.zone}"
    remedy = zone if spec.clock.naive else "that the export covers a session"
    raise DataError(
        f"{names}: no timestamp lies in a session of {batch.exchange.grid.calendar} "
        f"({total.describe_dropped()}); {next(shifts, f'check --calendar, and {remedy}')}"
    )


def _warn(files: list[InputFile], batch: FileBatch, stocks: list[str]) -> None:
    """A check stores no record to look the others up in, so it gives them all."""
    skipped = batch.bad if batch.settings.skip_bad_files else {}
    names = defaultdict(list)
    for file in files:
        for warning in file.warnings:
            names[warning].append(file.source.name)
    messages = [f"{listing(names[warning], 3)}: {warning}" for warning in names]
    messages += [f"skipped {error}" for error in skipped.values()]
    spellings = defaultdict(list)
    for stock in stocks:
        spellings[re.sub(r"[-./ ]+", ".", stock.upper()).rstrip(".")].append(stock)
    if near_duplicates := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        messages.append(
            f"{listing(near_duplicates, 3)} are separate stocks; spell them alike if they are one"
        )
    if len(messages) > _MOST_WARNINGS and not batch.settings.check:
        messages[_MOST_WARNINGS:] = [
            f"{len(messages) - _MOST_WARNINGS:,} more warnings; the summary and fcapm info have all"
        ]
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)


def _preview(
    files: list[InputFile], batch: FileBatch
) -> tuple[list[str], tuple[int, int, int], tuple[SampleBar, ...]]:
    """The stocks, the shape that they would have in a new store, and the bars."""
    stored = batch.cube.stocks if batch.cube else []
    years = year_blocks(spills_of(files, batch.runner), batch, stored)
    stocks = sorted({stock for year in years for stock in year.stocks})
    times = {time for year in years for time in year.times}
    bars: list[SampleBar] = []
    for index in np.linspace(0, len(stocks) - 1, min(len(stocks), _SHOWN_STOCKS)).astype(int):
        bars += _first_day(stocks[index], next(y for y in years if stocks[index] in y.stocks))
    return stocks, (len(stocks), sum(len(year.days) for year in years), len(times)), tuple(bars)


def _first_day(stock: str, year: Block) -> Iterator[SampleBar]:
    block = year.part(slice(row := year.stocks.index(stock), row + 1), slice(None))
    merged = BarMerger(block, block.spills)
    prices, volumes = merged.prices()[0], merged.values("volume")[0]
    for day in np.flatnonzero(~np.isnan(prices).all(axis=1))[:1]:
        priced = np.flatnonzero(~np.isnan(prices[day])).tolist()
        for bar in dict.fromkeys(priced[:_SHOWN_BARS] + priced[-_SHOWN_BARS:]):
            when = year.sessions[day].day, clock(year.times[bar])
            yield SampleBar(stock, *when, float(prices[day, bar]), float(volumes[day, bar]))

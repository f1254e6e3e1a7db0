"""The reading tasks. A file whose bars look wrong is read again, by itself and more closely."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.engine.ingest.one_pass import OTHER_UNIT, ReadContext, read_once
from fcapm_dask.engine.ingest.stats import FileStats
from fcapm_dask.errors import DataError, Message, listing
from fcapm_dask.files.batches import SMALL_FILE_BYTES, ByteRange, first_lines
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.packing import open_raw
from fcapm_dask.files.sources import Source, identify
from fcapm_dask.locations import is_url
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.checks import price_levels
from fcapm_dask.ticks.checks.other_hours import overruns
from fcapm_dask.ticks.checks.price_levels import TwoLevels
from fcapm_dask.ticks.checks.shifted_clock import SHIFTED_CLOCK, doubt_of_zone, judge_clock
from fcapm_dask.ticks.checks.stock_days import dates
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.placing import OUTSIDE_HOURS
from fcapm_dask.ticks.rows import ROW, RowReader, Symbols
from fcapm_dask.ticks.timetable import Exchange

Result = TypeVar("Result")
Outcome = FileStats | DataError | None  # None where a file must be sniffed by itself


def attempt(source: Source, function: Callable[[], Result]) -> Result | DataError:
    """The file's own faults come back. A full disk is none, and must never be skipped."""
    try:
        with blaming(source.name):
            return function()
    except DataError as error:
        if error.source != source.name:
            raise
        if source.content and _is_out_of_sight(source):  # another worker may have the mount
            raise DataError(
                f"{source.name}: it was there when this ingest began, and now cannot be seen; "
                "check that it is still there and that every worker has its disk"
            ) from None
        return error.with_traceback(None)


def _is_out_of_sight(source: Source) -> bool:
    return source.frame is None and not (is_url(source.location) or os.path.exists(source.location))


def hash_source(
    remote: bool, room: int, source: Source
) -> tuple[list[Source], list[str]] | DataError:
    """A download of at most `room` bytes stays in memory."""
    if remote and _is_out_of_sight(source):
        raise DataError(
            f"{source.name}: a worker cannot see this file; put the inputs on a shared disk or "
            "at a URL"
        )
    return attempt(source, partial(_identify_at_one_go, source, room))


def _identify_at_one_go(source: Source, room: int) -> tuple[list[Source], list[str]]:
    most = max(room, SMALL_FILE_BYTES)
    if is_url(source.location) and source.size <= most:
        with open_raw(source.location, source.size) as stream:
            if 0 < (source.size or getattr(stream, "size", 0) or 0) <= most:
                source = replace(source, download=stream.read())
    tables, passed_over = identify(source)
    if source.download and len(source.download) > room:
        tables = [replace(table, top=first_lines(table), download=None) for table in tables]
    return tables, passed_over


def read_work(
    context: ReadContext, work: tuple[Sequence[ReadPlan], ByteRange | None]
) -> list[Outcome]:
    plans, part = work
    sound = _read_together(plans, context) if len(plans) > 1 else {}

    def read(file: int, plan: ReadPlan) -> FileStats | None:
        stats = sound[file] if file in sound else _read_alone(plan, part, context)
        if plan.inferred and (stats.contradicts_plan or stats.negative or not stats.kept):
            return None
        return check_clock(plan, stats, context.exchange) if part is None else stats

    outcomes: list[Outcome] = []
    for file, plan in enumerate(plans):
        outcome = attempt(plan.spec.table.source, partial(read, file, plan))
        outcomes.append(None if plan.inferred and isinstance(outcome, DataError) else outcome)
    return outcomes


def check_clock(plan: ReadPlan, stats: FileStats, exchange: Exchange) -> FileStats:
    """For the stats of a whole file. A sure shift raises, and a likely one adds a warning."""
    busy, stats.busy, clock = stats.busy, None, plan.spec.clock
    outside = stats.dropped[OUTSIDE_HOURS] > 1
    if not (busy and (outside or clock.usual_zone)):
        return stats
    timetable = exchange.timetable(busy.stamps)
    if outside and (shift := judge_clock(busy, timetable, clock)):
        if shift.sure:
            raise Fault(shift.message)
        stats.warnings.append(Message(shift.message, SHIFTED_CLOCK))
    else:
        stats.zone_doubt = doubt_of_zone(busy, timetable, clock) if clock.usual_zone else None
        stats.overruns = overruns(busy, timetable, plan.stamping.step) if outside else None
    return stats


def _read_together(plans: Sequence[ReadPlan], context: ReadContext) -> dict[int, FileStats]:
    """The stats of the files that need no second look. After a fault, all need one."""
    result = attempt(plans[0].spec.table.source, partial(read_once, plans, context))
    if isinstance(result, DataError):
        return {}
    suspects = {result.symbols.files[key >> 16] for key in result.suspects}
    return {file: stats for file, stats in enumerate(result.stats) if file not in suspects}


def _read_alone(plan: ReadPlan, part: ByteRange | None, context: ReadContext) -> FileStats:
    try:
        (stats,), symbols, suspects = read_once([plan], context, part)
    except Fault as fault:
        if part and fault.line:
            fault.line += plan.spec.table.lines_before(part)
        raise
    if not suspects or stats.contradicts_plan:
        return stats
    look, keys = _SecondLook(plan, part, context.exchange, symbols), np.array(suspects)
    ranges, pairs = price_levels.judge_levels(look.levels_of(np.unique(keys >> 16)), keys)
    warnings = [look.judge(pairs)] if pairs else []
    if ranges:
        (stats,) = read_once([plan], context, part, symbols, ranges).stats
        stats.other_units = {(symbols.names[k >> 16], k & 0xFFFF): ranges[k] for k in ranges}
        stocks = listing(sorted({symbol for symbol, _ in stats.other_units}), 3)
        warnings.append(
            f"{stats.dropped[OTHER_UNIT]:,} prices of {stocks} on "
            f"{dates([day for _, day in stats.other_units])} are a hundredfold or more from the "
            "others, as pounds among pence, and were dropped; rescale them to keep them"
        )
    stats.warnings += warnings
    return stats


@dataclass(frozen=True)
class _SecondLook:
    """At the rows of stocks that may have two levels of price, as the first pass numbered them."""

    plan: ReadPlan
    part: ByteRange | None
    exchange: Exchange
    symbols: Symbols

    def levels_of(self, stocks: Integers) -> pl.DataFrame:
        counts = []
        for rows in RowReader([self.plan.spec], symbols=self.symbols).read(self.part):
            rows = rows.where(np.isin(rows.stocks, stocks) & ~np.isnan(rows.values["price"]))
            counts.append(price_levels.count_levels(self.plan.place(rows, self.exchange)))
        return pl.concat(counts)

    def judge(self, pairs: list[TwoLevels]) -> str:
        """A warning, unless the symbol is surely that of two securities."""
        plan, worst, symbol = self.plan, pairs[0], self.symbols.names[pairs[0].stock]
        cause = f"{symbol} trades near both {worst.low:.3g} and {worst.high:.3g}"
        cause += f" on {day_text(worst.day)}"
        cause += f", as on {len(pairs) - 1:,} more stock-days" if pairs[1:] else ""
        if (index := self._separating_column(worst)) is not None:
            raise Fault(
                f"{cause}, and column {plan.spec.table.names[index]!r} tells the two apart; give "
                f"--columns suffix={index + 1} to store them as two stocks",
                code=f"{symbol} needs a suffix",
            )
        cause += ", so two securities or two units share the symbol; rename or remove one"
        if worst.fewer >= 5 and worst.at_once and (not plan.is_ticks or worst.high > 2 * worst.low):
            raise Fault(cause, code=f"{symbol} has two levels")
        return cause

    def _separating_column(self, pair: TwoLevels) -> int | None:
        spec, every = self.plan.spec, range(len(self.plan.spec.table.names))
        unused = [index for index in every if index not in spec.columns.shared.values()]
        if spec.columns.by_symbol or not unused:
            return None
        reader, cells, highs = RowReader([spec], ("price", ROW), self.symbols), [], []
        for batch in spec.table.batches(every, part=self.part):
            placed = self.plan.place(reader.clean(batch), self.exchange)
            rows = placed.rows.where((placed.rows.stocks == pair.stock) & (placed.day == pair.day))
            cells.append(batch.frame[rows.values[ROW].astype(np.int64)])
            highs.append(rows.values["price"] ** 2 > pair.low * pair.high)
        table = pl.concat(cells, how="vertical_relaxed")
        return price_levels.separating_column(table, np.concatenate(highs), unused)

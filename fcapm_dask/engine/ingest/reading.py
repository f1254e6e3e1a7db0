"""The reading tasks. A file whose bars look wrong is read again, by itself and more closely."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from fcapm_dask.engine.ingest.file_stats import FileStats
from fcapm_dask.engine.ingest.one_pass import OTHER_UNIT, Pass, Workplace
from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.batches import ByteRange
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.sources import Source
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.checks.price_levels import (
    TwoLevels,
    count_levels,
    judge_levels,
    telling_column,
)
from fcapm_dask.ticks.checks.shifted_clock import judge_clock
from fcapm_dask.ticks.checks.stock_days import dates
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.placing import OUTSIDE_HOURS, Placed, day_keys, place
from fcapm_dask.ticks.rows import ROW, RowReader, Symbols
from fcapm_dask.ticks.stamps.zones import MINUTE
from fcapm_dask.ticks.timetable import Exchange

Result = TypeVar("Result")
Work = tuple[Sequence[ReadPlan], ByteRange | None]
Outcome = FileStats | DataError | None  # None where a file needs a survey of its own


def attempt(source: Source, function: Callable[[], Result]) -> Result | DataError:
    """The file's own faults come back. A full disk is none, and must never be skipped."""
    try:
        with blaming(source.name):
            return function()
    except DataError as error:
        if not str(error).startswith((f"{source.name}:", f"{source.name},")):
            raise
        return error.with_traceback(None)


def read_work(where: Workplace, work: Work) -> list[Outcome]:
    plans, part = work
    sources = [plan.reading.table.source for plan in plans]
    together = attempt(sources[0], Pass(plans, where).run) if len(plans) > 1 else None
    suspects = set()
    if isinstance(together, Pass):
        suspects = {together.reader.symbols.files[key >> 16] for key in together.suspects}
    outcomes: list[Outcome] = []
    for file, (plan, source) in enumerate(zip(plans, sources, strict=True)):
        if isinstance(together, Pass) and file not in suspects:
            read = partial(_outcome, together, file, where.exchange, True)
        else:
            read = partial(_read_alone, plan, part, where)
        outcome = attempt(source, read)
        outcomes.append(None if plan.borrowed and isinstance(outcome, DataError) else outcome)
    return outcomes


def check_clock(plan: ReadPlan, tally: FileStats, exchange: Exchange) -> FileStats:
    """For the tally of a whole file."""
    busy, tally.busy = tally.busy, None
    if busy and tally.dropped[OUTSIDE_HOURS] > 1:
        timetable = exchange.timetable(busy.quarters * 15 * MINUTE)
        if shift := judge_clock(busy, timetable, plan.reading.clock, plan.naive):
            if shift.sure:
                raise Fault(shift.message)
            tally.warnings.append(shift.message)
    return tally


def _outcome(done: Pass, file: int, exchange: Exchange, whole: bool) -> FileStats | None:
    plan, tally = done.plans[file], done.tallies[file]
    if plan.borrowed and (file in done.unlike or tally.negative or not tally.kept):
        return None
    return check_clock(plan, tally, exchange) if whole else tally


def _read_alone(plan: ReadPlan, part: ByteRange | None, where: Workplace) -> FileStats | None:
    with _lines_from_the_top(plan, part):
        done = Pass([plan], where).run(part)
    if done.suspects and not done.unlike:
        symbols, suspects = done.reader.symbols, np.array(done.suspects)
        rows = _rows_of(plan, part, where.exchange, symbols, np.unique(suspects >> 16))
        units, pairs = judge_levels(pl.concat(map(count_levels, rows)), suspects)
        doubts = [_doubt_of_two(plan, part, where.exchange, symbols, pairs)] if pairs else []
        if units:
            done = Pass([plan], where, symbols, units).run(part)
            tally = done.tallies[0]
            tally.other_units = {(symbols.names[k >> 16], k & 0xFFFF): units[k] for k in units}
            stocks = listing(sorted({symbol for symbol, _ in tally.other_units}), 3)
            doubts.append(
                f"{tally.dropped[OTHER_UNIT]:,} prices of {stocks} on "
                f"{dates([key & 0xFFFF for key in units])} are a hundredfold or more from the "
                "others, as pounds among pence, and were dropped; rescale them to keep them"
            )
        done.tallies[0].warnings += doubts
    return _outcome(done, 0, where.exchange, part is None)


@contextmanager
def _lines_from_the_top(plan: ReadPlan, part: ByteRange | None) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        if part and fault.line:
            fault.line += plan.reading.table.lines_before(part)
        raise


def _rows_of(
    plan: ReadPlan, part: ByteRange | None, exchange: Exchange, symbols: Symbols, stocks: np.ndarray
) -> Iterator[Placed]:
    for rows in RowReader([plan.reading], symbols=symbols).read(part):
        rows = rows.where(np.isin(rows.stocks, stocks) & ~np.isnan(rows.values["price"]))
        yield place(rows, exchange.timetable(rows.stamps), plan.stamping)[0]


def _doubt_of_two(
    plan: ReadPlan,
    part: ByteRange | None,
    exchange: Exchange,
    symbols: Symbols,
    pairs: list[TwoLevels],
) -> str:
    worst = pairs[0]
    found = (
        f"{symbols.names[worst.stock]} trades near both {worst.low:.3g} and {worst.high:.3g} on "
        f"{day_text(worst.day)}"
        + (f", as on {len(pairs) - 1:,} more stock-days" if pairs[1:] else "")
    )
    if (index := _telling_column(plan, part, exchange, symbols, worst)) is not None:
        name = plan.reading.table.names[index]
        raise Fault(
            f"{found}, and column {name!r} tells the two apart; give --columns suffix={index + 1} "
            "to store them as two stocks"
        )
    found += ", so two securities or two units share the symbol; rename or remove one"
    if worst.fewer >= 5 and worst.at_once and (not plan.is_ticks or worst.high > 2 * worst.low):
        raise Fault(found)
    return found


def _telling_column(
    plan: ReadPlan, part: ByteRange | None, exchange: Exchange, symbols: Symbols, pair: TwoLevels
) -> int | None:
    table, columns = plan.reading.table, plan.reading.columns
    unused = [index for index in range(len(table.names)) if index not in columns.shared.values()]
    if columns.by_symbol or not unused:
        return None
    reader, cells, highs = RowReader([plan.reading], ("price", ROW), symbols), [], []
    key = day_keys(np.array(pair.stock), np.array(pair.day))
    for batch in table.batches(range(len(table.names)), part=part):
        rows = reader.clean(batch)
        placed = place(rows, exchange.timetable(rows.stamps), plan.stamping)[0]
        values = placed.where(placed.keys() == key).rows.values
        cells.append(batch.frame[values[ROW].astype(np.int64)])
        highs.append(values["price"] ** 2 > pair.low * pair.high)
    return telling_column(pl.concat(cells, how="vertical_relaxed"), np.concatenate(highs), unused)

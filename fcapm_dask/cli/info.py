"""What `fcapm info`, `history` and the corrections print of a store."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from fcapm_dask.analysis.advice import DAY_REASONS
from fcapm_dask.analysis.comparisons import stocks_left_out
from fcapm_dask.analysis.inventory import (
    Inventory,
    StockQuality,
    fits_by_freshness,
    stock_problems,
    worst_files,
    worst_stocks,
)
from fcapm_dask.cli.ingest import dropped_text, kind_lines, kinds_of, rows_line
from fcapm_dask.cli.printing import print_table, say
from fcapm_dask.errors import listing, plural
from fcapm_dask.locations import PathLike
from fcapm_dask.progress import figure, one_line, table_lines
from fcapm_dask.reporting.summary import describe, left_out
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.schedule import clock
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.store.history import State
from fcapm_dask.store.input_log import still_missing
from fcapm_dask.store.variables import DayStatus

WHOLE_LINES = 110  # a store that needs no more has nothing left out
# Otherwise a part is whole if it has at most PART_LINES, or shows so many of each:
PART_LINES, RESULTS, KINDS, FILES, STOCKS = 25, 8, 2, 5, 15
NAMED = 5  # stocks, beside a problem
_AT_ONCE = 1024  # stocks whose opens are read
_COLUMNS = (
    "A fit uses only the usable days. Coverage is the share of the store's bars that have a price. "
    "A bad print is a brief, wild price. The clock says whether timestamps seem one bar off. "
    "On a flat day the price never moved, and unchanged is the share of bars in which it did not."
)
_STALE = "STALE: the data behind them have changed, so fit again"


def print_inventory(inventory: Inventory, everything: bool, out: str | None) -> None:
    if out is not None:
        from fcapm_dask.reporting.files import local_path, replacing

        with replacing(local_path(out)) as file:
            file.writelines(f"{one_line(line)}\n".encode() for line in _everything(inventory))
    for line in _everything(inventory) if everything and out is None else _in_short(inventory):
        say(line)
    if out is not None:
        say(f"Everything is in {out}.")


def _everything(inventory: Inventory) -> Iterator[str]:
    yield from _head(inventory, len(inventory.cube.days))
    for results in inventory.results:
        yield from ["", *_results(results)]
        for why, stocks in stocks_left_out(results).items():
            if listing(stocks) != (whole := listing(stocks, len(stocks))):
                yield f"All without an RMSPE {why}: {whole}."
    yield ""
    if inventory.chosen:
        yield from _days(inventory.chosen, inventory.cube.days)
        return
    yield from [*_files(inventory.files), "", *_table(inventory.stocks)]
    for stock in inventory.stocks:
        # The short sessions are the same for all, and stand at the top.
        if len(lines := list(_days(stock, inventory.cube.days, DayStatus.SHORT_SESSION))) > 1:
            yield from ["", *lines]


def _in_short(inventory: Inventory) -> Iterator[str]:
    head = list(_head(inventory, NAMED))
    results = [line for fit in inventory.results for line in ("", *_results(fit))]
    files = list(islice(_files(inventory.files), WHOLE_LINES + 1))  # more are never shown
    stocks = worst_stocks(inventory.stocks)
    rest = 0 if inventory.chosen else len(files) + len(stocks)
    most = WHOLE_LINES if len(head) + len(results) + rest <= WHOLE_LINES else PART_LINES
    yield from head
    yield from results if len(results) <= most else _latest_results(inventory.results)
    yield ""
    if inventory.chosen:
        yield from _days(inventory.chosen, inventory.cube.days)
        return
    yield from files if len(files) <= most else _worst_files(inventory.files)
    yield ""
    if len(stocks) > most:
        yield f"The worst {STOCKS} of {len(stocks):,} stocks:"
    yield from _table(stocks if len(stocks) <= most else stocks[:STOCKS])
    yield from ["", _COLUMNS]
    yield (
        "--stock SYMBOL lists one stock's dropped days. --all prints every file, stock and dropped "
        "day, and --out FILE saves them."
    )


def _head(inventory: Inventory, most_days: int) -> Iterator[str]:
    cube, grid = inventory.cube, inventory.cube.require_prices()
    yield (
        f"Prices: {plural(len(cube.stocks), 'stock')} on {plural(len(cube.days), 'day')} from "
        f"{cube.days[0]} to {cube.days[-1]}, stored in {plural(len(cube.indexes), 'segment')}."
    )
    yield (
        f"Bars: {len(cube.times)} a day, each of {grid.describe_bars()}, ending from "
        f"{clock(cube.times[0])} to {clock(cube.times[-1])} in {grid.timezone} "
        f"(calendar {grid.calendar}, --close {grid.close})."
    )
    if cube.has("open"):
        blocks = (slice(at, at + _AT_ONCE) for at in range(0, len(cube.stocks), _AT_ONCE))
        opens = sum(int((cube.opens(rows) > 0).sum()) for rows in blocks)
        yield f"Opens: on {opens:,} of the {cube.traded().sum():,} stock-days with a price."
    else:
        yield "Opens: none; an ingest with --force adds them, if the files have any."
    if short := [session.day for session in cube.sessions if not session.full_length]:
        yield f"Short sessions, which fits leave out: {listing(short, most_days)}."
    replaced = sum(ingest["replaced"] for ingest in inventory.ingests)
    ingests = plural(len(inventory.ingests), "ingest")
    later = f", in which later files replaced {plural(replaced, 'price')}" if replaced else ""
    yield f"The prices come from {ingests}{later}."
    yield rows_line(inventory.files)
    yield from inventory.of_tables
    for name, record in cube.manifest.forecasts.items():
        skipped = [f"{day} ({cause})" for day, cause in record["skipped"].items()]
        but = f", without {listing(skipped, most_days)}" if skipped else ""
        market = record["settings"]["market"]
        yield f"Forecasts {name!r}: against {market}, to {record['through']}{but}."
    if problems := list(_problems(inventory)):
        yield from ["", "Problems, the worst first:", *(f"  {line}" for line in problems)]


def _problems(inventory: Inventory) -> Iterator[str]:
    if missing := inventory.cube.log.missing():
        yield f"The store has a hole: {still_missing(missing)}."
    if stale := [fit.settings.name for fit in inventory.results if fit.stale]:
        yield f"Results that must be fitted again, as their data have changed: {listing(stale)}."
    for name in inventory.unfinished:
        yield f"The fit {name!r} is not finished; run the same fcapm fit again to finish it."
    if inventory.chosen:
        return
    yield from inventory.doubts
    if warned := sum(bool(record["warnings"]) for record in inventory.files):
        yield f"{plural(warned, 'file')} with a warning; see below."
    for problem, stocks in stock_problems(inventory.stocks).items():
        names = listing([stock.stock for stock in stocks], NAMED)
        yield f"{plural(len(stocks), 'stock')} with {problem}: {names}."


def _state(results: FitResults) -> str:
    state = _STALE if results.stale else "up to date"
    return f"{describe(results)}; {', '.join(results.models)}; {state}."


def _results(results: FitResults) -> Iterator[str]:
    yield _state(results)
    yield from left_out(results)


def _latest_results(sets: Sequence[FitResults]) -> Iterator[str]:
    yield ""
    yield from map(_state, sets[-RESULTS:])
    if others := [fit.settings.name for fit in sets[:-RESULTS]]:
        yield f"Further results: {listing(others)}."


def _files(records: Sequence[InputRecord]) -> Iterator[str]:
    for detected, alike in kinds_of(records).items():
        yield from kind_lines(detected, alike)
        for record in alike:
            yield from _file(record, record["warnings"])


def _worst_files(records: Sequence[InputRecord]) -> Iterator[str]:
    kinds = sorted(kinds_of(records).items(), key=lambda kind: -len(kind[1]))
    for detected, alike in kinds[:KINDS]:
        yield from kind_lines(detected, alike)
    if len(kinds) > KINDS:
        yield f"And {plural(len(kinds) - KINDS, 'more kind')} of file."
    if worst := worst_files(records):
        shown = f"The worst {FILES} of the" if len(worst) > FILES else "The"
        yield f"{shown} {plural(len(worst), 'file')} with warnings or dropped rows:"
    for record in worst[:FILES]:
        yield from _file(record, record["warnings"][:2])
        if (more := len(record["warnings"]) - 2) > 0:
            yield f"      and {plural(more, 'more warning')}"


def _file(record: InputRecord, warnings: Sequence[str]) -> Iterator[str]:
    dropped = dropped_text(record["dropped"])
    yield (
        f"    {record['name']}: {plural(record['rows'], 'row')}, {record['kept']:,} kept"
        + (f"; dropped: {dropped}" if dropped else "")
    )
    yield from (f"      warning: {warning}" for warning in warnings)


def _table(stocks: Sequence[StockQuality]) -> Iterator[str]:
    def row(stock: StockQuality) -> list[Any]:
        shift = {1: "a bar late", -1: "a bar early", 0: "ok"}[stock.bar_shift]
        splits = (
            f"{len(stock.split_days)} ({listing(stock.split_days, 2)})" if stock.split_days else 0
        )
        return [
            stock.stock,
            stock.days,
            stock.usable_days,
            f"{stock.coverage:.1%}",
            stock.bad_prints,
            splits,
            shift,
            stock.count(DayStatus.FLAT),
            figure(stock.unchanged_share, ".1%"),
        ]

    header = ["stock", "days", "usable", "coverage", "bad prints", "suspected splits", "clock"]
    yield from table_lines([*header, "flat days", "unchanged"], map(row, stocks))
    if any(stock.split_days for stock in stocks):
        yield "Fits leave out a suspected split's night, until fcapm ingest --actions gives it."


def _days(stock: StockQuality, days: Sequence[str], but: DayStatus | None = None) -> Iterator[str]:
    yield (
        f"{stock.stock}: {plural(stock.usable_days, 'usable day')}, coverage {stock.coverage:.1%}, "
        f"unchanged bars {figure(stock.unchanged_share, '.1%')}."
    )
    findings = {
        f"Not usable, {reason}": [days[at] for at in (stock.day_status == code.value).nonzero()[0]]
        for code, reason in DAY_REASONS.items()
        if code != but
    }
    findings |= {"Suspected splits": stock.split_days, "Bad prints": stock.bad_print_days}
    yield from (f"{finding}: {', '.join(dates)}" for finding, dates in findings.items() if dates)


def print_history(states: list[State]) -> None:
    rows = ([s.state, (s.time or "-")[:19].replace("T", " "), s.change] for s in states)
    print_table(["state", "time (UTC)", "change"], rows, left=3)
    say("fcapm restore STORE --to N goes back to one of these, until the next fcapm compact.")


def print_correction(new: State, store: PathLike) -> None:
    say(f"State {new.state}: {new.change}.")
    for verdict, names in fits_by_freshness(store).items():
        if names:
            say(f"Results that are {verdict}: {listing(names)}.")

"""What `fcapm info`, `history` and the corrections print of a store."""

from collections.abc import Iterator, Sequence
from typing import Any

from fcapm_dask.analysis.comparisons import stocks_left_out
from fcapm_dask.analysis.quality.inventory import Inventory, fits_by_freshness
from fcapm_dask.analysis.quality.problems import stock_problems, worst_files, worst_stocks
from fcapm_dask.analysis.quality.stock_quality import DAY_REASONS, StockQuality
from fcapm_dask.cli.ingest import dropped_text, kind_lines, kinds_of, rows_line
from fcapm_dask.cli.printing import print_table, say
from fcapm_dask.errors import listing, plural
from fcapm_dask.locations import PathLike
from fcapm_dask.reporting.summary import describe, left_out
from fcapm_dask.reporting.text import figure, one_line, table_lines
from fcapm_dask.schedule import clock
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.store.history import State
from fcapm_dask.store.results import ResultSet
from fcapm_dask.store.variables import DayStatus

WHOLE_LINES = 110  # a store that needs no more has nothing left out
# Otherwise a part is whole if it has at most PART_LINES, or shows so many of each:
PART_LINES, RESULTS, KINDS, FILES, STOCKS = 25, 8, 2, 5, 15
NAMED = 5  # stocks, beside a problem
_COLUMNS = (
    "A fit uses only the usable days. Coverage is the share of the store's bars that have a price. "
    "A bad print is a brief, wild price. The clock says whether timestamps seem one bar off. "
    "On a flat day the price never moved, and unchanged is the share of bars in which it did not."
)
_STALE = "STALE: the data behind them have changed, so fit again"


def print_inventory(found: Inventory, everything: bool, out: str | None) -> None:
    if out is not None:
        from fcapm_dask.reporting.tables.formats import local_path, replacing

        with replacing(local_path(out)) as file:
            file.writelines(f"{one_line(line)}\n".encode() for line in _everything(found))
    for line in _everything(found) if everything and out is None else _in_short(found):
        say(line)
    if out is not None:
        say(f"Everything is in {out}.")


def _everything(found: Inventory) -> Iterator[str]:
    yield from _head(found, len(found.cube.days))
    for results in found.results:
        yield from ["", *_results(results)]
        for why, stocks in stocks_left_out(results).items():
            if listing(stocks) != (whole := listing(stocks, len(stocks))):
                yield f"All without an RMSPE {why}: {whole}."
    yield ""
    if found.chosen:
        yield from _days(found.chosen, found.cube.days)
        return
    yield from [*_files(found.files), "", *_table(found.stocks)]
    for own in found.stocks:
        # The short sessions are the same for all, and stand at the top.
        if len(lines := list(_days(own, found.cube.days, DayStatus.SHORT_SESSION))) > 1:
            yield from ["", *lines]


def _in_short(found: Inventory) -> Iterator[str]:
    head = list(_head(found, NAMED))
    results = [line for own in found.results for line in ("", *_results(own))]
    files, stocks = list(_files(found.files)), worst_stocks(found.stocks)
    rest = 0 if found.chosen else len(files) + len(stocks)
    most = WHOLE_LINES if len(head) + len(results) + rest <= WHOLE_LINES else PART_LINES
    yield from head
    yield from results if len(results) <= most else _latest_results(found.results)
    yield ""
    if found.chosen:
        yield from _days(found.chosen, found.cube.days)
        return
    yield from files if len(files) <= most else _worst_files(found.files)
    yield ""
    if len(stocks) > most:
        yield f"The worst {STOCKS} of {len(stocks):,} stocks:"
    yield from _table(stocks if len(stocks) <= most else stocks[:STOCKS])
    yield from ["", _COLUMNS]
    yield (
        "--stock SYMBOL lists one stock's dropped days. --all prints every file, stock and dropped "
        "day, and --out FILE saves them."
    )


def _head(found: Inventory, most_days: int) -> Iterator[str]:
    cube, grid = found.cube, found.cube.require_prices()
    yield (
        f"Prices: {plural(len(cube.stocks), 'stock')} on {plural(len(cube.days), 'day')} from "
        f"{cube.days[0]} to {cube.days[-1]}, stored in {plural(len(cube.indexes), 'segment')}."
    )
    yield (
        f"Bars: {len(cube.times)} a day, each of {grid.bar_seconds // 60} min, ending from "
        f"{clock(cube.times[0])} to {clock(cube.times[-1])} in {grid.timezone} "
        f"(calendar {grid.calendar}, --close {grid.close})."
    )
    if short := [session.day for session in cube.sessions if not session.full_length]:
        yield f"Short sessions, which fits leave out: {listing(short, most_days)}."
    replaced = sum(ingest["replaced"] for ingest in found.ingests)
    ingests = plural(len(found.ingests), "ingest")
    later = f", in which later files replaced {plural(replaced, 'price')}" if replaced else ""
    yield f"The prices come from {ingests}{later}."
    yield rows_line(found.files)
    if problems := list(_problems(found)):
        yield from ["", "Problems, the worst first:", *(f"  {line}" for line in problems)]


def _problems(found: Inventory) -> Iterator[str]:
    if stale := [own.settings["name"] for own in found.results if own.stale]:
        yield f"Results that must be fitted again, as their data have changed: {listing(stale)}."
    for name in found.unfinished:
        yield f"The fit {name!r} is not finished; run the same fcapm fit again to finish it."
    if found.chosen:
        return
    if warned := sum(bool(record["warnings"]) for record in found.files):
        yield f"{plural(warned, 'file')} with a warning; see below."
    for problem, stocks in stock_problems(found.stocks).items():
        names = listing([own.stock for own in stocks], NAMED)
        yield f"{plural(len(stocks), 'stock')} with {problem}: {names}."


def _state(results: ResultSet) -> str:
    state = _STALE if results.stale else "up to date"
    return f"{describe(results, results.record)}; {', '.join(results.labels['model'])}; {state}."


def _results(results: ResultSet) -> Iterator[str]:
    yield _state(results)
    yield from left_out(results)


def _latest_results(sets: Sequence[ResultSet]) -> Iterator[str]:
    yield ""
    yield from map(_state, sets[-RESULTS:])
    if others := [own.settings["name"] for own in sets[:-RESULTS]]:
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
    def row(own: StockQuality) -> list[Any]:
        shift = {1: "a bar late", -1: "a bar early", 0: "ok"}[own.bar_shift]
        splits = f"{len(own.split_days)} ({listing(own.split_days, 2)})" if own.split_days else 0
        return [
            own.stock,
            own.days,
            own.usable_days,
            f"{own.coverage:.1%}",
            own.bad_prints,
            splits,
            shift,
            own.count(DayStatus.FLAT),
            figure(own.unchanged_share, ".1%"),
        ]

    header = ["stock", "days", "usable", "coverage", "bad prints", "suspected splits", "clock"]
    return table_lines([*header, "flat days", "unchanged"], map(row, stocks))


def _days(own: StockQuality, days: Sequence[str], but: DayStatus | None = None) -> Iterator[str]:
    yield (
        f"{own.stock}: {plural(own.usable_days, 'usable day')}, coverage {own.coverage:.1%}, "
        f"unchanged bars {figure(own.unchanged_share, '.1%')}."
    )
    findings = {
        f"Not usable, {reason}": [days[at] for at in (own.day_status == code.value).nonzero()[0]]
        for code, reason in DAY_REASONS.items()
        if code != but
    }
    findings |= {"Suspected splits": own.split_days, "Bad prints": own.bad_print_days}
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

"""Prints what went into a store and what it holds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fcapm_dask.cli.text import figure, plural, print_table, say
from fcapm_dask.errors import listing
from fcapm_dask.schedule import clock
from fcapm_dask.store.cube import InputRecord, dropped_rows
from fcapm_dask.store.variables import DayStatus

if TYPE_CHECKING:
    from fcapm_dask.analysis.quality.overview import Overview
    from fcapm_dask.analysis.quality.stock_quality import StockQuality
    from fcapm_dask.engine.ingest.run import IngestSummary

KINDS_SHOWN = 12
EMPTY_SHOWN = 100


def print_ingest(summary: IngestSummary) -> None:
    kinds = list(_kinds(summary.files).items())
    for detected, alike in kinds[:KINDS_SHOWN]:
        _print_kind(detected, alike)
    if len(kinds) > KINDS_SHOWN:
        say(f"fcapm info shows {plural(len(kinds) - KINDS_SHOWN, 'more kind')} of file.")
    if summary.files:
        _print_rows(summary.files)
    empty = set(summary.empty)
    left_out = {
        "Skipped as already in the store": summary.already_ingested,
        "Skipped as bad": tuple(summary.skipped),
        "Skipped as not files of prices": tuple(n for n in summary.passed_over if n not in empty),
    }
    for why, names in left_out.items():
        if names:
            say(f"{why}: {listing(names, 3)}.")
    if empty:
        say(f"Skipped as empty: {listing(summary.empty, EMPTY_SHOWN)}.")
    if summary.already_ingested and not summary.files:
        say("Add --force to read them again, for example to bring back prices that were removed.")
    (stocks, days, bars), grid = summary.shape, summary.grid
    size = (
        f"{plural(stocks, 'stock')}, {plural(days, 'day')} and {bars} bars of "
        f"{grid.bar_seconds // 60}m a day (calendar {grid.calendar})"
    )
    if summary.sample is None:
        replaced = summary.prices_replaced
        of_them = f", {replaced:,} of them replacing different ones" if replaced else ""
        say(f"Stored {plural(summary.prices_written, 'price')}{of_them}. The store has {size}.")
        return
    say()
    rows = (
        (*bar[:3], figure(bar.price, ".10g"), figure(bar.volume, ",.10g")) for bar in summary.sample
    )
    print_table(["stock", "day", "bar ends", "price", "volume"], rows, left=3)
    say(f"Nothing was written. These files hold {size}.")


def print_overview(found: Overview) -> None:
    from fcapm_dask.reporting.summary import describe, left_out

    cube, grid = found.cube, found.cube.require_prices()
    short = [session.day for session in cube.sessions if not session.full_length]
    say(
        f"Cube: {plural(len(cube.stocks), 'stock')} on {plural(len(cube.days), 'day')} from "
        f"{cube.days[0]} to {cube.days[-1]}, in {plural(len(cube.indexes), 'segment')}."
    )
    say(
        f"Grid: {grid.calendar} ({grid.timezone}), {len(cube.times)} bars of "
        f"{grid.bar_seconds // 60}m ending {clock(cube.times[0])} to {clock(cube.times[-1])}; "
        f"--close {grid.close}."
    )
    if short:
        say(f"Short sessions, which fits leave out: {listing(short)}.")
    records = [record for ingest in found.ingests for record in ingest["files"]]
    replaced = sum(ingest["replaced"] for ingest in found.ingests)
    say(
        f"{plural(len(found.ingests), 'ingest')}; later files replaced {plural(replaced, 'price')}."
    )
    _print_rows(records)
    for results in found.results:
        say()
        state = (
            "STALE: its prices, yields or sectors have changed, so fit again"
            if results.stale
            else "up to date"
        )
        say(f"{describe(results, results.record)}; {', '.join(results.labels['model'])}; {state}.")
        for sentence in left_out(results):
            say(sentence)
    for name in found.unfinished:
        say(f"The fit {name!r} is not finished; the same fcapm fit goes on with it.")
    say()
    if found.chosen:
        _print_stock(found.chosen, cube.days)
    else:
        _print_files(records)
        _print_stocks(found.stocks)


def _kinds(records: Sequence[InputRecord]) -> dict[tuple[str, ...], list[InputRecord]]:
    """The files, grouped by what was detected in them apart from their symbols."""
    kinds = defaultdict(list)
    for record in records:
        detected = record["detected"].items()
        kinds[tuple(f"{what}: {found}" for what, found in detected if what != "symbol")].append(
            record
        )
    return kinds


def _print_kind(detected: Sequence[str], alike: Sequence[InputRecord]) -> None:
    say(alike[0]["name"] if len(alike) == 1 else f"{len(alike):,} files like {alike[0]['name']}")
    symbols = [record["detected"]["symbol"] for record in alike if "symbol" in record["detected"]]
    named = [f"symbol: {listing(list(dict.fromkeys(symbols)))}"] if symbols else []
    for line in (*detected, *named):
        say(f"  {line}")


def _dropped(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)


def _print_rows(records: Sequence[InputRecord]) -> None:
    rows, kept = (sum(record[key] for record in records) for key in ("rows", "kept"))
    dropped = _dropped(dropped_rows(records))
    say(
        f"{plural(len(records), 'file')} with {plural(rows, 'row')}, {kept:,} kept."
        + (f" Dropped: {dropped}." if dropped else "")
    )


def _print_files(records: Sequence[InputRecord]) -> None:
    for detected, alike in _kinds(records).items():
        _print_kind(detected, alike)
        for record in alike:
            dropped = _dropped(record["dropped"])
            say(
                f"    {record['name']}: {plural(record['rows'], 'row')}, {record['kept']:,} kept"
                + (f"; dropped: {dropped}" if dropped else "")
            )
            for warning in record["warnings"]:
                say(f"      warning: {warning}")
    say()


def _print_stocks(stocks: Sequence[StockQuality]) -> None:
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
            int((own.day_status == DayStatus.FLAT).sum()),
            figure(own.unchanged_share, ".1%"),
        ]

    header = ["stock", "days", "usable", "coverage", "bad prints", "suspected splits", "clock"]
    print_table([*header, "flat days", "unchanged"], map(row, stocks))
    say("fcapm info STORE --stock SYMBOL lists the days behind one row.")


def _print_stock(own: StockQuality, days: Sequence[str]) -> None:
    from fcapm_dask.analysis.quality.stock_quality import DAY_REASONS

    say(
        f"{own.stock}: {plural(own.usable_days, 'usable day')}, coverage {own.coverage:.1%}, "
        f"unchanged bars {figure(own.unchanged_share, '.1%')}."
    )
    findings = {
        f"Not usable, {reason}": [d for d, c in zip(days, own.day_status, strict=True) if c == code]
        for code, reason in DAY_REASONS.items()
    }
    findings |= {"Suspected splits": own.split_days, "Bad prints": own.bad_print_days}
    for finding, dates in findings.items():
        if dates:
            say(f"{finding}: {', '.join(dates)}")

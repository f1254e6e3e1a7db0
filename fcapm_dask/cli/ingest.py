"""Prints what went into a store, and what was detected in its files.

Stores and `IngestSummary` keep the short terms of `ticks/detect/terms.py`; a newcomer gets them in
words. A term that is not known here, as from another release, is printed as it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from fcapm_dask.cli.printing import print_table, say
from fcapm_dask.errors import listing, plural
from fcapm_dask.progress import figure
from fcapm_dask.store.cube import InputRecord, dropped_rows
from fcapm_dask.ticks.detect import terms

if TYPE_CHECKING:
    from fcapm_dask.engine.ingest.run import IngestSummary


_LABELS = {"zone": "time zone", "codes": "columns of codes", "dates": "order of dates"}
_LINES = {
    ("layout", "plain"): "layout: an ordinary table, of no known vendor",
    ("layout", terms.WIDE_LAYOUT): "layout: a column of prices for each symbol",
    ("zone", terms.ZONE_IN_STAMPS): "time zone: given by the timestamps themselves",
    ("decimal", "comma"): "decimal mark: comma",
    ("signs", terms.SIGNS_IGNORED): "signs: a + or - on a price is ignored",
    ("volume", terms.RUNNING_TOTAL): "volume: a running total, so each bar gets its increase",
    ("doubt", terms.SETTLED_BY_OTHERS): (
        "note: what these rows leave open was taken from other files with the same columns"
    ),
}
_REASONS = {
    terms.AS_TOLD: "as --stamp says",
    terms.BY_VENDOR: "the vendor's convention",
    terms.BY_COLUMN_NAME: "judged by the column's name",
    terms.BY_STAMPS: "they fall in its last second",
    terms.BY_EDGES: "judged by the rows near the open and the close",
    terms.BY_ALL_FILES: "judged by all files with these columns",
}

_KINDS_SHOWN = 12
_EMPTY_SHOWN = 100


def in_words(detected: Mapping[str, str]) -> Iterator[str]:
    for key, term in detected.items():
        rows = terms.RowKind.parse(term) if key == "rows" else None
        if rows is None:
            yield _LINES.get((key, term), f"{_LABELS.get(key, key)}: {term}")
        elif rows.bar_length:
            why = _REASONS.get(rows.why, rows.why)
            yield f"rows: {rows.bar_length} bars of {rows.prices}"
            yield f"timestamps: at the {rows.stamp} of each bar ({why})"
        else:
            yield f"rows: single {rows.prices}, each at its own time"


def print_ingest(summary: IngestSummary) -> None:
    kinds = list(kinds_of(summary.files).items())
    for detected, alike in kinds[:_KINDS_SHOWN]:
        for line in kind_lines(detected, alike):
            say(line)
    if len(kinds) > _KINDS_SHOWN:
        say(f"fcapm info --all shows {plural(len(kinds) - _KINDS_SHOWN, 'more kind')} of file.")
    if summary.files:
        say(rows_line(summary.files))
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
        say(f"Skipped as empty: {listing(summary.empty, _EMPTY_SHOWN)}.")
    if summary.already_ingested and not summary.files:
        say("Add --force to read them again, for example to bring back prices that were removed.")
    for note in summary.notes:
        say(note)
    if summary.notes and not (summary.files or summary.already_ingested):
        say("Nothing was written." if summary.sample is not None else "They are in the store.")
        return
    (stocks, days, bars), grid = summary.shape, summary.grid
    size = (
        f"{plural(stocks, 'stock')}, {plural(days, 'day')} and {bars} bars a day, each of "
        f"{grid.describe_bars()} (calendar {grid.calendar})"
    )
    if summary.sample is None:
        replaced = summary.prices_replaced
        of_them = f", {replaced:,} of them replacing different ones" if replaced else ""
        say(f"Stored {plural(summary.prices_written, 'price')}{of_them}. The store has {size}.")
        return
    say()
    say("The first and last bars of some stocks' first day, as they would be stored:")
    rows = (
        (*bar[:3], figure(bar.price, ".10g"), figure(bar.volume, ",.10g")) for bar in summary.sample
    )
    print_table(["stock", "day", "bar ends", "price", "volume"], rows, left=3)
    say(f"Nothing was written. These files hold {size}.")


def kinds_of(records: Sequence[InputRecord]) -> dict[tuple[str, ...], list[InputRecord]]:
    """The files, grouped by what was detected in them apart from their symbols."""
    kinds, words = defaultdict(list), cache(lambda terms: tuple(in_words(dict(terms))))
    for record in records:
        terms = tuple(term for term in record["detected"].items() if term[0] != "symbol")
        kinds[words(terms)].append(record)
    return kinds


def kind_lines(detected: Sequence[str], alike: Sequence[InputRecord]) -> Iterator[str]:
    yield alike[0]["name"] if len(alike) == 1 else f"{len(alike):,} files like {alike[0]['name']}"
    symbols = [record["detected"]["symbol"] for record in alike if "symbol" in record["detected"]]
    named = [f"symbol: {listing(list(dict.fromkeys(symbols)))}"] if symbols else []
    yield from (f"  {line}" for line in (*detected, *named))


def dropped_text(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)


def rows_line(records: Sequence[InputRecord]) -> str:
    rows, kept = (sum(record[key] for record in records) for key in ("rows", "kept"))
    text = f"{plural(len(records), 'file')} with {plural(rows, 'row')}, {kept:,} kept."
    dropped = dropped_text(dropped_rows(records))
    return f"{text} Dropped, by reason: {dropped}." if dropped else text

"""A file for --stocks or --exclude: symbols or ids, perhaps each with its first and last day.

It may be a bare list, a firms file or a fund's holdings. The columns `start` and `end`, `from` and
`thru`, or CRSP's give a row for each period. Both days count, and an empty cell means no limit. For
`--exclude` they are the days to leave out. A lone `Date added` is ignored, with a warning. Each day
of a symbol's period goes to the security that had the symbol then. Without dates, a symbol means
its last holder.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import polars as pl

from fcapm_dask.errors import DataError, listing, naming, reworded
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.small_tables import read_table
from fcapm_dask.files.values import is_day
from fcapm_dask.locations import redact
from fcapm_dask.securities import ALWAYS, Securities, match_symbols
from fcapm_dask.side_tables import headers
from fcapm_dask.side_tables.cells import days_in, holds_days
from fcapm_dask.side_tables.headers import DATES, DAYS_ADDED, FIRST_DAYS, LAST_DAYS
from fcapm_dask.side_tables.kinds import Membership
from fcapm_dask.side_tables.owners import IN_A_HEADER, LABELS, label_column, owners_of


def read_members(paths: Sequence[str], securities: Securities) -> tuple[Membership, list[str]]:
    """The spells by stock, and notes on what the files hold besides."""
    spells, notes = defaultdict(list), list[str]()
    for path in paths:
        remarks: list[str] = []
        for stock, first, last in dict.fromkeys(_spells(path, securities, remarks)):
            spells[stock].append((first, last))
        notes += [reworded(note, f"{redact(path)}: {note}.") for note in remarks]
    return spells, notes


def _spells(path: str, securities: Securities, notes: list[str]) -> Iterator[tuple[str, str, str]]:
    table, symbol, columns = _table(path, securities, notes)
    firsts, lasts = (
        days.cast(pl.String).fill_null(otherwise).to_list()
        for days, otherwise in zip(days_in(table, columns, redact(path)), ALWAYS, strict=True)
    )
    is_dated = any(columns)
    # Two classes that the store has as one symbol are members all the same.
    owners = owners_of(
        table, symbol, securities, None, firsts if is_dated else None, firms_only=False
    )
    spellings = match_symbols(filter(None, owners.labels), securities.by_symbol)
    is_matched: dict[str | None, bool] = {}
    for stock, label, by_id, first, last in dict.fromkeys(zip(*owners, firsts, lasts, strict=True)):
        if first > last:
            raise DataError(
                f"{redact(path)}: {label} starts on {first}, after its end {last}; swap them"
            )
        spells = [(stock, first, last)] if stock else []
        if is_dated and not by_id and label in spellings:
            spells = _by_holder(securities, spellings[label], first, last)
        yield from spells
        is_matched[label] = bool(spells) or is_matched.get(label, False)
    if lacking := [label for label in is_matched if label and not is_matched[label]]:
        notes.append(naming(f"the cube lacks {len(lacking):,} of its symbols: ", lacking))


def _by_holder(
    securities: Securities, symbol: str, first: str, last: str
) -> list[tuple[str, str, str]]:
    """A symbol's spell, cut where the symbol passed to another security."""
    edges = set()
    for entry in securities.by_symbol[symbol]:
        edges |= {entry.first, securities.listings_of(entry.stock)[0].first}
        edges |= {_later(entry.last, 1)} if entry.last < last else set()
    spells: list[tuple[str, str, str]] = []
    # Some lists end a spell on the first day without it, which may be the next holder's first.
    for start in [first, *sorted(edge for edge in edges if first < edge < last)]:
        stock = securities.holder(symbol, start)
        if not spells or stock != spells[-1][0]:
            spells[-1:] = [(*spell[:2], _later(start, -1)) for spell in spells[-1:]]
            spells.append((stock, start, last))
    return [spell for spell in spells if spell[0]]


def _later(day: str, days: int) -> str:
    return (date.fromisoformat(day) + timedelta(days)).isoformat()


def _table(
    path: str, securities: Securities, notes: list[str]
) -> tuple[pl.DataFrame, str, list[str | None]]:
    """With the column that names the stocks, and those of the first and the last day."""
    table = read_table(path, IN_A_HEADER, notes)
    if (symbol := label_column(table, securities, redact(path))) is None:
        table, symbol = _without_a_name(table, path), "symbol"
    if headers.is_holdings(table) and (others := headers.no_stock_rows(table, symbol)).any():
        notes.append(f"its rows of cash and the like were left out ({others.sum():,})")
        table = table.filter(~others)
    table = table.filter(
        pl.any_horizontal(pl.col(c).is_not_null() for c in table.columns if key(c) in LABELS)
    )
    last = first_named(table.columns, LAST_DAYS)
    first = first_named(table.columns, FIRST_DAYS + DAYS_ADDED if last else FIRST_DAYS)
    unused = [name for name in table.columns if name not in (symbol, first, last)]
    if not (first and last) and (dated := [name for name in unused if holds_days(table[name])]):
        if first or last or (table[symbol].is_duplicated().any() and first_named(dated, DATES)):
            raise DataError(
                f"{redact(path)}: column {dated[0]!r} holds dates of no known meaning; give each "
                "spell of membership one row, with columns named start and end"
            )
        notes.append(
            f"column {dated[0]!r} was not taken for dates of membership; name it start or end if "
            "it is meant so"
        )
    return table, symbol, [first, last]


def _without_a_name(table: pl.DataFrame, path: str) -> pl.DataFrame:
    """A bare list, down or across, or rows of a symbol and its dates without a header."""
    top = [None if re.fullmatch(r"column \d+", name) else name for name in table.columns]
    if first_named(table.columns[1:], FIRST_DAYS + LAST_DAYS):
        return table.rename({table.columns[0]: "symbol"})
    whole = pl.concat([pl.DataFrame([top], table.schema, orient="row"), table])
    if table.width == 1 or not (table.height or any(map(is_day, top))):
        return pl.DataFrame({"symbol": pl.concat(whole.get_columns())})
    if table.width <= 3 and all(holds_days(column) for column in whole[:, 1:]):
        return whole.rename(dict(zip(whole.columns, ("symbol", "start", "end"), strict=False)))
    raise DataError(f"{redact(path)}: its columns are {listing(table.columns)}; name one symbol")

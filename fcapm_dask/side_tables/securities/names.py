"""Files for --names: which id had which symbol when, as periods, day by day, or as changes.

- Periods: `id`, `symbol`, `start`, `end`. Both days count, and an empty one means no limit. With
  `start` alone, a period lasts until the next row of its id or symbol.
- CRSP: `PERMNO`, `TICKER`, `NAMEDT`, `NAMEENDT`, `SHRCLS`, `TSYMBOL`, or CIZ's names for them.
- A row for each day, in any order: `date`, `permno` or `id`, and `symbol` or `sym_root` and
  `sym_suffix`, as in WRDS's link to TAQ. It is streamed, and may have 50,000 days. Any layout may
  have a million different rows apart from the day.
- Changes: `old`, `new`, the new symbol's first `date`, and perhaps `id`; or NSE's file, the only
  layout that was tried on a real one. Without ids, a chain of changes gets one like `QQA-20240401`.

Ids are text, and `FIGI`, `ISIN`, `SEDOL`, `gvkey` or `CUSIP` serves if there is no other. Where a
file merely stops, as CRSP's latest `end` does, the period runs on with the prices. An id has one
symbol at a time and a symbol one id, so overlaps are an error. But a day on which one period ends
and the next begins is the next one's, and the lower `match_lvl` wins.
"""

import operator
from collections.abc import Sequence
from datetime import date
from functools import cache
from itertools import chain
from typing import Any

import polars as pl

from fcapm_dask.errors import listing, plural
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.long_tables import LongTable, Taken, long_tables
from fcapm_dask.files.small_tables import ROW
from fcapm_dask.securities import Name
from fcapm_dask.side_tables import cells
from fcapm_dask.side_tables.headers import CODES, FIRST_DAYS, IDS, LAST_DAYS, OF_NAMES, SYMBOLS
from fcapm_dask.side_tables.securities import periods
from fcapm_dask.side_tables.securities.periods import FIRST, LAST, MOST_KEYS, Change, Period

_KEYS = {*SYMBOLS, *IDS, *CODES, *FIRST_DAYS, *LAST_DAYS, *chain(*OF_NAMES.values())}
_FIRST_DAYS, _LAST_DAYS = OF_NAMES["first"] + FIRST_DAYS, OF_NAMES["last"] + LAST_DAYS
_EPOCH = date(1970, 1, 1).toordinal()
_MONTH = 35  # days from one month's last session to the next's, at most


def read_names(
    paths: Any, stored: Sequence[Name], taken: Taken | None = None
) -> tuple[list[Name], list[str]]:
    """The stored names with those of these files, folders, globs or frames; and notes."""
    notes: list[str] = []
    ordinal = cache(lambda day: date.fromisoformat(day).toordinal())
    iso = cache(lambda day: date.fromordinal(day).isoformat())
    before = [Period(*n[:3], ordinal(n.start), ordinal(n.end), *n[5:]) for n in stored]
    (given, changes), names = periods.without_changes(before), []
    sighted: list[Period] = []  # a folder of days is merged at once, and not once for each
    for table in long_tables(paths, _KEYS, notes, taken):
        names.append(table.source.name)
        with blaming(names[-1]):
            if columns := _columns_of_changes(table.top):
                new, without_ids = _changes(table, *columns, notes)
                changes = periods.merged_changes(changes, without_ids)
            else:
                new = _periods(table, notes)
            if any(period.start_known for period in new):
                given = periods.merged(given, new)
            elif len(sighted := sighted + new) > MOST_KEYS // 4:
                sighted = periods.joined(sighted)
    if not names:
        return [*stored], notes
    with blaming(listing(names, 3)):
        if sighted:
            given = periods.merged(given, periods.settled(sighted, may_close=False))
        after = periods.with_changes(given, changes)
    notes += _corrections(before, after)
    after = sorted(after, key=lambda period: (period.id, period.start))
    return [Name(*p[:3], iso(p.start), iso(p.end), *p[5:]) for p in after], notes


def _corrections(before: Sequence[Period], after: Sequence[Period]) -> list[str]:
    """Stored periods that have become shorter, or whose stated edge has moved."""
    by_id, changed = periods.grouped(after, "id"), []
    for old in sorted({*before} - {*after}):
        same = [p for p in by_id[old.id] if p.spelling == old.spelling and p.end >= old.start]
        new = min(same, key=lambda period: period.start, default=None)
        if new is None or new.start > old.start or new.end < old.end:
            changed.append(f"{old} (now: {new or 'no more'})")
        elif new.end == LAST > old.end and old.end_known:
            changed.append(f"{old} (now without an end)")
    return [f"Stored names were replaced: {listing(changed, 3)}."] if changed else []


def _columns_of_changes(top: pl.DataFrame) -> tuple[str, str, str] | None:
    """The old symbol's, the new one's and the day's."""
    old, new, day = (first_named(top.columns, OF_NAMES[r]) for r in ("old", "new", "changed"))
    if top.columns[0] == "column 1" and top.width in (3, 4):  # NSE's has the firm's name first
        *_, old, new, day = top.columns
        words = pl.concat([top[old], top[new]])
        symbols = (words.str.contains("[A-Za-z]") & ~words.str.contains(" ")).sum()
        if not (symbols > 0.9 * words.count() and cells.holds_days(top[day])):
            return None
    new = new or (first_named(top.columns, SYMBOLS) if key(old or "") != "from" else None)
    if not (old and new and day) or cells.holds_days(top[old]):
        return None
    if key(old) in ("from", "old") and top[old].str.contains(r"^\d{1,3}([.,]\d+)?$").mean() == 1:
        return None  # splits
    return old, new, day


def _changes(
    table: LongTable, old: str, new: str, day: str, notes: list[str]
) -> tuple[list[Period], set[Change]]:
    """The periods of the changes that have an id, and the other changes."""
    name, id_ = table.source.name, first_named(table.top.columns, IDS)
    if id_ and (cells.are_hashes(table.top[id_]) or cells.counts_rows(table.top[id_])):
        id_ = None
    rows = _all_rows(table, [old, new, day, *filter(None, [id_])])
    rows = rows.select(
        day=cells.days_in(rows, [day], name)[0].cast(pl.Int32) + _EPOCH,
        old=cells.symbols_in(old),
        new=cells.symbols_in(new),
        id=cells.ids_in(id_),
    )
    is_change = (pl.col("old") != pl.col("new")).fill_null(False)
    rows = _only(rows, is_change, "without two different symbols", name, notes)
    if len(undated := rows.filter(pl.col("day").is_null())):
        raise Fault(f"the change of {undated['old'][0]} has no date; give it one")
    with_ids = []
    for first, before, after, key_ in rows.drop_nulls("id").iter_rows():
        with_ids.append(Period(key_, before, "", first - 1, first - 1, start_known=False))
        with_ids.append(Period(key_, after, "", first, LAST))
    others = rows.filter(pl.col("id").is_null()).drop("id")
    return periods.settled(with_ids, may_close=True), set(map(Change._make, others.iter_rows()))


def _all_rows(table: LongTable, columns: Sequence[str]) -> pl.DataFrame:
    rows = table.top.select(columns).clear().with_row_index(ROW)
    for batch in table.batches(columns):
        # CRSP's daily files repeat a period in each of its rows.
        if len(rows := pl.concat([rows, batch])) > MOST_KEYS:
            rows = rows.unique(columns, keep="first", maintain_order=True)
        if len(rows) > MOST_KEYS:
            raise Fault(
                f"it has more than {MOST_KEYS:,} different rows, which only a table with a row for "
                "each day may have; name its column of days date"
            )
    return rows


def _only(
    rows: pl.DataFrame, usable: pl.Expr, reason: str, name: str, notes: list[str]
) -> pl.DataFrame:
    others = rows.filter(~usable)
    if count := others["days"].sum() if "days" in others.columns else len(others):
        notes.append(f"{name}: rows {reason} are left out ({count:,}).")
    return rows.filter(usable)


def _periods(table: LongTable, notes: list[str]) -> list[Period]:
    name, columns = table.source.name, table.top.columns
    id_, symbol, first, last = (
        first_named(columns, keys) for keys in (IDS + CODES, SYMBOLS, _FIRST_DAYS, _LAST_DAYS)
    )
    day, level, exchange = (
        first_named(columns, OF_NAMES[role]) for role in ("day", "match_level", "exchange")
    )
    if not (id_ and symbol):
        raise Fault(
            f"its columns are {listing(columns)}, and no {'symbol' if id_ else 'id'} is among "
            "them; name them id, symbol, start and end, or else old, new and date"
        )
    mark = level or exchange
    wanted = [id_, symbol, *cells.class_columns(columns, symbol), *filter(None, [mark])]
    labels = [cells.ids_in(id_).alias("id"), *cells.symbol_and_class(columns, symbol)]
    labels.append(cells.ids_in(mark).fill_null("~").alias("mark"))
    apart = periods.HOLIDAYS
    if day and not first:
        rows, dates = periods.runs_of(table.batches([*wanted, day]), day, name, notes)
        rows = rows.select(*labels, "start", "end", "days", start_known=False, end_known=False)
        _refuse_row_numbers(rows, id_)
        if len(dates) > 2 and dates.cast(pl.Int32).diff().drop_nulls().gt(periods.HOLIDAYS).all():
            apart = _MONTH
    else:
        _refuse_other_dates(table.top, first, last)
        rows = _all_rows(table, [*wanted, *filter(None, (first, last))])
        start, end = cells.days_in(rows, [first, last], name)
        rows = cells.evaluated(rows, *labels).with_columns(start=start, end=end, start_known=True)
        # Where all periods end, the latest ones end with the download.
        is_open = rows.drop_nulls(["id", "symbol"])["end"].has_nulls()
        rows = rows.with_columns(end_known=is_open or pl.col("end") != pl.col("end").max())
    rows = _only(rows, pl.col("symbol").is_not_null(), "without a symbol", name, notes)
    rows = _only(rows, pl.col("id").is_not_null(), "without an id", name, notes)
    rows = _with_traded_classes(rows).with_columns(
        (pl.col("start").cast(pl.Int32) + _EPOCH).fill_null(FIRST),
        (pl.col("end").cast(pl.Int32) + _EPOCH).fill_null(LAST),
    )
    given = list(map(Period._make, rows.select(Period._fields).iter_rows()))
    if backwards := next((period for period in given if period.start > period.end), None):
        raise Fault(f"{backwards}, which ends before it starts; swap the dates")
    if rows["mark"].n_unique() > 1:
        marked = zip(given, rows["mark"], strict=True)
        given, cut = periods.uncontested(marked, operator.gt if level else operator.ne)
        if cut:
            rival = "a better match" if level else "a security of another exchange"
            notes.append(
                f"{name}: {listing([*map(str, cut)], 2)}, but not on the days of {rival}, "
                f"which are left out of {plural(len(cut), 'period')}."
            )
    return periods.settled(given, may_close=bool(first and not last), apart=apart)


def _refuse_other_dates(top: pl.DataFrame, first: str | None, last: str | None) -> None:
    for column in [] if first and last else top.columns:
        if column not in (first, last) and cells.holds_days(top[column]):
            raise Fault(
                f"column {column!r} holds dates of no known meaning; name a period's first and "
                "last day start and end"
            )


def _with_traded_classes(rows: pl.DataFrame) -> pl.DataFrame:
    """A class that the traded symbol lacks is kept only where it tells two ids apart."""
    rows = rows.with_row_index("row")
    untraded = rows.filter(~pl.col("traded") & (pl.col("share_class") != ""))
    shared = untraded.join(rows, "symbol").filter(
        pl.col("id") != pl.col("id_right"),
        (pl.col("start") < pl.col("end_right")).fill_null(True),
        (pl.col("start_right") < pl.col("end")).fill_null(True),
    )
    is_kept = pl.col("traded") | pl.col("row").is_in(shared["row"].implode())
    return rows.with_columns(pl.when(is_kept).then("share_class").otherwise(pl.lit("")))


def _refuse_row_numbers(runs: pl.DataFrame, column: str) -> None:
    """Tables of prices and of events have an `id` too."""
    runs = runs.drop_nulls(["id", "symbol"])
    rows, symbols = runs["days"].sum(), runs.n_unique(["symbol", "share_class"])
    if key(column) == "id" and runs["id"].n_unique() == rows > symbols:
        raise Fault(
            f"column {column!r} is different in every row, so it names no security; give a table "
            "of ids and symbols"
        )

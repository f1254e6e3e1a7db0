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
from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from datetime import date
from functools import cache
from itertools import chain, groupby, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import polars as pl

from fcapm_dask.errors import DataError, listing, plural
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.long_tables import LongTable, Taken, long_tables
from fcapm_dask.files.small_tables import ROW
from fcapm_dask.securities import Name
from fcapm_dask.side_tables.columns import (
    CODES,
    FIRST_DAYS,
    IDS,
    LAST_DAYS,
    OF_NAMES,
    SYMBOLS,
    are_hashes,
    class_columns,
    counts_rows,
    days_in,
    evaluated,
    holds_days,
    ids_in,
    symbol_and_class,
    symbols_in,
)
from fcapm_dask.side_tables.securities import periods
from fcapm_dask.side_tables.securities.periods import (
    FIRST,
    HOLIDAYS,
    LAST,
    MOST_KEYS,
    WEEKEND,
    Period,
    grouped,
    joined,
    runs_of,
    spelling_of,
)

_CORRECTION = 31  # days by which a change's date may move and leave it the same change
_KEYS = {*SYMBOLS, *IDS, *CODES, *FIRST_DAYS, *LAST_DAYS, *chain(*OF_NAMES.values())}
_FIRST_DAYS, _LAST_DAYS = OF_NAMES["first"] + FIRST_DAYS, OF_NAMES["last"] + LAST_DAYS
_EPOCH = date(1970, 1, 1).toordinal()
_MONTH = 35  # days from one month's last session to the next's, at most


class Change(NamedTuple):
    day: int  # the new symbol's first
    old: str
    new: str


def _made_id(change: Change) -> str:
    """Of a security that is known only by its changes, of which this is the first."""
    return f"{change.old}-{date.fromordinal(change.day):%Y%m%d}"


def apart(periods: Iterable[Period]) -> tuple[list[Period], set[Change]]:
    """The periods whose ids were given, and the changes from which the others were made."""
    given, changes = [], set[Change]()
    for own in grouped(periods, "id").values():
        steps = [Change(b.start, a.symbol, b.symbol) for a, b in pairwise(own)]
        if steps and own[0].id == _made_id(steps[0]):
            changes.update(steps)
        else:
            given += own
    return given, changes


def merged_changes(stored: Set[Change], new: Set[Change]) -> set[Change]:
    days = defaultdict(list)
    for change in new:
        days[change[1:]].append(change.day)
    kept = (c for c in stored if all(abs(c.day - day) > _CORRECTION for day in days[c[1:]]))
    return {*kept, *new}


def with_changes(periods: Sequence[Period], changes: Set[Change]) -> list[Period]:
    """A change belongs to the id that had its old symbol, or has its new one; else to a new id."""
    if not changes:
        return list(periods)
    for field in ("old", "new"):
        seen: dict[tuple[int, str], Change] = {}
        for change in sorted(changes):
            if (other := seen.setdefault((change.day, getattr(change, field)), change)) != change:
                raise Fault(
                    f"on {date.fromordinal(change.day)} {other.old} becomes {other.new}, but "
                    f"{change.old} becomes {change.new}; keep one of them",
                    code="two changes",
                )
    periods, left = _followed(periods, changes)
    periods, left = _followed(*_backwards(periods, left))
    return joined(_followed(*_backwards(periods, left), with_new_ids=True)[0])


def _backwards(
    periods: Iterable[Period], changes: Iterable[Change]
) -> tuple[list[Period], list[Change]]:
    """As if time ran the other way."""
    mirror = FIRST + LAST
    return (
        [
            Period(*p[:3], mirror - p.end, mirror - p.start, p.end_known, p.start_known)
            for p in periods
        ],
        [Change(mirror - change.day + 1, change.new, change.old) for change in changes],
    )


def _followed(
    periods: Iterable[Period], changes: Iterable[Change], with_new_ids: bool = False
) -> tuple[list[Period], list[Change]]:
    """The periods after the changes whose old symbol has a holder, and the other changes."""
    periods = list(periods)
    by_symbol, left = grouped(periods, "spelling"), []
    starts = defaultdict(
        list, {key: [p.start for p in own] for key, own in grouped(periods, "id").items()}
    )
    for day, of_the_day in groupby(sorted(changes), attrgetter("day")):
        for change in of_the_day:
            holders, heirs = by_symbol[spelling_of(change.old)], by_symbol[spelling_of(change.new)]
            # A period that starts today is no holder, so two securities can swap their symbols.
            earlier = (period for period in holders if period.start < day)
            holder = max(earlier, key=attrgetter("start"), default=None)
            if holder and (holder.end >= day - 1 - WEEKEND or not holder.end_known):
                renamed = [p for p in heirs if p.id == holder.id and p.end >= day]
                if renamed and holder.end < day and renamed[0].start <= day + WEEKEND:
                    continue
                if holder.end >= day or not any(holder.start < s < day for s in starts[holder.id]):
                    holders.remove(holder)
                    holders.append(holder._replace(end=day - 1, end_known=True))
                    end = (holder.end, holder.end_known) if holder.end >= day else (LAST, True)
                    heirs.append(Period(holder.id, change.new, "", day, end[0], True, end[1]))
                    starts[holder.id].append(day)
                    continue
            if with_new_ids:
                start = min(holder.end + 1, day - 1) if holder else FIRST
                holders.append(Period(_made_id(change), change.old, "", start, day - 1))
                heirs.append(Period(_made_id(change), change.new, "", day, LAST))
            else:
                left.append(change)
    return [period for group in by_symbol.values() for period in group], left


def read_names(
    paths: Any, stored: Sequence[Name], taken: Taken | None = None
) -> tuple[list[Name], list[str]]:
    """The stored names with those of these files, folders, globs or frames; and notes."""
    notes: list[str] = []
    ordinal, iso = cache(lambda day: date.fromisoformat(day).toordinal()), cache(_iso)
    before = [Period(*n[:3], ordinal(n.start), ordinal(n.end), *n[5:]) for n in stored]
    (given, changes), names = apart(before), []
    sighted: list[Period] = []  # a folder of days is merged at once, and not once for each
    for table in long_tables(paths, _KEYS, notes, taken):
        names.append(table.source.name)
        with blaming(names[-1]):
            if columns := _columns_of_changes(table.top):
                new, without_ids = _changes(table, *columns, notes)
                changes = merged_changes(changes, without_ids)
            else:
                new = _periods(table, notes)
            if any(period.start_known for period in new):
                given = _merged(given, new)
            elif len(sighted := sighted + new) > MOST_KEYS // 4:
                sighted = periods.joined(sighted)
    if not names:
        return [*stored], notes
    with blaming(listing(names, 3)):
        if sighted:
            given = _merged(given, _checked(sighted))
        after = _settled(with_changes(given, changes)) if changes else given
    notes += _corrections(before, after)
    after = sorted(after, key=lambda period: (period.id, period.start))
    return [Name(*p[:3], iso(p.start), iso(p.end), *p[5:]) for p in after], notes


def _iso(day: int) -> str:
    return date.fromordinal(day).isoformat()


def _merged(stored: Sequence[Period], new: Sequence[Period]) -> list[Period]:
    return _settled(periods.merged(stored, new)) if stored else list(new)


def _settled(rows: Iterable[Period]) -> list[Period]:
    remedy = "correct the file, or undo the names given earlier with `fcapm restore`"
    return periods.settled(rows, True, remedy)


def _checked(
    rows: Iterable[Period], may_close: bool = False, apart: int = HOLIDAYS
) -> list[Period]:
    remedy = "an id has one symbol at a time, and a symbol one id, so correct the dates"
    return periods.settled(periods.joined(rows, apart), may_close, remedy)


def _corrections(before: Sequence[Period], after: Sequence[Period]) -> list[str]:
    """Stored periods that have become shorter, or whose stated edge has moved."""
    now: dict[tuple[str, str], list[Period]] = {}
    for period in after:
        now.setdefault((period.id, period.spelling), []).append(period)
    changed = []
    for old in sorted({*before} - {*after}):
        same = [p for p in now.get((old.id, old.spelling), ()) if p.end >= old.start]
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
        if not (symbols > 0.9 * words.count() and holds_days(top[day])):
            return None
    new = new or (first_named(top.columns, SYMBOLS) if key(old or "") != "from" else None)
    if not (old and new and day) or holds_days(top[old]):
        return None
    if key(old) in ("from", "old") and top[old].str.contains(r"^\d{1,3}([.,]\d+)?$").mean() == 1:
        return None  # splits
    return old, new, day


def _changes(
    table: LongTable, old: str, new: str, day: str, notes: list[str]
) -> tuple[list[Period], set[Change]]:
    """The periods of the changes that have an id, and the other changes."""
    name, id_ = table.source.name, first_named(table.top.columns, IDS)
    if id_ and (are_hashes(table.top[id_]) or counts_rows(table.top[id_])):
        id_ = None
    rows = _all_rows(table, [old, new, day, *filter(None, [id_])])
    rows = rows.select(
        day=days_in(rows, [day], name)[0].cast(pl.Int32) + _EPOCH,
        old=symbols_in(old),
        new=symbols_in(new),
        id=ids_in(id_),
    )
    is_change = (pl.col("old") != pl.col("new")).fill_null(False)
    rows = _kept(rows, is_change, "without two different symbols", name, notes)
    if len(undated := rows.filter(pl.col("day").is_null())):
        raise DataError(f"{name}: the change of {undated['old'][0]} has no date; give it one")
    found = []
    for first, before, after, key_ in rows.drop_nulls("id").iter_rows():
        found.append(Period(key_, before, "", first - 1, first - 1, start_known=False))
        found.append(Period(key_, after, "", first, LAST))
    others = rows.filter(pl.col("id").is_null()).drop("id")
    return _checked(found, may_close=True), set(map(Change._make, others.iter_rows()))


def _all_rows(table: LongTable, columns: Sequence[str]) -> pl.DataFrame:
    rows = table.top.select(columns).clear().with_row_index(ROW)
    for batch in table.batches(columns):
        # CRSP's daily files repeat a period in each of its rows.
        if len(rows := pl.concat([rows, batch])) > MOST_KEYS:
            rows = rows.unique(columns, keep="first", maintain_order=True)
        if len(rows) > MOST_KEYS:
            raise DataError(
                f"{table.source.name}: it has more than {MOST_KEYS:,} different rows, which only a "
                "table with a row for each day may have; name its column of days date"
            )
    return rows


def _kept(
    rows: pl.DataFrame, is_kept: pl.Expr, reason: str, name: str, notes: list[str]
) -> pl.DataFrame:
    others = rows.filter(~is_kept)
    if count := others["days"].sum() if "days" in others.columns else len(others):
        notes.append(f"{name}: rows {reason} are left out ({count:,}).")
    return rows.filter(is_kept)


def _periods(table: LongTable, notes: list[str]) -> list[Period]:
    name, columns = table.source.name, table.top.columns
    id_, symbol, first, last = (
        first_named(columns, keys) for keys in (IDS + CODES, SYMBOLS, _FIRST_DAYS, _LAST_DAYS)
    )
    day, level, exchange = (
        first_named(columns, OF_NAMES[role]) for role in ("day", "match_level", "exchange")
    )
    if not (id_ and symbol):
        raise DataError(
            f"{name}: its columns are {listing(columns)}, and no {'symbol' if id_ else 'id'} is "
            "among them; name them id, symbol, start and end, or else old, new and date"
        )
    mark = level or exchange
    wanted = [id_, symbol, *class_columns(columns, symbol), *filter(None, [mark])]
    labels = [ids_in(id_).alias("id"), *symbol_and_class(columns, symbol)]
    labels.append(ids_in(mark).fill_null("~").alias("mark"))
    apart = HOLIDAYS
    if day and not first:
        rows, dates = runs_of(table.batches([*wanted, day]), day, name, notes)
        rows = rows.select(*labels, "start", "end", "days", start_known=False, end_known=False)
        _refuse_row_numbers(rows, id_, name)
        if len(dates) > 2 and dates.cast(pl.Int32).diff().drop_nulls().gt(HOLIDAYS).all():
            apart = _MONTH
    else:
        _refuse_other_dates(table, first, last)
        rows = _all_rows(table, [*wanted, *filter(None, (first, last))])
        start, end = days_in(rows, [first, last], name)
        rows = evaluated(rows, *labels).with_columns(start=start, end=end, start_known=True)
        # Where all periods end, the latest ones end with the download.
        is_open = rows.drop_nulls(["id", "symbol"])["end"].has_nulls()
        rows = rows.with_columns(end_known=is_open or pl.col("end") != pl.col("end").max())
    rows = _kept(rows, pl.col("symbol").is_not_null(), "without a symbol", name, notes)
    rows = _kept(rows, pl.col("id").is_not_null(), "without an id", name, notes)
    rows = _with_traded_classes(rows).with_columns(
        (pl.col("start").cast(pl.Int32) + _EPOCH).fill_null(FIRST),
        (pl.col("end").cast(pl.Int32) + _EPOCH).fill_null(LAST),
    )
    found = list(map(Period._make, rows.select(Period._fields).iter_rows()))
    if backwards := next((period for period in found if period.start > period.end), None):
        raise DataError(f"{name}: {backwards}, which ends before it starts; swap the dates")
    if rows["mark"].n_unique() > 1:
        marked = zip(found, rows["mark"], strict=True)
        found, cut = periods.uncontested(marked, operator.gt if level else operator.ne)
        if cut:
            rival = "a better match" if level else "a security of another exchange"
            notes.append(
                f"{name}: {listing([*map(str, cut)], 2)}, but not on the days of {rival}, "
                f"which are left out of {plural(len(cut), 'period')}."
            )
    return _checked(found, may_close=bool(first and not last), apart=apart)


def _refuse_other_dates(table: LongTable, first: str | None, last: str | None) -> None:
    for column in [] if first and last else table.top.columns:
        if column not in (first, last) and holds_days(table.top[column]):
            raise DataError(
                f"{table.source.name}: column {column!r} holds dates of no known meaning; name a "
                "period's first and last day start and end"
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


def _refuse_row_numbers(runs: pl.DataFrame, column: str, name: str) -> None:
    """Tables of prices and of events have an `id` too."""
    runs = runs.drop_nulls(["id", "symbol"])
    rows, symbols = runs["days"].sum(), runs.n_unique(["symbol", "share_class"])
    if key(column) == "id" and runs["id"].n_unique() == rows > symbols:
        raise DataError(
            f"{name}: column {column!r} is different in every row, so it names no security; give a "
            "table of ids and symbols"
        )

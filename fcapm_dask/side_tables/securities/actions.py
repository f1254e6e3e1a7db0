"""Files for --actions: splits and dividends, as one row for each security and ex-day.

A row needs a symbol or an id, and its ex-day. A split is q, the new shares for an old one, and a
dividend the cash for an old share.

- Plain: `split` as `1.25`, `5-for-4`, `5:4`, `5/4` or `25%`, and `dividend`; or an `amount` whose
  `type` says which.
- CRSP and CIZ: `FACPR` plus 1, or the ratio of two days' `CFACPR`, so that such a daily file must
  begin a day before its first split; `DIVAMT`. Spin-offs and rights count by their cash, and
  mergers are left out.
- Polygon's `split_to` and `cash_amount`, Alpaca's `new_rate` and `rate`, NSE's `PURPOSE`, and
  `from_factor` with `to_factor`, the only layout that was tried on a real file.
- yfinance's `Stock Splits` and `Dividends`, in a file named after the stock. Download up to the
  present, since its dividends are adjusted for all later splits.

Where vendors write a ratio both ways round, the prices decide. Events of one day and one file are
combined, and a row that stands twice counts once unless a code such as `DISTCD` differs. A later
file replaces a stock's split or dividend of the same day. One with a mended ex-day leaves the wrong
row beside it, so the same split within 31 days, or the same dividend within 4, gets a warning. A
file may have five million events.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import polars as pl

from fcapm_dask.errors import listing
from fcapm_dask.files.dialect import first_named, key
from fcapm_dask.files.faults import Fault, blaming
from fcapm_dask.files.long_tables import LongTable, Taken, long_tables
from fcapm_dask.files.small_tables import ROW, to_numbers
from fcapm_dask.files.sources import stem
from fcapm_dask.securities import Action
from fcapm_dask.side_tables import cells
from fcapm_dask.side_tables.headers import CODES, DATES, IDS, OF_ACTIONS, OF_NAMES, SYMBOLS
from fcapm_dask.side_tables.securities.action_terms import CASH, SPLITS, ZERO, Terms
from fcapm_dask.side_tables.securities.periods import HOLIDAYS, runs_of

_ROLES = OF_ACTIONS | {
    "day": OF_ACTIONS["ex_day"] + OF_NAMES["day"] + DATES,
    "dividend": OF_ACTIONS["dividend"] + OF_ACTIONS["yahoo_dividend"],
    "id": IDS,
    "symbol": SYMBOLS,
}
_KEYS = set(chain(*_ROLES.values()))
MOST_EVENTS = 5_000_000
_ONE = r"^1([.,]0{0,2}|\.0{4,})?$"
_NOT_THE_SYMBOL = re.compile(
    r"(?i)(^|[-_. ])(corporate|actions?|events?|stock|splits?|div(idend)?s?|history|data|daily|and"
    r"|prices?|yf(inance)?|yahoo|export|download|output|table|my"
    r"|\(\d+\)|\d{4}-\d\d-\d\d)(?=$|[-_. ])"
)
_ROUNDING = 1e-4  # by which two downloads of one number may differ
_DIGITS = 12  # CRSP's -0.9 plus 1 is 0.1

Columns = dict[str, str]  # by their roles


class _LeftOut:
    """Rows that give no action, counted by their reason over all files."""

    def __init__(self) -> None:
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)

    def count(self, reason: str, rows: int, name: str) -> None:
        if rows:
            self._counts[reason][name] += rows

    def without(self, rows: pl.DataFrame, these: pl.Expr, reason: str, name: str) -> pl.DataFrame:
        others = rows.filter(~these.fill_null(False))
        self.count(reason, len(rows) - len(others), name)
        return others

    @property
    def notes(self) -> list[str]:
        return [
            f"{listing(list(files), 2)}: rows {reason} are left out ({files.total():,})."
            for reason, files in self._counts.items()
        ]


class _Events(NamedTuple):
    name: str
    rows: pl.DataFrame  # id, symbol, day, split, dividend, either_way, and a kind to tell two apart
    is_adjusted: bool  # its dividends are for each share of today
    has_splits: bool  # a column for them
    kind_columns: list[str]


def read_actions(
    paths: Any, stored: Sequence[Action], taken: Taken | None = None
) -> tuple[list[Action], list[str]]:
    """The stored actions with those of these files, folders, globs or frames; and notes."""
    notes: list[str] = []
    left_out, ledger = _LeftOut(), _Ledger(stored)
    waiting: list[Action] = []  # for the splits that other files may have
    for events in _joined(_events(long_tables(paths, _KEYS, notes, taken), left_out)):
        actions = _by_day(events.rows, left_out, events.name)
        if events.is_adjusted and not events.has_splits:
            waiting += actions
        else:
            ledger.add(_as_paid(actions, actions) if events.is_adjusted else actions)
    if waiting:
        ledger.add(_as_paid(waiting, ledger.actions))
    notes += left_out.notes
    if ledger.replaced:
        notes.append(f"Earlier actions were replaced: {listing(ledger.replaced, 3)}.")
    return sorted(ledger.actions, key=itemgetter(0, 1, 2)), notes


def _events(tables: Iterable[LongTable], left_out: _LeftOut) -> Iterator[_Events]:
    for table in tables:
        with blaming(table.source.name):
            events = _events_of(table, left_out)
        yield events


def _events_of(table: LongTable, left_out: _LeftOut) -> _Events:
    name, columns = table.source.name, _columns(table.top)
    labels = _labels(table, columns)
    kinds = [c for c in table.top.columns if key(c) in OF_ACTIONS["sequence"]]
    kinds += [columns[role] for role in ("crsp_type", "type", "words") if role in columns]
    rows = _rows_with_events(table, columns, kinds, left_out)
    rows = _with_numbers(rows, columns, left_out, name)
    events = rows.select(
        *cells.evaluated(rows, **labels),
        day=cells.days_in(rows, [columns["day"]], name)[0],
        split="\0split",
        dividend="\0dividend",
        either_way="\0either_way",
        kind=pl.concat_str(pl.lit(""), *kinds, separator="|", ignore_nulls=True),
    )
    if "cumulative" in columns:
        events = pl.concat([events, _steps(table, columns, labels)], how="diagonal")
    says_nothing = pl.col("split").fill_null(1).eq(1) & pl.col("dividend").fill_null(0).eq(0)
    events = left_out.without(events, says_nothing, "without a split or a dividend", name)
    nameless = pl.col("id").is_null() & pl.col("symbol").is_null()
    events = left_out.without(events, nameless, "without an id or a symbol", name)
    if not columns.keys() & {"crsp_type", "split_less_one", "words"} and events["day"].has_nulls():
        who = events.filter(pl.col("day").is_null()).select(pl.coalesce("symbol", "id")).item(0, 0)
        raise Fault(f"an action of {who} has no date; give its ex-day, or remove the row")
    events = left_out.without(events, pl.col("day").is_null(), "without an ex-day", name)
    has_splits = not columns.keys().isdisjoint(SPLITS)
    of_one_stock = "yahoo_dividend" in columns and columns.keys().isdisjoint(("id", "symbol"))
    is_adjusted = "yahoo_split" in columns or (of_one_stock and not has_splits)
    return _Events(name, events, is_adjusted, has_splits, kinds)


def _columns(top: pl.DataFrame) -> Columns:
    """Only those that are used."""
    columns = {role: c for role, keys in _ROLES.items() if (c := first_named(top.columns, keys))}
    if top.columns[0] == "column 1" and cells.holds_days(top["column 1"]):  # pandas' index
        columns.setdefault("day", "column 1")
    for new, old in (("new_shares", "old_shares"), ("likely_new", "likely_old")):
        if not (new in columns and old in columns) or cells.holds_days(top[columns[new]]):
            columns = {role: column for role, column in columns.items() if role not in (new, old)}
    unused = [role for role in (*SPLITS, "cumulative") if role in columns][1:]
    typed = "type" in columns and top[columns["type"]].str.contains("(?i)split|div").any()
    if not typed:
        unused.append("type")
    if not (typed or "ex_day" in columns) or "dividend" in columns:
        unused.append("amount")
    if "words" in columns and not columns.keys() & {"ex_day", *SPLITS, *CASH}:
        unused += (
            [] if top[columns["words"]].str.contains("(?i)split|div|bonus").any() else ["words"]
        )
    columns = {role: column for role, column in columns.items() if role not in unused}
    if "symbol" in columns and key(columns.get("id", "")) == "id":
        ids, repeats = top[columns["id"]], top[columns["symbol"]].is_duplicated().any()
        if cells.are_hashes(ids) or (repeats and cells.counts_rows(ids)):
            del columns["id"]
    if not columns.keys() & {"id", "symbol"} and (code := first_named(top.columns, CODES)):
        columns["id"] = code
    if "day" not in columns or not columns.keys() & {*SPLITS, *CASH, "cumulative", "words"}:
        lacks = "no split or dividend" if "day" in columns else "no ex-day"
        raise Fault(
            f"its columns are {listing(top.columns)}, and {lacks} is among them; name them symbol, "
            "date, split and dividend"
        )
    return columns


def _labels(table: LongTable, columns: Columns) -> dict[str, pl.Expr]:
    id_ = cells.ids_in(columns.get("id"))
    if columns.keys() & {"id", "symbol"}:
        root, share_class, traded = cells.symbol_and_class(table.top.columns, columns.get("symbol"))
        return {
            "id": id_,
            "symbol": pl.when(traded).then(cells.with_class(root, share_class)).otherwise(root),
        }
    *_, folder, file = ["", *table.source.path.split("/")]
    symbol = _NOT_THE_SYMBOL.sub("", stem(file)).strip("-_. ")
    symbol = symbol or (folder if folder.isupper() else "")
    is_yahoos = not columns.keys().isdisjoint(("yahoo_dividend", "yahoo_split"))
    symbol = symbol.upper() if is_yahoos else symbol
    if symbol != symbol.upper() or not re.fullmatch(
        r"\^?[\w&=]{1,12}([-.][A-Z]{1,4}){0,2}", symbol
    ):
        raise Fault(
            "neither a column nor its name says whose actions these are; add a column symbol"
        )
    return {"id": id_, "symbol": pl.lit(symbol)}


def _batches(table: LongTable, columns: Columns, others: list[str]) -> Iterator[pl.DataFrame]:
    labels = [columns[role] for role in ("id", "symbol", "day") if role in columns]
    classes = cells.class_columns(table.top.columns, columns.get("symbol"))
    wanted = list(dict.fromkeys([*labels, *classes, *others]))
    yield table.top.select(wanted).clear().with_row_index(ROW)
    yield from table.batches(wanted)


def _rows_with_events(
    table: LongTable, columns: Columns, kinds: list[str], left_out: _LeftOut
) -> pl.DataFrame:
    """Daily files have many more, which are dropped as they come."""
    plain = dict.fromkeys((*CASH, "yahoo_split", "split_less_one"), ZERO)
    plain |= {"split": _ONE, **dict.fromkeys(("ratio", "words", "new_shares", "likely_new"), "^$")}
    tests = [~pl.col(columns[r]).str.contains(plain[r]) for r in plain.keys() & columns.keys()]
    parts, count = [], 0
    for batch in _batches(table, columns, [*columns.values(), *kinds]):
        parts.append(batch.filter(pl.any_horizontal(*tests, False)))
        if "cumulative" not in columns:
            dropped = len(batch) - len(parts[-1])
            left_out.count("without a split or a dividend", dropped, table.source.name)
        if (count := count + len(parts[-1])) > MOST_EVENTS:
            raise Fault(f"it has more than the limit of {MOST_EVENTS:,} events; split it")
    return pl.concat(parts)


def _with_numbers(
    rows: pl.DataFrame, columns: Columns, left_out: _LeftOut, name: str
) -> pl.DataFrame:
    """With `split`, `dividend` and `either_way`, under names that no file has."""
    events = Terms(rows, columns, name).events()
    rows = rows.hstack(events.rename(lambda column: f"\0{column}"))
    rows = left_out.without(rows, pl.col("\0ending"), "of mergers, tenders and other endings", name)
    reason = "with an event whose size they do not give, as of rights or a demerger,"
    left_out.count(reason, int(rows["\0unread"].sum()), name)
    return rows.filter(
        ~pl.col("\0unread") | pl.col("\0split").is_not_null() | pl.col("\0dividend").is_not_null()
    )


def _steps(table: LongTable, columns: Columns, labels: dict[str, pl.Expr]) -> pl.DataFrame:
    """The splits in a cumulative factor: the last day's value over this one's."""
    name, factor = table.source.name, columns["cumulative"]
    runs, dates = runs_of(_batches(table, columns, [factor]), columns["day"], name, [])
    if not dates.cast(pl.Int32).diff().le(HOLIDAYS).any(ignore_nulls=True) or len(dates) < 2:
        raise Fault(
            f"{factor} shows a split only from one day to the next; give a daily file of several "
            "days, or the table of distributions"
        )
    level = pl.Series(to_numbers(runs.select(factor), factor, name), nan_to_null=True)
    runs = runs.select(**labels, day="start", level=level).filter(pl.col("level") > 0)
    split = (pl.col("level").shift() / pl.col("level")).over(pl.coalesce("id", "symbol"))
    steps = runs.sort("day").with_columns(split=split, either_way=False).drop("level")
    return steps.filter((pl.col("split") - 1).abs() > 1e-6)


def _joined(files: Iterable[_Events]) -> Iterator[_Events]:
    """Files that tell a day's events apart in the same way are parts of one table."""
    for kind_columns, alike in groupby(files, attrgetter("kind_columns")):
        parts = list(alike)
        if not kind_columns or len(parts) == 1 or any(part.is_adjusted for part in parts):
            yield from parts
            continue
        numbered = (part.rows.with_columns(file=n) for n, part in enumerate(parts))
        event = pl.coalesce("id", "symbol"), "day", "kind"
        is_latest = pl.col("file") == pl.col("file").max().over(*event)
        rows = pl.concat(numbered, how="diagonal_relaxed").filter(is_latest)
        yield parts[0]._replace(name=listing([part.name for part in parts], 1), rows=rows)


def _by_day(events: pl.DataFrame, left_out: _LeftOut, name: str) -> list[Action]:
    """Dividends add, and splits multiply."""
    split, dividend = pl.col("split"), pl.col("dividend")
    # Under its old and its new symbol, an id's event is still one.
    events = events.with_columns(who=pl.coalesce("id", "symbol"))
    distinct = events.unique(["who", "day", "kind", "split", "dividend"], maintain_order=True)
    left_out.count("that stand twice", len(events) - len(distinct), name)
    days = distinct.group_by("who", "day").agg(
        pl.col("id", "symbol").max().fill_null(""),
        split.log().sum().exp().round_sig_figs(_DIGITS).replace(1, None),
        dividend.sum().round_sig_figs(_DIGITS).replace(0, None),
        (pl.col("either_way") & split.is_not_null()).any(),
    )
    days = days.filter(split.is_not_null() | dividend.is_not_null()).sort("who", "day")
    rows = days.with_columns(pl.col("day").cast(pl.String)).select(Action._fields)
    return list(map(Action._make, rows.iter_rows()))


def _as_paid(adjusted: Iterable[Action], known: Iterable[Action]) -> list[Action]:
    """Yahoo divides a dividend by every split since."""
    splits = defaultdict(list)
    for action in known:
        if action.split:
            splits[action.symbol or action.id].append((action.day, action.split))
    paid = []
    for action in adjusted:
        since = math.prod(q for day, q in splits[action.symbol or action.id] if day >= action.day)
        cash = action.dividend and float(f"{action.dividend * since:.{_DIGITS}g}")
        paid.append(action._replace(dividend=cash))
    return paid


class _Ledger:
    """Actions, in which a later file's split or dividend replaces an earlier one's."""

    def __init__(self, stored: Iterable[Action]) -> None:
        self.actions = list(stored)
        self.replaced: list[str] = []
        self._by_id, self._by_symbol = dict[tuple[str, str], int](), dict[tuple[str, str], int]()
        self._unlisted = defaultdict(list)  # by day, since a night's file concerns few of them
        for place, action in enumerate(self.actions):
            self._unlisted[action.day].append(place)

    def add(self, actions: Iterable[Action]) -> None:
        for new in actions:
            for stored in self._unlisted.pop(new.day, ()):
                self._list(self.actions[stored], stored)
            place = self._by_id.get((new.id, new.day))
            if place is None:
                place = self._by_symbol.get((new.symbol, new.day))
                place = None if place is None or (new.id and self.actions[place].id) else place
            if place is None:
                place = len(self.actions)
                self.actions.append(new)
            elif self.actions[place] != new:
                self.actions[place] = self._updated(self.actions[place], new)
            self._list(new, place)

    def _list(self, action: Action, place: int) -> None:
        if action.id:
            self._by_id[action.id, action.day] = place
        if action.symbol:
            self._by_symbol[action.symbol, action.day] = place

    def _updated(self, old: Action, new: Action) -> Action:
        split, either_way = new.split, new.either_way
        agrees = _agree(old.split, split) or (
            (old.either_way or either_way) and _agree(old.split, split and 1 / split)
        )
        if split is None or (agrees and either_way and not old.either_way):
            split, either_way = old.split, old.either_way
        for what, before, now, is_same in (
            ("split", old.split, new.split, agrees),
            ("dividend", old.dividend, new.dividend, _agree(old.dividend, new.dividend)),
        ):
            if before and now and not is_same:
                who = old.symbol or old.id
                self.replaced.append(f"{who}'s {what} of {old.day} is {now:g}, not {before:g}")
        labels = new.id or old.id, old.symbol or new.symbol, old.day
        return Action(*labels, split, new.dividend or old.dividend, either_way)


def _agree(one: float | None, other: float | None) -> bool:
    return bool(one and other and math.isclose(one, other, rel_tol=_ROUNDING))

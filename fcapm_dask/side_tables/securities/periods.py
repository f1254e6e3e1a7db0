"""Periods in which an id has a symbol: made from daily rows, joined, checked and merged.

A later file's period joins a stored one that it continues, and ends one that had no end. It
replaces the stored dates if its table leaves some `start` or `end` empty, since such a table gives
whole periods. A new symbol for an id, or id for a symbol, closes the open period on the day before.
A change that comes again corrects the date, unless its new symbol changed in between. Any other
contradiction is an error, and `fcapm remove --names` makes room for mended files.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Set
from datetime import date
from functools import cache
from itertools import filterfalse, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from fcapm_dask.files.faults import Fault
from fcapm_dask.files.small_tables import ROW
from fcapm_dask.side_tables.cells import days_in

FIRST, LAST = date.min.toordinal(), date.max.toordinal()  # the open ends
WEEKEND = 3  # days from Friday to Monday
HOLIDAYS = 14  # from one session to the next, at most
MOST_KEYS, MOST_DAYS, MOST_BITS = 1_000_000, 50_000, 1 << 32
_BITS_AT_ONCE = 1 << 24
_IN_ONE_FILE = "an id has one symbol at a time, and a symbol one id, so correct the dates"
_WITH_STORED = (
    "correct the file; or if stored names are wrong, fcapm remove --names and give all again"
)


class Period(NamedTuple):
    """A `Name` whose days are ordinals."""

    id: str
    symbol: str
    share_class: str
    start: int
    end: int
    start_known: bool = True
    end_known: bool = True

    @property
    def spelling(self) -> str:
        return _spelling_of(self.symbol, self.share_class)

    def __str__(self) -> str:
        symbol = f"{self.symbol}.{self.share_class}".removesuffix(".")
        since = f" from {date.fromordinal(self.start)}" if self.start > FIRST else ""
        until = f" until {date.fromordinal(self.end)}" if self.end < LAST else ""
        return f"{self.id} is {symbol}{since + until or ' at all times'}"


class Change(NamedTuple):
    day: int  # the new symbol's first
    old: str
    new: str


@cache
def _spelling_of(symbol: str, share_class: str = "") -> str:
    return re.sub(r"[-./_ ]+", ".", f"{symbol}.{share_class}".upper()).strip(".")


def grouped(periods: Iterable[Period], field: str) -> defaultdict[str, list[Period]]:
    """Each group in the order of time."""
    groups, label = defaultdict(list), attrgetter(field)
    for period in sorted(periods, key=attrgetter("start", "end", "id", "symbol")):
        groups[label(period)].append(period)
    return groups


def _overlap(one: Period, other: Period) -> bool:
    return one.start <= other.end and other.start <= one.end


def _span(one: Period, other: Period) -> Period:
    start, start_unknown = min((p.start, not p.start_known) for p in (one, other))
    end, end_known = max((p.end, p.end_known) for p in (one, other))
    return Period(*one[:3], start, end, not start_unknown, end_known)


def joined(periods: Iterable[Period], apart: int = HOLIDAYS) -> list[Period]:
    """With those of one id and symbol as one, if at most `apart` days and no rival lie between."""
    by_id, result = grouped(periods, "id"), list[Period]()
    by_symbol = grouped((period for group in by_id.values() for period in group), "spelling")
    for first, *others in by_id.values():
        result.append(first)
        for period in others:
            last = result[-1]
            reach = WEEKEND if last.end_known and period.start_known else apart
            gap = period.start - last.end
            rivals = by_symbol[period.spelling] if 1 < gap <= reach else ()
            if (
                period.spelling == last.spelling
                and gap <= reach
                and not any(last.end < rival.start < period.start for rival in rivals)
            ):
                result[-1] = _span(last, period)
            else:
                result.append(period)
    return result


def settled(
    periods: Iterable[Period], may_close: bool, apart: int = HOLIDAYS, remedy: str = _IN_ONE_FILE
) -> list[Period]:
    """Joined, with one symbol for an id and one id for a symbol on each day, or else a fault.

    With `may_close`, a period without an end gives way to a later one.
    """
    result = joined(periods, apart)
    for field in ("id", "spelling"):
        groups, result = grouped(result, field), []
        for first, *others in groups.values():
            result.append(first)
            for period in others:
                last = result[-1]
                if period.start <= last.end:
                    touches = period.start == last.end and period.start_known
                    closes = last.end == LAST and may_close
                    if last.start == period.start or not (touches or closes):
                        raise Fault(f"{last}, but {period}; {remedy}", code="overlap")
                    result[-1] = last._replace(end=period.start - 1, end_known=period.start_known)
                result.append(period)
    return result


def uncontested(
    marked: Iterable[tuple[Period, str]], yields: Callable[[str, str], bool]
) -> tuple[list[Period], list[Period]]:
    """Without the days on which a period `yields` to a rival by their marks; and those that do."""
    marks, lost = dict(sorted(marked, key=lambda pair: pair[1], reverse=True)), defaultdict(list)
    for field in ("id", "spelling"):
        for group in grouped(marks, field).values():
            running: list[Period] = []
            for period in group:
                running = [other for other in running if other.end >= period.start]
                for other in (p for p in running if not _alike(p, period, with_id=True)):
                    for one, rival in ((period, other), (other, period)):
                        if yields(marks[one], marks[rival]):
                            lost[one].append(rival)
                running.append(period)
    pieces = []
    for period in marks:
        for rival in sorted(lost.get(period, ()), key=attrgetter("start")):
            if period.start < rival.start:
                pieces.append(period._replace(end=rival.start - 1))
            period = period._replace(start=max(period.start, rival.end + 1))
        pieces += [period] if period.start <= period.end else []
    return pieces, list(lost)


def merged(stored: Sequence[Period], new: Sequence[Period]) -> list[Period]:
    """Where both speak of one period, it is as long as either says, unless `new` corrects it."""
    if not stored:
        return list(new)
    by_id, by_symbol = grouped(new, "id"), grouped(new, "spelling")
    stored_by = grouped(stored, "id"), grouped(stored, "spelling")
    # A vendor's extract may hold only some of a period's rows; a table with blanks is kept whole.
    reach = max((period.end for period in new), default=FIRST)
    is_whole = reach == LAST or any(period.start == FIRST for period in new)
    result, restated = [], {period: period for period in new}
    for old in stored:
        same = [p for p in by_id[old.id] if _overlap(p, old) and _alike(p, old)]
        if not same:
            result.append(old)
            continue
        first, last = same[0], same[-1]
        rivals = [p for p in by_id[old.id] + by_symbol[old.spelling] if p not in same]
        rivals = [rival for rival in rivals if _overlap(rival, old)]
        whole = _span(_span(old, first), last)
        if first.start_known and (
            is_whole or old.start == FIRST or any(p.start < first.start for p in rivals)
        ):
            whole = whole._replace(start=first.start, start_known=True)
        is_newer = is_whole or (not old.end_known and reach > old.end)
        if (old.end == LAST and last.start_known) or (
            last.end_known and (is_newer or any(p.end > last.end for p in rivals))
        ):
            whole = whole._replace(end=last.end, end_known=last.end_known)
        others = stored_by[0][old.id] + stored_by[1][old.spelling]
        if last.end == LAST and any(p.start > old.end and not _alike(p, old, True) for p in others):
            whole = whole._replace(end=old.end, end_known=old.end_known)  # an older download
        if any(first.start < rival.start < last.end for rival in rivals):
            restated[first] = restated[first]._replace(start=whole.start)
            restated[last] = restated[last]._replace(end=whole.end)
        else:
            result.append(whole)
            restated |= dict.fromkeys(same, whole)
    return settled({*result, *restated.values()}, may_close=True, remedy=_WITH_STORED)


def _alike(one: Period, other: Period, with_id: bool = False) -> bool:
    """For one id, BRK.B is BRKB, and also BRK if its class has a column of its own."""
    letters = [period.spelling.replace(".", "") for period in (one, other)]
    but_for_class = one.symbol == other.symbol and not (one.share_class and other.share_class)
    return (letters[0] == letters[1] or but_for_class) and (not with_id or one.id == other.id)


def _made_id(change: Change) -> str:
    """Of a security that is known only by its changes, of which this is the first."""
    return f"{change.old}-{date.fromordinal(change.day):%Y%m%d}"


def without_changes(periods: Iterable[Period]) -> tuple[list[Period], set[Change]]:
    """The periods whose ids were given, and the changes from which the others were made."""
    given, changes = [], set[Change]()
    for of_id in grouped(periods, "id").values():
        steps = [Change(b.start, a.symbol, b.symbol) for a, b in pairwise(of_id)]
        if steps and of_id[0].id == _made_id(steps[0]):
            changes.update(steps)
        else:
            given += of_id
    return given, changes


def merged_changes(stored: Set[Change], new: Set[Change]) -> set[Change]:
    days, given_up = defaultdict(list), defaultdict(list)
    for change in new:
        days[change[1:]].append(change.day)
    for change in stored | new:
        given_up[change.old].append(change.day)

    def is_corrected(change: Change) -> bool:
        spans = (sorted((change.day, day)) for day in days[change[1:]])
        return any(not any(a < day < b for day in given_up[change.new]) for a, b in spans)

    return {*filterfalse(is_corrected, stored), *new}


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
                    f"{change.old} becomes {change.new}; {_WITH_STORED}",
                    code="two changes",
                )
    periods, left = _followed(periods, changes)
    periods, left = _followed(*_backwards(periods, left))
    periods, _ = _followed(*_backwards(periods, left), with_new_ids=True)
    return settled(periods, may_close=True, remedy=_WITH_STORED)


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
    periods: Sequence[Period], changes: Iterable[Change], with_new_ids: bool = False
) -> tuple[list[Period], list[Change]]:
    """The periods after the changes whose old symbol has a holder, and the other changes."""
    by_symbol, left = grouped(periods, "spelling"), []
    starts = defaultdict(list)  # by id
    for period in periods:
        starts[period.id].append(period.start)
    for change in sorted(changes):
        day = change.day
        holders, heirs = by_symbol[_spelling_of(change.old)], by_symbol[_spelling_of(change.new)]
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


def runs_of(
    batches: Iterable[pl.DataFrame], day: str, name: str, notes: list[str]
) -> tuple[pl.DataFrame, pl.Series]:
    """Each distinct row but for its `day`, once for each run of the table's days; and those days.

    A run has a `start`, an `end` and a number of `days`; rows without a day have none. Rows may
    come in any order: each sets one bit. The dates are read last, when all can tell their order.
    """
    keys, days, bits = pl.DataFrame(), pl.DataFrame(), np.zeros((0, 0), np.uint8)
    undated = 0
    for batch in batches:
        undated += batch[day].null_count()
        keys, rows = _places(keys, batch.drop(day, ROW))
        days, columns = _places(days, batch.select(day, ROW), day)
        if len(keys) > MOST_KEYS or len(days) > MOST_DAYS or len(keys) * len(days) > MOST_BITS:
            raise Fault(
                f"it has {len(keys):,} different rows on {len(days):,} days, which is more "
                "than any market has; give a table with a row for each security and day"
            )
        needed = len(keys), len(days) // 8 + 1
        more = [
            (0, 0 if n <= has else n - has + n // 4)
            for n, has in zip(needed, bits.shape, strict=True)
        ]
        bits = np.pad(bits, more) if np.any(more) else bits
        cells = rows * bits.shape[1] + (columns >> 3)
        np.bitwise_or.at(bits.reshape(-1), cells, (128 >> (columns & 7)).astype(np.uint8))
    if undated:
        notes.append(f"{name}: rows without a date are left out ({undated:,}).")
    written = days_in(days, [day], name)[0]
    dates = written.drop_nulls().unique().sort()
    order = written.arg_sort(nulls_last=True).to_numpy()[: written.count()]
    firsts = written.gather(order).is_first_distinct().arg_true().to_numpy()  # of two spellings
    parts, step = [np.zeros((3, 0), int)], _BITS_AT_ONCE // (len(days) + 1)
    for first in range(0, len(keys) if len(dates) else 0, step):
        seen = np.unpackbits(bits[first : first + step], axis=1).take(order, axis=1)
        seen = np.maximum.reduceat(seen, firsts, axis=1) if len(dates) < len(order) else seen
        rows, edges = np.nonzero(np.diff(np.pad(seen, ((0, 0), (1, 1)))))
        parts.append(np.stack([first + rows[::2], edges[::2], edges[1::2]]))
    rows, starts, stops = np.concatenate(parts, axis=1)
    runs = keys[rows].with_columns(
        start=dates.gather(starts), end=dates.gather(stops - 1), days=pl.Series(stops - starts)
    )
    return runs, dates


def _places(
    known: pl.DataFrame, rows: pl.DataFrame, column: str | None = None
) -> tuple[pl.DataFrame, np.ndarray]:
    """`known` with the rows that are new, and each row's place in it."""
    on = [column] if column else rows.columns
    known = known if known.width else rows.clear()
    distinct = pl.concat([known, rows]).unique(on, keep="first", maintain_order=True)
    numbered = distinct.select(on).with_row_index("\0place")
    places = rows.join(numbered, on, "left", nulls_equal=True, maintain_order="left")["\0place"]
    return distinct, places.to_numpy().astype(np.int64)

"""What stamps show about their bars: the length, and which end is stamped. Files' counts add up."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.ticks.detect.hourly import ShortBars, is_among, spans_of
from fcapm_dask.ticks.rows import PriceRows
from fcapm_dask.ticks.stamps.clock import HALF_HOUR, HOUR, MINUTE, SECOND, Stamps
from fcapm_dask.ticks.timetable import Timetable

MANY_VOTES = 8
_MAJORITY = 4  # times the votes of the other side


@dataclass(frozen=True)
class Activity:
    """The distinct stamps of a file, with the volume and the high-low range at each."""

    stamps: Stamps
    volume: Floats
    price_range: Floats

    @classmethod
    def of(cls, rows: PriceRows) -> "Activity":
        nothing = np.zeros(len(rows.stamps))
        high, low = (rows.values.get(role, nothing) for role in ("high", "low"))
        price_range = np.divide(high - low, low, out=nothing.copy(), where=low > 0)
        return cls(rows.stamps, rows.values.get("volume", nothing), price_range).joined()

    def joined(self, *others: "Activity") -> "Activity":
        parts = (self, *others)
        stamps, place = np.unique(np.concatenate([p.stamps for p in parts]), return_inverse=True)
        sums = (
            np.bincount(place, np.nan_to_num(np.concatenate([getattr(p, name) for p in parts])))
            for name in ("volume", "price_range")
        )
        return Activity(stamps, *(total.astype(float) for total in sums))

    def on_minutes(self) -> bool:
        return bool(len(self.stamps)) and np.mean(self.stamps % MINUTE == 0) > 0.9

    def regular_step(self) -> int:
        """The gap between most neighbouring stamps, or 0."""
        gaps, counts = np.unique(np.diff(self.stamps), return_counts=True)
        if counts.sum() < 3 or 2 * counts.max() <= counts.sum():
            return 0
        step = int(gaps[counts.argmax()])
        return step if step % SECOND == 0 else 0

    def at(self, values: Floats, moments: Stamps) -> Floats:
        """Zero where there is no row."""
        place = np.searchsorted(self.stamps, moments).clip(max=len(values) - 1)
        return np.where(self.stamps[place] == moments, values[place], 0)


@dataclass(frozen=True)
class Votes:
    """Sessions whose rows look as one kind of stamp would have them."""

    begin_at_open: int = 0
    stop_before_close: int = 0
    begin_after_open: int = 0
    stop_at_close: int = 0
    # Where rows run on outside the session, or an auction has a row of its own.
    busy_as_start: int = 0
    busy_as_end: int = 0
    before_open: int = 0  # sessions with rows there
    weighed: int = 0  # sessions whose first bars could have shown by their activity

    def __add__(self, other: "Votes") -> "Votes":
        return Votes(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def start(self) -> int:
        return self.begin_at_open + self.stop_before_close

    @property
    def end(self) -> int:
        return self.begin_after_open + self.stop_at_close

    @property
    def by_edges(self) -> str | None:
        return _majority(self.start, self.end, _MAJORITY)

    @property
    def by_activity(self) -> str | None:
        """One session's quiet first bar says nothing against others that look alike."""
        most = max(self.busy_as_start, self.busy_as_end)
        usual = 2 * most > self.weighed or (most >= 3 and 4 * most >= self.weighed)
        return _majority(self.busy_as_start, self.busy_as_end, 2) if usual else None

    def whole_sessions(self, stamp: str | None) -> int:
        """Those with both edges where this stamp has them."""
        if stamp == "start":
            return min(self.begin_at_open, self.stop_before_close)
        return min(self.begin_after_open, self.stop_at_close) if stamp else 0

    def by_rows_present(self) -> "Votes":
        """For hourly bars of the regular hours. A thin stock often lacks a day's first or last
        one, which says nothing once rows are seen at the open or at the close, and not at both."""
        stamp = _majority(self.begin_at_open, self.stop_at_close, _MAJORITY)
        if stamp is None:
            return self
        if stamp == "start":
            return replace(self, busy_as_start=0, busy_as_end=0, begin_after_open=0)
        return replace(self, busy_as_start=0, busy_as_end=0, stop_before_close=0)

    @property
    def are_many(self) -> bool:
        return max(self.start, self.end, self.busy_as_start, self.busy_as_end) >= MANY_VOTES

    @property
    def are_slight(self) -> bool:
        """A missing first or last bar on a day or two would give the same votes."""
        firm = self.by_activity or self.begin_at_open or self.stop_at_close
        return not firm and max(self.start, self.end) < 3

    @property
    def verdict(self) -> str | None:
        """Sparse extended hours leave edges anywhere, so those count only in whole sessions."""
        busy = max(self.busy_as_start, self.busy_as_end)
        whole = self.whole_sessions(self.by_edges)
        return self.by_edges if 2 * whole >= max(busy, 1) else self.by_activity or self.by_edges


def _majority(start: int, end: int, times: int) -> str | None:
    return "start" if start > times * end else "end" if end > times * start else None


def count_votes(activity: Activity, step: int, timetable: Timetable, short: ShortBars) -> Votes:
    """`short` has an alignment only for hourly bars."""
    stamps = activity.stamps
    if not len(stamps):
        return Votes()
    spans = spans_of(stamps, timetable)
    opens, closes = timetable.start[spans], timetable.end[spans]
    last_starts, first_ends = opens + (closes - opens - 1) // step * step, opens + step
    if short.alignment:
        opens, last_starts, first_ends, closes = short.edges(spans, timetable)
    # A break is as long as half an hour, and an exchange's other hours lie close to its session.
    quiet = 25 * MINUTE + step if step < HALF_HOUR else step

    def rows_within(low: Stamps, high: Stamps) -> Mask:
        return np.searchsorted(stamps, high, side="right") > np.searchsorted(stamps, low)

    def begin(at: Stamps) -> int:
        return int((rows_within(at, at) & ~rows_within(at - quiet, at - 1)).sum())

    def stop(at: Stamps) -> int:
        return int((rows_within(at, at) & ~rows_within(at + 1, at + quiet)).sum())

    mornings = opens[timetable.first_bar[spans] == 0]
    early = int(rows_within(mornings - 2 * HOUR, mornings - HALF_HOUR // 2).sum())
    # A call after the close has a row of its own, which is no trading beyond the last bar.
    call, call_end = (closes + delay for delay in timetable.auction_windows(spans))
    trading_on = rows_within(last_starts + 1, np.maximum(call - step, closes))
    trading_on |= rows_within(call_end + step, last_starts + quiet)
    any_rows = rows_within(last_starts + 1, last_starts + quiet)
    stops_early = is_among(last_starts, stamps) & ~np.where(call > closes, trading_on, any_rows)
    at_edges = begin(opens), int(stops_early.sum()), begin(first_ends), stop(closes)
    votes = Votes(*at_edges, before_open=early)
    if not timetable.unbroken:
        votes += _opening_jumps(activity, opens, first_ends, closes, stops_early, step)
        if not votes.by_activity or votes.weighed < 3:
            start, end = _outer_edges(stamps, step, timetable)
            if start or end or not votes.by_activity:
                weighed = start + end or votes.weighed
                votes = replace(votes, busy_as_start=start, busy_as_end=end, weighed=weighed)
    # Where no day begins at the open, a bar at the resumption may be the morning's last.
    breaks = np.flatnonzero(timetable.before_break[spans[:-1]] & (np.diff(spans) == 1))
    if len(breaks) > 1 and not is_among(mornings, stamps).any():
        late = stops_early[breaks] & is_among(opens[breaks + 1], stamps)
        count = int((late & is_among(closes[breaks + 1], stamps)).sum())
        votes += Votes(-min(count, votes.begin_at_open), -count)
    within = np.searchsorted(stamps, closes, "right") - np.searchsorted(stamps, opens)
    regular_hours = short.alignment and within.sum() >= 0.98 * len(stamps)
    return votes.by_rows_present() if regular_hours else votes


def _opening_jumps(
    activity: Activity,
    opens: Stamps,
    first_ends: Stamps,
    closes: Stamps,
    stops_early: Mask,
    step: int,
) -> Votes:
    """Trading leaps when the session opens, so the first busy bar starts at the open."""
    moments = first_ends - 2 * step, opens, first_ends, closes
    has_before, has_on, has_after, has_last = (is_among(at, activity.stamps) for at in moments)
    both = has_on & has_after
    values, leap = (activity.volume, 3) if activity.volume.any() else (activity.price_range, 2)
    before, on, after, _ = (activity.at(values, at) for at in moments)
    start = has_before & (on > leap * before) & (on > 0.7 * after)
    end = (after > leap * on) & np.where(has_before, after * before >= on**2, has_last & (on > 0))
    # Rows at both the open and the close: one of the two is an auction, at a single price.
    _, on, after, last = (activity.at(activity.price_range, at) for at in moments)
    end |= ~has_before & ~start & (on < after / 10)
    start |= ~has_before & ~end & has_last & (last < on / 4)
    end &= has_before | ~stops_early  # both edges are those of starts, so the first bar was quiet
    as_start, as_end = int((both & start).sum()), int((both & end).sum())
    return Votes(busy_as_start=as_start, busy_as_end=as_end, weighed=int(both.sum()))


def _outer_edges(stamps: Stamps, step: int, timetable: Timetable) -> tuple[int, int]:
    """Extended hours begin and end on the hour too: 04:00 to 19:55, or 04:05 to 20:00."""
    breaks = np.flatnonzero(np.diff(stamps) > 4 * HOUR)
    firsts, lasts = stamps[np.r_[0, breaks + 1]], stamps[np.r_[breaks, -1]]
    span = timetable.span_of(firsts, "end")
    wider = (firsts < timetable.start[span]) & (lasts > timetable.end[span])
    firsts, lasts = firsts[wider] % HALF_HOUR, lasts[wider] % HALF_HOUR
    start = int(np.sum((firsts == 0) & (lasts == HALF_HOUR - step)))
    end = int(np.sum((firsts == step) & (lasts == 0)))
    return (start, end) if step < HALF_HOUR and 2 * max(start, end) > len(firsts) else (0, 0)

"""What a file's rows and names show of whether it holds ticks or bars, and of their stamps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.files.batches import CellBatch
from fcapm_dask.ticks.checks.shifted_clock import QuarterHours, counts_local_clock, judge_clock
from fcapm_dask.ticks.detect import terms
from fcapm_dask.ticks.detect.bar_edges import Activity, Votes, count_votes
from fcapm_dask.ticks.detect.hourly import ShortBars, alignments_of
from fcapm_dask.ticks.layouts.names import NAMES, NUMBER_ROLES, plain_key
from fcapm_dask.ticks.layouts.vendors import BY_NAME, PLAIN
from fcapm_dask.ticks.rows import ParseSpec, RowReader
from fcapm_dask.ticks.stamps.clock import DAY, HOUR, MINUTE, SECOND, Clock, Stamping, Stamps
from fcapm_dask.ticks.timetable import Exchange, Timetable

ENOUGH_STAMPS = 12  # for their usual gap to be the bars' length


@dataclass(frozen=True)
class Rules:
    """What the user, the vendor and the columns' names say."""

    stamp: str | None = None
    why: str = ""
    usual: str | None = None
    has_range: bool = False  # the rows have an open, a high and a low, or call themselves bars
    closes: bool = False  # their price may be a close
    named_close: bool = False
    hourly: str | None = None  # the vendor's stamp of hourly bars
    assumed_zone: str = ""  # in which the stamps are read, if nothing says that they are in it


@dataclass(frozen=True)
class Evidence:
    rules: Rules
    step: int  # if the rows are too sparse to tell, the longest that fits all and the store's bar
    regular: bool  # the step is stated, or is the usual gap
    stated: bool
    stamps: int
    votes: Votes
    on_minutes: bool
    in_last_second: bool  # 09:34:59.999
    in_session: bool
    off_grid: bool  # the bars straddle those that run from the open
    common_gap: int  # within days
    even: bool  # several such gaps, all equal
    nests_in: tuple[str, ...]  # the alignments of hourly bars that hold its bars whole
    hourly_in: tuple[str, ...]  # the same if its rows were hourly bars
    short_bars: ShortBars
    shift: str = ""  # what is wrong with the clock, if that leaves the stamps in doubt

    @property
    def knows_step(self) -> bool:
        return self.stated or (self.regular and self.stamps >= ENOUGH_STAMPS)

    @property
    def are_samples(self) -> bool:
        """The rows are no single trades, even if they are read as ticks."""
        return self.on_minutes and (self.regular or self.rules.closes)


def gather_evidence(
    spec: ParseSpec, sample: CellBatch, whole: bool, stamp_setting: str | None, exchange: Exchange
) -> Evidence | None:
    """None for rows that are surely ticks. The first rows serve where they leave no doubt."""
    layout, stated = BY_NAME[spec.layout], _stated_step(spec, sample)
    rules = _rules(spec, stamp_setting, bool(stated), exchange.grid.timezone)
    bars = bool(stamp_setting or rules.has_range)
    if stamp_setting == "tick" or not (bars or layout is PLAIN or rules.closes):
        return None
    # A vendor's empty rows show where its bars begin.
    reader = RowReader([spec], NUMBER_ROLES, keep_empty=bool(rules.usual))
    activity = Activity.of(reader.clean(sample))
    if not (bars or activity.on_minutes() or not len(activity.stamps)):
        return None
    evidence = _measure(activity, rules, stated, exchange.timetable(activity.stamps))
    # Shuffled rows make a sparse sample, whose gaps say little.
    short = stated or (evidence.regular and evidence.step <= exchange.grid.bar_seconds * SECOND)
    decided = rules.stamp or (evidence.votes.verdict and evidence.votes.are_many)
    if not (whole or (short and decided and evidence.step != HOUR)):
        for rows in reader.read():
            activity = activity.joined(Activity.of(rows))
            if not (rules.stamp or bars or activity.on_minutes() or not len(activity.stamps)):
                return None
        evidence = _measure(activity, rules, stated, exchange.timetable(activity.stamps))
    if not (rules.stamp or evidence.votes.verdict):
        evidence = replace(evidence, shift=_shift(activity, evidence.step, exchange, spec.clock))
    return evidence if evidence.stamps else None


def busy_times(stamps: Stamps, volume: Floats | None, stamping: Stamping) -> QuarterHours:
    """An hourly bar fills both of its half hours."""
    busy = QuarterHours.of(stamps - (stamping.stamp == "end"), volume)
    if stamping.step != HOUR:
        return busy
    return busy + replace(busy, quarters=busy.quarters + (-2 if stamping.stamp == "end" else 2))


def has_local_unix_times(spec: ParseSpec, exchange: Exchange) -> bool | None:
    """Whether they count the clock of the spec's zone, by as few batches as show it; or None."""
    busy, verdict = QuarterHours.of(np.zeros(0, np.int64)), None
    for rows in RowReader([spec]).read():
        busy += QuarterHours.of(rows.stamps, rows.values.get("volume"))
        timetable = exchange.timetable(busy.stamps)
        verdict = counts_local_clock(busy, timetable, spec.clock.zone)
        if verdict is not None and len(np.unique(busy.stamps // DAY)) > 3:
            break
    return verdict


def _shift(activity: Activity, step: int, exchange: Exchange, clock: Clock) -> str:
    """What is wrong with the clock, whichever end is stamped, unless --tz has answered that."""
    stamps, timetable = activity.stamps, exchange.timetable(activity.stamps)
    busy = (busy_times(stamps, activity.volume, Stamping(end, step)) for end in ("start", "end"))
    shifts = [judge_clock(times, timetable, clock) for times in busy]
    if clear := next((shift for shift in shifts if shift and shift.beyond_doubt), None):
        return clear.message
    unanswered = clock.naive and not clock.user_zone
    return shifts[0].message if shifts[0] and shifts[1] and unanswered else ""


def _rules(spec: ParseSpec, stamp_setting: str | None, stated: bool, exchange_zone: str) -> Rules:
    columns, clock, layout = spec.columns, spec.clock, BY_NAME[spec.layout]
    time_key = plain_key(spec.table.names[columns.shared["time"]])
    named = next((stamp for stamp in ("start", "end") if time_key in NAMES[stamp]), None)
    rules = {
        terms.AS_TOLD: stamp_setting,
        terms.BY_COLUMN_NAME: named,
        terms.BY_VENDOR: layout.stamp,
    }
    why, stamp = next(((why, stamp) for why, stamp in rules.items() if stamp), ("", None))
    assumed = clock.zone == exchange_zone if clock.naive else clock.unix and layout is PLAIN
    zone = clock.zone if clock.naive else "UTC"
    return Rules(
        stamp,
        why,
        usual=layout.usual_stamp,
        has_range=stated or columns.has("open") or (columns.has("high") and columns.has("low")),
        closes=columns.closes,
        named_close=columns.closes and not columns.by_symbol,
        hourly=layout.hourly_stamp,
        assumed_zone=zone if assumed and not (clock.user_zone or layout.zone) else "",
    )


def _stated_step(spec: ParseSpec, sample: CellBatch) -> int:
    """From cells such as `Intraday 5Min`, or a bare count of minutes."""
    keys = [plain_key(name) for name in spec.table.names]
    interval = BY_NAME[spec.layout].interval
    if not interval or interval not in keys:
        return 0
    cell = str(sample.frame[str(keys.index(interval))][0]).strip().lower()
    match = re.fullmatch(r"(?:intraday )?([1-9]\d{0,3}) ?(sec|min|hour)?s?", cell)
    return int(match[1]) * {"sec": SECOND, "hour": HOUR}.get(match[2], MINUTE) if match else 0


def _measure(activity: Activity, rules: Rules, stated: int, timetable: Timetable) -> Evidence:
    stamps, hourly_in = activity.stamps, alignments_of(activity.stamps, HOUR, timetable)
    regular = stated or activity.regular_step() or _long_step(activity, rules, hourly_in, timetable)
    since_open = stamps - timetable.start[timetable.span_of(stamps, "end")]
    step = regular or max(int(np.gcd.reduce(np.r_[since_open, timetable.bar])), SECOND)
    alignment, short_bars = timetable.grid.alignment, ShortBars()
    if not regular and timetable.bar == HOUR and alignment in hourly_in:
        step = HOUR
    if step == HOUR and hourly_in:
        alignment = alignment if alignment in hourly_in else hourly_in[0]
        short_bars = ShortBars.of(stamps, alignment, timetable)
    offsets, gaps = since_open[since_open > 0] % step, np.diff(stamps)
    gaps = gaps[gaps < 6 * HOUR]
    common = int(np.gcd.reduce(gaps))
    return Evidence(
        rules,
        step,
        regular=bool(regular),
        stated=bool(stated),
        stamps=len(stamps),
        votes=count_votes(activity, step, timetable, short_bars),
        on_minutes=activity.on_minutes(),
        in_last_second=bool(np.all(stamps % MINUTE >= MINUTE - SECOND)),
        in_session=bool(np.any(since_open >= 0)),
        off_grid=activity.on_minutes() and 2 * int(np.count_nonzero(offsets)) > len(offsets),
        common_gap=common,
        even=bool(len(gaps) > 1 and gaps.max() == common),
        nests_in=alignments_of(stamps, step, timetable),
        hourly_in=hourly_in,
        short_bars=short_bars,
    )


def _long_step(
    activity: Activity, rules: Rules, hourly_in: Sequence[str], timetable: Timetable
) -> int:
    """Of bars so few a day that nights, breaks and short bars hide their usual gap; or 0."""
    stamps, gaps = activity.stamps, np.diff(activity.stamps)
    are_bars = rules.has_range or rules.named_close
    if len(gaps) < 2 or not (are_bars or len(stamps) >= ENOUGH_STAMPS):
        return 0
    if gaps.min() > 20 * HOUR:
        inside = timetable.is_inside(stamps, timetable.span_of(stamps, "end"))
        return 0 if inside.any() else round(np.median(gaps) / DAY) * DAY
    if hourly_in and np.count_nonzero(gaps == HOUR) >= 2:
        return HOUR
    lengths, counts = np.unique(gaps[gaps < 6 * HOUR], return_counts=True)
    usual = lengths[(2 * counts >= counts.sum()) & (counts >= 6) & (lengths > HOUR)]
    return int(usual[-1]) if are_bars and len(usual) else 0

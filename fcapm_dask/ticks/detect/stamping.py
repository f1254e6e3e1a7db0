"""Ticks or bars, and stamped at the start or the end: by the flag, the vendor, or the data.

Which end a bar's stamp marks is settled by the first of: `--stamp`; the column's name; the vendor's
rule; rows that begin at the open and stop one bar before the close; the bar in which volume jumps,
on most days or on a quarter of twelve or more; other files with the same columns. Where a vendor's
customers can choose, three whole sessions that show the other end overrule its usual stamp, if none
contradicts them.

Rows with an open, high and low are bars, and single prices at uneven times are ticks. Single prices
at even steps, from the open until a step before the close, are bars stamped at their start if the
column is named like `close` or the step is `--bar`. `--stamp tick` overrules that.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fcapm_dask.schedule import ALIGNMENTS, Grid
from fcapm_dask.ticks.detect import terms
from fcapm_dask.ticks.detect.bar_edges import MANY_VOTES, Votes
from fcapm_dask.ticks.detect.evidence import ENOUGH_STAMPS, Evidence
from fcapm_dask.ticks.stamps.clock import DAY, HOUR, MINUTE, Stamping, length
from fcapm_dask.ticks.timetable import Timetable

LONGEST_BAR = 30 * MINUTE  # but for hourly ones
NEEDS_INTRADAY = "intraday data are needed, as ticks or as bars of up to an hour"
_FLAGS = "--stamp start or --stamp end"
_TO_OVERRULE = 3  # whole sessions, against a vendor's usual stamp


@dataclass(frozen=True)
class Verdict:
    """A file goes by its own rows where they leave no doubt, and else by all of its kind."""

    pooled: Evidence | None
    timetable: Timetable

    def of(self, evidence: Evidence | None) -> Stamping:
        if evidence is None:
            return Stamping()
        alone, pooled = _judge(evidence, self.timetable), self.pooled
        fits = pooled and (evidence.step == pooled.step or not evidence.knows_step)
        if not (pooled and fits) or evidence.shift or not _could_be_like(evidence, pooled):
            return alone
        joint = _judge(pooled, self.timetable)
        if joint.step == HOUR and evidence.knows_step:  # its own rows show how its bars lie
            joint = _judge(replace(evidence, votes=pooled.votes), self.timetable)
        if joint == alone:
            return joint if alone.warning and not evidence.off_grid else alone
        if joint.refusal and not (pooled.regular and joint.step > self.timetable.bar):
            return alone
        if _is_firm(evidence) and evidence.knows_step and alone.stamp != joint.stamp:
            return alone
        return replace(joint, why=terms.BY_ALL_FILES) if joint.why == terms.BY_EDGES else joint


def decide(files: Sequence[Evidence], timetable: Timetable) -> Verdict:
    """For files with the same columns."""
    pooled = _pooled(files)
    step = pooled and pooled.step
    proven = {
        _judge(evidence, timetable).stamp
        for evidence in files
        if evidence.step == step and _is_firm(evidence)
    }
    return Verdict(pooled if len(proven) < 2 else None, timetable)


def _could_be_like(evidence: Evidence, others: Evidence) -> bool:
    if others.step == HOUR:
        return not set(evidence.hourly_in).isdisjoint(others.hourly_in)
    return not evidence.step % others.step


def _pooled(files: Sequence[Evidence]) -> Evidence | None:
    """The files with the most usual step, as one."""
    steps: Counter[int] = Counter()
    for evidence in files:
        steps[evidence.step] += evidence.stamps * (1000 if evidence.regular else 1)
    if not steps:
        return None
    alike = [evidence for evidence in files if evidence.step == steps.most_common(1)[0][0]]
    fullest = max(alike, key=lambda evidence: (evidence.regular, evidence.stamps))
    # Rows at both the open and the close say nothing, unless a vendor's rule is to be overruled.
    votes = [evidence.votes for evidence in alike if evidence.votes.verdict or evidence.rules.usual]
    if not votes:
        return fullest
    weighed = sum(evidence.votes.weighed for evidence in alike)
    return replace(fullest, votes=replace(sum(votes, Votes()), weighed=weighed))


def _is_firm(evidence: Evidence) -> bool:
    votes = evidence.votes
    if evidence.rules.usual:
        return votes.whole_sessions(votes.verdict) >= MANY_VOTES
    whole = votes.whole_sessions(votes.verdict) and evidence.knows_step
    return bool(whole or (votes.verdict and votes.are_many))


def _judge(evidence: Evidence, timetable: Timetable) -> Stamping:
    rules, votes = evidence.rules, evidence.votes
    bar, unbroken = timetable.bar, timetable.unbroken
    if rules.stamp and rules.why == terms.BY_VENDOR and evidence.step == HOUR:
        stamping = _by_vendor(evidence, rules.hourly or rules.stamp)  # which may not hold for these
    elif rules.stamp:
        warning = _contrary_warning(votes, rules.stamp, MANY_VOTES)
        # Rows that needed --stamp cannot show their zone either.
        if rules.why == terms.AS_TOLD and rules.assumed_zone and votes.are_slight and not unbroken:
            warning = "its rows hardly show the session's edges, so they cannot confirm that its "
            warning += f"stamps are in {rules.assumed_zone}; give their zone with --tz"
        stamping = Stamping(rules.stamp, evidence.step, rules.why, warning)
    elif rules.has_range:
        stamping = _of_bars(evidence)
    else:
        stamping = _of_prices(evidence, bar, unbroken)
    if stamping.stamp == "tick":
        return stamping
    # Rows too few to have a regular step may still all lie a quarter of an hour apart.
    gap = evidence.common_gap
    apart = not evidence.stated and gap > bar and not gap % (15 * MINUTE)
    if apart and evidence.even and gap <= HOUR:
        stamping = replace(stamping, step=gap)
    if stamping.step > bar:
        return replace(stamping, refusal=_too_coarse(stamping.step, bar, rules.has_range))
    if bar == HOUR:
        stamping = _in_hourly_bars(stamping, evidence, timetable.grid)
    elif evidence.off_grid:
        warning = "its bars do not run from the open, so prices are older than their bar's end; "
        stamping = replace(stamping, warning=warning + "check --calendar, or use finer data")
    elif apart:
        warning = f"its few rows may be {length(gap)} bars, which would be too coarse"
        stamping = replace(stamping, warning=f"{warning}; check the file")
    return replace(stamping, opening_bar=stamping.stamp == "end" and not votes.before_open)


def _in_hourly_bars(stamping: Stamping, evidence: Evidence, grid: Grid) -> Stamping:
    """A price that is up to an hour off is no bar's price, so the rows must nest."""
    short, refusal = evidence.short_bars, stamping.refusal
    if stamping.step == HOUR:
        stamping = replace(stamping, alignments=evidence.nests_in)
    if grid.alignment not in evidence.nests_in:
        refusal = evidence.shift or _not_nested(stamping.step, evidence.nests_in, grid)
    elif short.after_close:
        refusal = refusal or (
            "each day's last hourly bar runs on past the close; export the regular hours alone, "
            "or check --calendar"
        )
    overhangs, warning = short.overhang(stamping.stamp), ""
    if short.before_open:
        warning = "each day's first hourly bar holds trades from before the session, which count "
        warning += "in its volume and leave the day no open; for opens, export the regular hours"
    elif overhangs and stamping.stamp == "start" and evidence.rules.has_range:
        warning = "a bar that is stamped before the session was taken to start with it; if it "
        warning += "holds earlier trades, its open is not the session's, so leave out --from-open"
    stamping = replace(stamping, refusal=refusal, warning=stamping.warning or warning)
    return replace(stamping, overhangs=overhangs, early_trades=short.before_open)


def _not_nested(step: int, nests_in: Sequence[str], grid: Grid) -> str:
    theirs = ALIGNMENTS[grid.alignment]
    if step != HOUR:
        return (
            f"its {length(step)} bars straddle the store's hourly bars, which run {theirs}; give "
            "finer bars, or ingest it into another store with a shorter --bar"
        )
    if nests_in:
        return (
            f"its hourly bars run {ALIGNMENTS[nests_in[0]]}, and the store's run {theirs}; "
            "ingest each kind into a store of its own, or give finer bars"
        )
    return (
        "its hourly bars run neither all from the open nor all on the clock; check --calendar "
        "and --tz, or split the file by vendor"
    )


def _contrary_warning(votes: Votes, stamp: str, least: int) -> str:
    other = votes.by_edges
    if other in (None, stamp) or votes.whole_sessions(other) < least / 2:
        return ""
    return f"the rows look stamped at their {other}; check --stamp and --tz"


def _by_vendor(evidence: Evidence, usual: str) -> Stamping:
    """A late open and an auction's bar look like the other stamp, but not day after day."""
    votes, other = evidence.votes, "end" if usual == "start" else "start"
    usual_edge = votes.begin_at_open if usual == "start" else votes.stop_at_close
    if votes.verdict == other and not usual_edge and votes.whole_sessions(other) >= _TO_OVERRULE:
        return Stamping(other, evidence.step, terms.BY_EDGES)
    return Stamping(usual, evidence.step, terms.BY_VENDOR, _contrary_warning(votes, usual, 1))


def _of_bars(evidence: Evidence) -> Stamping:
    votes, step = evidence.votes, evidence.step
    if evidence.in_last_second:
        return Stamping("end", step, terms.BY_STAMPS)
    if not (evidence.on_minutes or evidence.regular):
        return Stamping()  # snapshots that carry the day's open, high and low
    if evidence.rules.usual:
        return _by_vendor(evidence, evidence.rules.usual)
    if votes.verdict and votes.are_slight:
        return _assumed(votes.verdict, step)
    if votes.verdict:
        return Stamping(votes.verdict, step, terms.BY_EDGES)
    if step < MINUTE:
        return _assumed("start", step)
    # If no row is kept either way, there is nothing to doubt.
    return _in_doubt(evidence) if evidence.in_session else Stamping("start", step, terms.ASSUMED)


def _of_prices(evidence: Evidence, bar: int, unbroken: bool) -> Stamping:
    """One price a row, on whole minutes: ticks, prices at points in time, or bars' closes."""
    rules, votes, step = evidence.rules, evidence.votes, evidence.step
    if rules.usual and rules.closes:
        return _by_vendor(evidence, rules.usual)
    from_open = votes.begin_at_open and votes.by_edges == "start"
    if not (evidence.on_minutes and evidence.regular):
        sparse_bars = rules.named_close and evidence.on_minutes and from_open
        return _assumed("start", step) if sparse_bars else Stamping()
    if votes.by_edges == "start" and (rules.closes or votes.whole_sessions("start")):
        # As ticks, these would leave every day's last bar empty.
        if not rules.closes and step < bar:
            return Stamping(warning="rows were read as ticks; if they are bars, give --stamp start")
        note = "rows run from the open to one bar before the close, so they were read as bars "
        note += "stamped at their start; if they are prices at those times, give --stamp tick"
        return Stamping("start", step, terms.BY_EDGES, "" if rules.named_close else note)
    if votes.stop_at_close and (votes.begin_after_open or votes.begin_at_open):
        as_bars = rules.named_close or step > bar or unbroken
        return Stamping("end", step, terms.BY_EDGES) if as_bars else Stamping()
    if rules.named_close and votes.verdict:
        return Stamping(votes.verdict, step, terms.BY_EDGES)
    if rules.named_close:
        return _in_doubt(evidence)
    if evidence.stamps < ENOUGH_STAMPS:
        return Stamping()
    if step >= DAY:
        return Stamping("end", step)
    return Stamping(warning=f"evenly spaced rows were read as ticks; for bars, give {_FLAGS}")


def _assumed(stamp: str, step: int) -> Stamping:
    warning = f"bars were assumed to be stamped at their {stamp}; {_FLAGS} settles it"
    return Stamping(stamp, step, terms.ASSUMED, warning)


def _in_doubt(evidence: Evidence) -> Stamping:
    """With a shifted clock, --stamp would only store shifted prices."""
    cause = f"the rows do not show whether bars are stamped at their start or end; give {_FLAGS}"
    return Stamping("start", evidence.step, refusal=evidence.shift or cause)


def _too_coarse(step: int, bar: int, has_range: bool) -> str:
    if step >= DAY:
        kind = "daily" if step < 5 * DAY else "weekly or longer, which is coarser than daily"
        return f"its bars are {kind}; {NEEDS_INTRADAY}" + ("" if has_range else ", or --stamp tick")
    allowed = step <= LONGEST_BAR or step == HOUR
    remedy = f"give --bar {step // MINUTE}m" if allowed else "bars of an hour at most are needed"
    remedy += "" if has_range else ", or --stamp tick"
    return f"its {length(step)} bars are coarser than --bar {bar // MINUTE}m; {remedy}"

"""The bars that a Dataset's times stand for: the exchange's whole day, or a part of it."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from fcapm_dask.engine.ingest.held.labels import fault
from fcapm_dask.errors import DataWarning, listing
from fcapm_dask.schedule import Session, Spans, bar_ends, clock

LONGEST_BAR = 1800
MOST_LACKING = 0.1  # of the day's bars


def in_hours(times: Sequence[int], sessions: Sequence[Session]) -> list[int]:
    spans = {span for s in sessions for span in (*s.hours, *s.regular_hours)}
    return [time for time in times if any(start < time <= end for start, end in spans)]


def bars_of(times: list[int], sessions: list[Session], stated: object) -> tuple[int, list[Session]]:
    """The bar's seconds, and the sessions cut to these sorted times, which lie within them.

    The times say more than the `stated` length, which a selection leaves as it was.
    """
    steps = Counter(later - earlier for earlier, later in pairwise(times))
    if not steps:
        raise fault(f"it has one time of day, {clock(times[0])}; a curve needs more")
    step = min(steps, key=lambda step: (-steps[step], step))
    shapes = {session.regular_hours for session in sessions}
    for seconds in (step, *(own for own in range(60, LONGEST_BAR + 1, 60) if own == stated)):
        if seconds <= LONGEST_BAR and all({*bar_ends(s, seconds)} <= {*times} for s in shapes):
            return seconds, sessions
    if step > LONGEST_BAR:
        raise fault(f"its times are {step // 60} minutes apart; give bars of at most 30")

    cut = {shape: _cut(shape, times, step) for shape in shapes}
    ends = sorted({end for spans in cut.values() for end in bar_ends(spans, step)})
    if uneven := sorted(set(times) - set(ends)):
        raise fault(
            f"most of its times are {step // 60} minutes apart, but not "
            f"{listing([*map(clock, uneven)], 3)}; give bars of one length"
        )
    if lacking := sorted(set(ends) - set(times)):
        lacks = f"it lacks the bars ending {listing([*map(clock, lacking)], 4)}"
        if len(lacking) > MOST_LACKING * len(ends):
            raise fault(f"{lacks}; add them, or name an exchange with a break by calendar=")
        _warn(f"{lacks}, which count as gaps")
    if any(shape != own for shape, own in cut.items()):
        _warn(f"its bars end from {clock(ends[0])} to {clock(ends[-1])}, which counts as the day")
    # A short session is left out of every fit, so it needs no bars of its own.
    return step, [
        replace(s, hours=cut[s.hours] if s.full_length else (), regular_hours=cut[s.regular_hours])
        for s in sessions
    ]


def _cut(spans: Spans, times: list[int], step: int) -> Spans:
    inside = ([time for time in times if start < time <= end] for start, end in spans)
    found = [(own[0] - step, own[-1]) for own in inside if own]
    closes = {end for _, end in spans}  # only there may the last bar be shorter
    return tuple((a, b if b in closes else b - (b - a) % step) for a, b in found)


def _warn(text: str) -> None:
    warnings.warn(f"the Dataset: {text}.", DataWarning, stacklevel=7)

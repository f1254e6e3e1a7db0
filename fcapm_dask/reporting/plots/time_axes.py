"""Clock times and dates on an axis that counts bars or days."""

import math
from typing import Any

import numpy as np
from matplotlib.axis import Axis

from fcapm_dask.analysis.uses.times_of_day import seconds
from fcapm_dask.schedule import clock


def clock_ticks(times: Any, most: int) -> tuple[list[int], list[str]]:
    """Positions and labels of round clock times among bars that are drawn evenly spaced.

    Even spacing leaves no hole for a lunch break, and is how the models see the day.
    """
    ends = seconds(times)
    for minutes in (5, 15, 30, 60, 120, 180, 240, 360, 480):
        at = np.flatnonzero(ends % (60 * minutes) == 0)
        if 2 <= len(at) <= most and np.diff(at).min() >= len(ends) / (most + 1):
            break
    else:
        at = np.arange(0, len(ends), math.ceil(len(ends) / min(most, 4)))
    return at.tolist(), [clock(end) for end in ends[at]]


def clock_axis(axis: Axis, times: Any, most: int = 4, *, crowded: bool = False) -> None:
    """A crowded axis has no tick at its far end, where it would meet the next panel's first."""
    at, labels = clock_ticks(times, most)
    if crowded and len(at) > 2 and at[-1] > 0.9 * len(times):
        at, labels = at[:-1], labels[:-1]
    axis.set_ticks(at, labels)


def day_axis(axis: Axis, days: Any, most: int = 4, *, years: bool = False) -> None:
    """Dates on an axis that counts trading days; with `years`, several years by name."""
    dates = np.datetime_as_string(np.asarray(days), unit="D")
    names, starts = np.unique(dates.astype("U4"), return_index=True)
    if years and len(names) > 2:
        step = math.ceil((len(names) - 1) / (2.5 * most))
        axis.set_ticks(starts[1::step], names[1::step])
        return
    at = np.unique(((np.arange(most) + 0.3) * len(dates) / most).astype(int))
    axis.set_ticks(at, dates[at])

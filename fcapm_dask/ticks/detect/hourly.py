"""Where the edges of hourly bars lie. Vendors differ in that, and in how they stamp a short bar.

A store keeps the `alignment` of its first hourly files, and refuses bars that straddle its own.

- `open`: from the open and afresh after a break, as Yahoo's, which end at 10:30 ... 15:30, 16:00.
  `--bar 60m` makes these out of ticks or finer bars.
- `clock`: on the clock, as Interactive Brokers', which end at 10:00 ... 16:00. Only these were
  tried on real files.
- `morning`: from the open and through the break, as in Hong Kong.

A short first bar may be stamped as if it were whole. If the file runs on before it, that bar holds
earlier trades, so the day has no open. A last bar that runs past the close is refused.
"""

from dataclasses import dataclass

import numpy as np

from fcapm_dask.array_types import Integers, Mask
from fcapm_dask.schedule import ALIGNMENTS
from fcapm_dask.ticks.stamps.clock import HOUR, SECOND, Stamps
from fcapm_dask.ticks.timetable import Timetable

_STRAYS = 0.02  # of the stamps, as on a day when the exchange opened late
_SAMPLE = 1000  # stamps
_GOLDEN = (5**0.5 - 1) / 2


def alignments_of(stamps: Stamps, step: int, timetable: Timetable) -> tuple[str, ...]:
    """Those of hourly bars in which bars of this length nest."""
    if HOUR % step:
        return ()
    if len(stamps) > _SAMPLE:  # at uneven steps, which cannot keep to one time of day
        stamps = stamps[(np.arange(_SAMPLE) * _GOLDEN % 1 * len(stamps)).astype(int)]
    stamps = -(-stamps // SECOND) * SECOND  # 09:59:59.999 ends the bar of 10:00
    span = timetable.span_of(stamps, "end")
    inside = timetable.is_inside(stamps, span)
    stamps, span = stamps[inside], span[inside]
    # A download's last row may be stamped with the time of the download.
    most = max(_STRAYS * len(stamps), len(stamps) > 12)
    offsets = {name: stamps - timetable.origins(name, span) for name in ALIGNMENTS}
    return tuple(name for name in ALIGNMENTS if np.count_nonzero(offsets[name] % step) <= most)


@dataclass(frozen=True)
class ShortBars:
    """What the stamps show of the bars that an open or a close cuts short."""

    alignment: str = ""
    early_start: bool = False  # 09:00 stamps the start of a bar that the open at 09:30 cuts
    late_end: bool = False  # 16:30 stamps the end of one that the close at 16:00 cuts
    # The file runs on beyond such a bar without a stamp at the cut, so it was not cut.
    before_open: bool = False
    after_close: bool = False

    @classmethod
    def of(cls, stamps: Stamps, alignment: str, timetable: Timetable) -> "ShortBars":
        spans = spans_of(stamps, timetable)
        opens, closes = timetable.start[spans], timetable.end[spans]
        origins, ends = timetable.origins(alignment, spans), timetable.whole_ends(alignment, spans)
        mornings, evenings = timetable.first_bar[spans] == 0, ~timetable.before_break[spans]

        def count(moments: Stamps) -> int:
            return int(is_among(moments, stamps).sum())

        def runs_on(edges: Stamps, cuts: Stamps, outwards: int) -> bool:
            beyond = count(edges[edges != cuts] + outwards)
            return beyond > max(count(cuts[edges != cuts]), len(edges) / 10)

        return cls(
            alignment,
            count(origins[origins < opens]) > count(opens[origins < opens]),
            count(ends[ends > closes]) > count(closes[ends > closes]),
            runs_on(origins[mornings], opens[mornings], -HOUR),
            runs_on(ends[evenings], closes[evenings], HOUR),
        )

    def overhang(self, stamp: str) -> bool:
        """Whether a bar that is cut short is stamped as if it were whole."""
        return self.early_start if stamp == "start" else self.late_end

    def edges(self, spans: Integers, timetable: Timetable) -> list[Stamps]:
        """The stamps of each span's first start, last start, first end and last end."""
        origins = timetable.origins(self.alignment, spans)
        ends = timetable.whole_ends(self.alignment, spans)
        first = origins if self.early_start else timetable.start[spans]
        return [first, ends - HOUR, origins + HOUR, ends if self.late_end else timetable.end[spans]]


def spans_of(stamps: Stamps, timetable: Timetable) -> Integers:
    spans = np.ravel([timetable.span_of(stamps, kind) for kind in ("start", "end")])
    return np.flatnonzero(np.bincount(spans))


def is_among(moments: Stamps, stamps: Stamps) -> Mask:
    """The stamps are sorted."""
    return np.searchsorted(stamps, moments, "right") > np.searchsorted(stamps, moments)

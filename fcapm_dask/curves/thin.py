"""Stocks that trade on enough days but in too few bars, and the settings that would keep them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcapm_dask.array_types import Mask
from fcapm_dask.curves.block import Curves
from fcapm_dask.curves.source import MIN_BARS, CurveSource, Stored
from fcapm_dask.settings.fit import MIN_DAYS

STOCKS = "stocks"  # among the counts, that of the thin stocks themselves
_MINUTES, _COVERAGES = (15, 30), (0.5, 0.1)


class Remedies:
    """Longer bars, and a lower --min-coverage."""

    def __init__(self, source: CurveSource) -> None:
        self._bar, finest = source.bars.seconds, source.cube.require_prices().bar_seconds
        longer = (m for m in _MINUTES if 60 * m > self._bar and not 60 * m % finest)
        by_bar = {f"--bar {minutes}m": source.at_bar(60 * minutes) for minutes in longer}
        self._sources = {flag: own for flag, own in by_bar.items() if len(own.bars) >= MIN_BARS}
        for share in (share for share in _COVERAGES if share < source.min_coverage):
            self._sources[f"--min-coverage {share}"] = replace(source, min_coverage=share)
        self._days = len(source.days)

    def usable_days(self, needed: Sequence[Stored]) -> Mask:
        """(remedies, days): where all these stored prices, as of the market, would be usable."""
        usable = np.ones((len(self._sources), self._days), bool)
        for slot, source in enumerate(self._sources.values()):
            for stored in needed:
                usable[slot] &= source.cleaned(stored.copy()).usable[0]
        return usable

    def count(self, stored: Stored, block: Curves, thin: Mask, market_days: Mask) -> dict[str, int]:
        """How many thin stocks the block has, and how many of them each flag would keep."""
        stored, coverage = stored.of(thin), block.coverage[thin]
        counts = {STOCKS: len(coverage)}
        for (flag, source), days in zip(self._sources.items(), market_days, strict=True):
            if source.bars.seconds == self._bar:
                usable = (coverage >= source.min_coverage) & source.full_length & block.moved[thin]
            else:
                usable = source.cleaned(stored).usable & (coverage > 0)
            counts[flag] = int(np.count_nonzero((usable & days).sum(axis=1) >= MIN_DAYS))
        return counts

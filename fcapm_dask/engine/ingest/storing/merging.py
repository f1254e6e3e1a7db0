"""The bars of many pieces, laid over one another."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.engine.ingest.pieces import PieceReader
from fcapm_dask.schedule import Session, bar_ends
from fcapm_dask.ticks.calendars import day_number


class Merger:
    """The latest stamp wins; of equal ones, the later piece."""

    def __init__(
        self,
        stocks: Sequence[str],
        sessions: Sequence[Session],
        times: Sequence[int],
        bar_seconds: int,
    ) -> None:
        self._shape = len(stocks), len(sessions), len(times)
        size = int(np.prod(self._shape))
        self._stocks = {symbol: index for index, symbol in enumerate(stocks)}
        self._days = np.array([day_number(session.day) for session in sessions])
        self._time_of_bar = np.zeros(self._shape[1:], np.int64)
        for row, session in zip(self._time_of_bar, sessions, strict=True):
            ends = bar_ends(session.hours, bar_seconds)
            row[: len(ends)] = np.searchsorted(times, ends)
        self._stamps: dict[str, Integers] = defaultdict(lambda: np.zeros(size, int))
        self._values: dict[str, Floats] = defaultdict(lambda: np.full(size, np.nan))
        self._minutes = np.zeros(size, np.uint32)

    def values(self, kind: str) -> Floats:
        values = self._values[kind]
        if kind == "volume" and "total" in self._values:
            totals = self._values["total"].reshape(self._shape)
            rises = np.diff(np.maximum.accumulate(np.nan_to_num(totals), axis=2), prepend=0)
            values = np.where(np.isnan(totals), values.reshape(self._shape), rises).ravel()
        if kind == "volume" and "bar volume" in self._values:  # bars hold the same trades as ticks
            values = np.where(self._minutes > 0, self._values["bar volume"], values)
        return values.reshape(self._shape)

    def prices(self, mids_first: bool) -> Floats:
        """A stock's day takes either trades or mids, never some of each."""
        first, second = ("mid", "price") if mids_first else ("price", "mid")
        if "mid" not in self._values:
            return self.values("price")
        return np.where(has_any(self.values(first)), self.values(first), self.values(second))

    def add(self, reader: PieceReader) -> None:
        stocks = reader.places(self._stocks)
        days = np.searchsorted(self._days, reader.days).clip(max=len(self._days) - 1)
        wanted = (stocks >= 0) & (self._days[days] == reader.days)
        if not len(records := reader.records(wanted)):
            return
        counts, (_, day_count, time_count) = reader.counts[wanted], self._shape
        times = self._time_of_bar.take(
            np.repeat(days[wanted] * time_count, counts) + records["bar"]
        )
        cells = np.repeat((stocks[wanted] * day_count + days[wanted]) * time_count, counts) + times
        stamps, values = self._stamps[reader.kind], self._values[reader.kind]
        earlier = stamps.take(cells)
        values[cells] = np.where(records["stamp"] >= earlier, records["value"], values.take(cells))
        stamps[cells] = np.maximum(earlier, records["stamp"])
        if reader.totals:
            np.fmax.at(self._values["total"], cells, records["volume"])
        elif not np.isnan(records["volume"][0]):
            self._add_volume(cells, records["volume"], records["minutes"])

    def _add_volume(self, cells: Integers, volume: Floats, minutes: NDArray) -> None:
        total = self._values["bar volume" if minutes[0] else "volume"]
        before = total.take(cells)
        after = np.where(np.isnan(before), volume, before + volume)
        if minutes[0]:
            # Where two files cover the same minutes, the one that covers more stands alone.
            covered = self._minutes.take(cells)
            if (overlap := covered & minutes > 0).any():
                fuller = np.bitwise_count(minutes) >= np.bitwise_count(covered)
                after = np.where(overlap, np.where(fuller, volume, before), after)
                minutes = np.where(overlap & ~fuller, covered, minutes)
            self._minutes[cells] = np.where(overlap, minutes, covered | minutes)
        total[cells] = after


def has_any(values: Floats) -> Mask:
    return np.asarray(~np.isnan(values).all(axis=2, keepdims=True))

"""Rows whose place in time shows only beside other rows of the file, in whichever batch."""

from collections.abc import Iterable, Iterator

import numpy as np

from fcapm_dask.array_types import Integers
from fcapm_dask.ticks.calendars import resumes_without_auction
from fcapm_dask.ticks.placing import day_keys
from fcapm_dask.ticks.rows import OPEN, PriceRows, Symbols
from fcapm_dask.ticks.timetable import Exchange

_STEPS_SEEN = 5000  # of a file's first rows in a batch
_MOSTLY = 4  # times the steps forward


class Ties:
    """In a file that runs backwards, the upper of two ticks with one stamp is the later."""

    def __init__(self, files: int, symbols: Symbols) -> None:
        self._symbols = symbols
        # By file: steps back and forward, between any two rows and between two of one stock.
        self._steps = np.zeros((files, 2, 2), int)

    def runs_backwards(self, file: int) -> bool:
        return any(back > max(_MOSTLY * forward, 1) for back, forward in self._steps[file].tolist())

    def earlier_first(self, batches: Iterable[PriceRows]) -> Iterator[PriceRows]:
        """A batch's last ties wait for the next batch, in which they may go on."""
        waiting: list[PriceRows] = []
        for rows in batches:
            parts = self._symbols.split(rows.stocks)
            backwards = [part for file, part in parts if self._judge(file, rows, part)]
            for part in backwards:
                rows = _with_ties_reversed(rows, part)
            if backwards and len(self._steps) == 1:
                others = np.flatnonzero(rows.stamps != rows.stamps[-1])
                if len(others):
                    yield rows.where(slice(others[-1] + 1))
                    yield from reversed(waiting)
                    rows, waiting = rows.where(slice(others[-1] + 1, None)), []
                waiting.append(rows)
            else:
                yield rows
        yield from reversed(waiting)

    def _judge(self, file: int, rows: PriceRows, part: slice) -> bool:
        stamps, stocks = rows.stamps[part], rows.stocks[part]
        if len(stamps) > _STEPS_SEEN and stamps[0] != stamps[_STEPS_SEEN // 2]:
            stamps, stocks = stamps[:_STEPS_SEEN], stocks[:_STEPS_SEEN]
        steps = np.array([stamps[1:] < stamps[:-1], stamps[1:] > stamps[:-1]])
        self._steps[file] += steps.sum(axis=1), (steps & (stocks[1:] == stocks[:-1])).sum(axis=1)
        return self.runs_backwards(file)


def _with_ties_reversed(rows: PriceRows, part: slice) -> PriceRows:
    stamps = rows.stamps[part]
    edges = np.flatnonzero(np.r_[True, stamps[1:] != stamps[:-1], True])
    order = np.repeat(edges[:-1] + edges[1:] - 1, np.diff(edges)) - np.arange(len(stamps))

    def reordered(column: np.ndarray) -> np.ndarray:
        column = column if column.flags.writeable else column.copy()
        column[part] = column[part][order]
        return column

    values = {role: reordered(column) for role, column in rows.values.items()}
    return PriceRows(rows.stamps, reordered(rows.stocks), values)


def with_mornings_closed(batches: Iterable[PriceRows], exchange: Exchange) -> Iterator[PriceRows]:
    """For bars stamped at their end: the morning's last may bear the time of the resumption.

    It is known by a morning that lacks its last bar, and it is not an auction's single price.
    """
    waiting: list[tuple[PriceRows, Integers, Integers]] = []  # with keys and the morning's end
    begun, closed = set[int](), set[int]()  # the keys of mornings
    for rows in batches:
        timetable = exchange.timetable(rows.stamps)
        if not (timetable.has_breaks and len(rows.stamps)):
            yield rows
            continue
        span = timetable.span_of(rows.stamps, "end")
        keys = day_keys(rows.stocks, timetable.day[span])
        morning, before = timetable.before_break[span], (span - 1).clip(0)
        is_first = np.r_[True, (keys[1:] != keys[:-1]) | ~morning[:-1]]
        begun.update(keys[morning & is_first].tolist())
        closed.update(keys[morning & (rows.stamps == timetable.end[span])].tolist())
        late = (rows.stamps == timetable.start[span]) & (timetable.first_bar[span] > 0)
        if not resumes_without_auction(exchange.grid.calendar):
            prices = rows.values.get("price", np.nan)
            late &= np.abs(rows.values.get(OPEN + "price", prices) - prices) > 0
        late[late] = [key not in closed for key in keys[late].tolist()]
        if late.any():
            waiting.append((rows.where(late), keys[late], timetable.end[before[late]]))
        yield rows.where(~late)
    for rows, keys, pauses in waiting:
        moved = [key in begun and key not in closed for key in keys.tolist()]
        yield PriceRows(np.where(moved, pauses, rows.stamps), rows.stocks, rows.values)

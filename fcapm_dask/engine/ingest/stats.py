"""What became of each file's rows, and the DAY_STATS of its stock-days for the checks.

Twenty years of a market have 40 million stock-days. So a reading task leaves a large batch's in a
working file, and the client deals them out by symbol into parts, of which it holds one at a time.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO, cast

import numpy as np
import polars as pl

from fcapm_dask.array_types import Integers
from fcapm_dask.engine.ingest.spill import Blob, BlobReader, SpillFile, write_blob
from fcapm_dask.errors import DataError
from fcapm_dask.files.sources import Source
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.input_log import Span
from fcapm_dask.ticks.calendars import day_text
from fcapm_dask.ticks.checks.shifted_clock import QuarterHours
from fcapm_dask.ticks.checks.stock_days import DayTotals
from fcapm_dask.ticks.checks.volume import VolumeTrend
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.detect.terms import VOLUME_UNKNOWN
from fcapm_dask.ticks.placing import BEYOND_CALENDAR, DAY_STATS, Records
from fcapm_dask.ticks.rows import RowCounts

SMALL_BATCH = 4096  # stock-days, which travel with a task's result
PART_DAYS = 1_000_000
_ROW = np.dtype([*DAY_STATS.descr, ("file", "i4")])
# A key of a record: no row was dropped for lying past the calendar's end, only before its start.
WEEKDAYS_KEPT = "weekdays_past_the_end"


@dataclass(frozen=True)
class SavedDays:
    """Some stock-days of one file."""

    symbols: Sequence[str]  # by their `stock`
    count: int
    place: bytes | tuple[Blob, int]  # the records, or their file and where in it they start

    def records(self, scratch: Folder) -> Records:
        if isinstance(self.place, bytes):
            return np.frombuffer(self.place, DAY_STATS)
        blob, start = self.place
        stop = start + self.count * DAY_STATS.itemsize
        return np.frombuffer(BlobReader(scratch, blob, False).fetch([start], [stop]), DAY_STATS)


@dataclass
class FileStats(RowCounts):
    """What a reading task returns for a file, or for a part of one."""

    warnings: list[str] = field(default_factory=list)
    spills: list[SpillFile] = field(default_factory=list)
    day_stats: list[SavedDays] = field(default_factory=list)
    symbols: frozenset[str] = frozenset()
    checksum: int = 0  # of the rows kept, in any order
    coarse_days: int = 0  # of a stock, whose bars are longer than the file's others
    steps_back: int = 0  # rows stamped earlier than the one above
    backwards: bool = False  # its ticks run from the newest, so a later part's are earlier
    closed_days: Counter[int] = field(default_factory=Counter)  # rows, where there is no session
    trend: VolumeTrend = field(default_factory=VolumeTrend)
    busy: QuarterHours | None = None  # until the clock is judged
    zone_doubt: str | None = None  # see `doubt_of_zone`
    overruns: Integers | None = None  # see `other_hours.overruns`
    cut: str | None = None  # for text without a last line end: why it may be cut, or ""
    # The prices kept, by symbol and day, where two units were mixed.
    other_units: dict[tuple[str, int], tuple[float, float]] = field(default_factory=dict)
    contradicts_plan: bool = False  # its rows are unlike those that its plan was inferred from

    @property
    def kept(self) -> int:
        return self.rows - self.dropped.total()

    def __add__(self, other: "FileStats") -> "FileStats":
        """Of a file's parts."""
        return FileStats(
            rows=self.rows + other.rows,
            dropped=self.dropped + other.dropped,
            negative=self.negative + other.negative,
            unsized=self.unsized + other.unsized,
            warnings=list(dict.fromkeys(self.warnings + other.warnings)),
            spills=other.spills + self.spills if other.backwards else self.spills + other.spills,
            day_stats=self.day_stats + other.day_stats,
            symbols=self.symbols | other.symbols,
            checksum=(self.checksum + other.checksum) % 2**64,
            coarse_days=self.coarse_days + other.coarse_days,
            steps_back=self.steps_back + other.steps_back,
            backwards=other.backwards,
            closed_days=self.closed_days + other.closed_days,
            trend=self.trend + other.trend,
            busy=self.busy + other.busy if self.busy and other.busy else self.busy or other.busy,
            cut=self.cut if other.cut is None else other.cut,
            other_units=self.other_units | other.other_units,
            contradicts_plan=self.contradicts_plan or other.contradicts_plan,
        )

    def describe_dropped(self) -> str:
        reasons = [f"{count:,} {reason}" for reason, count in self.dropped.most_common()]
        return ", ".join(reasons) or "no rows"


@dataclass
class InputFile:
    source: Source
    plan: ReadPlan | None  # None if it has no rows
    fingerprint: str
    stats: FileStats = field(default_factory=FileStats)
    warnings: list[str] = field(default_factory=list)

    def has(self, role: str) -> bool:
        return self.plan is not None and self.plan.spec.columns.has(role)

    def days(self) -> list[int]:
        return [day for spill in self.stats.spills for day in spill.days()]

    def span(self) -> Span | None:
        if not (days := self.days()):
            return None
        return Span.of_file(self.stats.symbols, day_text(min(days)), day_text(max(days)))

    def record(self) -> InputRecord:
        record = InputRecord(
            name=self.source.name,
            fingerprint=self.fingerprint,
            detected=self.plan.describe() if self.plan else {},
            rows=self.stats.rows,
            kept=self.stats.kept,
            dropped=dict(self.stats.dropped),
            warnings=[str(warning) for warning in self.warnings],
        )
        if 2 * self.stats.unsized > self.stats.kept:
            record["detected"]["volume"] = VOLUME_UNKNOWN
        if BEYOND_CALENDAR in record["dropped"]:
            cast(dict[str, object], record)[WEEKDAYS_KEPT] = True
        return record


def save_day_stats(
    scratch: Folder, days: Records, symbols: Sequence[str], parts: Sequence[slice]
) -> Iterator[SavedDays]:
    """For each file's part of a batch, whose stocks ascend."""
    days, names = days.copy(), []
    for part in parts:
        first, last = days["stock"][part][[0, -1]].tolist()
        days["stock"][part] -= first
        names.append(symbols[first : last + 1])
    blob = write_blob(scratch, days.tobytes()) if len(days) > SMALL_BATCH else None
    for part, part_names in zip(parts, names, strict=True):
        place = (blob, part.start * DAY_STATS.itemsize) if blob else days[part].tobytes()
        yield SavedDays(part_names, part.stop - part.start, place)


@dataclass(frozen=True)
class StockDays:
    totals: DayTotals
    symbols: list[str]
    _parts: Sequence[IO[bytes]]

    def parts(self) -> Iterator[pl.DataFrame]:
        """Each has all rows of some symbols, in the order of reading, with their `file`."""
        symbols = pl.Series(self.symbols, dtype=pl.Enum(self.symbols))
        for part in self._parts:
            part.seek(0)
            frame = _frame(np.frombuffer(part.read(), _ROW))
            yield frame.with_columns(symbol=symbols.gather(frame["stock"]))


@contextmanager
def stock_days_of(files: Sequence[InputFile], scratch: Folder) -> Iterator[StockDays]:
    count = sum(saved.count for file in files for saved in file.stats.day_stats) // PART_DAYS + 1
    numbers: dict[str, int] = {}
    with ExitStack() as stack:
        room = 2 * PART_DAYS * _ROW.itemsize if count == 1 else 1
        parts = [stack.enter_context(SpooledTemporaryFile(room)) for _ in range(count)]
        totals = []
        for rows in _batches(files, scratch, numbers):
            totals.append(DayTotals.of(_frame(rows)))
            order = np.argsort(places := (rows["stock"] % count).astype(np.int16), kind="stable")
            shares = np.split(rows.take(order), np.searchsorted(places[order], range(1, count)))
            try:
                for part, share in zip(parts, shares, strict=True):
                    part.write(share.tobytes())
                    part.flush()
            except OSError as error:
                raise DataError(
                    f"{gettempdir()}: a working file cannot be written ({error.strerror}); make "
                    "room there, or name another folder in TMPDIR"
                ) from None
        yield StockDays(DayTotals.joined(totals), list(numbers), parts)


def _batches(
    files: Sequence[InputFile], scratch: Folder, numbers: dict[str, int]
) -> Iterator[Records]:
    """At least one. Stocks get their `numbers` as they come."""
    batch, size = [b""], 0
    for index, file in enumerate(files):
        for saved in file.stats.day_stats:
            rows = np.empty(saved.count, _ROW)
            as_bytes = rows.view(np.uint8).reshape(saved.count, -1)  # fields copy slowly
            as_bytes[:, :-4] = saved.records(scratch).view(np.uint8).reshape(saved.count, -1)
            renumbered = [numbers.setdefault(name, len(numbers)) for name in saved.symbols]
            rows["stock"], rows["file"] = np.take(renumbered, rows["stock"]), index
            batch.append(rows.tobytes())
            if (size := size + saved.count) >= PART_DAYS:
                yield np.frombuffer(b"".join(batch), _ROW)
                batch, size = [], 0
    yield np.frombuffer(b"".join(batch), _ROW)


def _frame(rows: Records) -> pl.DataFrame:
    return pl.DataFrame({name: rows[name].copy() for name in _ROW.names or ()})

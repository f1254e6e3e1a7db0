"""What became of the rows of a file, and the account that the store keeps of it."""

from collections import Counter
from dataclasses import dataclass, field

from fcapm_dask.engine.ingest.spill import SpillFile
from fcapm_dask.files.sources import Source
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.ticks.checks.shifted_clock import Busy
from fcapm_dask.ticks.checks.volume import Trend
from fcapm_dask.ticks.detect.plan import ReadPlan
from fcapm_dask.ticks.placing import Records


@dataclass
class FileStats:
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    pieces: list[SpillFile] = field(default_factory=list)
    facts: list[tuple[list[str], Records]] = field(default_factory=list)  # with their symbols
    symbols: frozenset[str] = frozenset()
    checksum: int = 0  # of the rows kept, in any order
    coarse_days: int = 0  # of a stock, whose bars are longer than the file's others
    negative: int = 0  # prices
    steps_back: int = 0  # rows stamped earlier than the one above
    closed_days: Counter[int] = field(default_factory=Counter)  # rows, where there is no session
    trend: Trend = field(default_factory=Trend)
    busy: Busy | None = None  # until the clock is judged
    cut: str | None = None  # for text without a last line end: why it may be cut, or ""
    other_units: dict[tuple[str, int], tuple[float, float]] = field(default_factory=dict)

    @property
    def kept(self) -> int:
        return self.rows - self.dropped.total()

    def __add__(self, other: "FileStats") -> "FileStats":
        """Of a file's parts."""
        return FileStats(
            self.rows + other.rows,
            self.dropped + other.dropped,
            list(dict.fromkeys(self.warnings + other.warnings)),
            self.pieces + other.pieces,
            self.facts + other.facts,
            self.symbols | other.symbols,
            (self.checksum + other.checksum) % 2**64,
            self.coarse_days + other.coarse_days,
            self.negative + other.negative,
            self.steps_back + other.steps_back,
            self.closed_days + other.closed_days,
            self.trend + other.trend,
            self.busy + other.busy if self.busy and other.busy else self.busy or other.busy,
            self.cut if other.cut is None else other.cut,
            self.other_units | other.other_units,
        )

    def describe_dropped(self) -> str:
        reasons = [f"{count:,} {reason}" for reason, count in self.dropped.most_common()]
        return ", ".join(reasons) or "no rows"


@dataclass
class File:
    source: Source
    plan: ReadPlan | None = None  # None if it has no rows
    tally: FileStats = field(default_factory=FileStats)
    warnings: list[str] = field(default_factory=list)
    # Hashes of the content, of how it was read, of the path and settings that led to that, and of
    # an object store's tag.
    fingerprint: tuple[str, ...] = ()

    def has(self, role: str) -> bool:
        return self.plan is not None and self.plan.reading.columns.has(role)

    def record(self) -> InputRecord:
        return InputRecord(
            name=self.source.name,
            fingerprint="-".join(self.fingerprint),
            detected=self.plan.describe() if self.plan else {},
            rows=self.tally.rows,
            kept=self.tally.kept,
            dropped=dict(self.tally.dropped),
            warnings=self.warnings,
        )

"""Taking the files of one ingest through hashing, planning and reading, and noting the failures."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from fcapm_dask.engine.ingest.ledger import IngestLedger
from fcapm_dask.engine.ingest.one_pass import ReadContext
from fcapm_dask.engine.ingest.planning import Planner
from fcapm_dask.engine.ingest.reading import Outcome, attempt, check_clock, hash_source, read_work
from fcapm_dask.engine.ingest.stats import FileStats, InputFile
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.batches import ByteRange, text_bytes
from fcapm_dask.files.faults import Blank
from fcapm_dask.files.sources import Source
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.store.cube import Cube, InputRecord
from fcapm_dask.ticks.checks.volume import VolumeTrend
from fcapm_dask.ticks.detect.plan import ReadPlan, join_key
from fcapm_dask.ticks.timetable import Exchange

LEAST_PART_BYTES = 32 << 20
_MOST_PART_BYTES = 1 << 30  # Ctrl-C waits for the parts being read
_GROUP_BYTES, _GROUP_FILES = 8 << 20, 128  # of small files that are read at one go
KEPT_BYTES = 256 << 20  # of downloads, shared evenly among the files
READ_ON_BYTES = 256 << 20  # after a bad file, so much is still read to find the others
_MOST_NAMED = 100


@dataclass
class _FileState:
    """How far one file has come."""

    source: Source
    error: DataError | None = None  # from planning
    file: InputFile | None = None  # None after an error, or if the store has it
    totals: bool = False  # a read has shown its volume to be a running total
    read_with: ReadPlan | None = None
    outcome: Outcome = None  # of that read

    @property
    def plan(self) -> ReadPlan | None:
        return self.file.plan if self.file else None


@dataclass
class FileBatch:
    settings: IngestSettings
    exchange: Exchange
    runner: Runner
    cube: Cube | None  # as the ingest found it
    records: Sequence[InputRecord]  # of the files that it has
    already_ingested: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    empty: dict[str, DataError] = field(default_factory=dict)  # by name
    bad: dict[str, DataError] = field(default_factory=dict)

    @property
    def is_new(self) -> bool:
        """Whether the store has no grid yet."""
        return not (self.cube and self.cube.grid)

    def read(self, sources: Sequence[Source]) -> list[InputFile]:
        """The new files that could be read. If there are `bad` ones, the caller decides.

        A read can change a plan: it may contradict an inferred one, whose file may then need a
        longer bar, or show a running total. So files are read until each was read with its latest.
        """
        ledger = IngestLedger(self.settings, self.records, self.exchange.last_known is not None)
        with ThreadPoolExecutor(1) as pool:  # builds the calendar while the files are hashed
            pool.submit(self.exchange.timetable, np.zeros(0, np.int64))
            new, stored = self._identify(sources, ledger)
        planner = Planner(new, self.settings, self.exchange, self.runner, self.is_new, stored)
        states = [_FileState(source) for source in new]
        while unread := self._replan(states, planner, ledger):
            self._stop_early(states, unread)
            self._read(states, unread)
            planner.sniff([index for index in unread if states[index].outcome is None])
            _mark_running_totals(states, planner)
        return self._accept(states)

    def _identify(
        self, sources: Sequence[Source], ledger: IngestLedger
    ) -> tuple[list[Source], list[Source]]:
        """The new tables, and those that the store has and that are at hand."""
        unchanged = {source.name for source in sources if ledger.has_same_tag(source)}
        self.already_ingested += [source.name for source in sources if source.name in unchanged]
        sources = [source for source in sources if source.name not in unchanged]
        room = 0 if self.runner.remote else KEPT_BYTES // max(len(sources), 1)
        task = partial(hash_source, self.runner.remote, room)
        outcomes = self.runner.map_small(task, sources, "Identifying files")
        new, stored = list[Source](), list[Source]()
        for source, outcome in zip(sources, outcomes, strict=True):
            if isinstance(outcome, DataError):
                self._refuse(source, outcome)
                continue
            tables, passed_over = outcome
            self.passed_over += passed_over
            for table in tables:
                (stored if ledger.already_ingested(table) else new).append(table)
        self.already_ingested += [table.name for table in stored]
        return new, stored

    def _replan(
        self, states: list[_FileState], planner: Planner, ledger: IngestLedger
    ) -> dict[int, ReadPlan]:
        """Give each file its latest plan, and return those that have not been read with it."""
        for state, plan in zip(states, planner.plans(), strict=True):
            if isinstance(plan, DataError):
                state.error, state.file = plan, None
            else:
                plan = replace(plan, totals=True) if plan and state.totals else plan
                state.error, state.file = None, _new_file(state.source, plan, ledger)
        if planner.exchange != self.exchange:  # a longer bar voids all that was read
            self.exchange = planner.exchange
            for state in states:
                state.read_with = state.outcome = None
        return {
            index: state.plan
            for index, state in enumerate(states)
            if state.plan and state.plan != state.read_with
        }

    def _stop_early(self, states: list[_FileState], unread: dict[int, ReadPlan]) -> None:
        failed = [(state.source, state.error) for state in states if state.error]
        any_bad = self.bad or any(not isinstance(error, Blank) for _, error in failed)
        if not any_bad or self.settings.skip_bad_files or self.settings.check:
            return
        if sum(text_bytes(states[index].source) for index in unread) > READ_ON_BYTES:
            for source, error in failed:
                self._refuse(source, error)
            raise refusal(self.bad, " (the other files' rows were not read; --check reads all)")

    def _read(self, states: list[_FileState], plans: dict[int, ReadPlan]) -> None:
        for_spread = any(state.file and state.file.has("bid") for state in states)
        context = ReadContext(self.exchange, self.runner.scratch, for_spread)
        groups = list(_task_groups(plans, self.runner.workers))
        works = [([plans[index] for index in group], part) for group, part in groups]
        results = self.runner.map(partial(read_work, context), works, "Reading")
        by_file = defaultdict(list)
        for (group, _), outcomes in zip(groups, results, strict=True):
            for index, outcome in zip(group, outcomes, strict=True):
                by_file[index].append(outcome)
        for index, parts in by_file.items():
            state, outcome = states[index], reduce(_join_parts, parts)
            if isinstance(outcome, FileStats) and outcome.busy:  # a part cannot judge the clock
                judge = partial(check_clock, plans[index], outcome, self.exchange)
                outcome = attempt(state.source, judge)
            state.read_with, state.outcome = plans[index], outcome

    def _accept(self, states: list[_FileState]) -> list[InputFile]:
        accepted = []
        for state in states:
            outcome = state.outcome if state.plan else state.error
            if isinstance(outcome, DataError):
                self._refuse(state.source, outcome)
            elif state.file is None:
                self.already_ingested.append(state.source.name)
            else:
                state.file.stats = outcome or state.file.stats
                accepted.append(state.file)
        return accepted

    def _refuse(self, source: Source, error: DataError) -> None:
        (self.empty if isinstance(error, Blank) else self.bad)[source.name] = error


def refusal(errors: Mapping[str, DataError], more: str = "") -> DataError:
    """One error for all the files, each of whose errors starts with its name."""
    if len(errors) == 1:
        return DataError(f"{next(iter(errors.values()))}{more}")
    by_code = defaultdict(list)
    for name, error in errors.items():
        by_code[error.code].append(name)
    causes = [
        str(errors[first]) + (f" (likewise {listing(others, _MOST_NAMED)})" if others else "")
        for first, *others in by_code.values()
    ]
    if len(causes) > _MOST_NAMED:
        causes[_MOST_NAMED:] = ["and more, which --check --skip-bad-files lists"]
    count = f"{len(errors):,} files cannot be read, and --skip-bad-files leaves them out"
    return DataError(f"{count}: {' | '.join(causes)}{more}")


def _new_file(source: Source, plan: ReadPlan | None, ledger: IngestLedger) -> InputFile | None:
    """None if the store has the same content, parsed in the same way."""
    fingerprint, earlier = ledger.fingerprint(source, plan), ledger.earlier_parsings(source, plan)
    if fingerprint.parsing in earlier:
        return None
    file = InputFile(source, plan, str(fingerprint))
    if earlier:
        file.warnings.append(
            "it was ingested before with other settings; bars that only that reading "
            "filled stay as they were, so undo it with fcapm restore if it was wrong"
        )
    return file


def _join_parts(first: Outcome, second: Outcome) -> Outcome:
    """The first failure stands for the whole file."""
    if not isinstance(first, FileStats):
        return first
    return first + second if isinstance(second, FileStats) else second


def _mark_running_totals(states: list[_FileState], planner: Planner) -> None:
    trends = {
        index: state.outcome.trend
        for index, state in enumerate(states)
        if isinstance(state.outcome, FileStats)
    }
    by_columns: dict[Hashable, VolumeTrend] = defaultdict(VolumeTrend)
    for index, trend in trends.items():
        by_columns[planner.columns_of(index)] += trend
    for index, trend in trends.items():
        states[index].totals |= trend.is_running_total(by_columns[planner.columns_of(index)])


def _task_groups(
    plans: dict[int, ReadPlan], workers: int
) -> Iterator[tuple[list[int], ByteRange | None]]:
    """The files of each task, by their keys in `plans`, and the part if it is only that."""
    alike = defaultdict(list)
    for index, plan in plans.items():
        if shape := join_key(plan.spec):
            alike[shape, plan.stamping, plan.totals, plan.is_ticks and plan.sampled].append(index)
        else:
            yield from (([index], part) for part in _parts(plan, workers))
    for members in alike.values():
        most = min(_GROUP_FILES, -(-len(members) // workers))
        group, size = [], 0
        for index in members:
            group.append(index)
            size += text_bytes(plans[index].spec.table.source)
            if size >= _GROUP_BYTES or len(group) == most or index == members[-1]:
                parts = _parts(plans[index], workers) if len(group) == 1 else [None]
                yield from ((group, part) for part in parts)
                group, size = [], 0


def _parts(plan: ReadPlan, workers: int) -> Sequence[ByteRange | None]:
    size = plan.spec.table.source.size
    rounds = -(-size // (workers * _MOST_PART_BYTES))
    count = min(workers * rounds, size // LEAST_PART_BYTES)
    # Bars stay together, so that a repeat is known wherever it stands.
    if count < 2 or not plan.spec.table.splittable or plan.stamping.step or plan.inferred:
        return [None]
    return [(size * index // count, size * (index + 1) // count) for index in range(count)]

"""Taking a batch of files through hashing, planning and reading, and keeping account of each."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fcapm_dask.engine.ingest.file_stats import File, FileStats
from fcapm_dask.engine.ingest.ledger import IngestLedger, hash_source
from fcapm_dask.engine.ingest.one_pass import Workplace
from fcapm_dask.engine.ingest.planning import Planner
from fcapm_dask.engine.ingest.reading import Outcome, Work, attempt, check_clock, read_work
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError, listing
from fcapm_dask.files.batches import ByteRange, text_bytes
from fcapm_dask.files.faults import Blank
from fcapm_dask.files.sources import Source
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.store.cube import InputRecord
from fcapm_dask.ticks.checks.volume import Trend
from fcapm_dask.ticks.detect.plan import ReadPlan, shape_of
from fcapm_dask.ticks.timetable import Exchange

LEAST_PART_BYTES = 32 << 20
MOST_PART_BYTES = 1 << 30  # Ctrl-C waits for the parts being read
GROUP_BYTES, GROUP_FILES = 8 << 20, 128  # of small files that are read at one go


def task_groups(
    plans: dict[int, ReadPlan], workers: int
) -> Iterator[tuple[list[int], ByteRange | None]]:
    """The files of each task, by their keys in `plans`, and the part if it is only that."""
    alike = defaultdict(list)
    for index, plan in plans.items():
        if shape := shape_of(plan.reading):
            alike[shape, plan.stamping, plan.totals].append(index)
        else:
            yield from (([index], part) for part in _parts(plan, workers))
    for members in alike.values():
        most = min(GROUP_FILES, -(-len(members) // workers))
        group, size = [], 0
        for index in members:
            group.append(index)
            size += text_bytes(plans[index].reading.table.source)
            if size >= GROUP_BYTES or len(group) == most or index == members[-1]:
                parts = _parts(plans[index], workers) if len(group) == 1 else [None]
                yield from ((group, part) for part in parts)
                group, size = [], 0


def _parts(plan: ReadPlan, workers: int) -> Sequence[ByteRange | None]:
    size = plan.reading.table.source.size
    rounds = -(-size // (workers * MOST_PART_BYTES))
    count = min(workers * rounds, size // LEAST_PART_BYTES)
    # Bars stay together, so that a repeat is known wherever it stands.
    if count < 2 or not plan.reading.table.splittable or plan.stamping.step or plan.borrowed:
        return [None]
    return [(size * index // count, size * (index + 1) // count) for index in range(count)]


_MOST_NAMED = 100


def refusal(bad: Mapping[str, str], more: str = "") -> DataError:
    """`bad` has each file's own error, which starts with its name."""
    if len(bad) == 1:
        return DataError(next(iter(bad.values())) + more)
    by_cause = defaultdict(list)
    for name, error in bad.items():
        by_cause[re.sub(r"'[^']*'|\d+", "", error.removeprefix(name))].append(name)
    causes = [
        bad[first] + (f" (likewise {listing(others, _MOST_NAMED)})" if others else "")
        for first, *others in by_cause.values()
    ]
    if len(causes) > _MOST_NAMED:
        causes[_MOST_NAMED:] = ["and more, which --check --skip-bad-files lists"]
    count = f"{len(bad):,} files cannot be read, and --skip-bad-files leaves them out"
    return DataError(f"{count}: {' | '.join(causes)}{more}")


READ_ON_BYTES = 256 << 20  # after a bad file, so much is still read to find the others


@dataclass
class FileBatch:
    settings: IngestSettings
    exchange: Exchange
    runner: Runner
    known: Sequence[InputRecord]
    free_bar: bool = False  # the store is new, and the user gave no --bar
    already_ingested: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    empty: dict[str, str] = field(default_factory=dict)  # name -> what it would have raised
    bad: dict[str, str] = field(default_factory=dict)  # name -> the error

    def read(self, sources: Sequence[Source]) -> list[File]:
        """The new files that could be read. If there are `bad` ones, the caller decides."""
        novelty = IngestLedger(self.settings, self.known)
        with ThreadPoolExecutor(1) as pool:  # builds the calendar while the files are hashed
            pool.submit(self.exchange.timetable, np.zeros(0, np.int64))
            sources, stored = self._identify(sources, novelty)
        planner = Planner(sources, self.settings, self.exchange, self.runner, self.free_bar, stored)
        done: dict[int, tuple[ReadPlan, Outcome]] = {}
        totals: set[int] = set()
        # What one round finds can change a plan: a longer bar, a running total, an odd file.
        while True:
            plans = planner.plans()
            if planner.exchange != self.exchange:
                self.exchange, done = planner.exchange, {}
            errors = {i: plan for i, plan in enumerate(plans) if isinstance(plan, DataError)}
            files = {
                index: novelty.new_file(
                    source, replace(plan, totals=True) if plan and index in totals else plan
                )
                for index, (source, plan) in enumerate(zip(sources, plans, strict=True))
                if not isinstance(plan, DataError)
            }
            wanted = {index: file.plan for index, file in files.items() if file and file.plan}
            unread = {i: plan for i, plan in wanted.items() if i not in done or done[i][0] != plan}
            if not unread:
                break
            self._stop_early(sources, errors, unread)
            for_spread = any(plan.reading.columns.has("bid") for plan in wanted.values())
            done |= self._read(unread, Workplace(self.exchange, self.runner.scratch, for_spread))
            planner.survey([index for index in unread if done[index][1] is None])
            totals |= _running_totals(done, planner)
        return self._settle(sources, files, errors, done)

    def _identify(
        self, sources: Sequence[Source], novelty: IngestLedger
    ) -> tuple[list[Source], list[Source]]:
        """The new tables, and those that the store has and that are at hand."""
        unchanged = {source.name for source in sources if novelty.has_its_old_tag(source)}
        self.already_ingested += [source.name for source in sources if source.name in unchanged]
        sources = [source for source in sources if source.name not in unchanged]
        outcomes = self.runner.map_small(
            partial(hash_source, self.runner.remote), sources, "Identifying files"
        )
        new, stored = list[Source](), list[Source]()
        for source, outcome in zip(sources, outcomes, strict=True):
            if isinstance(outcome, DataError):
                self._refuse(source, outcome)
                continue
            self.passed_over += outcome[1]
            for table in outcome[0]:
                (stored if novelty.was_called_so(table) else new).append(table)
        self.already_ingested += [table.name for table in stored]
        return new, stored

    def _refuse(self, source: Source, error: DataError) -> None:
        (self.empty if isinstance(error, Blank) else self.bad)[source.name] = str(error)

    def _stop_early(
        self, sources: Sequence[Source], errors: dict[int, DataError], unread: dict[int, ReadPlan]
    ) -> None:
        bad = self.bad or any(not isinstance(error, Blank) for error in errors.values())
        if not bad or self.settings.skip_bad_files or self.settings.check:
            return
        if sum(text_bytes(sources[index]) for index in unread) > READ_ON_BYTES:
            for index, error in errors.items():
                self._refuse(sources[index], error)
            raise refusal(self.bad, " (the other files' rows were not read; --check reads all)")

    def _read(
        self, plans: dict[int, ReadPlan], where: Workplace
    ) -> dict[int, tuple[ReadPlan, Outcome]]:
        groups = list(task_groups(plans, self.runner.workers))
        works: list[Work] = [([plans[index] for index in own], part) for own, part in groups]
        results = self.runner.map(partial(read_work, where), works, "Reading")
        outcomes: dict[int, Outcome] = {}
        for (own, _), found in zip(groups, results, strict=True):
            for index, outcome in zip(own, found, strict=True):
                before = outcomes.setdefault(index, outcome)
                if before is not outcome and isinstance(before, FileStats):
                    outcomes[index] = (
                        before + outcome if isinstance(outcome, FileStats) else outcome
                    )
        for index, tally in outcomes.items():
            if isinstance(tally, FileStats) and tally.busy:  # of a file in parts
                judge = partial(check_clock, plans[index], tally, self.exchange)
                outcomes[index] = attempt(plans[index].reading.table.source, judge)
        return {index: (plans[index], outcome) for index, outcome in outcomes.items()}

    def _settle(
        self,
        sources: Sequence[Source],
        files: dict[int, File | None],
        errors: dict[int, DataError],
        done: dict[int, tuple[ReadPlan, Outcome]],
    ) -> list[File]:
        accepted = []
        for index, source in enumerate(sources):
            file = files.get(index)
            outcome = done[index][1] if file and file.plan else errors.get(index)
            if isinstance(outcome, DataError):
                self._refuse(source, outcome)
            elif file is None:
                self.already_ingested.append(source.name)
            else:
                file.tally = outcome or file.tally
                accepted.append(file)
        return accepted


def _running_totals(done: dict[int, tuple[ReadPlan, Outcome]], planner: Planner) -> set[int]:
    trends = {i: tally.trend for i, (_, tally) in done.items() if isinstance(tally, FileStats)}
    kinds: dict[Hashable, Trend] = defaultdict(Trend)
    for index, trend in trends.items():
        kinds[planner.columns_of(index)] += trend
    return {
        i for i, trend in trends.items() if trend.is_running_total(kinds[planner.columns_of(i)])
    }

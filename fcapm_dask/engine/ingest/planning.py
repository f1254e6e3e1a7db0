"""A plan for each file, from sniffing as few as will do.

Of many small files that look alike, only samples are sniffed. If those agree, the others' plans are
inferred from them, and are checked against their rows as those are read.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fcapm_dask.engine.ingest.reading import attempt
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError
from fcapm_dask.files.batches import text_bytes
from fcapm_dask.files.faults import Doubt, Fault, naming
from fcapm_dask.files.sources import Source
from fcapm_dask.files.values import possible_orders
from fcapm_dask.schedule import ALIGNMENTS, HOURLY, Grid
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.ticks.detect.evidence import Evidence
from fcapm_dask.ticks.detect.plan import ReadPlan, can_be_sample, join_key, lookalike_key
from fcapm_dask.ticks.detect.sniff import Sniffed, Sniffer
from fcapm_dask.ticks.detect.stamping import LONGEST_BAR, Verdict, decide
from fcapm_dask.ticks.layouts.vendors import layouts_by_name
from fcapm_dask.ticks.stamps.clock import HOUR, MINUTE, SECOND
from fcapm_dask.ticks.timetable import Exchange

SAMPLE_FILES = 16  # that are sniffed for each kind

_SniffOutcome = Sniffed | DataError | None  # None for a table without rows
_Answers = dict[str, Any]  # settings that other files have shown


class Planner:
    """Files are known by their position. A grid that `is_new` follows the coarsest bars.

    `stored` are files of the input that the store has already. They are sniffed in a doubt, so that
    a new file is read as it would have been together with them.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        settings: IngestSettings,
        exchange: Exchange,
        runner: Runner,
        is_new: bool,
        stored: Sequence[Source],
    ) -> None:
        self.sources, self.exchange = sources, exchange
        self._settings, self._runner, self._is_new = settings, runner, is_new
        self._outcomes: dict[int, _SniffOutcome] = {}
        self._columns: dict[int, Hashable] = {}  # equal for files with the same columns
        self._settled: set[int] = set()  # by other files
        self._lone_dates: dict[Hashable, set[str]] = defaultdict(set)  # by columns
        self._stored_files: list[tuple[Hashable, _SniffOutcome]] = []
        kinds = self._kinds()
        samples = {kind: _sample_files(members, sources) for kind, members in kinds.items()}
        grouped = {index for members in kinds.values() for index in members}
        alone = [index for index in range(len(sources)) if index not in grouped]
        self.sniff(sorted(set(alone).union(*samples.values())))
        self._voters = list(self._outcomes)  # fixed, so that no later sniffing changes a plan
        verdicts = self._verdicts()
        if stored and (doubts := [i for i in self._voters if self._in_doubt(i, verdicts)]):
            chosen = _sample_files([*range(len(stored))], stored)
            items = [(stored[index], _Answers()) for index in chosen]
            task = partial(_sniff, exchange, settings)
            self._stored_files = runner.map_small(task, items, "Detecting")
            self.sniff(doubts)
            verdicts = self._verdicts()
        for kind, members in kinds.items():
            self._infer_plans(samples[kind], members, verdicts)
        self.sniff([index for index in range(len(sources)) if index not in self._outcomes])

    def plans(self) -> list[ReadPlan | DataError | None]:
        verdicts = self._verdicts()
        plans = [self._plan(index, verdicts) for index in range(len(self.sources))]
        if self._is_new and (grid := self._grid_for(plans)) != self.exchange.grid:
            self.exchange = replace(self.exchange, grid=grid)
            return self.plans()
        return [
            naming(source.name, Fault(plan.stamping.refusal))
            if isinstance(plan, ReadPlan) and plan.stamping.refusal
            else plan
            for source, plan in zip(self.sources, plans, strict=True)
        ]

    def columns_of(self, index: int) -> Hashable:
        return self._columns[index]

    def sniff(self, indexes: Iterable[int]) -> None:
        """A file in doubt follows the files with the same columns, if those all agree."""
        pending: dict[int, _Answers] = {index: {} for index in indexes}
        task = partial(_sniff, self.exchange, self._settings)
        while pending:
            items = [(self.sources[index], answers) for index, answers in pending.items()]
            outcomes = self._runner.map_small(task, items, "Detecting")
            for index, outcome in zip(pending, outcomes, strict=True):
                self._columns[index], self._outcomes[index] = outcome
            evident, tried, pending = self._evident_settings(), pending, {}
            for index, answers in tried.items():
                known = evident[self._columns[index]]
                if more := _answers_for(self._outcomes[index], known):
                    pending[index] = answers | more
            self._settled |= pending.keys()

    def _evident_settings(self) -> dict[Hashable, _Answers]:
        """By columns: the settings on which all files that show them agree."""
        values = defaultdict(set)
        for columns, sniffed in self._successes(self._outcomes):
            self._lone_dates[columns].update(filter(None, [sniffed.lone_date]))
            for name, value in sniffed.evident_settings.items():
                values[columns, name].add(value)
        for columns, dates in self._lone_dates.items():
            if len(dates) > 1 and len(orders := possible_orders(dates, daily=True)[0]) == 1:
                values[columns, "date_order"] = set(orders)
        evident: dict[Hashable, _Answers] = defaultdict(dict)
        for (columns, name), (value, *others) in values.items():
            if not others:
                evident[columns][name] = value
        return evident

    def _successes(self, indexes: Iterable[int]) -> list[tuple[Hashable, Sniffed]]:
        """The columns and findings of these files and the stored ones, unless sniffing failed."""
        outcomes = [*((self._columns[i], self._outcomes[i]) for i in indexes), *self._stored_files]
        return [(columns, outcome) for columns, outcome in outcomes if isinstance(outcome, Sniffed)]

    def _in_doubt(self, index: int, verdicts: dict[Hashable, Verdict]) -> bool:
        plan = self._plan(index, verdicts)
        if isinstance(plan, ReadPlan):
            guessed = isinstance(sniffed := self._outcomes[index], Sniffed) and sniffed.guesses
            return bool(plan.stamping.refusal or plan.stamping.warning or guessed)
        return isinstance(plan, Doubt)

    def _kinds(self) -> dict[Hashable, list[int]]:
        """Those with more files than would be sniffed."""
        kinds = defaultdict(list)
        if len(self.sources) > SAMPLE_FILES:
            keys = self._runner.map_small(lookalike_key, self.sources, "Sorting")
            for index, kind in enumerate(keys):
                kinds[kind].append(index)
        return {kind: files for kind, files in kinds.items() if kind and len(files) > SAMPLE_FILES}

    def _infer_plans(
        self, samples: list[int], members: list[int], verdicts: dict[Hashable, Verdict]
    ) -> None:
        passed = {i: sniffed for i in samples if isinstance(sniffed := self._outcomes[i], Sniffed)}
        variants = {
            (join_key(sniffed.plan.spec), verdicts[self._columns[index]].of(sniffed.evidence))
            for index, sniffed in passed.items()
        }
        if len(variants) != 1 or not all(can_be_sample(s.plan.spec) for s in passed.values()):
            return
        first, sample = next(iter(passed.items()))
        for index in (index for index in members if index not in self._outcomes):
            if inferred := sample.for_lookalike(self.sources[index], self._settings.symbol):
                self._outcomes[index], self._columns[index] = inferred, self._columns[first]

    def _verdicts(self) -> dict[Hashable, Verdict]:
        evidence = {columns: list[Evidence]() for columns in self._columns.values()}
        for columns, sniffed in self._successes(self._voters):
            if sniffed.evidence and columns in evidence:
                evidence[columns].append(sniffed.evidence)
        timetable = self.exchange.timetable(np.zeros(0, np.int64))
        return {columns: decide(files, timetable) for columns, files in evidence.items()}

    def _plan(self, index: int, verdicts: dict[Hashable, Verdict]) -> ReadPlan | DataError | None:
        if not isinstance(sniffed := self._outcomes[index], Sniffed):
            return sniffed
        stamping = verdicts[self._columns[index]].of(sniffed.evidence)
        return replace(sniffed.plan, stamping=stamping, settled_by_others=index in self._settled)

    def _grid_for(self, plans: Sequence[ReadPlan | DataError | None]) -> Grid:
        """Hourly bars lie as most files have them."""
        grid = self.exchange.grid
        stampings = [plan.stamping for plan in plans if isinstance(plan, ReadPlan)]
        if not self._settings.bar and (bar := self._coarsest([s.step for s in stampings])):
            return replace(grid, bar_seconds=bar // SECOND)
        votes = Counter(name for s in stampings if s.step == HOUR for name in s.alignments)
        if grid.bar_seconds == HOURLY and votes[grid.alignment] < max(votes.values(), default=0):
            return replace(grid, alignment=max(ALIGNMENTS, key=votes.__getitem__))
        return grid

    def _coarsest(self, of_files: list[int]) -> int:
        """The shortest bar that holds all those that are too long for the grid's; 0 if none is."""
        bar = self.exchange.grid.bar_seconds * SECOND
        # A few hourly files among finer ones are what a user who skips bad files means to skip.
        if of_files.count(HOUR) > (len(of_files) / 2 if self._settings.skip_bad_files else 0):
            return HOUR if bar < HOUR else 0
        steps = set(of_files).intersection(range(6 * MINUTE, LONGEST_BAR + 1, MINUTE))
        if max(steps, default=0) <= bar:
            return 0
        return math.lcm(*steps) if math.lcm(*steps) <= LONGEST_BAR else max(steps)


def _sample_files(members: list[int], sources: Sequence[Source]) -> list[int]:
    """The largest show the most, and the others are spread over all sizes."""
    by_size = sorted(members, key=lambda index: -text_bytes(sources[index]))
    largest, others = by_size[: SAMPLE_FILES // 2], by_size[SAMPLE_FILES // 2 :]
    return largest + others[:: math.ceil(len(others) / (SAMPLE_FILES // 2)) or 1]


def _answers_for(outcome: _SniffOutcome, known: _Answers) -> _Answers:
    """Of what other files show, that which this one doubted or guessed."""
    wanted = {outcome.setting} if isinstance(outcome, Doubt) else set()
    if isinstance(outcome, Sniffed):
        wanted.update(outcome.guesses)
        if outcome.lone_date and known.get("date_order") == "ymd":
            wanted.add("date_order")
    return {name: known[name] for name in wanted & known.keys()}


def _sniff(
    exchange: Exchange, settings: IngestSettings, item: tuple[Source, _Answers]
) -> tuple[Hashable, _SniffOutcome]:
    source, answers = item
    sniffer = attempt(source, partial(Sniffer, source, settings, exchange, **answers))
    if isinstance(sniffer, DataError):
        return None, sniffer
    outcome = attempt(source, sniffer.sniff)
    header = sniffer.table.header
    vendor = layouts_by_name(source.path)
    return (header.separator, tuple(sniffer.table.names), vendor), outcome

"""A plan for each file, from as few surveys as will do."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fcapm_dask.engine.ingest.reading import attempt
from fcapm_dask.engine.scheduling.runner import Runner
from fcapm_dask.errors import DataError
from fcapm_dask.files.batches import text_bytes
from fcapm_dask.files.faults import Doubt
from fcapm_dask.files.sources import Source, stem
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.ticks.detect.plan import ReadPlan, borrow, can_lead, kind_of, shape_of
from fcapm_dask.ticks.detect.stamping import LONGEST_BAR, Verdict, decide
from fcapm_dask.ticks.detect.survey import Survey, Surveyed
from fcapm_dask.ticks.layouts.vendors import layouts_by_name
from fcapm_dask.ticks.stamps.zones import MINUTE, SECOND
from fcapm_dask.ticks.timetable import Exchange

LEADERS = 16  # files surveyed for a kind

Found = Surveyed | DataError | None  # None for a table without rows


class Planner:
    """Files are known by their position. With `free_bar`, the grid follows the coarsest bars.

    `stored` are files of the input that the store has already. They are asked in a doubt, so that
    a new file is read as it would have been together with them.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        settings: IngestSettings,
        exchange: Exchange,
        runner: Runner,
        free_bar: bool,
        stored: Sequence[Source] = (),
    ) -> None:
        self.sources, self.exchange = sources, exchange
        self._settings, self._runner, self._free_bar = settings, runner, free_bar
        self._found: dict[int, Found] = {}
        self._columns: dict[int, Hashable] = {}  # equal for files with the same columns
        self._settled: set[int] = set()  # by other files
        self._borrowed: set[int] = set()
        self._witnesses: list[tuple[Hashable, Found]] = []
        kinds = self._kinds()
        leaders = {kind: _leaders(members, sources) for kind, members in kinds.items()}
        led = {index for members in kinds.values() for index in members}
        alone = [index for index in range(len(sources)) if index not in led]
        self.survey(sorted(set(alone).union(*leaders.values())))
        self._voters = list(self._found)  # fixed, so that no later survey changes a plan
        verdicts = self._verdicts()
        if stored and (doubts := [i for i in self._voters if self._in_doubt(i, verdicts)]):
            asked = [(stored[i], settings) for i in _leaders([*range(len(stored))], stored)]
            self._witnesses = runner.map_small(partial(_survey, exchange), asked, "Detecting")
            self.survey(doubts)
            verdicts = self._verdicts()
        for kind, members in kinds.items():
            self._follow(leaders[kind], members, verdicts)
        self.survey([index for index in range(len(sources)) if index not in self._found])

    def plans(self) -> list[ReadPlan | DataError | None]:
        verdicts = self._verdicts()
        plans = [self._plan(index, verdicts) for index in range(len(self.sources))]
        if self._free_bar and (bar := self._coarsest(plans)):
            grid = replace(self.exchange.grid, bar_seconds=bar // SECOND)
            self.exchange = replace(self.exchange, grid=grid)
            return self.plans()
        return [
            DataError(f"{source.name}: {plan.stamping.refusal}")
            if isinstance(plan, ReadPlan) and plan.stamping.refusal
            else plan
            for source, plan in zip(self.sources, plans, strict=True)
        ]

    def columns_of(self, index: int) -> Hashable:
        return self._columns[index]

    def survey(self, indexes: Iterable[int]) -> None:
        """A file in doubt follows the files with the same columns, if those all agree."""
        pending = dict.fromkeys(indexes, self._settings)
        self._borrowed -= pending.keys()
        while pending:
            items = [(self.sources[index], settings) for index, settings in pending.items()]
            outcomes = self._runner.map_small(partial(_survey, self.exchange), items, "Detecting")
            for index, outcome in zip(pending, outcomes, strict=True):
                self._columns[index], self._found[index] = outcome
            shown = defaultdict(set)
            for columns, found in self._sound(self._found):
                for name, value in found.shown_by_data.items():
                    shown[columns, name].add(value)
            asked, pending = pending, {}
            for index, settings in asked.items():
                doubt = self._found[index]
                if (
                    isinstance(doubt, Doubt)
                    and len(values := shown[self._columns[index], doubt.setting]) == 1
                ):
                    answer: dict[str, Any] = {doubt.setting: min(values)}
                    pending[index] = replace(settings, **answer)
            self._settled |= pending.keys()

    def _sound(self, indexes: Iterable[int]) -> list[tuple[Hashable, Surveyed]]:
        """The columns and findings of these files and of the witnesses, where the survey passed."""
        every = [*((self._columns[i], self._found[i]) for i in indexes), *self._witnesses]
        return [(columns, found) for columns, found in every if isinstance(found, Surveyed)]

    def _in_doubt(self, index: int, verdicts: dict[Hashable, Verdict]) -> bool:
        plan = self._plan(index, verdicts)
        if isinstance(plan, ReadPlan):
            return bool(plan.stamping.refusal or plan.stamping.warning)
        return isinstance(plan, Doubt)

    def _kinds(self) -> dict[Hashable, list[int]]:
        """Those with more files than would be surveyed."""
        kinds = defaultdict(list)
        if len(self.sources) > LEADERS:
            for index, kind in enumerate(self._runner.map_small(kind_of, self.sources, "Sorting")):
                kinds[kind].append(index)
        return {kind: own for kind, own in kinds.items() if kind and len(own) > LEADERS}

    def _follow(
        self, leaders: list[int], members: list[int], verdicts: dict[Hashable, Verdict]
    ) -> None:
        sound = {i: found for i in leaders if isinstance(found := self._found[i], Surveyed)}
        ways = {
            (shape_of(found.reading), verdicts[self._columns[index]].of(found.evidence))
            for index, found in sound.items()
        }
        if len(ways) != 1 or not all(map(can_lead, sound.values())):
            return
        first, leader = next(iter(sound.items()))
        for index in members:
            source = self.sources[index]
            if index not in self._found and (own := borrow(leader, source, self._settings.symbol)):
                self._found[index], self._columns[index] = own, self._columns[first]
                self._borrowed.add(index)

    def _verdicts(self) -> dict[Hashable, Verdict]:
        seen: dict[Hashable, list[Any]] = {columns: [] for columns in self._columns.values()}
        for columns, found in self._sound(self._voters):
            if found.evidence and columns in seen:
                seen[columns].append(found.evidence)
        timetable = self.exchange.timetable(np.zeros(0, np.int64))
        return {
            columns: decide(own, timetable.bar, timetable.unbroken) for columns, own in seen.items()
        }

    def _plan(self, index: int, verdicts: dict[Hashable, Verdict]) -> ReadPlan | DataError | None:
        if not isinstance(found := self._found[index], Surveyed):
            return found
        borrowed, evidence = index in self._borrowed, found.evidence
        stamping = verdicts[self._columns[index]].of(evidence)
        warnings = (*found.warnings, "" if borrowed else found.doubt_of_symbol, stamping.warning)
        return ReadPlan(
            found.reading,
            stamping,
            found.naive,
            tuple(filter(None, warnings)),
            borrowed,
            ruled=bool(self._settings.stamp or (evidence and evidence.rules.stamp)),
            settled_by_others=index in self._settled,
        )

    def _coarsest(self, plans: Sequence[ReadPlan | DataError | None]) -> int:
        """The shortest bar that holds all those that are too long for the grid's; 0 if none is."""
        bar = self.exchange.grid.bar_seconds * SECOND
        steps = {plan.stamping.step for plan in plans if isinstance(plan, ReadPlan)}
        steps = {step for step in steps if 5 * MINUTE < step <= LONGEST_BAR and not step % MINUTE}
        if max(steps, default=0) <= bar:
            return 0
        return math.lcm(*steps) if math.lcm(*steps) <= LONGEST_BAR else max(steps)


def _leaders(members: list[int], sources: Sequence[Source]) -> list[int]:
    """The largest have the most to say, and the others are spread over all sizes."""
    by_size = sorted(members, key=lambda index: -text_bytes(sources[index]))
    largest, others = by_size[: LEADERS // 2], by_size[LEADERS // 2 :]
    return largest + others[:: math.ceil(len(others) / (LEADERS // 2)) or 1]


def _survey(exchange: Exchange, item: tuple[Source, IngestSettings]) -> tuple[Hashable, Found]:
    source, settings = item
    survey = attempt(source, partial(Survey, source, settings, exchange))
    if isinstance(survey, DataError):
        return None, survey
    found = attempt(source, survey.findings)
    header = survey.table.header
    vendor = layouts_by_name(source.path, stem(source.path))
    return (header.separator, tuple(survey.table.names), vendor), found

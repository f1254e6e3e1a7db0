"""Names held against the cube: whose each symbol's prices and actions are, and the days between."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.securities import ALWAYS, Action, Name, match_symbols
from fcapm_dask.store.cube import Cube

BREAK = 20  # sessions without a price, after which a symbol may be another firm's


class Run(NamedTuple):
    """A stretch of a symbol's prices that are one security's, from its first to its last."""

    row: int  # of the cube
    start: int
    stop: int
    id: str  # empty where no name covers it


class Tenure(NamedTuple):
    """A stock has a symbol from its first price under it, until either has moved on."""

    stock: str
    symbol: str
    start: str
    stop: str  # the first day after it

    def span(self, days: Sequence[str]) -> slice:
        return slice(bisect_left(days, self.start), bisect_left(days, self.stop))

    def covers(self, day: str) -> bool:
        return self.start <= day < self.stop


def as_the_cube_spells(names: Sequence[Name], stocks: Sequence[str]) -> list[Name]:
    """A class of shares has the bare symbol only if the cube lacks SYMBOL.CLASS, and no other id
    could be meant."""
    whole = [".".join(filter(None, (name.symbol, name.share_class))) for name in names]
    spellings = match_symbols(whole, stocks)
    rivals = defaultdict(list)
    for name, symbol in zip(names, whole, strict=True):
        if not (name.share_class and symbol in spellings):
            rivals[name.symbol].append(name)
    classes = {spellings.get(symbol) for symbol in whole if symbol not in rivals}
    bare = match_symbols(rivals, [stock for stock in stocks if stock not in classes])

    def spelling(name: Name, symbol: str) -> str:
        if symbol in spellings:
            return spellings[symbol]
        others = (other for other in rivals[name.symbol] if other.id != name.id)
        is_shared = any(other.start <= name.end and other.end >= name.start for other in others)
        return symbol if is_shared else bare.get(name.symbol, name.symbol)

    spelt = zip(names, map(spelling, names, whole), strict=True)
    return [name if s == name.symbol else name._replace(symbol=s) for name, s in spelt]


class Resolver:
    """Gives each day on which a symbol has prices to an id, or to none.

    Prices that run on from a period without a break stay with its id if the names only stop there,
    or if the id then has another symbol that has no prices. Vendors file whole histories under
    today's symbol.
    """

    def __init__(self, cube: Cube, names: Sequence[Name]) -> None:
        self._days, self._traded = cube.days, cube.traded()
        self._rows = {symbol: row for row, symbol in enumerate(cube.stocks)}
        self._by_id, self._by_row = defaultdict(list), defaultdict(list)
        for name in names:
            self._by_id[name.id].append(name)
            self._by_row[self._rows.get(name.symbol)].append(name)
        self._extended = defaultdict[str, set[int]](set)  # by id, the days that ran on

    def runs(self) -> Iterator[Run]:
        """By row, and in order of time."""
        for row, traded in enumerate(self._traded):
            names, flags = self._by_row[row], traded.tobytes()
            if len(names) == 1 and len(self._by_id[names[0].id]) < 3:  # as nearly all symbols are
                (start, stop), first, last = self._span(names[0]), flags.find(1), flags.rfind(1)
                if start <= first and last < stop:
                    yield Run(row, first, last + 1, names[0].id)
                    continue
            days = np.flatnonzero(traded)
            owners = np.full(len(days), -1)  # positions among `names`
            spans = [slice(*np.searchsorted(days, self._span(name))) for name in names]
            for number, span in enumerate(spans):
                owners[span] = number
            for number, (name, span) in enumerate(zip(names, spans, strict=True)):
                start, stop = self._span(name)
                later, earlier = np.s_[span.stop :], np.s_[: span.start]
                self._extend(name, number, name.end_known, stop - 1, days[later], owners[later])
                before = days[earlier][::-1], owners[earlier][::-1]
                self._extend(name, number, name.start_known, start, *before)
            ids = np.array([*(name.id for name in names), ""], object)[owners]
            edges = [0, *(np.flatnonzero(ids[1:] != ids[:-1]) + 1), len(days)]
            for first, after in pairwise(edges if len(days) else ()):
                yield from self._runs_of(row, days[first:after], ids[first])

    def _runs_of(self, row: int, days: Integers, key: str) -> Iterator[Run]:
        """More than one where an id went back to a symbol that it had before."""
        returns = [self._span(name)[0] for name in self._by_id[key] if len(self._by_id[key]) > 2]
        for part in np.split(days, np.searchsorted(days, sorted(returns))):
            if len(part):
                yield Run(row, int(part[0]), int(part[-1]) + 1, key)

    def _span(self, name: Name) -> tuple[int, int]:
        return bisect_left(self._days, name.start), bisect_right(self._days, name.end)

    def _extend(
        self, name: Name, number: int, known: bool, edge: int, days: Integers, owners: Integers
    ) -> None:
        """`days` lead away from the period's `edge`, and `owners` is a view that is changed."""
        if not len(days) or owners[0] >= 0:
            return
        allowed = np.full(len(days), not known)
        for other in self._by_id[name.id]:
            start, stop = self._span(other)
            inside, row = (days >= start) & (days < stop), self._rows.get(other.symbol)
            allowed[inside] = row is None or not self._traded[row, days[inside]].any()
        # Weeks of prices that can only be this id's show that the earlier ones are its too,
        # whoever had the symbol then.
        is_backfilled = known and days[0] < edge and len(days) > BREAK and owners[:BREAK].max() < 0
        allowed &= (is_backfilled | (owners < 0)) & (np.abs(np.diff(days, prepend=edge)) <= BREAK)
        allowed &= ~np.isin(days, [*self._extended[name.id]])
        taken = np.logical_and.accumulate(allowed)
        owners[taken] = number
        self._extended[name.id].update(days[taken].tolist())


def tenures_by_symbol(
    cube: Cube, runs: Mapping[str, Sequence[Run]], names: Sequence[Name]
) -> dict[str, list[Tenure]]:
    """Each symbol's in order of time, from the `runs` by stock.

    A name without prices has one too, since they may have been removed after they were used.
    """
    tenures, priced = list[Tenure](), defaultdict(list)
    for stock, its_runs in runs.items():
        starts = [cube.days[run.start] for run in its_runs]
        for run, start, stop in zip(its_runs, starts, [*starts[1:], ALWAYS[1]], strict=True):
            tenures.append(Tenure(stock, cube.stocks[run.row], start, stop))
            priced[cube.stocks[run.row]].append((start, cube.days[run.stop - 1]))
    by_id = {its_runs[0].id: stock for stock, its_runs in runs.items()}
    for name in names:
        if not any(first <= name.start <= last for first, last in priced[name.symbol]):
            stock = by_id.get(name.id, f"{name.symbol}@{name.id}")
            tenures.append(Tenure(stock, name.symbol, name.start, ALWAYS[1]))
    by_symbol, seen = defaultdict[str, list[Tenure]](list), set()
    for tenure in sorted(tenures, key=lambda tenure: tenure.start):
        if earlier := by_symbol[tenure.symbol]:
            earlier[-1] = earlier[-1]._replace(stop=min(earlier[-1].stop, tenure.start))
        is_first = not earlier and tenure.stock not in seen
        earlier.append(Tenure(*tenure[:2], ALWAYS[0], tenure.stop) if is_first else tenure)
        seen.add(tenure.stock)
    return by_symbol


class OwnedActions(Mapping[str, list[Action]]):
    """By stock, in order of time. What two files say of one day makes one action.

    The arrays have one number for each, in that order: its stock's place among `stocks` in `rows`,
    its day's among `dates` in `days`, and its `splits` and `dividends`, with NaN for none. Twenty
    years have some 400,000 and a night needs a few hundred, so each is made only when asked for.
    """

    def __init__(
        self, columns: Mapping[str, list[Any]], owners: Sequence[str | None], stocks: Sequence[str]
    ) -> None:
        """`owners` has the stock of each of the columns' rows."""
        self._columns, self._stocks = [columns[field] for field in Action._fields], stocks
        self.dates: list[str] = sorted(set(columns["day"]))
        rows, days = _places(owners, stocks), _places(columns["day"], self.dates)
        keys = rows * len(self.dates) + days
        order = np.argsort(keys, kind="stable")[np.count_nonzero(rows < 0) :]
        is_first = np.diff(keys[order], prepend=-1) > 0
        self._sources = sources = order[is_first]
        self.rows, self.days = rows[sources], days[sources]
        self.splits, self.dividends, self.either_way = (
            np.array(columns[field], float)[sources] for field in Action._fields[3:]
        )
        self._merged: dict[int, Action] = {}
        numbers = (is_first.cumsum() - 1)[~is_first].tolist()
        for number, source in zip(numbers, order[~is_first].tolist(), strict=True):
            self._merged[number] = action = _merged(self._action(number), self._stored(source))
            self.splits[number], self.dividends[number], self.either_way[number] = action[3:]
        self._split_numbers = np.flatnonzero(np.nan_to_num(self.splits, nan=1) != 1)
        edges = self.rows.searchsorted(np.arange(len(stocks) + 1)).tolist()
        spans = zip(stocks, edges, edges[1:], strict=False)
        self._numbers = {stock: range(start, stop) for stock, start, stop in spans if start < stop}

    def __getitem__(self, stock: str) -> list[Action]:
        return list(map(self._action, self._numbers[stock]))

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def at(self, numbers: Integers) -> list[tuple[str, Action]]:
        """By their places in the arrays, each with its stock."""
        return [(self._stocks[self.rows[n]], self._action(n)) for n in numbers.tolist()]

    def splits_of(self, stock: str) -> list[tuple[str, Action]]:
        its = self._numbers[stock]
        start, stop = self._split_numbers.searchsorted([its.start, its.stop])
        return self.at(self._split_numbers[start:stop])

    def all_splits(self) -> list[tuple[str, Action]]:
        return self.at(self._split_numbers)

    def repeats(self, sizes: Floats, within: int) -> Iterator[tuple[str, Action, Action]]:
        """Where a stock's next action with a size has the same, within so many days."""
        numbers = np.flatnonzero(np.nan_to_num(sizes))
        first, second, dates = numbers[:-1], numbers[1:], np.array(self.dates, "M8[D]")
        gaps = (dates[self.days[second]] - dates[self.days[first]]).astype(int)
        is_near = (self.rows[first] == self.rows[second]) & (gaps <= within)
        same = is_near & np.isclose(sizes[first], sizes[second], 1e-4)
        pairs = zip(self.at(first[same]), self.at(second[same]), strict=True)
        for (stock, one), (_, other) in pairs:
            yield stock, one, other

    def one_dividend_a_day(self) -> Integers:
        """In order of time, that of the last stock that pays one."""
        numbers = np.flatnonzero(np.nan_to_num(self.dividends))
        last = np.full(len(self.dates), -1)
        np.maximum.at(last, self.days[numbers], numbers)
        return last[last >= 0]

    def bearing_on(self, first: str, last: str) -> list[list[object]]:
        """In columns: those between two days, and later splits, which set a dividend's unit."""
        dates = np.array(self.dates, object)
        after = self.days >= dates.searchsorted(last, "right")
        wanted = (self.days >= dates.searchsorted(first)) & ~after
        pays = np.isin(self.rows, self.rows[wanted & (np.nan_to_num(self.dividends) != 0)])
        wanted |= after & pays & ~np.isnan(self.splits)
        columns = np.array(self._stocks, object)[self.rows[wanted]], dates[self.days[wanted]]
        values = (each[wanted] for each in (self.splits, self.dividends, self.either_way))
        return [column.tolist() for column in (*columns, *values)] if wanted.any() else []

    def doubled(self) -> dict[tuple[str, str], Action]:
        """By stock and day, those that several rows made."""
        return {(s, action.day): action for s, action in self.at(np.array([*self._merged], int))}

    def _action(self, number: int) -> Action:
        return self._merged.get(number) or self._stored(int(self._sources[number]))

    def _stored(self, source: int) -> Action:
        return Action._make([column[source] for column in self._columns])


def _places(labels: Sequence[Any], axis: Sequence[str]) -> Integers:
    places = {label: place for place, label in enumerate(axis)}
    return np.fromiter(map(places.get, labels, repeat(-1)), int, len(labels))


def _merged(one: Action, other: Action) -> Action:
    """The split of a file that knows its direction is preferred."""
    splits = sorted((one, other), key=lambda action: (action.split is None, action.either_way))
    return splits[0]._replace(dividend=other.dividend if one.dividend is None else one.dividend)

"""Splits and dividends, held against the prices so that none is adjusted for twice.

A night's fall is the logarithm of the last price over the next. Raw prices fall by about ln q at a
split, and prices that a vendor has adjusted do not. Each verdict rests on the store alone, never on
a study's stocks, days or bars, so that all studies agree.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from enum import StrEnum
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.errors import listing
from fcapm_dask.kernels.prices import BAD_PRINT_JUMP, SPLIT_TOLERANCE, first_and_last
from fcapm_dask.securities import Action

if TYPE_CHECKING:
    from fcapm_dask.curves.securities import SecurityCube

LEAST_NOISE = 0.01  # of a night's return
LONGEST_NIGHT = 7  # calendar days; over more, prices contradict nothing
# Logarithms of odds. Passing over a dividend takes more, since few vendors take dividends out.
SPLIT_ODDS, DIVIDEND_ODDS = 3.0, 6.0
NEARBY = 21  # sessions, within which a file may have dated a split by its record day
LARGE_DIVIDEND = 0.03  # of the price; a smaller one's night can never tell
MOST_SPLITS, MOST_DIVIDENDS = 20, 300  # whose nights are read for one that cannot tell
NIGHTS_AT_ONCE = 64
# Days within which the same again may be one event with two dates. Some funds pay every week.
SPLIT_AGAIN, DIVIDEND_AGAIN = 31, 4
_TAKE_OUT = (
    "run fcapm remove --actions --stocks SYMBOL --start DAY --end DAY, and ingest the right file "
    "with --force"
)
_LOOK_UP = "fcapm export STORE actions lists every action."


class Status(StrEnum):
    APPLIED = "applied"
    IN_PRICES = "already in the prices"
    CONTRADICTED = "contradicted"
    NO_PRICES = "no prices"  # on one side of it


class Basis(StrEnum):
    NIGHT = "its night"
    STOCK = "the stock's other splits"
    STORE = "the store's other splits"
    DIVIDENDS = "the store's dividends together"
    NOTHING = "nothing sure"


class Verdict(NamedTuple):
    status: Status
    basis: Basis | None
    value: float  # the split in the direction that prices show; the cash in their unit


class Night(NamedTuple):
    before: float
    after: float
    noise: float
    days: int

    @property
    def fall(self) -> float:
        return math.log(self.before / self.after)

    def odds(self, jump: float, against: float = 0.0) -> float:
        """Of that fall against another, as a logarithm, with Student's t of 3 degrees for noise."""
        misses = (((self.fall - mean) / self.noise) ** 2 for mean in (against, jump))
        return 2 * math.log((3 + next(misses)) / (3 + next(misses)))

    def fits_none(self, *falls: float) -> bool:
        tolerance = max(0.1, 5 * self.noise, max(map(abs, falls)) / 4)
        nearest = min(abs(self.fall - fall) for fall in falls)
        return nearest > tolerance and self.days <= LONGEST_NIGHT


class Adjuster:
    """It reads a night only when an action there is asked about, and then once."""

    def __init__(self, securities: SecurityCube, causal: bool = False) -> None:
        """If `causal`, an action that its night cannot settle follows only earlier ones."""
        self._causal = causal
        self._securities, self._actions = securities, securities.actions
        self._width = len(securities.cube.days) + 1  # an ex-day may come after the last
        self._nights: dict[tuple[str, str], Night | None] = {}
        self._splits: dict[tuple[str, str], Verdict] = {}

    def splits(self, rows: Integers, days: Integers) -> Floats:
        """(rows, days) new shares for an old one: 1 for none, and NaN where prices contradict."""
        ratios = np.ones((len(rows), len(days)))
        for cell, stock, action in self._on(rows, days):
            if is_split(action):
                ratios[cell] *= _effect(self.split(stock, action), 1.0)
        return ratios

    def dividends(self, rows: Integers, days: Integers, prices: Floats) -> Floats:
        """The same for cash, which is 0 for none. `prices` are those days', on any bars."""
        cash = np.zeros((len(rows), len(days)))
        for cell, stock, action in self._on(rows, days):
            if action.dividend:
                price = np.fmin.reduce(prices[cell])
                cash[cell] += _effect(self.dividend(stock, action, price), 0.0)
        return cash

    def split(self, stock: str, action: Action) -> Verdict:
        if (key := (stock, action.day)) not in self._splits:
            self._splits[key] = self._by_its_night(stock, action) or self._by_others(stock, action)
        return self._splits[key]

    def dividend(self, stock: str, action: Action, price: float) -> Verdict:
        """`price` is roughly that of its day, or NaN."""
        cash = self._cash(stock, action)
        if cash >= LARGE_DIVIDEND * price and (seen := self._dividend_night(stock, action)):
            night, jump = seen
            if night.fits_none(0, jump):
                return Verdict(Status.CONTRADICTED, Basis.NIGHT, cash)
            if abs(odds := night.odds(jump)) >= DIVIDEND_ODDS:
                return Verdict(Status.APPLIED if odds > 0 else Status.IN_PRICES, Basis.NIGHT, cash)
        status, since = self._usual_for_dividends
        if since is None or (self._causal and action.day < since):
            return Verdict(Status.APPLIED, Basis.NOTHING, cash)
        return Verdict(status, Basis.DIVIDENDS, cash)

    def doubts(self, is_wanted: Callable[[str, Action], bool]) -> Iterator[str]:
        """Warnings of the wanted actions that stand twice, or that their nights do not settle."""
        if twice := [*self._repeats(is_wanted)]:
            yield (
                f"The same action stands on two nearby days for {listing(twice, 3)}, and both "
                f"count; if one day is wrong, {_TAKE_OUT}."
            )
        contradicted, unsure, misplaced = [], [], list[str]()
        for stock, action in self._all_splits:
            if is_wanted(stock, action):
                verdict, name = self.split(stock, action), f"{stock} on {action.day}"
                if verdict.status == Status.CONTRADICTED:
                    night = self.night(stock, action.day)
                    assert night is not None
                    prices = f"from {night.before:.5g} to {night.after:.5g}"
                    contradicted.append(f"{name} ({verdict.value:.5g} for 1, but {prices})")
                elif verdict.basis not in (Basis.NIGHT, None):
                    unsure.append(f"{name} ({verdict.status}, by {verdict.basis})")
                elif verdict.status == Status.IN_PRICES:
                    misplaced += (f"{name} (but {at})" for at in self._jumps_near(stock, action))
        if misplaced:
            yield (
                f"The prices do not jump at the split of {listing(misplaced, 3)}, so it is not "
                f"applied; if its day or stock is wrong, {_TAKE_OUT}."
            )
        if contradicted:
            yield (
                f"The prices contradict the split of {listing(contradicted, 3)}, so such a night "
                f"is left out; ingest the right ratio with --actions. {_LOOK_UP}"
            )
        if unsure:
            yield (
                "Its own night cannot tell whether the prices allow for the split of "
                f"{listing(unsure, 3)}. {_LOOK_UP}"
            )

    def _repeats(self, is_wanted: Callable[[str, Action], bool]) -> Iterator[str]:
        """As a mended ex-day leaves them, or two vendors. Prices may show that both splits are."""
        actions, first_day = self._actions, self._securities.cube.days[0]
        splits = actions.repeats(np.abs(np.log(actions.splits)), SPLIT_AGAIN)
        dividends = actions.repeats(actions.dividends, DIVIDEND_AGAIN)
        for kind, pairs in (("split", splits), ("dividend", dividends)):
            for stock, one, other in pairs:
                if other.day > first_day and (is_wanted(stock, one) or is_wanted(stock, other)):
                    verdicts = (self.split(stock, action)[:2] for action in (one, other))
                    if kind == "dividend" or {*verdicts} != {(Status.APPLIED, Basis.NIGHT)}:
                        yield f"{stock} (a {kind} on {one.day} and {other.day})"

    def _jumps_near(self, stock: str, action: Action) -> Iterator[str]:
        """Unexplained jumps of a split's size in the weeks round it, under its symbol."""
        store, jump = self._securities, abs(math.log(action.split or 1.0))
        if jump < BAD_PRINT_JUMP:  # news makes smaller ones too often
            return
        listings = store.securities.by_symbol.get(action.symbol, ())
        stocks = sorted({stock, *(entry.stock for entry in listings if entry.stock)})
        position = bisect_left(store.cube.days, action.day)
        days = range(len(store.cube.days))[max(position - NEARBY, 0) : position + NEARBY]
        first, close = first_and_last(store.read("price", [self._rows[s] for s in stocks], days))
        falls = np.log(close[:, :-1] / first[:, 1:])
        falls = abs(falls) if action.either_way else falls * np.sign((action.split or 1) - 1)
        for row, column in np.argwhere(abs(falls - jump) < SPLIT_TOLERANCE).tolist():
            other, day = stocks[row], store.cube.days[days[column + 1]]
            there = self._on(np.array([self._rows[other]]), np.array([days[column + 1]]))
            large = close[row, column] * BAD_PRINT_JUMP / 2
            if not any(is_split(a) or (a.dividend or 0) > large for *_, a in there):
                yield f"those of {other} do on {day}"

    def night(self, stock: str, day: str) -> Night | None:
        """From the stock's last price before an ex-day to its next."""
        if (stock, day) not in self._nights:
            self._read_nights([(stock, day)])
        return self._nights[stock, day]

    def _on(self, rows: Integers, days: Integers) -> Iterator[tuple[tuple[int, int], str, Action]]:
        """An ex-day that is no session of the cube counts for the next."""
        if not (self._actions and len(days)):
            return
        columns, width = {day: column for column, day in enumerate(days.tolist())}, self._width
        starts, stops = self._cells.searchsorted(rows * width + [[days.min()], [days.max() + 1]])
        for place in np.flatnonzero(starts < stops).tolist():
            numbers = np.arange(starts[place], stops[place])
            for cell, owned in zip(self._cells[numbers], self._actions.at(numbers), strict=True):
                if (column := columns.get(cell % width)) is not None:
                    yield (place, column), *owned

    @cached_property
    def _cells(self) -> Integers:
        """Each action's stock and session as one number, so they are sorted."""
        sessions = np.searchsorted(self._securities.cube.days, self._actions.dates)
        return self._actions.rows * self._width + sessions[self._actions.days]

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {stock: row for row, stock in enumerate(self._securities.stocks)}

    def _read_nights(self, wanted: Sequence[tuple[str, str]]) -> None:
        """Of these stocks and ex-days. Those close in time share their reads."""
        store, places = self._securities, {}
        for stock, day in wanted:
            if 0 < (position := bisect_left(store.cube.days, day)) < len(store.cube.days):
                places[stock, day] = self._rows[stock], position
        nights: dict[tuple[str, str], Night | None] = dict.fromkeys(wanted)
        rows = sorted({row for row, _ in places.values()})
        days = sorted({at - back for _, at in places.values() for back in (0, 1)})
        block = store.read("price", rows, days) if places else np.empty(0)
        for key, (row, position) in places.items():
            pair = [position - 1, position]
            prices = block[rows.index(row), days.index(position) - 1 :][:2]
            if np.isnan(prices).all(axis=1).any():  # its night is longer
                traded = np.flatnonzero(store.traded([row])[0])
                if not 0 < (at := int(traded.searchsorted(position))) < len(traded):
                    continue
                pair = traded[at - 1 : at + 1].tolist()
                prices = store.read("price", [row], pair)[0]
            nights[key] = _night(prices, *(date.fromisoformat(store.cube.days[n]) for n in pair))
        self._nights.update(nights)

    def _by_its_night(self, stock: str, action: Action) -> Verdict | None:
        """None if the night cannot tell."""
        ratio = action.split or 1.0
        if not (night := self._split_night(stock, action)):
            return Verdict(Status.NO_PRICES, None, ratio)
        shown = _direction(action, night)
        if night.fits_none(0, math.log(shown)):
            return Verdict(Status.CONTRADICTED, Basis.NIGHT, ratio)
        if (odds := night.odds(math.log(shown))) >= SPLIT_ODDS:
            return Verdict(Status.APPLIED, Basis.NIGHT, shown)
        return Verdict(Status.IN_PRICES, Basis.NIGHT, ratio) if odds <= -SPLIT_ODDS else None

    def _split_night(self, stock: str, action: Action) -> Night | None:
        night = self.night(stock, action.day)
        if night and action.dividend:  # so that a dividend of that day is not taken for the split
            paid = night._replace(before=max(night.before - action.dividend, night.before / 2))
            jump = math.log(action.split or 1.0)
            return min(night, paid, key=lambda n: min(abs(n.fall), abs(n.fall - jump)))
        return night

    def _by_others(self, stock: str, action: Action) -> Verdict:
        """Follow the nearest splits in time, since a store may hold adjusted history and raw
        nights after it. Where the stock's and the store's differ, the night's own odds decide."""
        night = self._split_night(stock, action)
        assert night is not None
        ratio = _direction(action, night)
        own = Status.APPLIED if night.odds(math.log(ratio)) >= 0 else Status.IN_PRICES
        its_own = self._actions.splits_of(stock)
        examples = [
            (basis, *example)
            for basis, splits in ((Basis.STOCK, its_own), (Basis.STORE, self._all_splits))
            for example in islice(self._clear_splits(splits, action.day), 1)
        ]
        if not examples:
            return Verdict(own, Basis.NOTHING, ratio)
        basis, other, verdict = min(examples, key=lambda example: example[2].status != own)
        if action.either_way and other.either_way and action.split:
            ratio = action.split if verdict.value == other.split else 1 / action.split
        return Verdict(verdict.status, basis, ratio)

    def _clear_splits(
        self, splits: Iterable[tuple[str, Action]], near: str
    ) -> Iterator[tuple[Action, Verdict]]:
        day = date.fromisoformat(near)
        splits = (split for split in splits if not self._causal or split[1].day <= near)
        nearest = sorted(splits, key=lambda split: abs(date.fromisoformat(split[1].day) - day))
        priced = (split for split in nearest if self.night(split[0], split[1].day))
        for stock, action in islice(priced, MOST_SPLITS):
            verdict = self._by_its_night(stock, action)
            if verdict and verdict.status != Status.CONTRADICTED:
                yield action, verdict

    @cached_property
    def _all_splits(self) -> list[tuple[str, Action]]:
        return self._actions.all_splits()

    def _cash(self, stock: str, action: Action) -> float:
        """Where later splits are in the prices, those are of smaller shares than were paid."""
        cash = action.dividend or 0.0
        for _, later in self._actions.splits_of(stock):
            if later.day >= action.day:
                verdict = self.split(stock, later)
                cash /= verdict.value if verdict.status == Status.IN_PRICES else 1
        return cash

    def _dividend_night(self, stock: str, action: Action) -> tuple[Night, float] | None:
        """The night without its split, and the fall that the cash would make."""
        if not (night := self.night(stock, action.day)):
            return None
        ratio = _effect(self.split(stock, action), 1.0) if is_split(action) else 1.0
        night = night._replace(after=night.after * ratio)
        return (night, math.log1p(self._cash(stock, action) / night.after)) if ratio > 0 else None

    @cached_property
    def _usual_for_dividends(self) -> tuple[Status, str | None]:
        """Wald's sequential test, and the day on which it ended, if it did.

        It takes one dividend a night, as stocks move together.
        """
        odds = 0.0
        for day, night, jump in islice(self._dividend_nights(), MOST_DIVIDENDS):
            odds += min(max(night.odds(jump), -SPLIT_ODDS), SPLIT_ODDS)
            if abs(odds) >= DIVIDEND_ODDS:
                return Status.APPLIED if odds > 0 else Status.IN_PRICES, day
        return Status.APPLIED, None

    def _dividend_nights(self) -> Iterator[tuple[str, Night, float]]:
        numbers = self._actions.one_dividend_a_day()
        for at in range(0, len(numbers), NIGHTS_AT_ONCE):
            paid = self._actions.at(numbers[at : at + NIGHTS_AT_ONCE])
            self._read_nights([(stock, action.day) for stock, action in paid])
            for stock, action in paid:
                if seen := self._dividend_night(stock, action):
                    yield action.day, *seen


def is_split(action: Action) -> bool:
    return action.split not in (None, 1)


def _effect(verdict: Verdict, neutral: float) -> float:
    effects = {Status.APPLIED: verdict.value, Status.CONTRADICTED: math.nan}
    return effects.get(verdict.status, neutral)


def _direction(action: Action, night: Night) -> float:
    ratio = action.split or 1.0
    return 1 / ratio if action.either_way and night.fall * math.log(ratio) < 0 else ratio


def _night(prices: Floats, first: date, second: date) -> Night:
    """From the two days' (2, times)."""
    before, after = (day[~np.isnan(day)] for day in prices)
    moves = np.concatenate([np.diff(np.log(before)), np.diff(np.log(after))])
    variance = np.sum(moves**2, where=np.abs(moves) < BAD_PRINT_JUMP / 2) / 2
    days = (second - first).days
    noise = max(math.sqrt(variance), LEAST_NOISE) * math.sqrt(max(days / LONGEST_NIGHT * 2, 1))
    return Night(_edge(before[::-1]), _edge(after), noise, days)


def _edge(prices: Floats) -> float:
    """The first, unless it is a bad print or the vendor left it unadjusted."""
    usual = float(np.sort(prices[:3])[len(prices[:3]) // 2]) if len(prices) > 2 else prices[-1]
    return float(prices[0] if abs(math.log(prices[0] / usual)) < BAD_PRINT_JUMP / 2 else usual)

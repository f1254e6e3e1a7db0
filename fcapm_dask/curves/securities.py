"""The cube by security: one id's symbols joined in time, and one symbol's ids kept apart."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import Any

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.curves.actions import Adjuster
from fcapm_dask.curves.ownership import (
    OwnedActions,
    Resolver,
    Run,
    Tenure,
    as_the_cube_spells,
    tenures_by_symbol,
)
from fcapm_dask.errors import SettingError, listing, suggestion
from fcapm_dask.securities import ALWAYS, Action, Listing, Name, Securities
from fcapm_dask.store.cube import ALL, Cube, Positions
from fcapm_dask.store.tables import Tables


class SecurityCube:
    """Rows are positions among `stocks`, which are sorted, and days are the cube's."""

    def __init__(self, cube: Cube, tables: Tables | None = None) -> None:
        """`tables` stand in for the stored ones, as during the ingest that brings them."""
        self.cube, self._tables = cube, tables

    def __reduce__(self) -> tuple[Any, ...]:
        return (_open_once if self.cube.manifest.tables else SecurityCube), (self.cube,)

    @property
    def tables(self) -> Tables:
        return self._tables or self.cube.tables

    @cached_property
    def stocks(self) -> list[str]:
        return list(self.runs) if self.tables.names else self.cube.stocks

    @cached_property
    def runs(self) -> dict[str, list[Run]]:
        """By stock, in order of time. Empty without names."""
        if not self.tables.names:
            return {}
        by_security, last_runs = defaultdict(list), {}
        for run in Resolver(self.cube, self._names).runs():
            by_security[run.id or run].append(run)
            last_runs[run.row] = run
        by_stock = {}
        for runs in by_security.values():
            runs.sort(key=lambda run: run.start)
            last, label = runs[-1], self.cube.stocks[runs[-1].row]
            if last != last_runs[last.row]:
                label += f"@{last.id or self.cube.days[last.start]}"
            by_stock[label] = runs
        return dict(sorted(by_stock.items()))

    @cached_property
    def securities(self) -> Securities:
        if not self.runs:
            return Securities(self.stocks)
        ids = {stock: runs[0].id for stock, runs in self.runs.items()}
        by_id, days = {key: stock for stock, key in ids.items()}, self.cube.days
        listings = [Listing(by_id.get(n.id, ""), n.symbol, n.start, n.end) for n in self._names]
        named = {(entry.stock, entry.symbol) for entry in listings}
        symbols = {symbol for stock, symbol in named if stock} | {*self.cube.stocks}
        listings = [entry for entry in listings if entry.symbol in symbols]
        for stock, runs in self.runs.items():
            for run in runs:
                if (stock, symbol := self.cube.stocks[run.row]) not in named:
                    listings.append(Listing(stock, symbol, days[run.start], days[run.stop - 1]))
        return Securities(self.stocks, ids, listings)

    @cached_property
    def actions(self) -> OwnedActions:
        return OwnedActions(self.tables.action_columns, self._owners, self.stocks)

    @property
    def unmatched_actions(self) -> list[Action]:
        has_any = None in self._owners  # the rows are slow to make
        return [action for stock, action in self.matched_actions() if not stock] if has_any else []

    def matched_actions(self) -> Iterator[tuple[str | None, Action]]:
        return zip(self._owners, self.tables.actions, strict=True)

    @cached_property
    def _owners(self) -> list[str | None]:
        ids, symbols, days, *_ = self.tables.action_columns.values()
        return self.securities.match(symbols, ids, days) if days else []

    def doubts(self) -> Iterator[str]:
        """Warnings of names and actions that do not meet the prices."""
        named = {run.row for runs in self.runs.values() for run in runs if run.id}
        outside = [
            f"{self.cube.stocks[run.row]} from {self.cube.days[run.start]}"
            for run, *_ in self.runs.values()
            if not run.id and run.row in named
        ]
        if self.runs and not named:
            yield "The names give no symbol of the store an id; check their spellings and dates."
        if outside:
            yield (
                f"The prices of {listing(outside, 3)} lie outside the names' periods, so each "
                "counts as a security of its own; if that is wrong, add its period with --names."
            )
        merged = self.actions.doubled()
        matched = self.matched_actions() if merged else ()
        rows = ((stock, row) for stock, row in matched if stock and (stock, row.day) in merged)
        if twice := [f"{s} on {row.day}" for s, row in rows if _differ(row, merged[s, row.day])]:
            yield (
                f"The actions give {listing(twice, 3)} two different splits or dividends, under "
                "two symbols or an id, and only one counts; ingest the right one under both."
            )
        spare = sorted({action.symbol for action in self.unmatched_actions if not action.id})
        others = [symbol for symbol in spare if symbol not in self.securities.by_symbol]
        if rivals := [*compress(others, self.securities.match(others))]:
            yield (
                f"The actions of {listing(rivals, 3)} count for no stock, since others are spelt "
                "more like the store's; if both mean one stock, ingest them under one spelling."
            )
        if self._owners and not self.actions:
            has_symbols = self.runs or any(action.symbol for action in self.tables.actions)
            remedy = "check their symbols or ids" if has_symbols else "their ids need --names"
            yield f"None of the actions is of a stock in the store; {remedy}."

    @cached_property
    def adjuster(self) -> Adjuster:
        return Adjuster(self)

    @cached_property
    def causal_adjuster(self) -> Adjuster:
        return Adjuster(self, causal=True)

    def tenures(self, symbol: str) -> list[Tenure]:
        """A symbol that no name concerns is always its own security's."""
        return self._tenures.get(symbol) or [Tenure(symbol, symbol, *ALWAYS)]

    def tenures_of(self, stock: str) -> list[Tenure]:
        symbols = dict.fromkeys(self.cube.stocks[run.row] for run in self.runs.get(stock, ()))
        return [
            t for symbol in symbols or [stock] for t in self.tenures(symbol) if t.stock == stock
        ]

    @cached_property
    def _tenures(self) -> dict[str, list[Tenure]]:
        return tenures_by_symbol(self.cube, self.runs, self._names)

    def find(self, flag: str, given: str, *keywords: str) -> str:
        """The stock that a user means by a symbol, new or old, or by an id; or else a keyword."""
        if given in keywords:
            return given
        match = self.securities.match
        if stock := match([given])[0] or match(None, [given])[0]:
            return stock
        hint = suggestion(given, [*keywords, *self.stocks])
        raise SettingError(f"{flag} {given}: {self.cube.root} has no such symbol; {hint}")

    def stocks_between(self, first: str, last: str) -> list[str]:
        """Those that may have a price on one of these days."""
        if not self.runs:
            return self.cube.stocks_between(first, last)
        days = self.cube.days
        return [
            stock
            for stock, runs in self.runs.items()
            if days[runs[0].start] <= last and days[runs[-1].stop - 1] >= first
        ]

    def stored_order(self, rows: Integers, day: int) -> Integers:
        """Sorts stocks by their symbols on a day. One that was renamed later lies far from its
        label, and a block of labels would read a chunk for each such stock."""

        def symbol(row: int) -> int:
            runs = self.runs.get(self.stocks[row])
            return next((run for run in runs if run.stop > day), runs[-1]).row if runs else row

        return np.argsort(list(map(symbol, rows.tolist())), kind="stable")

    def state(self, first: str | None, last: str | None) -> str | None:
        """A digest of what names and actions make of these days; None where they make nothing."""
        first, last = first or ALWAYS[0], last or ALWAYS[1]
        start, stop = np.searchsorted(self.cube.days, [first, last + "~"]).tolist()
        parts: list[object] = [
            (stock, run.id, self.cube.stocks[run.row], self.cube.days[max(run.start, start)])
            for stock, runs in self.runs.items()
            for run in runs
            if run.start < stop and run.stop > start and start < stop
        ]
        parts += self.actions.bearing_on(first, last)
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16] if parts else None

    def read(self, variable: str, stocks: Positions = ALL, days: Positions = ALL) -> Floats:
        """(stocks, days, all times); NaN where nothing was seen, or the symbol was another's."""
        return self._joined(partial(self.cube.read, variable), stocks, days, np.nan)

    def opens(self, stocks: Positions = ALL, days: Positions = ALL) -> Floats:
        return self._joined(self.cube.opens, stocks, days, np.nan)

    def traded(self, stocks: Positions = ALL) -> Mask:
        return self._joined(lambda rows, days: self.cube.traded(rows)[:, days], stocks, ALL, False)

    def _joined(self, read: Any, stocks: Positions, days: Positions, blank: float) -> np.ndarray:
        if not self.runs:
            return read(stocks, days)
        columns, rows = np.arange(len(self.cube.days))[days], np.arange(len(self.stocks))[stocks]
        runs = (self.runs[self.stocks[row]] for row in rows.tolist())
        pieces = [(place, *run[:3]) for place, its in enumerate(runs) for run in its]
        places, symbols, starts, stops = np.array(pieces, int).reshape(-1, 4).T
        inside = (columns >= starts[:, None]) & (columns < stops[:, None])
        kept = np.flatnonzero(inside.any(axis=1))
        places, (needed, sources) = places[kept], np.unique(symbols[kept], return_inverse=True)
        stored = read(needed, columns)
        values = np.full((len(rows), *stored.shape[1:]), blank, stored.dtype)
        whole = inside.all(axis=1)[kept] & (np.bincount(places)[places] == 1)
        values[places[whole]] = stored[sources[whole]]
        for place, source, piece in zip(places[~whole], sources[~whole], kept[~whole], strict=True):
            values[place, inside[piece]] = stored[source, inside[piece]]
        return values

    @cached_property
    def _names(self) -> list[Name]:
        return as_the_cube_spells(self.tables.names, self.cube.stocks)


@lru_cache(maxsize=4)
def _open_once(cube: Cube) -> SecurityCube:
    """A worker gets the same cube for each task."""
    return SecurityCube(cube)


def _differ(one: Action, other: Action) -> bool:
    splits = [abs(math.log(action.split)) for action in (one, other) if action.split]
    dividends = [action.dividend for action in (one, other) if action.dividend is not None]
    return any(
        pair and not math.isclose(pair[0], pair[-1], rel_tol=0.01) for pair in (splits, dividends)
    )

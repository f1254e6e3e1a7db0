"""Any order of ingest, remove, restore, compact and fit gives what a plain dict would."""

import os
import shutil
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import fcapm_dask
from fcapm_dask import DataError, FcapmError
from fcapm_dask.results.opening import read_fits
from fcapm_dask.schedule import bar_ends, clock
from tests.stores import add_prices, sessions, ticks_of
from tests.ticks.support import cells

RUNS = int(os.environ.get("FCAPM_MACHINE_RUNS", "5"))  # `make crash-test` asks for more
FIRST_DAYS = sessions(45, start="2020-10-28")[:44]  # all in 2020
# Two days on which every stock has prices, and two in the next year.
DAYS = [FIRST_DAYS[0].day, FIRST_DAYS[-1].day, "2021-01-04", "2021-01-05"]
ENDS = {"whole": None, "old": "2020-12-30"}  # by the name of a fit
days, stocks = st.sampled_from(DAYS), st.sampled_from(["AAA", "BBB", "NEW"])


class State(NamedTuple):
    prices: dict  # {"AAA 2021-01-04 10:30": price}
    files: frozenset  # those ingested
    fits: dict  # name -> the prices that it was fitted on


def until(end, prices):
    return {cell: price for cell, price in prices.items() if cell.split()[1] <= (end or "9")}


class Store(RuleBasedStateMachine):
    def __init__(self, first_store, first_prices, folder):
        super().__init__()
        self.store = shutil.copytree(first_store, tempfile.mkdtemp(dir=folder), dirs_exist_ok=True)
        self.states = {1: State(first_prices, frozenset(), {})}

    @property
    def now(self):
        return self.states[max(self.states)]

    def commit(self, **changes):
        self.states[max(self.states) + 1] = self.now._replace(**changes)

    @rule(
        ticks=st.dictionaries(
            st.tuples(stocks, days), st.integers(99, 100), min_size=1, max_size=2
        ),
        force=st.booleans(),
    )
    def ingest(self, ticks, force):
        prices = {" ".join(cell): float(price) for cell, price in ticks.items()}
        fcapm_dask.ingest(ticks_of(prices), self.store, stamp="tick", force=force)
        if force or tuple(prices.items()) not in self.now.files:
            bars = {f"{cell} 10:30": price for cell, price in prices.items()}
            self.commit(
                prices=self.now.prices | bars, files=self.now.files | {tuple(prices.items())}
            )

    @rule(stock=stocks | st.none(), first=days, last=days)
    def remove(self, stock, first, last):
        # The market must keep enough days for a fit.
        first, last = sorted([first, last]) if stock else (max(first, DAYS[1]), DAYS[-1])
        left = {
            cell: price
            for cell, price in self.now.prices.items()
            if not (cell.startswith(stock or "") and first <= cell.split()[1] <= last)
        }
        if left == self.now.prices:
            with pytest.raises(FcapmError):
                fcapm_dask.remove(self.store, stocks=stock, start=first, end=last)
        else:
            fcapm_dask.remove(self.store, stocks=stock, start=first, end=last)
            self.commit(prices=left)

    @rule(choice=st.integers(0, 20) | st.none())
    def restore(self, choice):
        numbers = sorted(self.states)
        others = [number for number in numbers if self.states[number].prices != self.now.prices]
        if choice is None and not others:
            with pytest.raises(DataError, match="no earlier state"):
                fcapm_dask.restore(self.store)
            return
        to = None if choice is None else numbers[choice % len(numbers)]
        fcapm_dask.restore(self.store, to)
        target = self.states[to or others[-1]]
        self.commit(prices=target.prices, files=target.files, fits=self.now.fits | target.fits)

    @rule()
    def compact(self):
        summary = fcapm_dask.compact(self.store)
        assert summary.segments_after == len({cell.split()[1][:4] for cell in self.now.prices})
        kept = fcapm_dask.history(self.store)["state"]
        self.states = {number: self.states.get(number, self.now) for number in kept}

    @rule(name=st.sampled_from(sorted(ENDS)))
    def fit(self, name):
        fcapm_dask.fit(self.store, "MKT", models="realized", name=name, end=ENDS[name], force=True)
        self.commit(fits=self.now.fits | {name: self.now.prices})

    @precondition(lambda self: self.now.fits)
    @rule()
    def remove_results(self):
        name, *others = self.now.fits
        fcapm_dask.remove(self.store, results=name)
        self.commit(fits={other: self.now.fits[other] for other in others})

    @invariant()
    def holds_what_the_dict_holds(self):
        assert cells(self.store) == self.now.prices
        for name, end in ENDS.items():
            if name not in self.now.fits:
                with pytest.raises(FcapmError, match="no results"):
                    read_fits(self.store, name)
                continue
            then, results = self.now.fits[name], read_fits(self.store, name)[None]
            assert results.stale == (until(end, then) != until(end, self.now.prices))
            assert list(results["stock"]) == sorted({cell.split()[0] for cell in then})
            assert results["status"].all()


@pytest.mark.long
def test_the_store_follows_the_model(tmp_path):
    symbols = ["AAA", "BBB", "CCC", "MKT"]
    prices = 100 + np.random.default_rng(0).random((4, len(FIRST_DAYS), 13))
    first = {}
    for day, session in enumerate(FIRST_DAYS):
        ends = bar_ends(session.hours, 1800)
        prices[:, day, len(ends) :] = np.nan
        for (stock, bar), price in np.ndenumerate(prices[:, day, : len(ends)]):
            first[f"{symbols[stock]} {session.day} {clock(ends[bar])}"] = price
    store = add_prices(tmp_path / "first", symbols, prices, FIRST_DAYS, bar_seconds=1800)
    quick = settings(
        max_examples=RUNS,
        stateful_step_count=15,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*no commit lists")
        run_state_machine_as_test(lambda: Store(store, first, tmp_path), settings=quick)

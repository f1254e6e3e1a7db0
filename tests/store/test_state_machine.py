"""Any order of ingest, remove, restore, compact, fit and damage gives what a plain dict would."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path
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
from fcapm_dask.store import writer
from fcapm_dask.store.commits import latest
from fcapm_dask.store.folder import Folder
from tests.store.harm import HARMS, current_files
from tests.stores import sessions, ticks_of
from tests.ticks.support import cells

RUNS = int(os.environ.get("FCAPM_MACHINE_RUNS", "5"))  # `make crash-test` asks for more
FIRST_DAYS = sessions(45, start="2020-10-28")[:44]  # all in 2020
# Two days on which every stock has prices, and two in the next year.
DAYS = [FIRST_DAYS[0].day, FIRST_DAYS[-1].day, "2021-01-04", "2021-01-05"]
ENDS = {"whole": None, "old": "2020-12-30"}  # by the name of a fit
days, stocks = st.sampled_from(DAYS), st.sampled_from(["AAA", "BBB", "NEW"])


# A lost log takes with it the list of files, which this model could then not foretell.
KINDS = ["cube/*/price/c.*"] * 4 + [
    *("cube/*/*/*", "cube/*/zarr.json", "indexes/*/zarr.json", "commits/0*/zarr.json"),
    *("results/*/*/*", "results/*/zarr.json", "bases/*/zarr.json"),
]


def latest_fits(store):
    return latest(Folder.at(store)).results


class State(NamedTuple):
    prices: dict  # {"AAA 2021-01-04 10:30": price}
    files: tuple  # those ingested, oldest first, each as its prices' items
    fits: dict  # name -> the prices that it was fitted on


def until(end, prices):
    return {cell: price for cell, price in prices.items() if cell.split()[1] <= (end or "9")}


class Store(RuleBasedStateMachine):
    def __init__(self, first_store, first_prices, folder):
        super().__init__()
        self.store = shutil.copytree(first_store, tempfile.mkdtemp(dir=folder), dirs_exist_ok=True)
        self.first_file = first_store.with_suffix(".csv")
        self.states = {1: State(first_prices, (), {})}
        self.damaged = set()  # the states that a repair has left behind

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
            self.commit(prices=self.now.prices | bars, files=(*self.now.files, (*prices.items(),)))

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
        numbers = sorted(self.states.keys() - self.damaged)
        others = [n for n in self.states if self.states[n].prices != self.now.prices]
        if choice is None and others and others[-1] in self.damaged:
            return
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

    @rule(kind=st.sampled_from(KINDS), choice=st.integers(0, 999), harm=st.sampled_from([*HARMS]))
    def damage_and_repair(self, kind, choice, harm):
        """A repair shows no other price than there was, and the same files bring back the rest."""
        store, before = Path(self.store), self.now
        if not (files := [path for path in current_files(store) if path.match(kind)]):
            return
        if kind.startswith("commits"):  # what a lost one did is known only if it was an ingest
            self.ingest({("NEW", DAYS[-1]): 50 + len(self.states)}, force=True)
            before, files = self.now, [max(store.glob(kind))]
        HARMS[harm](files[choice % len(files)])
        with pytest.raises(DataError, match="--repair"):
            fcapm_dask.verify(store)
        outcome = fcapm_dask.verify(store, repair=True)
        left = cells(store) if fcapm_dask.open_cube(store).price.notnull().any() else {}
        assert left.items() <= before.prices.items()
        assert outcome.missing or left == before.prices
        while_missing = self.now._replace(prices=left)
        if outcome.missing:
            # Newest first and one by one, which is the order most likely to undo a correction.
            for prices in reversed(before.files):
                fcapm_dask.ingest(ticks_of(dict(prices)), store, stamp="tick")
            fcapm_dask.ingest(self.first_file, store, stamp="end")
        assert not fcapm_dask.verify(store).missing
        fits = {name: fit for name, fit in before.fits.items() if name in latest_fits(store)}
        assert kind.startswith("results") or fits == before.fits
        *passed, last = fcapm_dask.history(store)["state"]
        self.states = {n: self.states.get(n, while_missing) for n in passed}
        self.states[last] = before._replace(fits=fits)
        self.damaged |= set(passed)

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
@pytest.mark.parametrize("largest_commit", [writer.LARGEST_COMMIT, 1200])
def test_the_store_follows_the_model(tmp_path, monkeypatch, largest_commit):
    monkeypatch.setattr(writer, "LARGEST_COMMIT", largest_commit)
    symbols = ["AAA", "BBB", "CCC", "MKT"]
    prices = 100 + np.random.default_rng(0).random((4, len(FIRST_DAYS), 13))
    first = {}
    for day, session in enumerate(FIRST_DAYS):
        ends = bar_ends(session.hours, 1800)
        prices[:, day, len(ends) :] = np.nan
        for (stock, bar), price in np.ndenumerate(prices[:, day, : len(ends)]):
            first[f"{symbols[stock]} {session.day} {clock(ends[bar])}"] = price
    rows = (f"{cell[4:]}:00,{cell[:3]},{price}\n" for cell, price in first.items())
    store = tmp_path / "first"
    store.with_suffix(".csv").write_text("time,symbol,price\n" + "".join(rows))
    fcapm_dask.ingest(store.with_suffix(".csv"), store, bar="30m", stamp="end")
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

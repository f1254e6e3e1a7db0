"""Commits that hold only their difference from a base: their size, and harm to the base."""

import json
import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcapm_dask
from fcapm_dask import DataError
from fcapm_dask.store import commits, manifest
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.writer import COPIES, Writer, writing
from tests.store.harm import HARMS, cube, current, prices_state
from tests.stores import add_prices, files_in, sessions

KEYS = st.sampled_from("abc")
JSON = st.recursive(
    st.none() | st.integers(2, 3), lambda x: st.lists(x, max_size=3) | st.dictionaries(KEYS, x)
)


def add_days(store, days):
    return add_prices(store, ["A"], np.ones((1, len(days), 13)), days, bar_seconds=1800)


def latest(store):
    return commits.latest(Folder.at(store))


@pytest.fixture
def nights(tmp_path, monkeypatch):
    """Eight of them, over more than one base."""
    monkeypatch.setattr("fcapm_dask.store.writer.LARGEST_COMMIT", 900)
    for day in sessions(8):
        add_days(tmp_path, [day])
    assert len(list(tmp_path.glob("bases/*/zarr.json"))) > COPIES
    return tmp_path


@given(JSON, JSON)
def test_a_difference_gives_back_the_new_value(old, new):
    assert manifest.changed(old, json.loads(json.dumps(manifest.difference(old, new)))) == new


def test_a_nights_commit_does_not_grow_with_the_years(tmp_path):
    days, sizes = sessions(2001, start="2010-01-04"), []
    for count in (1000, 2000):
        before = files_in(store := add_days(tmp_path / str(count), days[-count - 1 : -1]))
        new = files_in(add_days(store, days[-1:])).items() - before.items()
        written = (data for path, data in new if path.startswith(("commits", "bases")))
        # The time is no part of the difference if both commits fall in one second.
        sizes += [len(re.sub(rb'"time": \[.*?\], ', b"", data)) for data in written]
        assert len(latest(store).day_sums) == count + 1
    assert len(sizes) == 2 and abs(sizes[0] - sizes[1]) < 10 and sizes[0] < 1000


def test_every_state_can_be_restored_and_a_compaction_leaves_one_base(nights):
    for state in (2, 8, 5):
        fcapm_dask.restore(nights, state)
        assert cube(nights).sizes["day"] == len(latest(nights).day_sums) == state
    before = prices_state(nights)
    fcapm_dask.compact(nights)
    stored = {f"bases/{path.parent.name}" for path in nights.glob("bases/*/zarr.json")}
    assert stored == {path for path in latest(nights).groups() if path.startswith("bases")}
    assert prices_state(nights) == before and not fcapm_dask.verify(nights).damage


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("copy", [0, 1])
def test_a_damaged_copy_is_found_and_costs_nothing(nights, copy, harm):
    before = latest(nights)
    HARMS[harm](nights / "bases" / before.bases[copy] / "zarr.json")
    assert latest(nights) == before
    with pytest.raises(DataError, match="a copy of the list"):
        fcapm_dask.verify(nights)
    fcapm_dask.verify(nights, repair=True)
    assert latest(nights).day_sums == before.day_sums and not fcapm_dask.verify(nights).damage


@pytest.mark.parametrize("lost", ["both copies", "the commits on it"])
def test_the_ingests_since_a_lost_base_are_committed_again(nights, lost):
    before = latest(nights)
    for number, state in commits.read_all(Folder.at(nights)).items():
        if state.bases == before.bases and lost != "both copies":
            shutil.rmtree(nights / commits.path_of(number))
    for name in before.bases if lost == "both copies" else ():
        HARMS["flipped"](nights / "bases" / name / "zarr.json")
    with pytest.raises(DataError, match="--repair"):
        fcapm_dask.compact(nights)
    notes = fcapm_dask.verify(nights, repair=True).notes
    assert notes and all(note.startswith("Committed again") for note in notes)
    fcapm_dask.compact(nights)
    assert latest(nights).day_sums == before.day_sums and cube(nights).sizes["day"] == 8


def test_the_base_of_a_commit_that_lost_a_race_is_not_taken_for_a_loss(nights, monkeypatch):
    monkeypatch.setattr("fcapm_dask.store.writer.LARGEST_COMMIT", 0)
    create = commits.create

    def after_a_rival(root, number, commit):
        monkeypatch.setattr(commits, "create", create)
        (rival := Writer(root)).commit("the rival's")
        rival.close()
        return create(root, number, commit)

    monkeypatch.setattr(commits, "create", after_a_rival)
    with writing(nights) as writer:
        writer.commit("ours")
    assert list(fcapm_dask.history(nights)["change"])[-2:] == ["the rival's", "ours"]
    assert not fcapm_dask.verify(nights).damage


def test_a_reader_follows_a_compaction_that_takes_its_base(nights, monkeypatch):
    monkeypatch.setattr("fcapm_dask.store.writer.LARGEST_COMMIT", 0)
    old = current(nights, "bases/*/zarr.json")

    def too_late(root, copies):
        monkeypatch.setattr(commits, "read_base", manifest.read_base)
        fcapm_dask.compact(nights)
        return manifest.read_base(root, copies)

    monkeypatch.setattr(commits, "read_base", too_late)
    assert cube(nights).sizes["day"] == 8 and not old.exists()

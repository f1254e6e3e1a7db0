import shutil

import pytest

import fcapm_dask
from tests.store.harm import DAYS, TICKS, write_ticks
from tests.stores import simulated_store


@pytest.fixture
def store(made_once, tmp_path):
    fitted = made_once("fitted", lambda folder: fcapm_dask.fit(simulated_store(folder), "MKT"))
    return shutil.copytree(fitted, tmp_path / "store")


@pytest.fixture
def inputs(made_once):
    def make(folder):
        write_ticks(folder / "old.csv", ["AAA", "BBB"], DAYS[:4])
        write_ticks(folder / "new.csv", ["AAA", "BBB"], DAYS[4:])
        write_ticks(folder / "late.csv", ["CCC"], DAYS[4:])

    return made_once("repair-inputs", make)


@pytest.fixture
def ingested(inputs, made_once, tmp_path):
    def make(folder):
        for name in ("old", "new", "late"):
            fcapm_dask.ingest(inputs / f"{name}.csv", folder, **TICKS)

    return shutil.copytree(made_once("repair", make), tmp_path / "ingested")

"""Ways to damage a store, and a small one whose every price comes from a file."""

import numpy as np
import polars as pl

from fcapm_dask import ingest, open_cube, verify
from fcapm_dask.store import commits
from fcapm_dask.store.folder import Folder
from tests.stores import sessions

DAYS = [session.day for session in sessions(6, start="2020-12-28")]  # four in 2020, two in 2021
TICKS = {"stamp": "tick", "bar": "30m"}
PRICES = "cube/2020*/price/c.*"


def _flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)


HARMS = {
    "flipped": _flip,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-7]),
    "missing": lambda path: path.unlink(),
}


def current_files(store):
    """Those of the current state's groups, its commit, and the marker."""
    manifest = commits.latest(Folder.at(store))
    groups = [*sorted(manifest.groups()), commits.path_of(manifest.number)]
    paths = (path for group in groups for path in sorted((store / group).rglob("*")))
    return [*(path for path in paths if path.is_file()), store / "zarr.json"]


def current(store, pattern):
    """The last of the current state's files that match."""
    return [path for path in current_files(store) if path.match(pattern)][-1]


def write_ticks(path, stocks, days, level=100.0, times=("10:01:05", "12:31:05", "15:58:05")):
    """Trades with volumes and quotes, so that the cube gets all its variables."""
    rows = [(f"{day} {time}", stock) for day in days for time in times for stock in stocks]
    price = level + np.arange(len(rows)) % 7 / 100
    frame = pl.DataFrame(rows, ["time", "symbol"], orient="row")
    volume = 10 + np.arange(len(rows)) * 7 % 5
    frame = frame.with_columns(price=price, volume=volume, bid=price - 0.01, ask=price + 0.02)
    path.parent.mkdir(exist_ok=True)
    frame.write_csv(path)
    return path


def cube(store):
    return open_cube(store).load()


def prices_state(store):
    """What makes a fit stale."""
    return commits.latest(Folder.at(store)).cube_state()


def assert_part_of(store, whole):
    for name, values in cube(store).items():
        assert ((values == whole[name]) | values.isnull()).all()


def repair_and_ingest(store, *inputs):
    outcome = verify(store, repair=True)
    for path in inputs:
        ingest(path, store, **TICKS)
    assert not verify(store).missing
    return outcome

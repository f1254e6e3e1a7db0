"""A store knows a file by its fingerprint, so a changed one makes every known file look new.

A fingerprint is three hashes: of the content, of how it was read, and of the path and settings.
`python -m tests.promises.test_fingerprints` adds the pins of new inputs, and changes none.
"""

import json
import tempfile
import tomllib
from pathlib import Path

import fsspec
import pandas as pd
import polars as pl
import pytest

import fcapm_dask
from tests.conftest import ROOT, run_command

PINS = Path(__file__).parent / "pins"
FINGERPRINTS = PINS / "fingerprints.json"
PINNED = json.loads(FINGERPRINTS.read_text())
CASES = tomllib.loads((ROOT / "tests" / "cases" / "cases.toml").read_text())
INPUTS = tomllib.loads((PINS / "inputs.toml").read_text())
FRAME = {"time": ["2024-01-02 10:01:05"], "symbol": ["AAA"], "price": [10.5]}
FRAMES = {
    "pandas, long": lambda: pd.DataFrame(FRAME),
    "pandas, wide": lambda: pd.DataFrame(
        {"AAA": [10.5], "BBB": [20.5]}, pd.DatetimeIndex(["2024-01-02 15:01:05"], tz="UTC")
    ),
    "polars": lambda: pl.DataFrame(FRAME).with_columns(pl.col("time").str.to_datetime()),
}


def stored_fingerprints(store):
    """As storage/README.md says that they lie in the store."""
    (log,) = store.glob("inputs/*/zarr.json")
    (ingest,) = json.loads(log.read_text())["attributes"]["fcapm_dask"]["ingests"]
    return {file["name"]: file["fingerprint"] for file in ingest["files"]}


def fingerprints(name, store):
    if name in FRAMES:
        fcapm_dask.ingest(FRAMES[name](), store)
        # The content's hash is polars' own, and differs between its versions.
        return {frame: text.split("-", 1)[1] for frame, text in stored_fingerprints(store).items()}
    if name in INPUTS:
        case = INPUTS[name]
        files = {file: text.encode() for file, text in case["files"].items()}
    else:
        case = CASES[name]
        files = {p.name: p.read_bytes() for p in (ROOT / "tests" / "cases" / name).iterdir()}
    # The path is hashed too, and this one is the same on every machine.
    memory, folder = fsspec.filesystem("memory"), "memory://pinned inputs"
    memory.pipe({f"{folder}/{file}": content for file, content in files.items()})
    try:
        outcome = run_command("ingest", folder, "--store", store, *case.get("args", ()))
    finally:
        memory.rm(folder, recursive=True)
    assert outcome.exit_code == 0, f"{name}: {outcome.stderr}"
    return {file.split("inputs/")[1]: text for file, text in stored_fingerprints(store).items()}


@pytest.mark.parametrize("name", PINNED)
def test_the_fingerprint_is_the_one_that_earlier_releases_stored(name, tmp_path):
    assert fingerprints(name, tmp_path / "store") == PINNED[name]


if __name__ == "__main__":
    for new in [*(name for name in CASES if "error" not in CASES[name]), *INPUTS, *FRAMES]:
        if new not in PINNED:
            with tempfile.TemporaryDirectory() as scratch:
                PINNED[new] = fingerprints(new, Path(scratch) / "store")
    FINGERPRINTS.write_text(json.dumps(PINNED, indent=1) + "\n")

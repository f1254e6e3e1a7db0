"""What an ingest from and into a bucket moves, and that its cube is the local one."""

import gzip
import zipfile

import numpy as np
import pytest

from benchmarks.ingest import write_small_files
from fcapm_dask import ingest, open_cube
from fcapm_dask.engine.ingest import file_batch, spill
from fcapm_dask.store.folder import Folder

INPUT, STORE = "s3://bucket/input", "s3://bucket/store"


@pytest.fixture(scope="module")
def dump(tmp_path_factory):
    write_small_files(folder := tmp_path_factory.mktemp("dump"), 41)
    ingest(folder, folder / "store")
    return folder


def downloaded(s3):
    return sum(down for path, _, down in s3.transfers if path.startswith("/bucket/input/"))


@pytest.mark.parametrize(("kept_bytes", "times"), [(file_batch.KEPT_BYTES, 1), (0, 2.6)])
def test_small_files_are_fetched_once_or_else_twice(s3, dump, monkeypatch, kept_bytes, times):
    """Sixteen of the forty are samples, which are fetched once more."""
    monkeypatch.setattr(file_batch, "KEPT_BYTES", kept_bytes)
    files = {f"{INPUT}/{p.name}.gz": gzip.compress(p.read_bytes(), 1) for p in dump.glob("g*/*")}
    s3.files.pipe(files)
    ingest(INPUT, STORE)
    assert 1 <= downloaded(s3) / sum(map(len, files.values())) <= times
    assert open_cube(STORE).equals(open_cube(dump / "store"))


def test_a_member_does_not_fetch_the_rest_of_its_zip(s3, dump, tmp_path, monkeypatch):
    monkeypatch.setattr(file_batch, "KEPT_BYTES", 0)
    with zipfile.ZipFile(path := tmp_path / "all.zip", "w") as archive:
        for file in dump.glob("g*/*"):
            archive.write(file, file.name)
    s3.files.put(str(path), f"{INPUT}/all.zip")
    ingest(f"{INPUT}/all.zip", STORE)
    assert downloaded(s3) < 6 * path.stat().st_size
    assert open_cube(STORE).equals(open_cube(dump / "store"))


@pytest.mark.parametrize("may_keep", [False, True])
def test_any_ranges_of_a_compressed_working_file_come_back(s3, may_keep):
    random, scratch = np.random.default_rng(0), Folder.at(STORE)
    data = random.integers(0, 4, 20 * spill.BLOCK_BYTES + 5, np.uint8).tobytes()
    blob = spill.write_blob(scratch, data)
    assert s3.files.size(f"{STORE}/{blob.name}") < len(data) / 3
    reader = spill.BlobReader(scratch, blob, may_keep)
    edges = [0, 9, 9, 9, spill.BLOCK_BYTES, 2 * spill.BLOCK_BYTES, len(data) - 1, len(data)]
    for bounds in (edges, *np.sort(random.integers(len(data), size=(8, 6))).tolist()):
        starts, ends = bounds[::2], bounds[1::2]
        assert reader.fetch(starts, ends) == b"".join(
            map(data.__getitem__, map(slice, starts, ends))
        )

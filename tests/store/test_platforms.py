"""What Windows and macOS do differently, imitated here."""

import errno
import gzip
import io
import os
import stat

import polars as pl
import psutil
import pytest

import fcapm_dask
from fcapm_dask import locations
from fcapm_dask.store import backends
from fcapm_dask.store.folder import Folder
from tests.stores import ticks_of

TICKS = ticks_of({"AAA 2024-01-02": 10.0})


def ingests(inputs, store):
    fcapm_dask.ingest(inputs, store, stamp="tick")
    return fcapm_dask.open_cube(store).price.max() == 10


@pytest.mark.parametrize("name", [".DS_Store", "._x", "desktop.ini", "Thumbs.db"])
def test_a_file_managers_files_are_neither_data_nor_leftovers(name, tmp_path):
    (tmp_path / name).write_bytes(b"\0")
    assert ingests(TICKS, tmp_path)
    for folder in [path for path in tmp_path.rglob("*") if path.is_dir()]:
        (folder / name).write_bytes(b"\0")
    assert fcapm_dask.compact(tmp_path).leftovers_removed == 0
    assert ingests(TICKS, tmp_path) and len(fcapm_dask.history(tmp_path)) == 1


def test_windows_flushes_only_files_that_are_open_for_writing(tmp_path, monkeypatch):
    def as_on_windows(path, mode, *rest, **more):
        if not mode & (os.O_RDWR | os.O_WRONLY):
            refused.append(path)
        return real_open(path, mode, *rest, **more)

    refused, real_open = [], os.open
    monkeypatch.setattr(backends, "WINDOWS", True)
    monkeypatch.setattr(os, "open", as_on_windows)
    Folder.at(tmp_path / "a" / "b").create("commit", b"x")
    assert refused == [] and (tmp_path / "a/b/commit").read_bytes() == b"x"


def test_a_share_that_can_neither_flush_a_folder_nor_link(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    def link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "link", link)
    assert ingests(TICKS, tmp_path / "store")
    folder = Folder.at(tmp_path / "race")
    assert [folder.create("commit", b"mine"), folder.create("commit", b"yours")] == [True, False]


def test_windows_is_asked_again_for_a_file_that_is_open(tmp_path, monkeypatch):
    def replace(*paths):
        if refusals:
            raise refusals.pop()
        real_replace(*paths)

    refusals, real_replace = [PermissionError(errno.EACCES, "Access is denied")] * 2, os.replace
    monkeypatch.setattr(backends, "WINDOWS", True)
    monkeypatch.setattr(os, "replace", replace)
    Folder.at(tmp_path).write("chunk", b"x")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"x"]


def test_a_temporary_copy_is_closed_before_it_is_read(tmp_path, file, monkeypatch):
    def scan(path, **options):
        still_open.extend(file.path for file in psutil.Process().open_files() if file.path == path)
        return real_scan(path, **options)

    TICKS.write_parquet(packed := io.BytesIO())
    still_open, real_scan = [], pl.scan_parquet
    monkeypatch.setattr(pl, "scan_parquet", scan)
    assert ingests(file(gzip.compress(packed.getvalue()), "a.parquet.gz"), tmp_path / "store")
    assert still_open == []


def test_a_file_url_with_a_drive(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "name", "nt")
        path = locations.without_file_scheme("file:///C:/data/store")
    assert path == "C:/data/store"

"""What Windows, macOS, network disks and file servers do differently."""

import errno
import gzip
import io
import os
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import polars as pl
import psutil
import pytest
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

import fcapm_dask
from fcapm_dask import locations
from fcapm_dask.store import backends, locks
from fcapm_dask.store.folder import Folder
from fcapm_dask.store.writer import Writer, writing
from tests.engine.services import LOOPBACK, wait_until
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


HOLDS_THE_LOCK = """
import errno, fcntl, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
from fcapm_dask.store.writer import writing
with writing(sys.argv[1]):
    print("holding", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(code := getattr(request, "param", errno.ENOSYS), os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.2)


def test_without_flock_a_killed_writer_is_replaced(tmp_path, no_flock):
    assert ingests(TICKS, tmp_path)
    command, pipe = [sys.executable, "-c", HOLDS_THE_LOCK, tmp_path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as holder:
        assert holder.stdout.readline() == b"holding\n"
        holder.kill()
    assert (tmp_path / "work/lock").read_bytes()
    fcapm_dask.ingest(ticks_of({"AAA 2024-01-03": 11.0}), tmp_path, stamp="tick")
    assert fcapm_dask.compact(tmp_path).segments_after == 1
    assert not list(tmp_path.glob("work/lock*"))


@pytest.mark.parametrize("no_flock", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP], indirect=True)
def test_without_flock_a_live_writer_is_waited_for(tmp_path, no_flock, caplog):
    assert ingests(TICKS, tmp_path)
    with ThreadPoolExecutor() as pool, writing(tmp_path, locks.INGEST):
        waiting = pool.submit(fcapm_dask.compact, tmp_path)
        wait_until(lambda: "Waiting for another process" in caplog.text)
        # For longer than a dead writer would be waited for.
        wait_until(lambda: (tmp_path / "work/lock-ingest").read_text()[17:] > "4")
        assert not waiting.done()
    waiting.result()


def test_without_flock_or_links_a_dead_writers_marker_goes(tmp_path, no_flock, monkeypatch):
    def link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", link)
    monkeypatch.setattr(backends, "ABANDONED_SECONDS", 0.1)
    (tmp_path / f"{backends.PARTIAL}lock").touch()
    assert ingests(TICKS, tmp_path)
    folder = Folder.at(tmp_path / "race")
    assert [folder.create("commit", b"mine"), folder.create("commit", b"yours")] == [True, False]


@pytest.fixture
def ftp(tmp_path):
    """The URL of `tmp_path`, for a user who may do anything there."""

    def serve():
        while not done.is_set():
            server.serve_forever(timeout=0.01, blocking=False, handle_exit=False)
        server.close_all()

    handler = type("Handler", (FTPHandler,), {"authorizer": DummyAuthorizer()})
    handler.auth_failed_timeout = 0
    handler.authorizer.add_user("ann", "secret", str(tmp_path), perm="elradfmw")
    server, done = FTPServer((LOOPBACK, 0), handler, ioloop=IOLoop()), threading.Event()
    with ThreadPoolExecutor() as pool:
        url = f"ftp://ann:secret@{LOOPBACK}:{server.address[1]}"
        pool.submit(serve)
        yield url
        done.set()


def test_ftp_is_read_and_never_written(ftp, tmp_path, fcapm):
    TICKS.write_csv(tmp_path / "a.csv")
    assert ingests(f"{ftp}/a.csv", tmp_path / "store")
    files = sorted(tmp_path.rglob("*"))
    for arguments in (
        ["ingest", tmp_path / "a.csv", "--store", f"{ftp}/new"],
        ["ingest", tmp_path / "a.csv", "--store", f"{ftp}/store"],
        ["fit", f"{ftp}/store", "--market", "AAA"],
        ["remove", f"{ftp}/store", "--stocks", "AAA"],
        ["restore", f"{ftp}/store"],
        ["compact", f"{ftp}/store"],
    ):
        outcome = fcapm(*arguments)
        (line,) = outcome.stderr.splitlines()
        assert outcome.exit_code == 1 and "cannot commit safely" in line and "secret" not in line
    assert sorted(tmp_path.rglob("*")) == files
    assert fcapm_dask.open_cube(f"{ftp}/store").price.max() == 10

    outcome = fcapm("info", f"{ftp.replace('secret', 'mistyped')}/store")
    assert outcome.exit_code == 1 and "credentials" in outcome.stderr


def test_a_file_system_that_creates_exclusively_is_still_written(tmp_path):
    store = f"memory://{tmp_path.name}"
    assert ingests(TICKS, store)
    fcapm_dask.ingest(ticks_of({"AAA 2024-01-03": 11.0}), store, stamp="tick")
    assert fcapm_dask.compact(store).segments_after == 1
    with pytest.raises(fcapm_dask.DataError, match="cannot commit safely"):
        fcapm_dask.compact(f"simplecache::{store}")  # which drops the condition
    fsspec.filesystem("memory").rm(store, recursive=True)


def test_a_compaction_that_a_lock_failed_to_protect_deletes_nothing(store, monkeypatch):
    """As when only some of the machines that share a disk have flock."""

    def commit(writer, change, **fields):
        if "compactions" in fields:
            real_commit(Writer(writer.root), "a rival's", compactions=fields["compactions"])
        real_commit(writer, change, **fields)

    fcapm_dask.remove(store, stocks="SIM001")
    segments, real_commit = sorted(store.glob("cube/*")), Writer.commit
    monkeypatch.setattr(Writer, "commit", commit)
    with pytest.raises(fcapm_dask.DataError, match="wrote to the store first"):
        fcapm_dask.compact(store)
    assert sorted(store.glob("cube/*")) == segments

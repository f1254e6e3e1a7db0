"""A bucket that is away for a while, or whose answers get lost."""

import itertools
import logging
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fcapm_dask import DataError, buckets, compact, history, ingest, locations, open_cube, restore
from fcapm_dask.store import commits, locks
from fcapm_dask.store.folder import Folder, concurrently
from fcapm_dask.store.writer import writing
from tests.engine.s3_server import HANG_UP
from tests.engine.scenarios import command, same, state
from tests.engine.services import LOOPBACK, dask_cluster, wait_until
from tests.engine.test_s3 import STORE, store_with_a_replaced_segment, upload_before
from tests.stores import ticks_of


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(buckets, "BLIP_SECONDS", 0.05)
    monkeypatch.setattr(buckets, "LONGEST_PAUSE", 0.01)
    monkeypatch.setattr(buckets, "OUTAGE_SECONDS", 60)
    monkeypatch.setattr(buckets, "_services", {})  # an earlier test's server may have had the port


def notices(caplog):
    return [r for r in caplog.records if r.levelno == logging.WARNING and "Retrying" in r.message]


def add_day(day, store=STORE):
    ingest(ticks_of({f"AAA 2024-01-0{day}": float(day)}), store, stamp="tick")


def is_commit(method, path):
    return method == "PUT" and "/commits/0" in path


@pytest.mark.parametrize("fault", [HANG_UP, 503])
def test_an_outage_is_announced_once_and_the_next_one_again(fault, s3, caplog):
    def refuse(method, path):
        refused.add(path)
        return fault if len(notices(caplog)) < outage or len(refused) < 8 else None

    folder = Folder.at(STORE)
    assert folder.read("0") is None
    for outage in (1, 2):
        refused, s3.refuse = set(), refuse
        concurrently(lambda name: folder.write(name, b"x"), "01234567")
        assert len(notices(caplog)) == outage
    assert "s3://bucket is not answering" in caplog.text and len(folder.names()) == 8


def test_a_fit_outlasts_an_outage(scenarios, s3, fcapm, caplog):
    def refuse(method, path):
        if "/results/" in path:
            begun.set()
        return HANG_UP if begun.is_set() and not notices(caplog) else None

    upload_before("fit", scenarios, s3)
    begun, s3.refuse = threading.Event(), refuse
    outcome = fcapm(*command("fit", scenarios, STORE))
    assert outcome.exit_code == 0 and "is not answering" in outcome.stderr
    assert same(state(STORE), state(scenarios / "fit"))


@pytest.mark.long
def test_workers_outlast_an_outage(scenarios, s3, fcapm, tmp_path, caplog):
    """Their working files are in the bucket, and only they read those."""

    def refuse(method, path):
        is_spill = method == "GET" and re.search(r"/work/\w{16}/(?!probe)", path)
        return HANG_UP if is_spill and not notices(caplog) else None

    upload_before("append", scenarios, s3)
    s3.refuse = refuse
    with dask_cluster(tmp_path, workers=1) as (address, *_):
        outcome = fcapm(*command("append", scenarios, STORE), "--scheduler", address)
    (notice,) = notices(caplog)
    assert outcome.exit_code == 0 and notice.message.startswith("Worker tcp://")
    assert same(state(STORE), state(scenarios / "append"))


@pytest.mark.parametrize("inputs", ["in", "in/*/*.csv", "in/d?/a.csv", "in/**/a.csv"])
def test_no_input_is_missed_when_requests_fail(inputs, s3, tmp_path):
    for day in (2, 3):
        ticks = ticks_of({f"AAA 2024-01-0{day}": 1.0}).write_csv().encode()
        s3.files.pipe(f"bucket/in/d{day}/a.csv", ticks)
    requests = itertools.count()
    s3.refuse = lambda method, path: 502 if next(requests) % 4 == 0 else None
    ingest(f"s3://bucket/{inputs}", tmp_path, stamp="tick", workers=1)
    assert open_cube(tmp_path).sizes["day"] == 2


def test_a_file_is_read_on_from_where_it_broke_off(s3, monkeypatch):
    s3.files.pipe("bucket/file", data := bytes(range(256)))
    system, path = locations.filesystem("s3://bucket/file")
    monkeypatch.setattr(system.system, "default_block_size", 50)
    requests = itertools.count()
    s3.refuse = lambda method, path: 500 if next(requests) % 2 == 0 else None
    with system.open(path) as file:
        assert b"".join(iter(lambda: file.read(30), b"")) == data
    parts = system.cat_ranges([path] * 3, [0, 10, 250], [5, 20, 256], on_error="raise")
    assert parts == [data[:5], data[10:20], data[250:]]


def test_it_gives_up_in_the_end_and_does_not_wait_again_to_clear_up(s3, monkeypatch, caplog):
    add_day(2)
    monkeypatch.setattr(buckets, "OUTAGE_SECONDS", 1)
    with pytest.raises(DataError, match="s3://bucket: gave up"), writing(STORE) as writer:
        writer.scratch.write("file", b"")
        s3.refuse = lambda method, path: 502
        writer.commit("never")
    assert len(notices(caplog)) == 1
    s3.refuse = lambda method, path: None
    assert len(history(STORE)) == 1


def test_ctrl_c_ends_the_waiting_of_every_thread(s3, caplog):
    s3.refuse = lambda method, path: 502
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor() as pool:
        reading = pool.submit(Folder.at(STORE).read, "file")
        wait_until(lambda: notices(caplog))
        s3.requests.clear()
        raise KeyboardInterrupt
    assert reading.exception().code == "outage" and len(s3.requests) < 20


def test_what_is_no_outage_is_not_repeated(s3, caplog):
    with pytest.raises(DataError, match="no-such-bucket"):
        Folder.at("s3://no-such-bucket/store").write("file", b"")
    s3.refuse = lambda method, path: 403
    with pytest.raises(DataError, match="credentials"):
        Folder.at(STORE).write("file", b"")
    assert sum(path.endswith("/file") for _, path, *_ in s3.requests) == 2 and not notices(caplog)


def test_an_endpoint_that_has_never_answered_is_not_waited_for(s3, monkeypatch, fcapm):
    with socket.socket() as closed:
        closed.bind((LOOPBACK, 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{LOOPBACK}:{closed.getsockname()[1]}")
        outcome = fcapm("info", STORE)
    (line,) = outcome.stderr.splitlines()
    assert outcome.exit_code == 1 and "check the endpoint" in line


@pytest.mark.parametrize("fault", [HANG_UP, 500])
def test_a_write_whose_answer_is_lost_counts_once(fault, s3):
    def lose(method, path):
        if method == "PUT" and path not in lost:
            lost.add(path)
            return fault
        return None

    add_day(2)
    lost, s3.lose = set(), lose
    add_day(3)
    assert any("/commits/" in path for path in lost) and any("/lock" in path for path in lost)
    assert len(history(STORE)) == 2 and open_cube(STORE).price.max() == 3
    assert not s3.files.glob(f"{STORE}/work/lock*")


def test_a_lease_outlasts_an_outage_that_its_rival_shares(s3, monkeypatch):
    def look():
        clock[0] += next(gaps)
        return rival.is_locked()

    Folder.at(STORE).write("work/lock", b"the holder's")
    clock, gaps = [0.0], itertools.chain([1, 1, 200], itertools.repeat(1))
    rival = locks._Lease(Folder.at(STORE), "lock")
    monkeypatch.setattr(locks, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    assert [look() for _ in range(11)] == [True] * 10 + [False]


@pytest.mark.parametrize("landed", [False, True])
def test_a_writer_that_is_cut_off_alone_while_another_compacts(landed, s3, monkeypatch):
    """The compaction frees the number of the commit that the first writer is still repeating."""

    def cut_off(method, path):
        if is_commit(method, path) and not rivals:
            rivals.append(path)
            s3.files.rm(f"{STORE}/work/lock-ingest")  # as its rival does after the silence
            add_day(4)
            compact(STORE)
            return 502
        return None

    add_day(2)
    monkeypatch.setattr(locks, "BEAT_SECONDS", 1e9)
    monkeypatch.setattr(locks, "SILENT_BEATS", 1e-12)
    rivals = []
    setattr(s3, "lose" if landed else "refuse", cut_off)
    with pytest.raises(DataError, match="took over the lock"):
        add_day(3)
    assert not s3.files.exists(rivals[0])
    days = open_cube(STORE).price.max(["stock", "time"]).values.tolist()
    assert days == ([2, 3, 4] if landed else [2, 4])


def test_a_compaction_that_is_cut_off_spares_what_another_restores(s3, tmp_path, monkeypatch):
    def after_a_silence(*arguments):
        s3.files.rm(f"{STORE}/work/lock")
        restore(STORE, 1)
        remove_before(*arguments)

    store_with_a_replaced_segment(s3, tmp_path)
    monkeypatch.setattr(locks, "BEAT_SECONDS", 1e9)
    monkeypatch.setattr(locks, "SILENT_BEATS", 1e-12)
    remove_before = commits.remove_before
    monkeypatch.setattr(commits, "remove_before", after_a_silence)
    with pytest.raises(DataError, match="took over the lock"):
        compact(STORE)
    assert open_cube(STORE).price.sum() == 2 * 78
